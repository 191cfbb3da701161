"""The columns that hold numbers: estimates, standard errors, limits, p-values and truths."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from simstudy.plugins.api import Truth
from simstudy.plugins.fields import ESTIMATE, NUMERIC_FIELDS
from simstudy.readers.notation import is_number
from simstudy.readers.tables import find_column
from simstudy.readers.values import is_numeric, numbers, place
from simstudy.results.external.factors import KeyColumn
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import value_text

Names = str | Sequence[str] | None
TrueValue = float | str | Truth
Truths = TrueValue | Mapping[Any, TrueValue] | None


@dataclass(frozen=True)
class MethodColumns:
    """One method's columns in a wide table, or everyone's in a long one."""

    estimate: Any = None
    se: Any = None
    variance: Any = None
    df: Any = None
    p_value: Any = None
    low: Any = None
    high: Any = None
    reject: Any = None

    @property
    def used(self) -> list[Any]:
        return [name for field in fields(self) if (name := getattr(self, field.name)) is not None]


def flattened(given: Any) -> list[Any]:
    """Flatten one name or several, which may come in pairs, into a list."""
    if not isinstance(given, list | tuple | pd.Index):
        return [] if given is None else [given]
    return [name for columns in given for name in flattened(columns)]


def method_columns(frame: pd.DataFrame, ci: Any, **given: Names) -> list[MethodColumns]:
    """Find the columns that the options name, and return them by method."""
    lists = {
        role: [find_column(frame, name) for name in flattened(columns)]
        for role, columns in given.items()
    }
    limits = [find_column(frame, name) for name in flattened(ci)]
    if len(limits) % 2:
        raise InputError("ci takes two columns for each method, as in --ci conf.low,conf.high.")
    lists = {
        role: columns
        for role, columns in (lists | {"low": limits[::2], "high": limits[1::2]}).items()
        if columns
    }
    if not (lead := lists.get("estimate") or lists.get("p_value") or lists.get("reject")):
        raise InputError(
            "name the column of estimates (--estimate), p-values (--p-value) or "
            "decisions (--reject)."
        )
    if "se" in lists and "variance" in lists:
        raise InputError("se and variance say the same thing. Give only one.")
    if len(set(lead)) < len(lead):
        raise InputError("the same column is named twice. Name one for each method.")
    if len(lists.get("df", ())) == 1:
        lists["df"] = lists["df"] * len(lead)
    for role, names in lists.items():
        if len(names) != len(lead):
            option = "ci" if role in ("low", "high") else role
            raise InputError(
                f"{option} names {len(names)} where there are {len(lead)} methods' columns. "
                "Give one for each."
            )
    return [
        MethodColumns(**dict(zip(lists, columns, strict=True)))
        for columns in zip(*lists.values(), strict=True)
    ]


def method_names(methods: list[MethodColumns]) -> list[str]:
    """Return the columns' names without what they share: A and B for b_A and b_B."""
    names = [
        str(method.used[0] if method.estimate is not None else method.p_value or method.reject)
        for method in methods
    ]
    start = _shared_words(names)
    end = _shared_words([name[start:][::-1] for name in names])
    short = [name[start : len(name) - end] for name in names]
    return short if all(short) else names


def _shared_words(names: list[str]) -> int:
    shared = os.path.commonprefix(names)
    return max(shared.rfind(mark) for mark in "_. ") + 1


