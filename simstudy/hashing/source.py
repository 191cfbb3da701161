"""A function's code as text that ignores comments, docstrings, annotations and formatting."""

import ast
import dis
import linecache
import pickle
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any
from weakref import WeakKeyDictionary, finalize

from simstudy.hashing.bytecode import nested_code
from simstudy.hashing.usercode import loaded_texts

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# Definitions are remembered, since a file may be edited while its imported code lives on. They are
# kept by id, since different source can give equal code.
_definitions: dict[int, _Definition] = {}
_forms: WeakKeyDictionary[_Definition, str] = WeakKeyDictionary()


def normal_form(code: CodeType) -> str:
    """Write code from its source where that is provably what was compiled, else from its bytecode.

    Source is preferred because it reads the same under every Python version.
    """
    if (node := definition_of(code)) is None:
        return _listing(code)
    if node not in _forms:
        _forms[node] = _text(_LocalStripper().visit(_copied(node)))
    return _forms[node]


def form_in_seeds(code: CodeType) -> str:
    """Write code as seeds name it: from its source only if that is alone on the code's line."""
    source = _on_disk(code.co_filename)
    place = (code.co_name, code.co_firstlineno)
    nodes = _nodes(source).get(place, [])
    compiled = [
        compiled
        for compiled in _compiled(source)
        if (compiled.co_name, compiled.co_firstlineno) == place
    ]
    if len(nodes) == 1 and any(_are_equivalent(candidate, code) for candidate in compiled):
        return _text(_Stripper().visit(_copied(nodes[0])))
    return _listing(code)


def definition_of(code: CodeType) -> _Definition | None:
    """Return the syntax tree from which this code was compiled, if its source can be found."""
    if id(code) not in _definitions:
        for source in _sources(code.co_filename):
            if node := _find(code, source):
                _definitions[id(code)] = node
                finalize(code, _definitions.pop, id(code), None)
                break
    return _definitions.get(id(code))


def file_form(file: str) -> str:
    text = next(_sources(file))
    return _text(_LocalStripper().visit(_copied(tree))) if (tree := parsed(text)).body else text


def module_text(namespace: dict[str, Any]) -> str:
    file = namespace.get("__file__")
    return next(_sources(file)) if isinstance(file, str) else ""


def session_texts(namespace: dict[str, Any]) -> Iterator[str]:
    """Yield the source of a module and of the main script, or the cells that a notebook has run."""
    for variables in (namespace, vars(sys.modules["__main__"])):
        yield module_text(variables)
        yield from variables.get("_ih", ())


@lru_cache(maxsize=256)
def parsed(source: str) -> ast.Module:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def _copied(node: ast.AST) -> ast.AST:
    return pickle.loads(pickle.dumps(node))  # This is five times quicker than deepcopy.


def _sources(file: str) -> Iterator[str]:
    if file in loaded_texts:
        yield loaded_texts[file]
    yield _on_disk(file)


def _on_disk(file: str) -> str:
    linecache.checkcache(file)
    return "".join(linecache.getlines(file))


def _find(code: CodeType, source: str) -> _Definition | None:
    """Return the definition in this source that compiles to the code, if there is one."""
    same_named = [
        compiled for compiled in _compiled(source) if compiled.co_qualname == code.co_qualname
    ]
    same_named.sort(key=lambda candidate: abs(candidate.co_firstlineno - code.co_firstlineno))
    for compiled in (candidate for candidate in same_named if _are_equivalent(candidate, code)):
        nodes = _nodes(source).get((compiled.co_name, compiled.co_firstlineno), [])
        if len(nodes) > 1:  # Several lambdas may share a line.
            nodes = [node for node in nodes if _is_body_of(compiled, node)]
        if nodes:
            return nodes[-1]
    return None


def _is_body_of(code: CodeType, node: Any) -> bool:
    start = (node.body.lineno, node.body.col_offset)
    end = (node.body.end_lineno, node.body.end_col_offset)
    return all(
        start <= (line, column) and (last_line, last_column) <= end
        for line, last_line, column, last_column in code.co_positions()
        if last_column
    )


def _are_equivalent(one: CodeType, other: CodeType) -> bool:
    """Return whether two pieces of code differ at most in how they call methods.

    A notebook compiles statement by statement, which changes how `np.mean()` is called.
    """
    if one == other:
        return True
    first, second = (_listing(code, skipped=("PUSH_NULL",)) for code in (one, other))
    return first.replace("LOAD_METHOD", "LOAD_ATTR") == second.replace("LOAD_METHOD", "LOAD_ATTR")


@lru_cache(maxsize=256)
def _compiled(source: str) -> list[CodeType]:
    try:
        return list(nested_code(compile(parsed(source), "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return []


@lru_cache(maxsize=256)
def _nodes(source: str) -> dict[tuple[str, int], list[_Definition]]:
    nodes: dict[tuple[str, int], list[_Definition]] = {}
    for node in ast.walk(parsed(source)):
        if isinstance(node, _Definition):
            first = min(
                definition.lineno for definition in [node, *getattr(node, "decorator_list", [])]
            )
            nodes.setdefault((getattr(node, "name", "<lambda>"), first), []).append(node)
    return nodes


class _Stripper(ast.NodeTransformer):
    """A visitor that removes what cannot change a result. Decorators count by what they return."""

    def __init__(self) -> None:
        self.outermost = True

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            node.returns = None
            if self.outermost:
                node.decorator_list = []
        elif isinstance(node, ast.arg):
            node.annotation = None
        self.outermost = False
        return super().generic_visit(node)

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)


class _LocalStripper(_Stripper):
    """A stripper that also removes the annotations of local variables."""

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        stripper = _Stripper()  # Annotations in a class declare its fields.
        stripper.outermost = False
        return stripper.visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and self.generic_visit(ast.Assign([node.target], node.value))

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        """Remove the empty pieces that some versions of Python leave in an f-string."""
        node.values = [part for part in node.values if getattr(part, "value", None) != ""]
        return self.generic_visit(node)


def _text(node: object) -> str:
    """Write a tree as ast.dump does, without the empty fields that differ between Pythons."""
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, ast.AST):
        fields = (
            f"{name}={_text(child)}"
            for name, child in ast.iter_fields(node)
            if child not in (None, [])
        )
        return f"{type(node).__name__}({','.join(fields)})"
    return f"[{','.join(map(_text, node))}]" if isinstance(node, list) else repr(node)


def _listing(code: CodeType, skipped: tuple[str, ...] = ()) -> str:
    """Write bytecode as text, without its line numbers and offsets."""
    instructions = list(dis.get_instructions(code))
    kept = [
        instruction
        for instruction in instructions
        if instruction.opname not in ("NOP", "EXTENDED_ARG", *skipped)
    ]
    lines = [repr((code.co_argcount, code.co_kwonlyargcount, code.co_varnames))]
    for instruction in kept:
        argument = instruction.argval
        if instruction.opcode in dis.hasjrel:
            argument = sum(other.offset < argument for other in kept)
        elif instruction.opcode in dis.hasconst and instruction.arg is not None:
            # Python 3.11 hides the names of keyword arguments.
            argument = code.co_consts[instruction.arg]
        if isinstance(argument, CodeType):
            argument = _listing(argument, skipped)
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        lines.append(f"{instruction.opname} {argument!r}")
    return "\n".join(lines)
