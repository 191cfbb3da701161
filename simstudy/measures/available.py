"""Which measures a summary has, scores included: each has rows, and a column, of its own."""

import numpy as np
import pandas as pd

from simstudy.store.columns import JOINT_COVERAGE, LATER_COLUMNS, RESERVED, free_name
from simstudy.store.manifest import Manifest
from simstudy.wording import Default


def score_columns(manifest: Manifest) -> dict[str, str]:
    """By score. One that is called like a measure takes a trailing underscore."""
    taken = [*RESERVED, *LATER_COLUMNS, JOINT_COVERAGE]
    return {name: free_name(name, taken) for name in manifest.scores}


def scores_by_column(manifest: Manifest) -> dict[str, str]:
    return {column: name for name, column in score_columns(manifest).items()}


def measures_in(summary: pd.DataFrame) -> list[str]:
    return [name.removesuffix("_mcse") for name in summary if name.endswith("_mcse")]


def is_dropped_score(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """Whether each row is of a score that the latest study no longer has."""
    return is_score(rows, manifest) & ~rows["estimand"].isin(manifest.study.scores)


def is_score(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """For rows of a summary or of replications."""
    return rows["estimand"].isin(list(manifest.scores)) & rows["truth"].isna()


def with_score_columns(summary: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    scored, columns = is_score(summary, manifest), {}
    for name, column in score_columns(manifest).items():
        own = scored & (summary["estimand"] == name)
        columns[column] = summary["mean_estimate"].where(own)
        columns[f"{column}_mcse"] = summary["mean_estimate_mcse"].where(own)
    return summary.assign(**columns)


def usual_measures(summary: pd.DataFrame, manifest: Manifest) -> list[str]:
    """What suits the kind of study: estimation, tests, scores, or several of these."""
    scored = is_score(summary, manifest)
    plain, names = summary[~scored], set(summary.loc[scored, "estimand"])
    scores = [column for name, column in score_columns(manifest).items() if name in names]
    has_p, has_estimates = plain["reps_with_p"].any(), plain["mean_estimate"].notna().any()
    if plain["bias"].notna().any() or not (has_p or has_estimates or scores):
        measures = ["rmse", "bias", "coverage"]
    else:
        measures = ["mean_estimate", "emp_se"] if has_estimates and not (scores or has_p) else []
    has_tests = has_p or (measures[:1] == ["mean_estimate"] and plain["reps_with_ci"].any())
    return [*measures, *(["rejection_rate"] if has_tests else []), *scores]


def measure_meant(name: str, summary: pd.DataFrame, manifest: Manifest) -> str:
    """The column for a measure's name. A score has a measure's name if that has no values."""
    if isinstance(name, Default):
        return usual_measures(summary, manifest)[0]
    column = score_columns(manifest).get(name, name)
    has_values = name in summary and summary.loc[~is_score(summary, manifest), name].notna().any()
    if column != name and has_values:
        return name
    is_yielded = column not in summary and column.rstrip("_") in LATER_COLUMNS  # to a parameter
    return column.rstrip("_") if is_yielded else column


def applicable(summary: pd.DataFrame, measure: str, manifest: Manifest) -> pd.Series:
    """The rows that a measure is about: a score's own, or else those of the estimands."""
    scored = is_score(summary, manifest)
    if name := scores_by_column(manifest).get(measure):
        return scored & (summary["estimand"] == name)
    return ~scored


def rate_count(summary: pd.DataFrame, measure: str, manifest: Manifest) -> pd.Series:
    """Where the measure is a share of 0s and 1s, the count that it is a share of; else missing."""
    if measure in ("coverage", "be_coverage"):
        return summary["reps_with_ci"].astype(float)
    if measure == "rejection_rate":
        return summary[["reps_with_ci", "reps_with_p"]].max(axis=1).astype(float)
    if measure == "failure_rate":
        return (summary["reps"] + summary["failures"]).astype(float)
    reps, mean = summary["reps"], summary[measure]
    is_binary = np.isclose(summary["emp_se"] ** 2 * (reps - 1), mean * (1 - mean) * reps, atol=1e-9)
    return reps.where(is_binary & (measure in scores_by_column(manifest)))
