"""Following a plugin through the user's own code. A library's code counts by its name."""

import gc
import importlib.util
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from simstudy.hashing import objects
from simstudy.hashing.bytecode import (
    global_chains,
    imports_of,
    names_in,
    string_constants,
)
from simstudy.hashing.caches import Memo, memo_kind
from simstudy.hashing.classes import class_contents
from simstudy.hashing.findings import Fingerprint
from simstudy.hashing.generators import is_generator_type
from simstudy.hashing.graph import Graph, Named, short_hash
from simstudy.hashing.paths import PathNames
from simstudy.hashing.plugins import ForeignFunction, mark_of
from simstudy.hashing.source import (
    normal_form,
    session_texts,
)
from simstudy.hashing.usercode import is_user_module, is_user_package

_MAX_OBJECTS = 5_000_000
_MAX_TEXTS = 10_000
_LONGEST_TEXT = 10_000


@dataclass(frozen=True, eq=False)
class Global:
    """A module's variable, to be hashed as it is when a function reads it."""

    namespace: dict[str, Any]
    name: str


class Walker:
    """One walk over a value, which hashes all that it reaches and notes what it finds."""

    def __init__(self, package: str, paths: PathNames | None) -> None:
        # An installed plugin's package is followed like the user's own code.
        self.package = package
        self.findings = Fingerprint()
        self._given_paths = paths
        self._paths = dict[str | None, PathNames]()
        self._graph = Graph(self._contents, self._text)
        self._constants: dict[tuple[int, str], Named] = {}
        self._memo_kinds: dict[tuple[int, str], str | None] = {}
        self._in_memos: list[Named] = []

    def walk(self, value: Any) -> Fingerprint:
        findings = self.findings
        findings.digest = self._graph.digest(value)
        findings.parts = self._graph.parts
        findings.outline = self._graph.outline.hexdigest()
        findings.floats = list(self._graph.floats)
        findings.float_arrays = list(self._graph.float_arrays)
        unhashed, plugins = list(findings.unhashed), list(findings.plugins)
        while self._in_memos:
            held = self._in_memos
            self._in_memos = []
            findings.in_memos = short_hash(findings.in_memos, self._graph.digest(held))
        findings.unhashed = unhashed
        findings.plugins = plugins
        findings.has_sets = self._graph.has_sets
        return findings

    def is_user_code(self, value: Any) -> bool:
        """Return whether a module, function, class or instance is of the user's own code."""
        if isinstance(value, ModuleType):
            return value.__name__.partition(".")[0] == self.package or is_user_module(value)
        if isinstance(value, FunctionType):
            module_name = value.__globals__.get("__name__")
        else:
            module_name = (value if isinstance(value, type) else type(value)).__module__
        module = sys.modules.get(module_name or "")
        # The value was made by exec, or is a compiled type that names no real module.
        if module is None:
            return isinstance(value, FunctionType) or _has_python_code(value)
        return self.is_user_code(module)

    def _contents(self, value: Any) -> list[Any]:
        """Return what a value is hashed by. The graph then visits each object in that list."""
        if isinstance(value, Global):
            return [self._constant(value.name, value.namespace)]
        if isinstance(value, ForeignFunction):
            self.findings.texts.update(re.findall(r'"([^"\\\n]+)"', value.code))
            return [*(Named(*part) for part in value.parts.items()), *self._declaration(value)]
        if isinstance(value, ModuleType):
            return self._module(value, [name for name in vars(value) if not name.startswith("__")])
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return (
                self._function(value) if self.is_user_code(value) else self._library_function(value)
            )
        if (contents := self._callable_contents(value)) is not None:
            return contents
        if isinstance(value, PurePath):
            self.findings.texts.add(str(value))
            return ["Path", self._portable(value, self._graph.owner.namespace).as_posix()]
        return [*self._instance(value), *self._declaration(value)]

    def _callable_contents(self, value: Any) -> list[Any] | None:
        """Describe a method, a compiled function or a function's wrapper, or else return None."""
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, BuiltinFunctionType):
            self._note_library(value.__module__ or "")
            name = objects.library_name(value, self.is_user_code)
            return [name or (value.__name__, value.__self__)]
        if isinstance(value, staticmethod | classmethod):
            return [type(value).__name__, value.__func__]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if type(value).__name__ == "_lru_cache_wrapper":
            return [value.__wrapped__, *self._declaration(value)]
        if isinstance(value, np.ufunc):  # Only the garbage collector sees frompyfunc's function.
            inner = [referent for referent in gc.get_referents(value) if type(referent) is not dict]
            return [value.__name__, value.nin, value.nout, *inner]
        return None

    def _text(self, text: str) -> str:
        """Note a text, and return it with any full path renamed, since projects are moved."""
        if len(text) >= _LONGEST_TEXT:
            return text
        if len(self.findings.texts) < _MAX_TEXTS:
            self.findings.texts.add(text)
        if "/" not in text and os.sep not in text:
            return text
        file = (self._graph.owner.namespace or {}).get("__file__")
        if self._graph.owner.namespace is not None and file not in self._paths:
            self._paths[file] = PathNames(Path(file).parent if file else Path.cwd())
        paths = self._given_paths if self._graph.owner.namespace is None else self._paths[file]
        return paths.in_text(text) if paths else text

    def _instance(self, value: Any) -> list[Any]:
        """Describe an object by its state, or a library's object by its name."""
        if (contents := objects.plain_contents(value)) is not None:
            return contents
        is_user_object = self.is_user_code(value)
        if not is_user_object:
            self._note_library(type(value).__module__)
        if (
            not is_user_object
            and (contents := objects.library_contents(value, self.is_user_code)) is not None
        ):
            return contents
        if is_generator_type(type(value)):
            self.findings.generators.append(Named(self._graph.owner.name, value))
        if len(self._graph) > _MAX_OBJECTS:
            return self._unhashed(f"more than {_MAX_OBJECTS:,} objects")
        try:
            contents = objects.pickled_contents(value, is_user_object)
        except objects.Unhashable:
            kind = type(value)
            described = f"a {kind.__module__}.{kind.__name__}".replace("builtins.", "")
            return [kind, objects.attributes(value, is_user_object), *self._unhashed(described)]
        module_namespace = getattr(sys.modules.get(type(value).__module__), "__dict__", {})
        return (
            [self._without_memos(content, module_namespace) for content in contents]
            if is_user_object
            else contents
        )

    def _unhashed(self, what: str) -> list[Any]:
        owner = self._graph.owner.name
        if (described := f"{owner} ({what})" if owner else what) not in self.findings.unhashed:
            self.findings.unhashed.append(described)
        return []

    def _class(self, value: type) -> list[Any]:
        if not self.is_user_code(value):
            self._note_library(value.__module__)
            return [objects.library_name(value, self.is_user_code) or value.__qualname__]
        self._note_module(value.__module__)
        module_namespace = getattr(sys.modules.get(value.__module__), "__dict__", {})
        contents = []
        for content in class_contents(value, self.is_user_code):
            if isinstance(content, Named):
                attribute = content.name.partition(".")[2]
                content = Named(
                    content.name,
                    self._empty_if_memo(attribute, content.value, module_namespace),
                    module_namespace,
                )
            contents.append(content)
        return contents

    def _module(self, module: ModuleType, names: list[str]) -> list[Any]:
        if not self.is_user_code(module):
            self._note_library(module.__name__)
            return [module.__name__]
        self._note_module(module.__name__)
        return self._globals({(name,) for name in names}, vars(module))

    def _library_function(self, function: FunctionType) -> list[Any]:
        """Describe a library's function by name, or one made for the user by its closure."""
        self._note_library(function.__globals__.get("__name__", ""))
        if name := objects.library_name(function, self.is_user_code):
            return [name]
        # A singledispatch function counts without its cache.
        if {"registry", "dispatch"} <= vars(function).keys():
            return [dict(vars(function)["registry"]), *self._declaration(function)]
        held = [value for _, value in _closure(function)]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [function.__code__.co_qualname, *held, *defaults, *self._attributes(function)]

    def _function(self, function: FunctionType) -> list[Any]:
        """Describe a user's function by its code, defaults, closure, globals and imports."""
        code = function.__code__
        namespace = function.__globals__
        self._graph.owner = Named(code.co_qualname, function, namespace)
        self._note_module(namespace.get("__name__", ""))
        self.findings.functions.append(function)
        self.findings.texts.update(string_constants(code))
        text = normal_form(code)
        names = names_in(code)
        positional = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
        held = defaults | (function.__kwdefaults__ or {})
        contents = [text, self._without_memos(held, namespace), *self._attributes(function)]
        for name, value in _closure(function):
            if isinstance(value, ModuleType):
                contents += self._module(value, names)
            elif name != "__classdict__":
                contents.append(Named(name, self._empty_if_memo(name, value, namespace), namespace))
        # A name that is only in annotations is not in the text.
        chains = {chain for chain in global_chains(code) if repr(chain[0]) in text}
        chains |= self._named_in_text(function, chains)
        contents += self._globals(chains, namespace)
        for module in self._imported_inside(function):
            contents += [module] if "getattr" in names else self._module(module, names)
        return contents

    def _attributes(self, function: FunctionType) -> list[Any]:
        attributes = {
            name: attribute
            for name, attribute in vars(function).items()
            if name not in objects.NOT_STATE
        }
        return [self._without_memos(attributes, function.__globals__), *self._declaration(function)]

    def _declaration(self, value: Any) -> list[Any]:
        if not callable(value) or (declaration := mark_of(value)) is None:
            return []
        self.findings.plugins.append(value)
        declared = {
            "oracle=True": declaration.oracle,
            "setup": declaration.setup,
            "batch": declaration.batch,
        }
        return [Named(name, setting) for name, setting in declared.items() if setting]

    def _named_in_text(
        self, function: FunctionType, chains: set[tuple[str, ...]]
    ) -> set[tuple[str, ...]]:
        """Return the globals that are reached by eval, a frame's query or a model formula."""
        namespace = function.__globals__
        code = function.__code__
        if {"globals", "eval", "exec"} & {chain[0] for chain in chains} - namespace.keys():
            return {(name,) for name in namespace if not name.startswith("_")}
        words = []
        for text in string_constants(code):
            is_formula = "~" in text or "evaluate" in names_in(code)
            words += re.findall(r"(\w+)" if is_formula else r"@(\w+)", text)
        return {(word,) for word in words if word in namespace}

    def _globals(self, chains: set[tuple[str, ...]], namespace: dict[str, Any]) -> list[Any]:
        """Describe the globals that these chains of names, such as `module.attribute`, end at."""
        contents: list[Any] = []
        for name, *attributes in sorted(chains):
            if name not in namespace or name.startswith("__"):
                continue
            module_namespace = namespace
            # `module.attribute` is followed as far as it stays in the user's code.
            for attribute in attributes:
                value = module_namespace[name]
                if not (isinstance(value, ModuleType) and self.is_user_code(value)):
                    break
                if attribute not in vars(value):
                    break
                self._note_module(value.__name__)
                module_namespace = vars(value)
                name = attribute
            contents += [name, self._constant(name, module_namespace)]
        return contents

    def _constant(self, name: str, namespace: dict[str, Any]) -> Named:
        if (id(namespace), name) not in self._constants:
            value = self._empty_if_memo(name, namespace[name], namespace)
            if type(value) is str and os.path.isabs(value):
                self.findings.texts.add(value)
                value = self._portable(PurePath(value), namespace).as_posix()
            self._constants[id(namespace), name] = Named(name, value, namespace)
            self.findings.constants.append(self._constants[id(namespace), name])
        return self._constants[id(namespace), name]

    def _without_memos(self, held: Any, namespace: dict[str, Any]) -> Any:
        if type(held) is not dict:
            return held
        return {
            name: self._empty_if_memo(name, entry, namespace) if type(name) is str else entry
            for name, entry in held.items()
        }

    def _empty_if_memo(self, name: str, value: Any, namespace: dict[str, Any]) -> Any:
        """Return the value, or an empty one if it is a memo. A memo's content is hashed apart."""
        is_global = name in namespace and namespace[name] is value
        if not (isinstance(value, dict) or is_global) or isinstance(value, ModuleType | type):
            return value
        if value is None or isinstance(value, FunctionType):
            return value
        if (id(namespace), name) not in self._memo_kinds:
            self._memo_kinds[id(namespace), name] = memo_kind(name, session_texts(namespace))
        kind = self._memo_kinds[id(namespace), name]
        if kind == "dictionary" and isinstance(value, dict):
            memo = Memo(value)
            is_filled = bool(value)
        elif kind == "variable" and is_global:
            memo = Memo(namespace, name)
            is_filled = True
        else:
            return value
        self.findings.memos.append(memo)
        if is_filled:
            self._in_memos.append(Named(name, value, namespace))
        return None if memo.name else {}

    def _portable(self, path: PurePath, namespace: dict[str, Any] | None) -> PurePath:
        """Name a path from the module's folder if it is in there, since a project may be moved."""
        file = (namespace or {}).get("__file__")
        if isinstance(file, str) and path.is_relative_to(folder := PurePath(file).parent):
            return "<here>" / path.relative_to(folder)
        return path

    def _imported_inside(self, function: FunctionType) -> Iterator[ModuleType]:
        """Yield the user's modules that a function imports, and note the libraries."""
        code = function.__code__
        if {"import_module", "__import__"}.intersection(names_in(code)):
            tops = [text.partition(".")[0] for text in string_constants(code)]
            tops = [top for top in tops if top.isidentifier() and _is_importable(top)]
            self.findings.libraries.update(top for top in tops if not is_user_package(top))
        for name, level, members in imports_of(code):
            top = name.partition(".")[0]
            if not (level or top == self.package or is_user_package(top)):
                self._note_library(top)
                continue
            with suppress(Exception):  # The plugin will report a failed import when it runs.
                yield importlib.__import__(name, function.__globals__, None, members, level)

    def _note_module(self, name: str) -> None:
        if name in sys.modules:
            self.findings.modules[name] = sys.modules[name]

    def _note_library(self, name: str) -> None:
        self.findings.libraries.add(name.partition(".")[0])


def _closure(function: FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            yield name, cell.cell_contents


def _has_python_code(value: Any) -> bool:
    kind = value if isinstance(value, type) else type(value)
    return hasattr(kind, "__weakref__") or "__slots__" in vars(kind)


def _is_importable(top: str) -> bool:
    return top in sys.modules or bool(importlib.util.find_spec(top))
