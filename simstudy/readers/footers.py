"""Telling whether a table's last rows are summaries or notes, and no data."""

import math
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from simstudy.readers.columns import MISSING_NUMBER, typed_columns
from simstudy.readers.notation import is_number

_TOTAL_LABELS = {"total", "totals", "sum", "grand total", "subtotal"}
_SUMMARY_LABELS = {*_TOTAL_LABELS, "average", "mean"}
# Methods have such names too, so these label a summary only below numbers.
_STATISTICS = {"sd", "std", "stdev", "variance", "median", "min", "max", "count", "bias", "rmse"}
_MOST_FOOTER_ROWS = 12
_ROUNDING = 0.01  # A spreadsheet saves its sums as it shows them.
_SAMPLE_ROWS = 100


class Footer(NamedTuple):
    """A row that is no data, and what it looks like."""

    row: int
    kind: str


def find_footer(columns: list[pa.ChunkedArray], separator: str) -> Footer | None:
    """Return the first of the last rows that is no data. The first column labels the rows."""
    labels = columns[0]
    start = end = len(labels)
    while start > max(end - _MOST_FOOTER_ROWS, 0) and _is_new_text(labels, start - 1):
        start -= 1
    if start in (0, end - _MOST_FOOTER_ROWS):  # Each row has a label, as in a table of scenarios.
        start = max(end - 1, 1)
    for row in range(start, end):
        if kind := _last_row_kind([column[: row + 1] for column in columns], separator):
            return Footer(row, kind)
    return None


def _is_new_text(labels: pa.ChunkedArray, row: int) -> bool:
    label = labels[row].as_py()
    return not is_number(label) and labels.index(label).as_py() == row


def _last_row_kind(columns: list[pa.ChunkedArray], separator: str) -> str | None:
    """Return what the last row, whose label is new, looks like, or None if it is data."""
    labels, *others = columns
    label = labels[-1].as_py()
    is_below_numbers = all(map(is_number, labels[:-1][:_SAMPLE_ROWS].to_pylist()))
    if (word := label.casefold().rstrip(":")) in _SUMMARY_LABELS:
        # The total of a single row repeats it.
        repeats = len(labels) == 2 and all(column[0] == column[1] for column in others)
        is_total_of_one = word in _TOTAL_LABELS and bool(others) and repeats
        is_summary = is_below_numbers or is_total_of_one or any(_summary_matches(others, separator))
    elif word in _STATISTICS:
        is_summary = is_below_numbers
    elif not label:
        matches = _summary_matches(others, separator)
        is_summary = bool(matches) and all(matches)
    else:
        is_alone = bool(others) and not any(column[-1].as_py() for column in others)
        is_note = is_alone and is_below_numbers and label.lower() not in MISSING_NUMBER
        return "a note below the table" if is_note else None
    return "a row of totals or means" if is_summary else None


def _summary_matches(columns: list[pa.ChunkedArray], separator: str) -> list[bool]:
    """Return whether each number of the last row is the sum or the mean of those above it.

    A number that repeats a constant column says nothing either way, and is left out.
    """
    matches = []
    for _, column in typed_columns(columns, separator, keeps_levels=False).items():
        above, last = column.iloc[:-1].dropna(), column.iloc[-1]
        if column.dtype.kind in "iuf" and pd.notna(last) and (above != last).any():
            summaries = (above.sum(), above.mean())
            matches.append(any(math.isclose(last, value, rel_tol=_ROUNDING) for value in summaries))
    return matches
