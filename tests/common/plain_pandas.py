"""The figures and counts of a study, computed from its rows without simstudy's measures."""

import numpy as np
import pandas as pd
from scipy import stats

CALL = ["cell_id", "estimator", "rep"]
GROUP = ["cell_id", "estimator", "estimand"]
SCORES = ["loss", "ends[low]", "ends[high]"]
# Each measure is a function of the mean of the column that has its name.
MEASURES = {
    "bias": lambda mean: mean,
    "rmse": np.sqrt,
    "coverage": lambda mean: mean,
    "rejection_rate": lambda mean: mean,
    "correct_rate": lambda mean: mean,
    "loss": lambda mean: mean,
}


def prepared(rows, options):
    """Return a row for each call and each estimand that its estimator ever gives."""
    rows = rows.assign(failed=rows["status"] != "ok")
    ever = rows.loc[~rows["failed"], ["estimator", "estimand"]].drop_duplicates()
    rows = rows[[*CALL, "n"]].drop_duplicates().merge(ever).merge(rows, "left")
    rows["failed"] = rows["failed"].ne(False)
    rows["declared"] = ~rows["failed"] & _matches(rows, options.get("failed_if", {}))
    rows["failed"] |= rows["declared"]
    rows = _with_quantities(rows, options.get("alternative", "two-sided"))
    for first, second in options.get("fallback", {}).items():
        rows = pd.concat([rows, _fallback(rows, first, second)], ignore_index=True)
    where = options.get("where", {})
    rows = rows[rows["n"] == where["n"]] if "n" in where else rows
    rows["filtered"] = (
        ~rows["failed"] & ("extra_converged" in where) & rows["extra_converged"].ne(True)
    )
    rows["used"] = ~rows["failed"] & ~rows["filtered"]
    if options.get("common"):
        rows["used"] = rows.groupby(["cell_id", "estimand", "rep"])["used"].transform("all")
    rows.loc[~rows["used"], list(MEASURES)] = np.nan
    return rows


def _matches(rows, failed_if):
    matches = pd.Series(False, rows.index)
    if "extra_converged" in failed_if:
        matches |= rows["extra_converged"].eq(False)
    if "warnings" in failed_if:
        matches |= rows["warnings"].fillna("").str.contains(failed_if["warnings"])
    return matches


def _with_quantities(rows, alternative):
    error = rows["estimate"] - rows["truth"]
    z = rows["estimate"] / rows["se"]
    gives = (
        rows[["ci_high", "p_value", "reject"]].notna().groupby(rows["estimator"]).transform("any")
    )
    reach = stats.norm.ppf(0.975) * rows["se"]
    low = rows["ci_low"].where(gives["ci_high"], rows["estimate"] - reach)
    high = rows["ci_high"].where(gives["ci_high"], rows["estimate"] + reach)
    has_interval = low.notna() & high.notna()
    rejects = ((low > 0) | (high < 0)).astype(float).where(has_interval)
    if alternative == "greater":
        rejects = rejects.where(gives["ci_high"], (z > stats.norm.ppf(0.95)).where(z.notna()))
    rejects = rejects.mask(gives["p_value"], rows["p_value"] <= 0.05)
    rejects = rejects.mask(gives["reject"], rows["reject"])
    is_correct = (rows["estimate_label"] == rows["truth_label"]).where(rows["truth_label"].notna())
    return rows.assign(
        bias=error,
        rmse=error**2,
        coverage=rows["truth"].between(low, high).where(has_interval).astype(float),
        rejection_rate=rejects.astype(float),
        correct_rate=is_correct.astype(float).fillna(
            (error == 0).where(error.notna()).astype(float)
        ),
        loss=rows["estimate"].where(rows["estimand"] == "loss"),
    )


def _fallback(rows, first, second):
    keys = ["cell_id", "estimand", "rep"]
    firsts, seconds = (
        rows[rows["estimator"] == label].set_index(keys) for label in (first, second)
    )
    needs_fallback = firsts["failed"] & firsts["failed_in"].ne("score loss")
    replaced = firsts.index[needs_fallback].intersection(seconds.index)
    both = pd.concat([firsts.drop(replaced), seconds.loc[replaced]])
    return both.reset_index().assign(estimator=f"{first} else {second}")


def counts(rows):
    """Return `reps` and `failures` by cell, estimator and estimand."""
    return rows.groupby(GROUP)[["used", "failed"]].sum().set_axis(["reps", "failures"], axis=1)


def call_counts(rows, column):
    """Return each estimator's number of calls with this flag in any row, and of all its calls."""
    return rows.groupby(CALL)[column].any().groupby("estimator").agg(["sum", "size"])


def own_failures(rows):
    """Return each estimator's number of own failures, and of calls that had a sample and truth."""
    place = rows["failed_in"].fillna("").where(rows["failed"], "ok").str.split().str[0]
    rows = rows.assign(own=~place.isin(["ok", "design", "score"]))
    has_sample = ~rows["estimand"].isin(SCORES) & (place != "design")
    return call_counts(rows[has_sample | rows["own"]], "own").query("sum > 0").to_numpy()


def figures(rows, measure, options):
    """Return a measure's figures by cell, estimator and estimand. Combined cells have no id."""
    of_mean = MEASURES[measure]
    if reference := options.get("ratio_to"):
        keys = ["cell_id", "estimand", "rep"]
        theirs = rows.loc[rows["estimator"] == reference, [*keys, measure]]
        pairs = rows.merge(theirs.rename(columns={measure: "theirs"}))
        means = pairs.dropna(subset=[measure, "theirs"]).groupby(GROUP)[[measure, "theirs"]].mean()
        values = of_mean(means[measure]) / of_mean(means["theirs"].replace(0, np.nan))
    else:
        values = of_mean(rows.groupby(GROUP)[measure].mean())
    if options.get("over"):
        values = values.groupby(["estimator", "estimand"]).mean()
    return values.dropna()
