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
    in_other_arms: np.ndarray  # These rows are in arms that are not compared.
    arms: Arms | None = None


def normalised_text(column: pd.Series) -> pd.Series:
    """Return texts without regard to case, spacing or a final stop. Empty cells are missing."""
    values = column.astype(object)
    texts = values.map(_normalise).astype(object)
    return texts.where(values.notna() & (texts != ""))


def _normalise(value: Any) -> str:
    text = " ".join(normalize("NFKC", str(value)).casefold().split())
    return text.rstrip(".,;") or text


def read_treatment(
    column: pd.Series, treatment_kind: str, treated: Any, control: Any, labels: Mapping[int, str]
) -> Treatment:
    """Code the treatment as numbers. `labels` are a Stata file's names for its codes."""
    is_number = is_numeric(column.astype(object))
    values = numbers(column) if is_number else normalised_text(column)
    if treated is None and control is None and is_number:
        _check_numbers(column, values, treatment_kind)
        return Treatment(values, np.zeros(len(values), bool))
    is_first = values.notna() & ~values.duplicated()
    names = {
        level: labels.get(level, _number_name(level, cell)) if is_number else str(cell).strip()
        for level, cell in zip(values[is_first], column[is_first], strict=True)
    }
    treated_level, control_level = (
        _find_level(column.name, names, wanted) for wanted in (treated, control)
    )
    if treated_level is None and control_level is None:
        treated_level = _guess_treated_level(column.name, names)
    if treated_level == control_level:
        raise InputError(
            f"treated and control are both {names[treated_level]!r}. They must differ."
        )
    others = [level for level in names if level not in (treated_level, control_level)]
    if treated_level is None or control_level is None:
        if len(others) != 1:
            raise InputError(
                f"the treatment {column.name!r} has the levels {_list_levels(names)}. Name the two "
                f"to compare {_HOW}."
            )
        treated_level, control_level = (
            others[0] if level is None else level for level in (treated_level, control_level)
        )
    in_other_arms = (values.notna() & ~values.isin([treated_level, control_level])).to_numpy()
    coded = (values == treated_level).astype(float).where(values.notna())
    return Treatment(coded, in_other_arms, Arms(names[treated_level], names[control_level]))


def _number_name(level: float, cell: Any) -> str:
    return str(cell) if isinstance(cell, bool | np.bool_) else f"{level:.12g}"


def _check_numbers(column: pd.Series, values: pd.Series, treatment_kind: str) -> None:
    is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered
    if is_unordered and values.nunique() > 2:
        raise InputError(
            f"the treatment {column.name!r} is a category with {values.nunique()} levels and no "
            f"order, so it is not a dose. Name the two to compare {_HOW}."
        )
    if treatment_kind != "numeric" and (wrong := values.notna() & ~values.isin([0, 1])).any():
        raise InputError(
            f"this estimator needs the treatment {column.name!r} coded 0/1, but "
            f"{place(values, wrong)} has {values[wrong].iloc[0]:g}. Name the levels to compare "
            f"{_HOW}, or use aml_auto for a dose."
        )


def _find_level(column: Any, names: dict[Any, str], wanted: Any) -> Any:
    """Return the level that the user named, by its name or its code, as text or as a number."""
    if wanted is None:
        return None
    text = _normalise(wanted)
    code = float(wanted) if isinstance(wanted, bool) else pd.to_numeric(text, errors="coerce")
    for level, name in names.items():
        if text == _normalise(name) or level == code:
            return level
    raise InputError(
        f"the treatment {column!r} has no level {wanted!r}. It has {_list_levels(names)}."
    )


def _guess_treated_level(column: Any, names: dict[Any, str]) -> str:
    """Return the treated level if the two names make it plain, as yes and no do."""
    if len(names) == 2:
        for treated_level, control_level in (names, reversed(names)):
            is_negation = any(control_level == prefix + treated_level for prefix in _NEGATIONS)
            is_untreated = control_level in _UNTREATED and treated_level not in _NO | _UNTREATED
            if (treated_level in _YES and control_level in _NO) or is_negation or is_untreated:
                return treated_level
    advice = (
        "Name the treated level with --treated (treated= in Python)"
        if len(names) == 2
        else f"Name the two levels to compare {_HOW}"
    )
    raise InputError(f"the treatment {column!r} holds text ({_list_levels(names)}). {advice}.")


def _list_levels(names: dict[Any, str]) -> str:
    return listed(sorted(map(repr, names.values())))
