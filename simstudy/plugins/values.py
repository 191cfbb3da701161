"""Checking the numbers and vectors in what plugins return."""

import json
from collections.abc import Mapping
from functools import lru_cache
from itertools import product
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.util.errors import printable
from simstudy.util.wording import tidy

MAX_ESTIMANDS = 100_000
_LONGEST_LABEL = 200


class BadReturn(Exception):
    """A plugin returned something that cannot be stored."""


class WrongKind(BadReturn):
    """A result lacks the type or the shape that estimands need, although a score might use it."""


class WrongElements(WrongKind):
    """A vector has another length, or other labels, than the estimands."""


def is_missing(value: Any) -> bool:
    """Return whether a single value is NaN, masked, or the NA of pandas or R."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    # pandas is not imported for this, since most workers do without it.
    return value is np.ma.masked or type(value).__name__ == "NAType"


def number(value: Any, what: str) -> float:
    """Convert a single value to a float, which is NaN if the value is missing."""
    if isinstance(value, float):
        return float(value)
    if is_missing(value):
        return np.nan
    not_real = isinstance(value, np.generic | np.ndarray) and value.dtype.kind not in "biuf"
    if not_real or getattr(value, "ndim", 0) > 0 or not hasattr(value, "__float__"):
        raise WrongKind(f"the {what} is {kind_of(value)}, not a number")
    return float(value)


def finite(value: Any, what: str) -> float:
    converted = number(value, what)
    if not isfinite(converted):
        raise BadReturn(f"the {what} is {'NaN' if converted != converted else 'infinite'}")
    return converted


def kind_of(value: Any) -> str:
    """Name a value's type and shape, for a message."""
    if value is None:
        return "None"
    shape = f" of shape {value.shape}" if getattr(value, "ndim", 0) else ""
    return f"a value of type {type(value).__name__}{shape}"


def is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def vector(value: Any, what: str) -> NDArray[np.float64]:
    try:
        array = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
        if not array.ndim or array.dtype.kind not in "biufO" or _holds_text(array):
            raise TypeError
        if array.dtype.hasobject:
            array = np.array([np.nan if is_missing(element) else element for element in array.flat])
        array = array.astype(float).ravel()
    except (TypeError, ValueError):
        raise WrongKind(f"the {what} is {kind_of(value)}, not an array of numbers") from None
    if not 0 < len(array) <= MAX_ESTIMANDS:
        raise WrongKind(
            f"the {what} has {len(array):,} elements; the limits are 1 and {MAX_ESTIMANDS:,}"
        )
    return array


def _holds_text(array: NDArray[Any]) -> bool:
    return array.dtype.hasobject and any(isinstance(element, str) for element in array.flat)


def label_of(value: Any) -> str | None:
    """Return the value as a label, or None if it is no text."""
    if not isinstance(value, str):
        return None
    if not 0 < len(value) <= _LONGEST_LABEL:
        raise WrongKind(
            f"a label has {len(value):,} characters; the limits are 1 and {_LONGEST_LABEL}"
        )
    return printable(str.__str__(value))


def estimand_name(key: Any) -> str:
    """Return an estimand's name, for a key of a mapping or of a Series."""
    key = key.item() if isinstance(key, np.generic) else key
    return str(tidy(key) if isinstance(key, float) else key)


def index_names(value: Any, what: str) -> tuple[str, ...] | None:
    """Return the names in a Series, or in a matrix as "0,2". Any other vector gives None."""
    if hasattr(value, "iloc"):
        return _crossed(*(_names_of(axis, what) for axis in value.axes))
    is_nested = isinstance(value, list | tuple) and len(value) and is_vector(value[0])
    shape = np.shape(value) if is_nested else getattr(value, "shape", ())
    return _crossed(*map(positions, shape)) if len(shape) > 1 else None


@lru_cache(maxsize=32)
def _crossed(*axes: tuple[str, ...]) -> tuple[str, ...]:
    return axes[0] if len(axes) == 1 else tuple(map(",".join, product(*axes)))


def _names_of(index: Any, what: str) -> tuple[str, ...]:
    keys = index.tolist()
    scale = max((abs(key) for key in keys if isinstance(key, float)), default=0.0)
    names = _names(tuple(keys), scale, str(index.dtype))
    if len(set(names)) < len(names):
        raise BadReturn(f"the index of the {what} has the same label twice")
    return names


@lru_cache(maxsize=32)
def _names(keys: tuple[Any, ...], scale: float, dtype: str) -> tuple[str, ...]:
    """Return an index's entries as names. The dtype keeps 1 and 1.0 apart in the cache."""
    return tuple(estimand_name(tidy(key, scale) if isinstance(key, float) else key) for key in keys)


@lru_cache(maxsize=32)
def positions(length: int) -> tuple[str, ...]:
    """Return the names of unnamed elements, which are their places from 0."""
    return tuple(map(str, range(length)))


def aligned(value: Any, names: tuple[str, ...], what: str) -> tuple[tuple[str, ...], list[float]]:
    """Name a vector's elements, by its index if that has these names, and else by place."""
    array = vector(value, what)
    names_given = index_names(value, what)
    is_labelled = hasattr(value, "iloc")
    if names_given is not None and (
        names_given == names or (is_labelled and set(names_given) <= set(names))
    ):
        return names_given, array.tolist()
    is_unnamed = (
        names_given is None
        or positions(len(names_given)) == names_given
        or positions(len(names)) == names
    )
    if (
        names_given is not None and np.ndim(value) > 1
    ):  # A bare matrix may stand for a labelled one.
        is_unnamed = _shape_of(names) == np.shape(value) and not (
            is_labelled and _is_labelled(names)
        )
        if not is_unnamed and not is_labelled:
            raise WrongKind(f"the {what} has the shape {np.shape(value)}, which is not the truth's")
    if not is_unnamed and names_given is not None:
        unknown_name = next((name for name in names_given if name not in names), names_given[0])
        raise WrongElements(
            f"the {what} has the label {unknown_name!r}, which the truth does not have"
        )
    if len(array) != len(names):
        raise WrongElements(
            f"the {what} has {len(array):,} elements, but there are {len(names):,} estimands"
        )
    return names, array.tolist()


def _shape_of(names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(len(set(axis)) for axis in zip(*(name.split(",") for name in names), strict=False))


def _is_labelled(names: tuple[str, ...]) -> bool:
    return names != _crossed(*map(positions, _shape_of(names)))


def extras_text(extras: Any) -> str:
    """Check the extras of a sample or an estimate, and return them as JSON."""
    if not isinstance(extras, Mapping):
        raise BadReturn(f"extras is {kind_of(extras)}, not a mapping")
    scalars = {}
    for name, value in extras.items():
        if is_missing(value):
            value = None
        elif getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
            value = value.item()  # The scalars of numpy, JAX and torch all have this method.
        if value is not None and not isinstance(value, bool | int | float | str):
            raise BadReturn(f"extras[{name!r}] is {kind_of(value)}, not a number or text")
        scalars[str(name)] = None if isinstance(value, float) and not isfinite(value) else value
    return json.dumps(scalars)
