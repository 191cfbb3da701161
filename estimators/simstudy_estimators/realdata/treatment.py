"""From the treatment's column to numbers: a dose, or 1 and 0 for two of its levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from simstudy import InputError
from simstudy.toolkit import is_numeric, listed, numbers, place

_YES = {"yes", "y", "true", "t", "treated", "treat", "treatment", "exposed", "intervention"}
_NO = {"no", "n", "false", "f", "control", "ctrl", "comparison", "untreated", "unexposed"}
# These name the control, whatever the other arm is called.
_UNTREATED = {"control", "ctrl", "placebo", "untreated", "unexposed"}
_NEGATIONS = ("non", "non-", "non ", "un", "no ", "not ")
_HOW = "with --treated and --control (treated= and control= in Python)"


@dataclass(frozen=True)
class Arms:
    """The levels that 1 and 0 stand for, as the user would name them."""

    treated: str
    control: str


@dataclass(frozen=True)
class Treatment:
    values: pd.Series  # A missing treatment is NaN.
    elsewhere: np.ndarray  # These rows are in arms that are not compared.
    arms: Arms | None = None


def folded_text(column: pd.Series) -> pd.Series:
    """Return texts without regard to case or spacing. Empty cells are missing."""
    values = column.astype(object)
    texts = values.map(_folded).astype(object)
    return texts.where(values.notna() & (texts != ""))


def _folded(value: Any) -> str:
    return " ".join(normalize("NFKC", str(value)).casefold().split())


def read_treatment(
    column: pd.Series, needs: str, treated: Any, control: Any, labels: Mapping[int, str]
) -> Treatment:
    """Code the treatment as numbers. `labels` are a Stata file's names for its codes."""
    is_number = is_numeric(column.astype(object))
    values = numbers(column) if is_number else folded_text(column)
    if treated is None and control is None and is_number:
        _check_numbers(column, values, needs)
        return Treatment(values, np.zeros(len(values), bool))
    firsts = values.notna() & ~values.duplicated()
    names = {
        level: labels.get(level, _number_name(level, cell)) if is_number else str(cell).strip()
        for level, cell in zip(values[firsts], column[firsts], strict=True)
    }
    one, zero = (_level(column.name, names, wanted) for wanted in (treated, control))
    if one is None and zero is None:
        one = _evidently_treated(column.name, names)
    if one == zero:
        raise InputError(f"treated and control are both {names[one]!r}. They must differ.")
    others = [level for level in names if level not in (one, zero)]
    if one is None or zero is None:
        if len(others) != 1:
            raise InputError(
                f"the treatment {column.name!r} has the levels {_shown(names)}. Name the two to "
                f"compare {_HOW}."
            )
        one, zero = (others[0] if each is None else each for each in (one, zero))
    elsewhere = (values.notna() & ~values.isin([one, zero])).to_numpy()
    coded = (values == one).astype(float).where(values.notna())
    return Treatment(coded, elsewhere, Arms(names[one], names[zero]))


def _number_name(level: float, cell: Any) -> str:
    return str(cell) if isinstance(cell, bool | np.bool_) else f"{level:.12g}"


def _check_numbers(column: pd.Series, values: pd.Series, needs: str) -> None:
    is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered
    if is_unordered and values.nunique() > 2:
        raise InputError(
            f"the treatment {column.name!r} is a category with {values.nunique()} levels and no "
            f"order, so it is not a dose. Name the two to compare {_HOW}."
        )
    if needs != "numeric" and (wrong := values.notna() & ~values.isin([0, 1])).any():
        raise InputError(
            f"this estimator needs the treatment {column.name!r} coded 0/1, but "
            f"{place(values, wrong)} has {values[wrong].iloc[0]:g}. Name the levels to compare "
            f"{_HOW}, or use aml_auto for a dose."
        )


def _level(column: Any, names: dict[Any, str], wanted: Any) -> Any:
    """A level may be given by its name or its code, as text or as a number."""
    if wanted is None:
        return None
    text = _folded(wanted)
    code = float(wanted) if isinstance(wanted, bool) else pd.to_numeric(text, errors="coerce")
    for level, name in names.items():
        if text == _folded(name) or level == code:
            return level
    raise InputError(f"the treatment {column!r} has no level {wanted!r}. It has {_shown(names)}.")


def _evidently_treated(column: Any, names: dict[Any, str]) -> str:
    if len(names) == 2:
        for one, zero in (names, reversed(names)):
            is_negation = any(zero == prefix + one for prefix in _NEGATIONS)
            is_untreated = zero in _UNTREATED and one not in _NO | _UNTREATED
            if (one in _YES and zero in _NO) or is_negation or is_untreated:
                return one
    advice = (
        "Name the treated level with --treated (treated= in Python)"
        if len(names) == 2
        else f"Name the two levels to compare {_HOW}"
    )
    raise InputError(f"the treatment {column!r} holds text ({_shown(names)}). {advice}.")


def _shown(names: dict[Any, str]) -> str:
    return listed(sorted(map(repr, names.values())))
