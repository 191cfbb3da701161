"""What a row is about: an estimand or a score. Rows get their kind when they are loaded."""

from collections.abc import Collection

import numpy as np
import pandas as pd

KIND = "_kind"  # This column is in the rows and summaries that measures work on, and in no output.
ESTIMAND = "estimand"
SCORE = "score"


def kinds_of(rows: pd.DataFrame, scores: Collection[str]) -> pd.Categorical:
    """Return each row's kind. A score is stored under its own name, and without a truth."""
    codes = is_of_scores(rows, scores).to_numpy(np.int8) if scores else np.zeros(len(rows), np.int8)
    return pd.Categorical.from_codes(codes, pd.Index([ESTIMAND, SCORE]))


def is_score(rows: pd.DataFrame) -> pd.Series:
    return rows[KIND] == SCORE


def is_of_scores(rows: pd.DataFrame, scores: Collection[str]) -> pd.Series:
    """Return which rows are of these scores. One with several values has rows such as loss[a]."""
    names = [name for name in rows["estimand"].unique() if {name, score_in(name)} & {*scores}]
    return rows["estimand"].isin(names) & rows["truth"].isna()


def score_in(estimand: str) -> str:
    return estimand.partition("[")[0]


def is_only_a_test(summary: pd.DataFrame) -> pd.Series:
    """Return which rows of a summary have p-values or decisions, and neither estimate nor truth."""
    return summary["truth"].isna() & summary["mean_estimate"].isna() & (summary["reps_with_p"] > 0)
