"""Copies that keep one estimator from altering what another sees."""

import copy
import io
import pickle
import random
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

# `scipy.stats.norm` and `from numpy.random import normal` both hold one of these. A copy would
# escape the seeding of the global state, so they always travel by reference.
_GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
_IMMUTABLE = frozenset({int, float, bool, str, bytes, complex, type(None)})


def is_global_generator(value: object) -> bool:
    return value is _GLOBAL_GENERATORS[0] or value is _GLOBAL_GENERATORS[1]


def global_generator(index: int) -> object:
    return _GLOBAL_GENERATORS[index]


def reduce_global_generator(value: object) -> tuple[Any, ...]:
    return global_generator, (int(value is _GLOBAL_GENERATORS[1]),)


def private_copy(value: Any) -> Any:
    """A deep copy, quick for arrays and for dictionaries of them."""
    kind = type(value)
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy("K")
    if kind in _IMMUTABLE:
        return value
    if kind is dict:
        return {key: private_copy(each) for key, each in value.items()} if value else {}
    return copy.deepcopy(value, {id(each): each for each in _GLOBAL_GENERATORS})


class Frozen:
    """A shared step's result. Each reader gets fresh objects around read-only, uncopied arrays."""

    def __init__(self, value: Any) -> None:
        self.references: list[Any] = []
        stream = io.BytesIO()
        try:
            _Freezer(stream, self.references).dump(value)
        except Exception:  # not every object that can be copied can be pickled
            self.skeleton, self.references = None, [value]
        else:
            self.skeleton = stream.getvalue()

    def thaw(self) -> Any:
        if self.skeleton is None:
            return private_copy(self.references[0])
        return _Thawer(io.BytesIO(self.skeleton), self.references).load()


class _Freezer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, references: list[Any]) -> None:
        super().__init__(stream, protocol=4)
        self.references = references

    def persistent_id(self, value: Any) -> int | None:
        is_array = type(value) is np.ndarray and not value.dtype.hasobject
        is_code = isinstance(value, FunctionType | type | ModuleType)
        if not (is_array or is_code or is_global_generator(value)):
            return None
        self.references.append(value)
        return len(self.references) - 1


class _Thawer(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, references: list[Any]) -> None:
        super().__init__(stream)
        self.references = references

    def persistent_load(self, index: int) -> Any:
        value = self.references[index]
        if type(value) is np.ndarray:
            value = value.view()
            value.flags.writeable = False
        return value
