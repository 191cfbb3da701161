"""Which results lack their own interval, p-value or decision, so that nothing may take its place.

A stored row says which fields were NaN. Besides, an estimator that gives its own interval or test
in some replications of a cell is judged on those alone, and never on a mixture with Wald ones.
"""

import numpy as np
import pandas as pd

# These columns of the rows are true where that part of the result is missing.
NO_INTERVAL, NO_P_VALUE, NO_DECISION = "no_interval", "no_p_value", "no_decision"
_FIELDS = {NO_INTERVAL: {"ci", "region", "df"}, NO_P_VALUE: {"p"}, NO_DECISION: {"reject"}}
_COUNTS = {NO_INTERVAL: "reps_with_own_ci", NO_P_VALUE: "reps_with_p"}


def stored_flags(missing_fields: pd.Categorical) -> dict[str, np.ndarray]:
    """Return the three columns, from the stored column `missing_fields`."""
    named = [set(text.split(",")) for text in missing_fields.categories]
    return {
        flag: np.array([*(bool(fields & names) for names in named), False])[missing_fields.codes]
        for flag, fields in _FIELDS.items()
    }


def reports_only_sometimes(summary: pd.DataFrame) -> bool:
    """Return whether any group has its own interval or test in only some of its replications."""
    counts = summary[list(_COUNTS.values())]
    return bool(((counts > 0) & counts.lt(summary["reps"], axis=0)).any(axis=None))


def with_group_flags(rows: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """Flag the rows of groups that give their own. A flag does not affect a row with its own."""
    groups = rows["group"].to_numpy()
    return rows.assign(
        **{
            flag: rows[flag] | (summary[count] > 0).to_numpy()[groups]
            for flag, count in _COUNTS.items()
        }
    )
