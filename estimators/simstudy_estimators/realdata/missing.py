"""Missing values: refused with a full count, dropped, or filled in beside an indicator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy import InputError
from simstudy.toolkit import counted, listed, place

_DROP = "drop such rows with --drop-missing (drop_missing=True in Python)"
_INDICATE = (
    'keep the rows with --missing indicate (missing="indicate" in Python), which fills in the '
    "covariates and adds an indicator for each"
)


def complete_rows(columns: Sequence[pd.Series]) -> np.ndarray:
    """Return whether each row is complete. Infinities and empty columns raise an error."""
    for column in columns:
        if column.dtype == float and (infinite := np.isinf(column)).any():
            raise InputError(
                f"column {column.name!r} is infinite on {place(column, infinite)}. Correct it, or "
                "make it missing."
            )
        if column.isna().all() and len(column):
            raise InputError(f"column {column.name!r} is missing in every row. Leave it out.")
    return np.all([column.notna() for column in columns], axis=0)


def refuse_missing(
    required: Sequence[pd.Series], covariates: Sequence[pd.Series], can_drop: bool = True
) -> None:
    """Raise an error that counts the missing values, if there are any."""
    incomplete = [column for column in (*required, *covariates) if column.hasnans]
    if not incomplete:
        return
    first = f"first on {place(incomplete[0], incomplete[0].isna())}"
    if len(incomplete) == 1:
        rows = counted(incomplete[0].isna().sum(), "row")
        problem = f"column {incomplete[0].name!r} is missing in {rows}, {first}"
    else:
        is_incomplete = np.any([column.isna() for column in incomplete], axis=0)
        problem = (
            f"{len(incomplete)} columns have missing values, in {is_incomplete.sum():,} of the "
            f"{len(is_incomplete):,} rows: {_counts(incomplete)}. "
            f"{incomplete[0].name!r} is missing {first}"
        )
    can_fill = any(column.hasnans for column in covariates)
    remedies = [_DROP, _INDICATE][: 1 + can_fill] if can_drop else ["drop such rows"]
    raise InputError(f"{problem}. Fill them in, or {', or '.join(remedies)}.")


def impute_with_indicators(
    columns: Mapping[Any, pd.Series], like: Mapping[Any, pd.Series]
) -> dict[Any, pd.Series]:
    """Fill in each column that is incomplete in `like`, and add an indicator for it.

    The value filled in is the median or the mode in `like`.
    """
    filled = dict(columns)
    for name, reference in like.items():
        if reference.hasnans:
            indicator = f"{name} is missing"
            while indicator in filled:
                indicator += "_"
            fill_value = (
                reference.quantile(interpolation="lower")
                if reference.dtype == float
                else reference.mode()[0]
            )
            filled[name] = columns[name].fillna(fill_value)
            filled[indicator] = columns[name].isna().astype(float).rename(indicator)
    return filled


def imputation_warnings(columns: Sequence[pd.Series]) -> list[str]:
    if not (incomplete := [column for column in columns if column.hasnans]):
        return []
    return [
        f"Missing covariates were filled in and indicated: {_counts(incomplete)}. The estimate is "
        "not adjusted for the values that are missing, so it is still confounded if they "
        "influenced the treatment."
    ]


def _counts(incomplete: Sequence[pd.Series]) -> str:
    return listed(
        f"{column.name!r} ({counted(column.isna().sum(), 'row')})" for column in incomplete
    )
