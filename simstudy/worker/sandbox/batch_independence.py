"""Testing whether an estimator that takes batches lets one sample affect another's result.

The estimator is called on a few of a batch's samples, and on copies of single ones. Only a suspect
is given the whole batch again.
"""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from simstudy.plugins.api import Estimate
from simstudy.plugins.batching import checked_results, with_arrays
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.seeds import Stream, identity
from simstudy.worker.sandbox.cell import CellPlugins
from simstudy.worker.sandbox.replication import DesignOutcome, Replicator
from simstudy.worker.sandbox.seeding import global_seeding

FEWEST_SAMPLES = 3
_FEW = 5
_SPREAD_SAMPLES = 1000
# Iterating until the whole batch has converged moves a result by less than this share of its
# spread. Pooling moves one in so few samples by far more.
_SHARE_OF_SPREAD = 0.01
_RELATIVE = 1e-5

Fields = dict[tuple[object, ...], np.ndarray]


@dataclass(frozen=True)
class _Call:
    """The results of one call, and what it took from the generators."""

    fields: Fields
    generators: bytes  # This is their state afterwards.
    has_drawn: bool
    # A generator that the call made for itself may have been used in any way.
    has_drawn_for_each_sample: bool


class BatchIndependenceTest:
    """The test of one estimator on a batch for which it has given results."""

    def __init__(
        self,
        replicator: Replicator,
        cell: CellPlugins,
        slot: int,
        drawn: DesignOutcome,
        first: int,
        size: int,
    ) -> None:
        self._replicator = replicator
        self._cell = cell
        self._slot = slot
        self._drawn = drawn
        self._first = first
        self._size = size
        self._slack: dict[tuple[object, ...], np.ndarray] = {}
        self._calls = 0

    def finds_mixing(self, returned: Any) -> bool | None:
        """Return whether samples are mixed, or None if this batch cannot tell."""
        with suppress(Exception):  # If it fails beside other samples, nothing can be told.
            whole = _fields_of(returned, self._size)
            self._slack = {name: _slack(values) for name, values in whole.items()}
            try:
                few = self._call(np.arange(count := min(self._size, _FEW)))
            except Exception:  # It may be written for one size of batch.
                few = self._call(np.arange(count := self._size))
            if self._mixes(whole, few, count):
                return True
            return False if any((v != v[0]).any() for v in few.fields.values()) else None
        return None

    def _mixes(self, whole: Fields, few: _Call, count: int) -> bool:
        copies = {place: self._call(np.full(count, place)) for place in (0, 1)}
        # If the number of draws depends on the data, two calls cannot be compared.
        changed = [
            self._differing(few.fields, call.fields, place)
            if call.generators == few.generators
            else set()
            for place, call in copies.items()
        ]
        suspects = changed[0] | changed[1]
        if not few.has_drawn:
            suspects |= self._differing(whole, few.fields, slice(count))
        if not suspects:
            return False
        redrawn = self._call(np.arange(self._size), "other numbers")
        if suspects - self._differing(whole, redrawn.fields, slice(None)):
            return True
        if not (few.has_drawn_for_each_sample and changed[0] & changed[1]):
            return False
        return not self._differing(few.fields, self._call(np.arange(count)).fields, slice(None))

    def _call(self, places: np.ndarray, *stream_name: str) -> _Call:
        """Call the estimator on these samples. Calls with one stream name get the same numbers."""
        cell = self._cell
        replicator = self._replicator
        self._calls = self._calls + 1
        sample = with_arrays(self._drawn.sample, partial(_at, places))
        shared = cell.stream.child("mixing", *stream_name)
        stream = cell.methods[self._slot][1].child("mixing", *stream_name)
        context = Context(Workspace(sample.data, shared, self._first, replicator.caller), stream)
        answered = replicator.estimate(
            cell, self._slot, context, DesignOutcome(sample, None, [], 0.0),
            identity("mixing", self._slot, self._calls),
        )  # fmt: skip
        if answered.error is not None:
            raise ValueError from answered.error
        states = global_seeding.drawn_states()
        has_rng = context._rng is not None
        is_seen = bool(states) or _has_advanced(context.rng, stream, self._first)
        return _Call(
            _fields_of(answered.returned, len(places)),
            pickle.dumps((context.rng.bit_generator.state, states)),
            has_rng or bool(states),
            is_seen and not context._used,
        )

    def _differing(
        self, one: Fields, other: Fields, places: int | slice
    ) -> set[tuple[object, ...]]:
        """Return the fields in which the results of the samples at these places differ."""
        names = set()
        for name in one.keys() & other.keys() & self._slack.keys():
            ours = one[name][places]
            theirs = other[name][places]
            slack = self._slack[name]
            if ours.shape != theirs.shape or one[name].shape[1:] != slack.shape:
                continue
            if ours.dtype.kind == theirs.dtype.kind == "f":
                is_same = np.isclose(ours, theirs, _RELATIVE, slack, equal_nan=True)
            else:
                is_same = ours == theirs
            if not np.all(is_same):
                names.add(name)
        return names


def _has_advanced(rng: np.random.Generator, stream: Stream, rep: int) -> bool:
    """Return whether a generator has given at least a number for each of a few samples."""
    fresh = stream.generator(rep).bit_generator
    state = rng.bit_generator.state["state"]
    for _ in range(_FEW):
        if fresh.state["state"] == state:
            return False
        fresh.random_raw()
    return True


def _at(places: np.ndarray, array: Any) -> Any:
    if isinstance(array, list):
        return [array[place] for place in places]
    return getattr(array, "iloc", array)[places]


def _fields_of(returned: Any, size: int) -> Fields:
    """Return each field of the results as an array. A single number counts for every sample."""
    arrays: Fields = {}
    for name, value in _leaves(checked_results(returned, size), ()):
        with suppress(ValueError, TypeError):  # Confidence sets may have any number of pieces.
            array = np.asarray(value)
            if array.dtype == object and all(isinstance(label, str) for label in array.flat):
                array = array.astype(str)
            if array.dtype.kind in "biufU":
                arrays[name] = array if array.ndim else np.broadcast_to(array, size)
    return arrays


def _leaves(value: Any, name: tuple[object, ...]) -> Iterator[tuple[tuple[object, ...], Any]]:
    """Yield all but the extras, which may well be about the whole batch."""
    if isinstance(value, Estimate):
        value = {f.name: getattr(value, f.name) for f in fields(Estimate) if f.name != "extras"}
    if isinstance(value, Mapping | tuple):
        for key, member in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(member, (*name, key))
    elif value is not None:
        yield name, value


@np.errstate(all="ignore")
def _slack(values: np.ndarray) -> np.ndarray:
    """Return the change that does not count, from the median absolute deviation."""
    if values.dtype.kind != "f":
        return np.zeros(values.shape[1:])
    finite = np.nan_to_num(values[:_SPREAD_SAMPLES], posinf=0, neginf=0)
    return np.asarray(_SHARE_OF_SPREAD * np.median(abs(finite - np.median(finite, axis=0)), axis=0))
