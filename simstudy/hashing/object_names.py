"""The names that objects have in seeds. Changing anything here changes the random numbers.

A name misses some edits, so only a fingerprint can tell whether results are stale.
"""

import dataclasses
import hashlib
import importlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property
from pathlib import Path, PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from simstudy.hashing.bytecode import global_chains, imports_of, nested_code
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.generators import is_global_generator
from simstudy.hashing.graph import short_hash
from simstudy.hashing.paths import PathNames
from simstudy.hashing.plugins import MARK
from simstudy.hashing.source import form_in_seeds
from simstudy.hashing.usercode import (
    is_outside_libraries,
    is_user_module,
    is_user_package,
    without_bytecode,
)

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(Ellipsis))
_CLASS_BOOKKEEPING = {"_abc_impl", "_is_protocol", "_value2member_map_", "_hashable_values_"}


# Only these fields of the framework's classes count, so that adding one moves no seed.
_FIELDS: dict[str, dict[str, tuple[Any, ...]]] = {
    "Estimate": {"value": (), "se": (None,), "ci": (None,), "df": (None,), "extras": (None,)},
    "Sample": {"data": (), "truth": (), "oracle": (None,)},
    "Declaration": {"kind": (), "check": (None,), "oracle": (False,), "treatment": ("numeric",)},
}
_MAX_REVISITS = 300_000  # Linked objects take exponential time.


class _TooManyRevisits(Exception):
    """The object's parts are so interlinked that naming it would take too long."""


def object_name(value: Any, paths: PathNames | None = None) -> str:
    """Name an object for a seed.

    With `paths`, the name leaves out where the project is, and the code of the user's classes.
    """
    if paths and isinstance(value, PurePath) and value.is_absolute():
        return paths.of_path(value)
    module_name = (
        value.__module__ if isinstance(value, FunctionType) and hasattr(value, MARK) else ""
    )
    try:
        with without_bytecode():
            digest = _Namer(module_name.partition(".")[0], paths).digest(value)
    except (_TooManyRevisits, RecursionError):
        digest = fingerprint(value).digest
    kind = "PosixPath" if paths and isinstance(value, Path) else type(value).__name__
    return f"{getattr(value, '__name__', kind)}#{digest}"


