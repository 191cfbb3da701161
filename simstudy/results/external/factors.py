"""The columns that say which method, cell, estimand and replication a row belongs to."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.readers.binary import VALUE_LABELS
from simstudy.readers.notation import is_number
from simstudy.readers.tables import find_column
from simstudy.readers.text import cleaned
from simstudy.readers.values import from_single_precision, place
from simstudy.util.errors import InputError
from simstudy.util.wording import listed, value_text

_REP_NAMES = re.compile(
    r"(id|n)?(rep|repl|replication|replicate|repetition|dataset|iter|iteration|sim|simulation|run)"
    r"(no|nr|num|number|id|idx|index)?|i"
)


@dataclass(frozen=True)
class KeyColumn:
    """A column that names methods, cells, estimands or replications, as levels and codes."""

    name: str
    levels: list[Any]  # The levels are JSON data, in the order to show them.
    codes: np.ndarray  # A code is the index of a row's level.

    @property
    def texts(self) -> np.ndarray:
        return np.array(list(map(value_text, self.levels)), object)[self.codes]


class Numbering(NamedTuple):
    """Each row's replication, and the column that gave it."""

    reps: np.ndarray
    column: Any


def factor(
    frame: pd.DataFrame, name: Any, may_be_empty: bool = False, is_method: bool = False
) -> KeyColumn:
    """Read a column's levels.

    Numbers ascend, categories keep their order, and others go as in the rows.
    """
    column = frame[find_column(frame, name)]
    if not may_be_empty and column.isna().any():
        raise InputError(f"column {column.name!r} is empty on {place(column, column.isna())}.")
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, distinct = pd.factorize(column, sort=is_categorical)
    values = _as_json_levels(distinct.tolist())
    order = list(range(len(values)))
    if (numbers := [_number_in(value) for value in values]).count(None) < len(values):
        order.sort(key=lambda at: (numbers[at] is not None, numbers[at] or 0))
    labels: Mapping[int, str] = frame.attrs.get(VALUE_LABELS, {}).get(column.name, {})
    if labels and (is_method or set(values) <= labels.keys()):
        values = [labels.get(value, value) for value in values]
    levels = list(dict.fromkeys(values[at] for at in order))
    if (codes < 0).any():
        levels.append(None)
    places = {level: at for at, level in enumerate(levels)}
    return KeyColumn(
        str(name), levels, np.array([*(places[value] for value in values), len(levels) - 1])[codes]
    )


def _as_json_levels(values: list[Any]) -> list[Any]:
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        numbers = [
            from_single_precision(value) if isinstance(value, float) else value for value in values
        ]
        numbers = numbers if len(set(numbers)) == len(values) else values
        are_whole = all(abs(number) < 2**53 and number == int(number) for number in numbers)
        return list(map(int, numbers)) if are_whole else numbers
    return [
        value if isinstance(value, bool | int | float) else cleaned(str(value)) for value in values
    ]


def _number_in(level: Any) -> float | None:
    if not isinstance(level, str):
        return float(level)
    is_plain = re.fullmatch(r"[-\d.]+", level) and level.count(".") < 2
    return float(level) if is_plain and is_number(level) else None


def replication_numbers(
    frame: pd.DataFrame, groups: pd.Series, rep: str | None, used: Collection[Any]
) -> Numbering | None:
    """Number the replications, or return None if no column does."""
    likely = [
        column
        for column in frame.columns
        if column not in used and _REP_NAMES.fullmatch(re.sub(r"[\W_]", "", str(column).lower()))
    ]
    likely = [name for name in likely if frame[name].notna().all()]
    problem = None
    for name in [find_column(frame, rep)] if rep else likely:
        numbering = factor(frame, name)
        _check_has_no_summaries(frame[name], numbering)
        repeated = (
            pd.DataFrame({"group": groups.to_numpy(), "rep": numbering.codes})
            .duplicated()
            .to_numpy()
        )
        if not repeated.any():
            return Numbering(numbering.codes.astype(np.int64), name)
        if rep or not _is_a_count(str(name), numbering):
            level = numbering.levels[numbering.codes[repeated.argmax()]]
            problem = (
                f"{place(frame[name], repeated)} repeats {name} = {level} within one method and "
                f"cell{_likely_factors(frame, [*used, name], groups, numbering.codes)}"
            )
    if problem:
        raise InputError(
            f"{problem}. Name every column that defines the cells "
            "(--by), the methods (--method) and the estimands (--estimand), or the right "
            "replication column (--rep)."
        )
    return None


def _check_has_no_summaries(column: pd.Series, numbering: KeyColumn) -> None:
    """Refuse a few words among the numbers of replications, such as "mean" or "overall"."""
    if column.dtype.kind in "iuf":
        return
    is_word = np.array([_number_in(level) is None for level in numbering.levels])
    if 0 < 2 * is_word.sum() < len(is_word):
        is_odd = is_word[numbering.codes]
        raise InputError(
            f"{place(column, is_odd)} has {numbering.texts[is_odd.argmax()]!r} where others have "
            f"the number of a replication ({column.name}). Remove any rows of summaries."
        )


def _is_a_count(name: str, numbering: KeyColumn) -> bool:
    """Tell a count from an index: `nsim` is constant, and a fit's iterations are uneven."""
    counts = np.bincount(numbering.codes)
    is_uneven = name.lower().startswith(("iter", "n")) and counts.min() < counts.max() / 2
    return len(counts) == 1 or bool(is_uneven)


def _likely_factors(
    frame: pd.DataFrame, used: Collection[Any], groups: pd.Series, reps: np.ndarray
) -> str:
    """Name the unused columns with few levels that tell the repeated rows apart."""
    repeats = frame.drop(columns=list(used), errors="ignore").astype(str)
    by_rep = repeats.groupby([groups.to_numpy(), reps])
    levels = repeats.nunique()
    names = levels.index[(levels <= by_rep.size().max()) & (by_rep.nunique().min() > 1)]
    return f", where {listed(map(repr, names))} varies" if len(names) else ""
