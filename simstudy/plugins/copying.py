"""Copies that keep one estimator from altering what another sees."""

import copy
import io
import pickle
import random
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from simstudy.hashing.generators import GLOBAL_GENERATORS, is_generator_type, is_global_generator
from simstudy.plugins.generators import Seeder
from simstudy.util.recursion import with_deep_stack

IMMUTABLE = frozenset({int, float, bool, str, bytes, complex, type(None)})
_PICKLED = IMMUTABLE | {dict, list, tuple}
_CODE = (type, ModuleType, np.ufunc, type(cache(len)))
_FUNCTION_STATE = ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__", "__module__")


def global_generator(index: int) -> object:
    """Fetch Python's generator through its module, where a sandbox sees that it is in use."""
    return random.random.__self__ if index else GLOBAL_GENERATORS[0]  # type: ignore[attr-defined]


def reduce_global_generator(value: object) -> tuple[Any, ...]:
    return global_generator, (int(value is GLOBAL_GENERATORS[1]),)


def private_copy(value: Any, seed: Seeder | None = None) -> Any:
    """Make a deep copy that takes in what closures hold. Arrays and their containers are quick.

    `seed` is given the copy of each generator.
    """
    kind = type(value)
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy("K")
    if kind in IMMUTABLE or isinstance(value, np.number):
        return value
    if kind is dict:
        copied: dict[Any, Any] = {}
        linked = {}
        for key, member in value.items():
            if type(member) is np.ndarray and not member.dtype.hasobject:
                copied[key] = member.copy("K")
            elif _stands_alone(member):
                copied[key] = private_copy(member)
            else:
                copied[key] = None
                linked[key] = member
        # These are copied together, so that two closures around one generator still share one.
        return copied | Frozen(linked).thaw(writable=True, seed=seed) if linked else copied
    if kind in (tuple, list) and all(map(_stands_alone, value)):
        copies = {id(member): private_copy(member) for member in value}
        return kind([copies[id(member)] for member in value])
    return value.copy() if _is_plain_frame(value) else Frozen(value).thaw(writable=True, seed=seed)


def _stands_alone(value: Any) -> bool:
    kind = type(value)
    if kind is np.ndarray:
        return not value.dtype.hasobject
    return kind in IMMUTABLE or isinstance(value, np.number) or _is_plain_frame(value)


def _is_plain_frame(value: Any) -> bool:
    """Return whether pandas' own copy is deep, which it is not for objects in cells."""
    pandas = sys.modules.get("pandas")
    if pandas is None or type(value) not in (pandas.DataFrame, pandas.Series):
        return False
    return not any(dtype == "O" for dtype in (value.dtypes if value.ndim == 2 else [value.dtype]))


class Frozen:
    """A value from which each reader gets fresh objects. Arrays are kept aside, uncopied."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.references = list[Any]()
        self.skeleton: bytes | None = None
        with suppress(Exception):  # Not every object that can be copied can be pickled.
            try:
                self.skeleton = self._pickled()
            except RecursionError:
                self.skeleton = with_deep_stack(self._pickled)

    def thaw(self, writable: bool = False, seed: Seeder | None = None) -> Any:
        """Return the value with copies of its arrays, or else with read-only views of them."""
        if self.skeleton is not None:
            with suppress(Exception):
                return _Thawer(io.BytesIO(self.skeleton), self.references, writable, seed).load()
        return _deep_copy(self.value, seed)

    @cached_property
    def holds_generator(self) -> bool:
        generators: list[Any] = []
        self.thaw(seed=generators.append)
        return bool(generators)

    def _pickled(self) -> bytes:
        _Freezer(stream := io.BytesIO(), self.references).dump(self.value)
        return stream.getvalue()


def _deep_copy(value: Any, seed: Seeder | None) -> Any:
    copies = {id(generator): generator for generator in GLOBAL_GENERATORS}
    copied = copy.deepcopy(value, copies)
    if seed:
        # A bit generator's seed sequence is renewed with it.
        made = [part for part in copies.values() if is_generator_type(type(part))]
        owned = {id(getattr(part, "seed_seq", None)) for part in made}
        for generator in made:
            if id(generator) not in owned and not is_global_generator(generator):
                seed(generator)
    return copied


class _Freezer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, references: list[Any]) -> None:
        super().__init__(stream, protocol=4)
        self.references = references
        self.places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in _PICKLED or not _is_kept_aside(value):
            return None
        if id(value) not in self.places:
            self.places[id(value)] = len(self.references)
            self.references.append(value)
        return self.places[id(value)]

    def reducer_override(self, value: Any) -> Any:
        if type(value) is CellType:
            try:
                return _empty_cell, (), [value.cell_contents], None, None, _fill_cell
            except ValueError:
                return _empty_cell, ()
        if type(value) is FunctionType:
            state = {name: getattr(value, name) for name in _FUNCTION_STATE}
            return _function_like, (_Original(value), value.__closure__), state, None, None, _fill
        return NotImplemented


@dataclass(frozen=True)
class _Original:
    function: FunctionType


def _is_kept_aside(value: Any) -> bool:
    kind = type(value)
    if kind is np.ndarray:
        return not value.dtype.hasobject
    if kind is FunctionType:  # Only a function made at run time has state of its own.
        holds = value.__closure__ or value.__defaults__ or value.__kwdefaults__
        return "<" not in value.__code__.co_qualname or not holds
    if isinstance(value, _CODE) or kind is _Original or is_global_generator(value):
        return True
    return _is_deep_copied(kind)


def _is_deep_copied(kind: type) -> bool:
    """Return whether a type is left to `copy.deepcopy`, where generators can be found and seeded.

    A type's own deep copy is trusted, except pandas's and pydantic's, which stop too early.
    """
    if is_generator_type(kind):
        return True
    home = getattr(getattr(kind, "__deepcopy__", None), "__module__", None)
    return home is not None and not home.startswith(("pandas", "pydantic"))


def _empty_cell() -> CellType:
    return CellType()


def _fill_cell(cell: CellType, contents: list[Any]) -> None:
    [cell.cell_contents] = contents


def _function_like(original: _Original, closure: tuple[CellType, ...] | None) -> FunctionType:
    function = original.function
    return FunctionType(function.__code__, function.__globals__, function.__name__, None, closure)


def _fill(function: FunctionType, state: dict[str, Any]) -> None:
    for name, value in state.items():
        setattr(function, name, value)


class _Thawer(pickle.Unpickler):
    def __init__(
        self, stream: io.BytesIO, references: list[Any], writable: bool, seed: Seeder | None
    ) -> None:
        super().__init__(stream)
        self.references = references
        self.writable = writable
        self.seed = seed
        self.made: dict[int, Any] = {}

    def persistent_load(self, place: int) -> Any:
        if place not in self.made:
            self.made[place] = self._fresh(self.references[place])
        return self.made[place]

    def _fresh(self, value: Any) -> Any:
        if type(value) is not np.ndarray:
            return _deep_copy(value, self.seed) if _is_deep_copied(type(value)) else value
        if self.writable:
            return value.copy("K")
        view = value.view()
        view.flags.writeable = False
        return view
