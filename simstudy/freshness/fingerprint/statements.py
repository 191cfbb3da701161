"""The statements at the top of a module that act on something outside it.

A constant counts by its value, and only for the plugins that read it. A setting, such as a warning
filter or a library's precision, holds for the whole process and can only count by its statement.
"""

import ast
import inspect
import re
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from simstudy.freshness.fingerprint.source import definition_of

# These act on files, on the screen, or on a value that is hashed wherever it is read.
_NO_SETTING = re.compile(
    r"(print|help|time\.sleep|warnings\.warn|os\.(makedirs|mkdir|remove)|sys\.(path|std\w+)\..*"
    r"|(simstudy|logging|shutil|pathlib|matplotlib|seaborn|functools)\..*"
    r"|.*random\.(seed|shuffle)|numpy\.(fill_diagonal|save\w*|testing\..*))"
)
_SETTER = re.compile(r"set(?!diff|xor|$).*|simplefilter|filterwarnings|(en|dis)able.*")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)


def executed(node: ast.AST) -> Iterator[ast.AST]:
    """The node and those in it that an import runs: no functions' bodies, and no main guard."""
    is_guarded = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
    if not is_guarded and not isinstance(node, _DEFINITIONS):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from executed(child)


def dotted(node: ast.AST) -> list[str]:
    """The names in `a.b(…).c[…]`, or none if it does not start with a name."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Attribute):
        return (start := dotted(node.value)) and [*start, node.attr]
    if isinstance(node, ast.Call):
        return dotted(node.func)
    return dotted(node.value) if isinstance(node, ast.Subscript) else []


def mentioning(name: str, tree: ast.Module) -> list[ast.stmt]:
    return [
        statement
        for statement in tree.body
        if any(isinstance(node, ast.Name) and node.id == name for node in executed(statement))
    ]


class SettingFinder:
    def __init__(
        self, is_own: Callable[[Any], bool], tree_of: Callable[[dict[str, Any]], ast.Module]
    ) -> None:
        self._is_own, self._tree_of = is_own, tree_of
        self._entered: set[FunctionType] = set()

    def settings(self, body: list[ast.stmt], namespace: dict[str, Any]) -> list[ast.stmt]:
        imported = _imported_names([*self._tree_of(namespace).body, *body])
        return [
            statement
            for statement in body
            if any(self._sets(node, namespace, imported) for node in executed(statement))
        ]

    def _sets(self, node: ast.AST, namespace: dict[str, Any], imported: dict[str, str]) -> bool:
        if isinstance(node, ast.Call) and (names := dotted(node)):
            if isinstance(called := self._follow(names, namespace), FunctionType):
                return self._has_settings(inspect.unwrap(called))
            acts = bool(_SETTER.fullmatch(names[-1])) and "(" not in ast.unparse(node.func)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            names, acts = dotted(node.value), True
        else:
            is_member = isinstance(node, ast.Attribute | ast.Subscript)
            names, acts = dotted(node), is_member and not isinstance(node.ctx, ast.Load)  # type: ignore[attr-defined]
        if not acts or not names:
            return False
        if names[0] not in imported:
            return names == ["exec"]
        if self._follow(names, namespace) is not None:
            return False
        return not _NO_SETTING.fullmatch(".".join([imported[names[0]], *names[1:]]))

    def _follow(self, names: list[str], namespace: dict[str, Any]) -> Any:
        """The user's own function or data that these names lead to, or None."""
        value = namespace.get(names[0])
        for name in names[1:]:
            if isinstance(value, ModuleType) and self._is_own(value):
                value = vars(value).get(name, value)
        return value if isinstance(value, dict | list | set) or self._is_own(value) else None

    def _has_settings(self, function: Any) -> bool:
        if not isinstance(function, FunctionType) or function in self._entered:
            return False
        node = definition_of(function.__code__)
        if not isinstance(node, ast.FunctionDef):
            return False
        self._entered.add(function)
        found = self.settings(node.body, function.__globals__)
        self._entered.remove(function)
        return bool(found)


def _imported_names(body: list[ast.stmt]) -> dict[str, str]:
    """What each imported name stands for, and each alias such as `context = getcontext()`."""
    found: dict[str, str] = {}
    for node in (node for statement in body for node in executed(statement)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                found[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.ImportFrom):
            found |= {each.asname or each.name: f"{node.module}.{each.name}" for each in node.names}
        elif isinstance(node, ast.Assign) and isinstance(target := node.targets[0], ast.Name):
            names = dotted(node.value)
            is_alias = "(" not in ast.unparse(node.value) if names else False
            if names and names[0] in found and (is_alias or names[-1].startswith("get")):
                found[target.id] = ".".join([found[names[0]], *names[1:]])
    return found
