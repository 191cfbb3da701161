"""Telling whether a table's last row is a summary or a note, and no data."""

import math

import pandas as pd
import pyarrow as pa

from simstudy.readers.columns import MISSING_NUMBER, typed_columns
from simstudy.readers.notation import is_number

_TOTAL_LABELS = {"total", "totals", "sum", "grand total", "subtotal"}
_SUMMARY_LABELS = {*_TOTAL_LABELS, "average", "mean"}
_ROUNDING = 0.01  # A spreadsheet saves its sums as it shows them.
_SAMPLE_ROWS = 100


def footer_kind(columns: list[pa.ChunkedArray], separator: str) -> str | None:
    """Return what the last row looks like, or None if it is data. The first column labels it."""
    labels, *others = columns
    label = labels[-1].as_py()
    if is_number(label) or len(labels) < 2 or labels.index(label).as_py() < len(labels) - 1:
        return None
    is_below_numbers = all(map(is_number, labels[:-1][:_SAMPLE_ROWS].to_pylist()))
    if (word := label.casefold().rstrip(":")) in _SUMMARY_LABELS:
        # The total of a single row repeats it.
        repeats = len(labels) == 2 and all(column[0] == column[1] for column in others)
        is_total_of_one = word in _TOTAL_LABELS and bool(others) and repeats
        is_summary = is_below_numbers or is_total_of_one or any(_summary_matches(others, separator))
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
