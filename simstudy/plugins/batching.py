"""Batches: many samples, or their results, along the first axis of every array and list.

Mappings, tuples and dataclasses are looked into. Anything else is common to the whole batch.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from simstudy.plugins.api import Estimate, Sample
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.fields import RESULT_FIELDS
from simstudy.plugins.values import BadReturn, kind_of


def is_array(value: Any) -> bool:
    return isinstance(value, list) or len(getattr(value, "shape", ())) > 0


def with_arrays(value: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy in which each array is changed."""
    if is_array(value):
        return change(value)
    if isinstance(value, Mapping):
        return {key: with_arrays(member, change) for key, member in value.items()}
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(with_arrays(member, change) for member in value)
    if is_dataclass(value) and not isinstance(value, type):
        changed = copy.copy(value)
        for name in (field.name for field in fields(value)):
            object.__setattr__(changed, name, with_arrays(getattr(value, name), change))
        return changed
    return value


def arrays_in(value: Any) -> list[Any]:
    arrays: list[Any] = []
    with_arrays(value, arrays.append)
    return arrays


def taken(batch: Any, which: int | slice) -> Any:
    """Return one sample or result of a batch, or a slice of them."""
    return with_arrays(batch, lambda array: getattr(array, "iloc", array)[which])


def check_samples(batch: Any, size: int) -> None:
    """Refuse a batch whose arrays do not all have this many samples."""
    if not isinstance(batch, Sample):
        raise BadReturn(f"returned {kind_of(batch)}, not a simstudy.Sample")
    for field in fields(Sample):
        if stray := _of_another_length(getattr(batch, field.name), size):
            raise BadReturn(
                f"the {field.name} has {stray}, but every array's first axis must have the batch's "
                f"{size:,} samples. Repeat a common array with numpy.broadcast_to"
            )
    if not arrays_in(batch):
        raise BadReturn(f"the sample has no array, so it cannot hold a batch of {size:,}")


def checked_results(returned: Any, size: int) -> Any:
    """Check a batch's results, and put each `ci` in a form whose first axis is the batch."""
    if isinstance(returned, Mapping):
        return {key: checked_results(result, size) for key, result in returned.items()}
    answers = returned
    if isinstance(returned, Estimate):
        returned = replace(returned, ci=_limits(returned.ci, size))
        answers = tuple(getattr(returned, name) for name in RESULT_FIELDS)
    is_single = size > 1 and (
        not arrays_in(answers) or (isinstance(answers, tuple) and any(map(np.isscalar, answers)))
    )
    if stray := "a single result" if is_single else _of_another_length(returned, size):
        raise BadReturn(
            f"returned {stray} for a batch of {size:,} samples. Give one result for each, along "
            "the first axis"
        )
    return returned


def _limits(ci: Any, size: int) -> Any:
    if isinstance(ci, list):
        is_pair = len(ci) == 2 and (size != 2 or all(hasattr(limit, "shape") for limit in ci))
        return tuple(ci) if is_pair else ci
    if not is_array(ci):
        return ci
    if (shape := ci.shape)[:2] == (2, 2) and size == 2:
        raise BadReturn("a 2 × 2 array as ci could be read either way; give a pair (low, high)")
    if shape[:2] == (2, size):
        return tuple(np.asarray(ci))
    return tuple(np.asarray(ci).T) if shape == (size, 2) else ci


def _of_another_length(value: Any, size: int) -> str:
    for array in arrays_in(value):
        if isinstance(array, list) and len(array) != size:
            return f"a list of {len(array):,}"
        if not isinstance(array, list) and array.shape[0] != size:
            return f"an array of shape {tuple(array.shape)}"
    return ""


def on_one_sample(estimator: Callable[..., Any], data: Any, ctx: Context, /, **params: Any) -> Any:
    """Call an estimator that takes batches, with a batch of one."""
    alone = ctx._workspace
    # A design in R gives Python's own types only in a copy of its data.
    for_steps = _stacked(private_copy(alone.data))
    batch = Workspace(for_steps, alone.stream.child("batch", 1), alone.rep, alone.observer)
    ctx._workspace = batch
    ctx._oracle = _stacked(ctx._oracle)
    try:
        return taken(checked_results(estimator(_stacked(data), ctx, **params), 1), 0)
    finally:
        alone.seconds += batch.seconds
        alone.steps |= batch.steps


def _stacked(value: Any) -> Any:
    def stack(array: Any) -> Any:
        if hasattr(array, "columns"):
            return {name: np.asarray(array[name])[None] for name in array.columns}
        return np.asarray(array)[None]

    return np.array([value]) if np.isscalar(value) else with_arrays(value, stack)
