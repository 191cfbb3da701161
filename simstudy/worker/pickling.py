"""Pickling the user's objects for another process."""

import functools
import io
import marshal
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from importlib import import_module
from pathlib import Path, PosixPath, WindowsPath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from simstudy.hashing.bytecode import imports_of
from simstudy.hashing.generators import is_global_generator
from simstudy.plugins.api import Kind, declared
from simstudy.plugins.copying import reduce_global_generator
from simstudy.util.recursion import with_deep_stack
from simstudy.util.signatures import make_annotations_readable

_Cached = type(functools.cache(len))
# A lookup is how the other process finds its own copy.
Lookup = tuple[Callable[..., Any], tuple[Any, ...]]


def member(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def declared_plugin(kind: Kind, name: str) -> Any:
    return declared[kind, name]


def is_importable(value: Any) -> bool:
    named: Any = sys.modules.get(getattr(value, "__module__", None) or "")
    for name in getattr(value, "__qualname__", "").split("."):
        named = getattr(named, name, None)
    return named is value and value.__module__ != "__main__"


class Pickler(cloudpickle.Pickler):
    """A pickler that notes which modules the other process will need.

    Attributes
    ----------
    reached
        The modules that the pickle uses, or may import.
    by_name
        The functions and classes that the other process is to take from its own imports.
    """

    def __init__(
        self, lookups: Mapping[int, Lookup] | None = None, sorts_sets: bool = False
    ) -> None:
        super().__init__(stream := io.BytesIO())
        self._stream = stream
        self._lookups = lookups or {}
        self._sorts_sets = sorts_sets
        self.reached: set[str] = set()
        self.by_name: dict[int, Any] = {}

    def dumps(self, value: Any) -> bytes:
        try:
            if (
                not self._sorts_sets
            ):  # The compiled pickler lets nothing change how sets are written.
                self.dump(value)
                return self._stream.getvalue()
        except (RecursionError, pickle.PicklingError) as error:
            if not isinstance(error.__cause__ or error, RecursionError):
                raise
        # Some Pythons limit the depth of the compiled pickler whatever the stack.
        slow: Any = pickle._Pickler(stream := io.BytesIO(), cloudpickle.DEFAULT_PROTOCOL)
        slow.reducer_override = self.reducer_override
        slow.dispatch_table = self.dispatch_table
        with_deep_stack(lambda: slow.dump(value))
        return stream.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if type(value) in (set, frozenset) and _has_text(value):
            # A set's order depends on that of its making, and here on this process's hash seed.
            return type(value), (sorted(value, key=repr),)
        if type(value) is type(os.environ):  # It may hold secrets, and each process has its own.
            return member, (
                "os",
                "environb" if value is getattr(os, "environb", None) else "environ",
            )
        if type(value) in (PosixPath, WindowsPath):  # Windows's separator means nothing elsewhere.
            return Path, (value.as_posix(),)
        if is_global_generator(value):
            return reduce_global_generator(value)
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name from tracebacks.
            return marshal.loads, (marshal.dumps(value),)
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if isinstance(home, str):
            self.reached.add(home)
        if isinstance(value, FunctionType):
            make_annotations_readable(value)
            self.reached.update(name for name, level, _ in imports_of(value.__code__) if not level)
        if id(value) in self._lookups:
            self.by_name[id(value)] = value
            return self._lookups[id(value)]
        if type(value) is _Cached and _goes_by_value(value):
            return _cached, (value.__wrapped__, value.cache_parameters()), vars(value)
        return super().reducer_override(value)


def _has_text(members: Iterable[Any]) -> bool:
    return any(
        isinstance(member, str | bytes | Enum) or (isinstance(member, tuple) and _has_text(member))
        for member in members
    )


def _goes_by_value(value: Any) -> bool:
    return (
        not is_importable(value) or value.__module__ in cloudpickle.list_registry_pickle_by_value()
    )


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


@contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = {m.__name__: m for m in modules if m.__name__ not in registered}
    added = {name: module for name, module in added.items() if sys.modules.get(name) is module}
    for module in added.values():
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added.values():
            cloudpickle.unregister_pickle_by_value(module)


@contextmanager
def pools_taking_shipped_functions() -> Iterator[None]:
    """multiprocessing sends functions by name, which those that came by value do not answer to."""
    from multiprocessing.reduction import ForkingPickler

    def reducer_override(pickler: object, value: Any) -> Any:
        if isinstance(value, FunctionType | type | _Cached) and not is_importable(value):
            return pickle.loads, (Pickler().dumps(value),)
        return NotImplemented

    ForkingPickler.reducer_override = reducer_override  # type: ignore[method-assign]
    try:
        yield
    finally:
        del ForkingPickler.reducer_override
