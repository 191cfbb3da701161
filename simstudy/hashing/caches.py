"""Finding the memos that functions fill in as they run.

A memo starts empty, and a function looks a value up in it before storing one. The code does not
show whether it is only a cache, or holds something such as a fixed X. So a change in a memo makes
nothing stale, but causes the results to be checked.
"""

import ast
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from simstudy.hashing.source import parsed


@dataclass(frozen=True)
class Memo:
    """A dictionary, or with a `name`, a variable in that namespace that is None until needed."""

    holder: dict[Any, Any]
    name: str | None = None

    @property
    def content(self) -> Any:
        return self.holder if self.name is None else self.holder[self.name]


@contextmanager
def emptied(memos: Iterable[Memo]) -> Iterator[None]:
    """Empty these memos, and restore them afterwards."""
    saved = [(memo, dict(memo.holder)) for memo in memos]
    for memo, _ in saved:
        if memo.name is None:
            memo.holder.clear()
        else:
            memo.holder[memo.name] = None
    try:
        yield
    finally:
        for memo, before in saved:
            memo.holder.update(before if memo.name is None else {memo.name: before[memo.name]})


def memo_kind(name: str, texts: Iterable[str]) -> str | None:
    """Say "dictionary" or "variable" if these sources fill the name only as a memo."""
    uses = {use for text in texts if name in text for use in _uses(text).get(name, ())}
    return next((kind for kind in ("dictionary", "variable") if uses == {"emptied", kind}), None)


@lru_cache(maxsize=256)
def _uses(text: str) -> dict[str, set[str]]:
    """Return, by name, the ways in which this source gives that name a value."""
    uses: dict[str, set[str]] = {}
    tree = parsed(text)
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    looked_up = {function: _names_looked_up(function) for function in functions}
    scope = {node: function for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        for target, value in _stores(node):
            is_item = isinstance(target, ast.Subscript)
            name = _name_of(target.value if isinstance(target, ast.Subscript) else target)
            if not is_item and _is_empty(value):
                use = "emptied"
            elif node in scope and name in looked_up[scope[node]]:
                use = "dictionary" if is_item else "variable"
            else:
                use = "filled"
            uses.setdefault(name, set()).add(use)
    return uses


def _stores(node: ast.AST) -> Iterator[tuple[ast.AST, ast.expr | None]]:
    """Yield each target that a node assigns to, with its value. Defaults of arguments count too."""
    if isinstance(node, ast.arguments):
        yield from zip(node.args[::-1], node.defaults[::-1], strict=False)
        yield from (pair for pair in zip(node.kwonlyargs, node.kw_defaults, strict=True) if pair[1])
    elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
        for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
            if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
                yield from zip(target.elts, node.value.elts, strict=False)
            else:
                yield target, node.value
    elif isinstance(node, ast.Attribute) and node.attr in ("setdefault", "update"):
        yield ast.Subscript(node.value, node), None


def _names_looked_up(function: ast.FunctionDef) -> set[str]:
    """Return the names in which the function looks for a value that may be missing."""
    containers: list[ast.AST] = []
    for node in ast.walk(function):
        if isinstance(node, ast.Compare):
            is_membership = isinstance(node.ops[0], ast.In | ast.NotIn)
            containers.append(node.comparators[0] if is_membership else node.left)
        elif isinstance(node, ast.Attribute) and node.attr in ("get", "setdefault"):
            containers.append(node.value)
        elif isinstance(node, ast.Try):
            containers += [
                child.value for child in ast.walk(node) if isinstance(child, ast.Subscript)
            ]
    return set(map(_name_of, containers))


def _name_of(node: ast.AST) -> str:
    return next(filter(None, (getattr(node, field, "") for field in ("id", "attr", "arg"))), "")


def _is_empty(value: ast.expr | None) -> bool:
    if isinstance(value, ast.Call):
        return (
            not value.args
            and not value.keywords
            and _name_of(value.func) in ("dict", "OrderedDict")
        )
    return isinstance(value, ast.Dict | ast.Constant) and ast.unparse(value) in ("{}", "None")