class _Namer:
    """A walk over an object that gives the digest in its name."""

    def __init__(self, package: str, paths: PathNames | None) -> None:
        self.package = package
        self.paths = paths
        self.is_in_code = False
        self.visited: dict[int, object] = {}
        self.revisits = 0
        self.open: list[int] = []
        self.definitions: dict[int, tuple[object, str]] = {}
        self.folder = Path()

    def digest(self, value: Any) -> str:
        if self.paths and type(value) is str:
            value = self.paths.in_text(value)
        elif self.paths and isinstance(value, PurePath) and self._is_elsewhere(value):
            value = self.paths.of_path(value)
        if type(value) in _ATOMS:
            return short_hash(hex(value) if type(value) is int else value)
        if id(value) in self.definitions:
            return self.definitions[id(value)][1]
        self.revisits += id(value) in self.visited
        self.visited[id(value)] = value
        if self.revisits > _MAX_REVISITS:
            raise _TooManyRevisits
        if id(value) in self.open:
            return short_hash("cycle", len(self.open) - self.open.index(id(value)))
        self.open.append(id(value))
        try:
            digest = short_hash(*self._pieces(value))
        finally:
            self.open.pop()
        if isinstance(value, FunctionType | type | ModuleType):
            self.definitions[id(value)] = (value, digest)
        return digest

    def _is_elsewhere(self, path: PurePath) -> bool:
        return path.is_absolute() and not path.is_relative_to(self.folder)

    def _is_user_code(self, module_name: str | None) -> bool:
        module = sys.modules.get(module_name or "")
        in_package = (module_name or "").partition(".")[0] == self.package
        return module is None or in_package or is_user_module(module, is_outside_libraries)

    def _pieces(self, value: Any) -> list[object]:
        """Describe a value of any kind, as the pieces from which its digest is made."""
        if is_global_generator(value):
            return ["global generator"]
        if isinstance(value, FunctionType):
            return self._in_its_file(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            return self._module(value, [name for name in vars(value) if not name.startswith("__")])
        if isinstance(value, MethodType):
            return [self.digest(value.__func__), self.digest(value.__self__)]
        if isinstance(value, np.ufunc):
            return [value.__name__]
        if isinstance(value, cached_property):
            return [self.digest(value.func)]
        if isinstance(value, property):
            return [self.digest((value.fget, value.fset))]
        return self._unwrapped(value) or self._instance(value)

    def _in_its_file(self, function: FunctionType) -> list[object]:
        """Describe a function, with the paths in it named from its own file."""
        outer = self.paths, self.is_in_code
        if self.paths and (file := function.__globals__.get("__file__")):
            self.paths = PathNames(Path(file).parent)
        self.is_in_code = True
        pieces = self._function(function)
        self.paths, self.is_in_code = outer
        return pieces

    def _unwrapped(self, value: Any) -> list[object]:
        """Describe the function inside numba's wrapper, an lru_cache or a staticmethod."""
        for name in ("py_func", "__wrapped__"):
            if inspect.getattr_static(value, name, None):
                return [self.digest(getattr(value, name))]
        return []

    def _instance(self, value: Any) -> list[object]:
        """Describe an instance. One of the user's counts by its class's name, and not its code."""
        kind = type(value)
        if self.paths and not self.is_in_code and self._is_user_code(kind.__module__):
            if dataclasses.is_dataclass(value):
                names = (field.name for field in dataclasses.fields(value))
                fields = {name: getattr(value, name, None) for name in names}
                return [kind.__name__, self.digest(fields)]
            self.definitions[id(kind)] = kind, short_hash(kind.__name__)
        return self._data(value)

    def _data(self, value: Any) -> list[object]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(self.digest, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if isinstance(value, Mapping) and kind.__module__ == "builtins":
            return ["mapping", *map(self.digest, value.items())]
        if kind is np.ndarray or isinstance(value, np.generic):
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            content = hashlib.blake2b(content).digest() if isinstance(content, bytes) else content
            return [str(value.dtype), value.shape, self.digest(content)]
        if kind.__module__.startswith("pandas") and kind.__name__ in ("DataFrame", "Series"):
            frame = value.to_frame() if value.ndim == 1 else value
            columns = [
                (name, str(column.dtype), column.to_numpy()) for name, column in frame.items()
            ]
            return [kind.__name__, self.digest([frame.index.to_numpy(), columns])]
        if isinstance(value, Path) and value.is_relative_to(self.folder):
            return [value.relative_to(self.folder).as_posix()]
        if isinstance(value, Enum):
            return [self.digest(kind), value.name, self.digest(value.value)]
        return self._object(value)

    def _object(self, value: Any) -> list[object]:
        """Describe any other object, by the state that pickling it would ship."""
        kind = type(value)
        if not self._is_user_code(kind.__module__):
            library = vars(sys.modules[kind.__module__])
            if names := [name for name, member in library.items() if member is value]:
                # A library's object, such as scipy.stats.norm, counts by its name.
                return [kind.__name__, names[0]]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # A lock, a file or a descriptor has no state that can be compared.
            return [self.digest(kind), self.digest(getattr(value, "__dict__", None))]
        if isinstance(reduced, str):
            return [reduced]
        state = [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
        if _framework_base(kind):
            state[1] = _released_state(kind, state[1])
        return [self.digest(kind), self.digest(state)]

    def _class(self, value: type) -> list[object]:
        if not self._is_user_code(value.__module__):
            return [value.__module__.partition(".")[0], value.__qualname__]
        members = [
            self._named(f"{value.__name__}.{name}", member)
            for name, member in sorted(vars(value).items())
            if name not in _CLASS_BOOKKEEPING
            and not _is_generated(value, name, member)
            and (isinstance(member, FunctionType | staticmethod) or not name.startswith("__"))
        ]
        defaults = [[name, *given] for name, given in _field_defaults(value).items()]
        return [self.digest(value.__bases__), *members, *map(self.digest, defaults)]

    def _module(self, module: ModuleType, names: list[str]) -> list[object]:
        if not self._is_user_code(module.__name__):
            return [module.__name__]
        members = vars(module)
        return [
            self._reached(name, members[name], names) for name in sorted(members.keys() & names)
        ]

    def _function(self, function: FunctionType) -> list[object]:
        """Describe a function by its code, and by the values and modules that it uses."""
        attributes = {name: value for name, value in vars(function).items() if name != MARK}
        if not self._is_user_code(function.__globals__.get("__name__")):
            # A library's function counts by name, and by any function that it wraps.
            wrapped = [attributes.get(name) for name in ("__wrapped__", "registry")]
            return [function.__module__ and function.__module__.partition(".")[0],
                    function.__qualname__, self.digest(wrapped)]  # fmt: skip
        code = function.__code__
        namespace = function.__globals__
        outer_folder = self.folder
        self.folder = Path(namespace.get("__file__") or "").parent
        names = sorted({name for inner in nested_code(code) for name in inner.co_names})
        text = short_hash(form_in_seeds(code))
        pieces: list[object] = [text]
        pieces += map(self.digest, [function.__defaults__, function.__kwdefaults__, attributes])
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                pieces.append(self._reached(name, cell.cell_contents, names))
        for chain in sorted(set(global_chains(code))):
            if chain[0] in namespace and not chain[0].startswith("__"):
                pieces.append(self._named(*self._follow(namespace[chain[0]], chain)))
        if {"globals", "eval"}.intersection(names):  # Any name may be reached.
            pieces.append(
                self.digest({name: member for name, member in namespace.items() if name[0] != "_"})
            )
        for module in self._imported_inside(function):
            pieces += self._module(module, names)
        self.folder = outer_folder
        return pieces

    def _follow(self, value: Any, chain: tuple[str, ...]) -> tuple[str, Any]:
        """Resolve `module.attribute…` as far as it stays in the user's modules."""
        name = chain[0]
        for attribute in chain[1:]:
            is_users = isinstance(value, ModuleType) and self._is_user_code(value.__name__)
            if not is_users or attribute not in vars(value):
                break
            name = attribute
            value = vars(value)[attribute]
        return name, value

    def _reached(self, name: str, value: Any, names: list[str]) -> object:
        if not isinstance(value, ModuleType) or id(value) in self.open:
            return self._named(name, value)
        self.open.append(id(value))
        pieces = self._module(value, names)
        self.open.pop()
        return pieces

    def _named(self, name: str, value: Any) -> tuple[str, str]:
        return name, self.digest(value)

    def _imported_inside(self, function: FunctionType) -> Iterator[ModuleType]:
        for name, level, members in imports_of(function.__code__):
            top = name.partition(".")[0]
            if level or top == self.package or is_user_package(top, is_outside_libraries):
                with suppress(Exception):  # The plugin will report a failed import when it runs.
                    yield importlib.__import__(name, function.__globals__, None, members, level)


def _framework_base(owner: type) -> type | None:
    """Return the class in _FIELDS from which this one derives."""
    bases = (base for base in owner.__mro__ if base.__module__.startswith("simstudy."))
    return next((base for base in bases if base.__name__ in _FIELDS), None)


def _field_defaults(owner: type) -> dict[str, tuple[Any, ...]]:
    """Return a dataclass's defaults by field. The framework's own come from _FIELDS."""
    base = _framework_base(owner)
    inherited = dataclasses.fields(base) if base else ()
    defaults = dict(_FIELDS[base.__name__]) if base else {}
    for field in dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ():
        if field not in inherited:
            both = (field.default, field.default_factory)
            defaults[field.name] = tuple(
                default for default in both if default is not dataclasses.MISSING
            )
    return defaults


def _released_state(kind: type, state: Any) -> Any:
    if isinstance(state, tuple):  # The state is a pair of the attributes and the slots.
        return tuple(part and _released_state(kind, part) for part in state)
    added = {field.name for field in dataclasses.fields(kind)} - _field_defaults(kind).keys()
    return {name: value for name, value in state.items() if name not in added}


def _is_generated(owner: type, name: str, member: Any) -> bool:
    """Return whether a dataclass or a named tuple generated this member.

    Such members differ between versions of Python, while the fields do not.
    """
    if issubclass(owner, tuple) and name in getattr(owner, "_fields", ()):
        return True
    if not name.startswith("__") or not (
        dataclasses.is_dataclass(owner) or hasattr(owner, "_fields")
    ):
        return False
    code = getattr(inspect.unwrap(getattr(member, "__func__", member)), "__code__", None)
    if code is None or code.co_qualname.endswith(f"{owner.__name__}.{name}"):
        return False
    return code.co_filename == "<string>" or not is_outside_libraries(code.co_filename)