def figures_of(
    frame: pd.DataFrame, columns: MethodColumns, truth: pd.Series | None
) -> pd.DataFrame:
    """Return one method's numbers under the stored columns' names."""
    if columns.p_value is not None and pd.api.types.is_bool_dtype(frame[columns.p_value]):
        raise InputError(
            f"column {columns.p_value!r} holds decisions, not p-values. Name it in --reject."
        )
    if holds_labels(frame, columns.estimate) and (truth is None or not is_numeric(truth)):
        chosen = frame[columns.estimate].astype(object)
        return pd.DataFrame(
            {
                "estimate_label": chosen.map(str, "ignore").to_numpy(),
                "truth_label": None if truth is None else truth.to_numpy(),
                "truth": np.nan,
                "estimate": np.nan,
                "se": np.nan,
            }
        )

    def column(name: Any) -> pd.Series:
        return pd.Series(np.nan, frame.index) if name is None else numbers(frame[name])

    estimate, se, variance, df, p, low, high, reject = (
        column(getattr(columns, field.name)) for field in fields(columns)
    )
    _refuse(variance, variance < 0, "a negative variance")
    stored = {
        "estimate": estimate,
        "se": se if columns.variance is None else np.sqrt(variance),
        "ci_low": low,
        "ci_high": high,
        "estimate_df": df,
        "p_value": p,
        "reject": reject,
    }
    for field in NUMERIC_FIELDS.values():
        if field is not ESTIMATE:
            values = stored[field.column]
            _refuse(
                values, values.notna() & ~field.allows(values), f"a {field.noun} that {field.rule}"
            )
    _refuse(low, low > high, "a lower limit above the upper")
    if truth is not None and not np.isfinite(truth).any():
        _refuse(truth, truth.isna() | truth.notna(), "no true value")
    stored |= {
        "truth": column(None) if truth is None else truth.where(np.isfinite(truth)),
        "reject": reject.map({0: False, 1: True}).astype(object),
    }
    return pd.DataFrame({name: values.to_numpy() for name, values in stored.items()})


def _refuse(values: pd.Series, is_wrong: pd.Series, problem: str) -> None:
    if is_wrong.any():
        raise InputError(f"column {values.name!r} has {problem} on {place(values, is_wrong)}.")


def holds_labels(frame: pd.DataFrame, name: Any) -> bool:
    """Return whether the column is text without a single number."""
    if name is None or pd.api.types.is_numeric_dtype(frame[name]):
        return False
    values = frame[name].dropna().unique()
    return len(values) > 0 and all(
        isinstance(value, str) and not any(map(is_number, [value, value.strip("<>≤≥=%*$€£ ")]))
        for value in values
    )


def true_labels(frame: pd.DataFrame, given: Any, chosen: Collection[Any]) -> pd.Series | None:
    """Read the true labels from a column, or take one of the `chosen` labels as the truth."""
    if not isinstance(given, str):
        return None
    if given not in frame and any((frame[name] == given).any() for name in chosen):
        return pd.Series(given, frame.index, object)
    name = column_named(frame, given)
    return frame[name].astype(object) if holds_labels(frame, name) else None


def true_values(
    frame: pd.DataFrame, given: Any, estimands: KeyColumn | None, what: str = "truth"
) -> pd.Series | None:
    """Read the truth from a number, a column, or either of these for each estimand."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        if (name := column_named(frame, given)) is not None:
            return numbers(frame[name])
        return pd.Series(float(given), frame.index, name=what)
    if estimands is None:
        raise InputError(
            f"a {what} for each estimand needs the column that names them (--estimand)."
        )
    known = list(map(value_text, estimands.levels))
    values = pd.Series(np.nan, frame.index, name=what)
    for name, value in given.items():
        if str(name) not in known:
            raise unknown(f"estimand in {what}:", name, known)
        values = values.mask(estimands.texts == str(name), true_values(frame, value, None, what))
    if lacking := [name for name in known if name not in map(str, given)]:
        raise InputError(f"{what} has no value for the estimand {lacking[0]!r}. Add one.")
    return values


def truth_errors(frame: pd.DataFrame, given: Any, estimands: KeyColumn | None) -> pd.Series | None:
    """Read the standard errors of simulated truths, which only some estimands may have."""
    if isinstance(given, Mapping) and estimands is not None:
        exact = dict.fromkeys(map(value_text, estimands.levels), 0.0)
        given = exact | {str(name): error for name, error in given.items()}
    if (errors := true_values(frame, given, estimands, "se of the truth")) is not None:
        is_valid = errors.between(0, np.inf, inclusive="left")
        _refuse(errors, ~is_valid, "a standard error that is missing, negative or infinite")
    return errors


def column_named(frame: pd.DataFrame, given: Any) -> Any:
    """Return the column that the text names, or None if it is a number."""
    try:
        float(given)
    except (TypeError, ValueError):
        return find_column(frame, str(given))
    return None
