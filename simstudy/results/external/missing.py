"""What the empty entries in a table of results mean."""

import numpy as np
import pandas as pd

from simstudy.plugins.fields import ESTIMATE, NUMERIC_FIELDS, missing_text

_SAMPLE = ["cell_id", "estimand", "rep"]
_RESULTS = [
    "estimate_label",
    *(field.column for field in NUMERIC_FIELDS.values() if field.stands_alone),
]


def with_status(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the stored columns that say which rows failed, and which fields are missing.

    A row fails if it lacks its method's kind of result, or the truth that its estimand has.
    """
    has_result = pd.Series(False, rows.index)
    is_decided = has_result.copy()
    for column in _RESULTS:
        if column in rows:
            is_present = (
                np.isfinite(rows[column]) if column == ESTIMATE.column else rows[column].notna()
            )
            has_result |= is_present & ~is_decided
            is_decided |= _is_given(rows, column, ["estimator", "estimand"])
    is_undefined = rows["truth"].isna() & _is_given(rows, "truth", ["estimand"])
    if is_undefined.any():
        # A method that fails may leave its whole row empty, which is no fault of the design.
        samples = is_undefined.groupby([rows[key] for key in _SAMPLE], sort=False)
        is_empty_for_all = samples.transform("all") & (samples.transform("size") > 1)
        is_undefined &= rows["estimate"].notna().where(has_result, is_empty_for_all)
    is_ok = has_result & ~is_undefined
    message = np.where(is_undefined, "the truth is missing", "the estimate is missing")
    return rows.assign(
        status=np.where(is_ok, "ok", "error"),
        message=np.where(is_ok, np.array(None), message),
        failed_in=np.where(is_undefined, "design (made elsewhere)", np.array(None)),
        missing_fields=_missing_fields(rows).where(is_ok, None),
    )


def _is_given(rows: pd.DataFrame, column: str, by: list[str]) -> pd.Series:
    """Return whether any row of the same group has a value in this column."""
    is_present = rows[column].notna()
    if is_present.all() or not is_present.any():
        return is_present
    return is_present.groupby([rows[key] for key in by], sort=False).transform("any")


def _missing_fields(rows: pd.DataFrame) -> pd.Series:
    """Return the stored column `missing_fields`.

    An empty entry is missing if the method gives that field anywhere for the estimand.
    """
    fields = [
        field for field in NUMERIC_FIELDS.values() if field.has_substitute and field.column in rows
    ]
    codes = pd.Series(0, rows.index)
    for bit, field in enumerate(fields):
        is_given = _is_given(rows, field.column, ["estimator", "estimand"])
        codes += (is_given & rows[field.column].isna()) * 2**bit
    texts = {
        code: missing_text([field.name for bit, field in enumerate(fields) if code >> bit & 1])
        for code in codes.unique()
    }
    return codes.map(texts).astype(object)
