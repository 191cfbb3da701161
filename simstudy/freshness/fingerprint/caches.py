"""Telling a cache, whose filling changes no result, from data.

A cache starts empty, and only functions that look a value up before computing it touch it. It is
hashed as empty and so it is shipped empty, lest workers use what older code put there.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from simstudy.freshness.fingerprint.source import parsed

_EMPTY = {"None", "{}", "dict()", "OrderedDict()", "collections.OrderedDict()"}
_HARMLESS_METHODS = ("clear", "keys", "values", "items")
_RANDOM = re.compile("random|rng|rvs|seed", re.IGNORECASE)  # such a value cannot be made again


@dataclass(frozen=True)
class Cache:
    """A dictionary, or with a `name`, a variable in that namespace that is None until needed."""

    holder: dict[Any, Any]
    name: str | None = None


@contextmanager
def emptied(caches: Iterable[Cache]) -> Iterator[None]:
    saved = [(cache, dict(cache.holder)) for cache in caches]
    for cache, _ in saved:
        if cache.name is None:
            cache.holder.clear()
        else:
            cache.holder[cache.name] = None
    try:
        yield
    finally:
        for cache, before in saved:
            cache.holder.update(before if cache.name is None else {cache.name: before[cache.name]})


def cache_kind(name: str, texts: Iterable[str], is_dictionary: bool) -> str | None:
    """ "dictionary" or "variable" if these sources use the name as a cache, and as nothing else."""
    texts = list(texts)
    is_tested = re.compile(rf"\b{re.escape(name)}\s+is\s+None").search
    if not (is_dictionary or any(map(is_tested, texts))):  # it spares parsing most modules
        return None
    uses = {use for text in texts if name in text for use in _uses(name, text)}
    if uses - {"harmless"} == {"starts empty", "dictionary"}:
        return "dictionary"
    return "variable" if uses - {"harmless"} == {"starts empty", "variable"} else None


@lru_cache(maxsize=1024)
def _uses(name: str, text: str) -> frozenset[str]:
    parents, mentions = _outline(text)
    found = set()
    for node in mentions.get(name, ()):
        scope = parent = parents[node]
        while scope in parents and not isinstance(scope, ast.FunctionDef):
            scope = parents[scope]
        if (start := _initial_value(node, parents)) and ast.unparse(start) in _EMPTY:
            found.add("starts empty")
        elif isinstance(scope, ast.FunctionDef) and (kind := _memoising(name, scope)):
            found.add(kind)
        else:
            found.add("harmless" if _only_looks(parent) else "other")
    return frozenset(found)


@lru_cache(maxsize=256)
def _outline(text: str) -> tuple[dict[ast.AST, ast.AST], dict[str, list[ast.AST]]]:
    """Each node's parent, and the nodes that mention each name."""
    nodes = ast.walk(parsed(text))
    parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
    mentions: dict[str, list[ast.AST]] = {}
    for node in parents:
        for field in ("id", "attr", "arg"):
            if name := getattr(node, field, None):
                mentions.setdefault(name, []).append(node)
    return parents, mentions


def _initial_value(node: ast.AST, parents: dict[ast.AST, ast.AST]) -> ast.expr | None:
    parent = parents[node]
    if isinstance(parent, ast.arguments):
        pairs = [
            *zip(parent.args[::-1], parent.defaults[::-1], strict=False),
            *zip(parent.kwonlyargs, parent.kw_defaults, strict=True),
        ]
        return next((default for argument, default in pairs if argument is node), None)
    if not isinstance(getattr(node, "ctx", None), ast.Store):
        return None
    if isinstance(parent, ast.Tuple):
        values = getattr(_initial_value(parent, parents), "elts", ())
        return next((v for each, v in zip(parent.elts, values, strict=False) if each is node), None)
    return parent.value if isinstance(parent, ast.Assign | ast.AnnAssign) else None


def _memoising(name: str, function: ast.FunctionDef) -> str | None:
    text, name = ast.unparse(function), re.escape(name)
    if _RANDOM.search(text) or re.search(rf"\b{name}(\[.*\])? [-+*/|]+= ", text):
        return None
    looks_up = re.search(rf" in (\w+\.)?{name}\b|\b{name}\.get\(|except KeyError", text)
    if re.search(rf"\b{name}\.setdefault\(", text) or (
        looks_up and re.search(rf"\b{name}\[.*\] = ", text)
    ):
        return "dictionary"
    return "variable" if re.search(rf"if {name} is None:\s+{name} = ", text) else None


def _only_looks(parent: ast.AST) -> bool:
    if isinstance(parent, ast.Call):
        return ast.unparse(parent.func) in ("len", "print")
    if isinstance(parent, ast.Attribute):
        return parent.attr in _HARMLESS_METHODS
    return isinstance(parent, ast.Expr | ast.Assert | ast.FormattedValue)
