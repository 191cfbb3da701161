"""The rows of many results from R at once, where they differ only in their numbers.

It is only a quicker way. One result, with marker values in place of the numbers that differ, is
made into rows in the ordinary way, and those show which number belongs in which column. Any result
with something unusual is left to the ordinary way.
"""

import json
from collections.abc import Callable, Iterator
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np

from simstudy.plugins.fields import NUMERIC_FIELDS
from simstudy.plugins.r.decoding import NotPlain, double_offsets
from simstudy.plugins.r.forms import markers
from simstudy.plugins.values import extras_text
from simstudy.worker.rows import OK, Columns, Cycle, Row, columns_of

_EXTRAS = ("extras", "sample_extras")
_FEWEST_RESULTS = 4
_MOST_SHAPES = 8  # This many shapes are tried among the results of one size.
_ALLOWED = {column: field.allows for column, field in NUMERIC_FIELDS.items() if column != "reject"}
_ALLOWED["truth"] = np.isfinite

RowMaker = Callable[[list[bytes]], list[Row]]


def alike_columns(
    results: list[list[bytes]], rows_of: RowMaker
) -> Iterator[tuple[Columns, np.ndarray]]:
    """Yield the columns of some results, and their places. A result is several packed values."""
    by_sizes: dict[tuple[int, ...], list[int]] = {}
    for place, values in enumerate(results):
        by_sizes.setdefault(tuple(map(len, values)), []).append(place)
    for sizes, members in by_sizes.items():
        joined = b"".join(value for place in members for value in results[place])
        table = np.frombuffer(joined, np.uint8).reshape(len(members), -1)
        places = np.array(members)
        for _ in range(_MOST_SHAPES):
            if len(places) < _FEWEST_RESULTS:
                break
            try:
                number_bytes = _number_bytes(results[places[0]])
            except NotPlain:
                break
            differs = table != table[0]
            differs[:, number_bytes.ravel()] = False
            is_alike = ~differs.any(axis=1)
            columns, is_valid = _columns(table[is_alike], number_bytes, sizes, rows_of)
            if is_valid.any():
                yield columns, places[is_alike][is_valid]
            table = table[~is_alike]
            places = places[~is_alike]


def _number_bytes(values: list[bytes]) -> np.ndarray:
    """Return the places of each double's eight bytes, once the values are joined."""
    starts = accumulate(map(len, values), initial=0)
    offsets = [
        start + offset
        for start, value in zip(starts, values, strict=False)
        for offset in double_offsets(value)
    ]
    return np.array(offsets, int)[:, None] + np.arange(8)


def _columns(
    table: np.ndarray, number_bytes: np.ndarray, sizes: tuple[int, ...], rows_of: RowMaker
) -> tuple[Columns, np.ndarray]:
    """Return the columns of those results of one shape that are valid, and which those are."""
    varies = (table[:, number_bytes] != table[0, number_bytes]).any(axis=(0, 2))
    varying = number_bytes[varies].ravel()
    numbers = np.ascontiguousarray(table[:, varying]).view(np.float64)
    marks = markers(numbers.shape[1])
    marked = table[0].copy()
    marked[varying] = marks.view(np.uint8)
    edges = pairwise(accumulate(sizes, initial=0))
    template = columns_of(rows_of([marked[start:stop].tobytes() for start, stop in edges]))
    by_marker = dict(zip(marks.tolist(), numbers.T, strict=True))
    extras = {column: [json.loads(text or "{}") for text in template[column]] for column in _EXTRAS}
    if set(template["status"]) != {OK.status} or not _are_placed(by_marker, template, extras):
        return {}, np.zeros(len(table), bool)
    matrices = {
        column: np.column_stack(
            [_filled(value, by_marker, len(table)) for value in template[column]]
        )
        for column in _ALLOWED
    }
    is_valid = _are_valid(matrices, template, by_marker)
    count = int(is_valid.sum())
    columns: Columns = {column: Cycle(values, count) for column, values in template.items()}
    columns |= {column: matrix[is_valid].ravel() for column, matrix in matrices.items()}
    for column, entries in extras.items():
        if any(value in by_marker for entry in entries for value in entry.values()):
            texts = [
                _extras_texts(entry, by_marker, is_valid) if text else [None] * count
                for entry, text in zip(entries, template[column], strict=True)
            ]
            columns[column] = np.array(texts, object).T.ravel()
    return columns, is_valid


def _are_placed(
    by_marker: dict[float, np.ndarray], template: Columns, extras: dict[str, list[dict[str, Any]]]
) -> bool:
    """Return whether each number that differs is stored, and only where it can be checked here."""
    placed = {value for column in _ALLOWED for value in template[column]}
    placed |= {value for entry in chain(*extras.values()) for value in entry.values()}
    elsewhere = {value for column in template.keys() - _ALLOWED for value in template[column]}
    return by_marker.keys() <= placed and elsewhere.isdisjoint(by_marker)


def _filled(value: float | None, by_marker: dict[float, np.ndarray], count: int) -> np.ndarray:
    if value in by_marker:
        return by_marker[value]
    return np.full(count, np.nan if value is None else value)


@np.errstate(all="ignore")
def _are_valid(
    matrices: dict[str, np.ndarray], template: Columns, by_marker: dict[float, np.ndarray]
) -> np.ndarray:
    is_valid: Any = ~(matrices["ci_low"] > matrices["ci_high"]).any(axis=1)
    for column, allows in _ALLOWED.items():
        is_marked = [value in by_marker for value in template[column]]
        is_valid &= allows(matrices[column][:, is_marked]).all(axis=1)
    return is_valid


def _extras_texts(
    entry: dict[str, Any], by_marker: dict[float, np.ndarray], is_valid: np.ndarray
) -> list[str]:
    varying = {
        name: by_marker[value][is_valid].tolist()
        for name, value in entry.items()
        if value in by_marker
    }
    return [
        extras_text(entry | {name: values[row] for name, values in varying.items()})
        for row in range(is_valid.sum())
    ]
