"""The rows of a whole batch at once, for results that are plain arrays of numbers.

It is only a quicker way. Any sample with something unusual is left to the ordinary one, which also
names the estimands here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.api import Estimate, Sample
from simstudy.plugins.batching import arrays_in, is_array, taken
from simstudy.plugins.fields import NUMERIC_FIELDS, Answer, given_numbers
from simstudy.plugins.forms import form_of
from simstudy.plugins.returns import split_by_estimand
from simstudy.plugins.truths import split_truth, truths_of
from simstudy.plugins.values import BadReturn, extras_text
from simstudy.worker.rows import OK, Columns, Cycle


class _Unusual(Exception):
    pass


class _Part(NamedTuple):
    """One `Estimate`, as matrices with a row for each sample and a column for each estimand."""

    numbers: dict[str, np.ndarray]
    width: int
    extras: Any


def columns_at_once(
    returned: Any, batch: Sample, size: int, places: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """Return the columns of those places in the batch that are usual, and those places."""
    try:
        truth = _truth(batch, size)
        given = returned.values() if isinstance(returned, Mapping) else [returned]
        parts = [
            _part(result if isinstance(result, Estimate) else Estimate(result), size)
            for result in given
        ]
        is_usual = np.all([np.isfinite(truth).all(axis=1), *map(_is_valid, parts)], axis=0)
        if not len(usual := places[is_usual[places]]):
            raise _Unusual
        return _columns(returned, batch, truth, parts, usual), usual
    except (_Unusual, BadReturn, TypeError, ValueError):
        return {}, places[:0]


def _columns(
    returned: Any, batch: Sample, truth: np.ndarray, parts: list[_Part], usual: np.ndarray
) -> Columns:
    truths = truths_of(taken(batch, usual[0]))
    replies = split_by_estimand(first := taken(returned, usual[0]), truths)
    # A test that belongs to no estimand has no truth to take from the batch.
    if truths.values and any(reply.estimand not in truths.values for reply in replies):
        truth = np.column_stack([truth, np.full(len(truth), np.nan)])
    if any(reply.problem for reply in replies) or len(replies) != sum(part.width for part in parts):
        raise _Unusual
    names = tuple(reply.estimand for reply in replies)
    count = len(usual)
    columns: Columns = {
        field: Cycle(tuple(getattr(reply.answer, field) for reply in replies), count)
        for field in Answer._fields
    }
    for field in {field for part in parts for field in part.numbers}:
        columns[field] = np.hstack(
            [
                part.numbers[field][usual]
                if field in part.numbers
                else np.full((count, part.width), np.nan)
                for part in parts
            ]
        ).ravel()
    if any(arrays_in(part.extras) for part in parts):
        texts = np.column_stack([_extras(part.extras, usual) for part in parts])
        columns["extras"] = np.repeat(texts, [part.width for part in parts], axis=1).ravel()
    if arrays_in(batch.extras):
        columns["sample_extras"] = np.repeat(_extras(batch.extras, usual), len(names))
    else:
        columns["sample_extras"] = Cycle((truths.extras,) * len(names), count)
    order = {name: place for place, name in enumerate(truths.values)}
    return columns | {
        "estimand": Cycle(names, count),
        "truth": truth[usual][:, [order.get(name, -1) for name in names]].ravel()
        if order
        else Cycle((None,) * len(names), count),
        "truth_se": Cycle(tuple(map(truths.errors.get, names)), count),
        "result_form": Cycle((form_of(first),) * len(names), count),
        "truth_label": Cycle((None,) * len(names), count),
        "null": Cycle(tuple(truths.nulls.get(name, truths.null) for name in names), count),
        **{field: Cycle((value,) * len(names), count) for field, value in OK._asdict().items()},
    }


def _truth(batch: Sample, size: int) -> np.ndarray:
    truth, errors = split_truth(batch.truth)
    are_errors_common = all(
        (array == array[0]).all() for array in map(np.asarray, arrays_in(errors))
    )
    if arrays_in(batch.null) or not are_errors_common:
        raise _Unusual
    if truth is None:
        return np.empty((size, 0))
    given = truth.values() if isinstance(truth, Mapping) else [truth]
    return np.hstack([_matrix(value, size) for value in given])


def _part(given: Estimate, size: int) -> _Part:
    if given.region is not None or is_array(given.level) or not isinstance(given.ci, tuple | None):
        raise _Unusual
    present = given_numbers(given, given.ci)
    # Where two have labels, the ordinary way matches them up.
    if len({tuple(value.columns) for value in present.values() if hasattr(value, "columns")}) > 1:
        raise _Unusual
    matrices = {name: _matrix(value, size) for name, value in present.items()}
    if not matrices:
        raise _Unusual
    width = max(matrix.shape[1] for matrix in matrices.values())
    numbers = {name: np.broadcast_to(matrix, (size, width)) for name, matrix in matrices.items()}
    return _Part(numbers, width, given.extras)


def _matrix(value: Any, size: int) -> np.ndarray:
    if (
        isinstance(value, tuple)
        or np.ma.isMA(value)
        or (array := np.asarray(value)).dtype.kind not in "biuf"
    ):
        raise _Unusual
    return (
        array.astype(float, copy=False).reshape(size, -1)
        if array.ndim
        else np.full((size, 1), float(array))
    )


@np.errstate(all="ignore")
def _is_valid(part: _Part) -> np.ndarray:
    """Return which samples have only values that can be stored as they are."""
    passed = []
    for column, values in part.numbers.items():
        field = NUMERIC_FIELDS[column]
        passed.append(field.allows(values) | (np.isnan(values) & (not field.has_substitute)))
    if "ci_low" in part.numbers:
        passed.append(part.numbers["ci_low"] <= part.numbers["ci_high"])
    return np.all(passed, axis=(0, 2))


def _extras(extras: Any, places: np.ndarray) -> np.ndarray:
    if extras is None:
        return np.full(len(places), None)
    return np.array([extras_text(taken(extras, place)) for place in places.tolist()], object)
