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
    """Infinities and empty columns are refused, since no option mends them."""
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
    gaps = [column for column in (*required, *covariates) if column.hasnans]
    if not gaps:
        return
    first = f"first on {place(gaps[0], gaps[0].isna())}"
    if len(gaps) == 1:
        rows = counted(gaps[0].isna().sum(), "row")
        what = f"column {gaps[0].name!r} is missing in {rows}, {first}"
    else:
        incomplete = np.any([column.isna() for column in gaps], axis=0)
        what = (
            f"{len(gaps)} columns have missing values, in {incomplete.sum():,} of the "
            f"{len(incomplete):,} rows: {_counts(gaps)}. {gaps[0].name!r} is missing {first}"
        )
    can_fill = any(column.hasnans for column in covariates)
    ways = [_DROP, _INDICATE][: 1 + can_fill] if can_drop else ["drop such rows"]
    raise InputError(f"{what}. Fill them in, or {', or '.join(ways)}.")


def indicated(
    columns: Mapping[Any, pd.Series], like: Mapping[Any, pd.Series]
) -> dict[Any, pd.Series]:
    """Each column that has gaps in `like` gets its middle value there, and an indicator."""
    filled = dict(columns)
    for name, model in like.items():
        if model.hasnans:
            indicator = f"{name} is missing"
            while indicator in filled:
                indicator += "_"
            usual = (
                model.quantile(interpolation="lower") if model.dtype == float else model.mode()[0]
            )
            filled[name] = columns[name].fillna(usual)
            filled[indicator] = columns[name].isna().astype(float).rename(indicator)
    return filled


def filling_caution(columns: Sequence[pd.Series]) -> list[str]:
    if not (gaps := [column for column in columns if column.hasnans]):
        return []
    return [
        f"Missing covariates were filled in and indicated: {_counts(gaps)}. The estimate is not "
        "adjusted for the values that are missing, so it is still confounded if they influenced "
        "the treatment."
    ]


def _counts(gaps: Sequence[pd.Series]) -> str:
    return listed(f"{each.name!r} ({counted(each.isna().sum(), 'row')})" for each in gaps)
