"""Charging each failure to the estimands that the estimator estimates.

A call that fails does not say what it would have estimated. It is stored under every estimand of
the sample; or, for a vector or if the design itself failed, under the name of a bare truth.
"""

import pandas as pd

from simstudy.measures.scores import is_score, score_in
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.store.manifest import Manifest


def settle_estimands(summary: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    if (summary["reps"] > 0).all():
        return summary
    summary = _settle_scores(summary, manifest)
    unit = summary.groupby(["cell_id", "estimator"], sort=False).ngroup()
    is_unnamed = (summary["estimand"] == SOLE_ESTIMAND) & summary["truth"].isna()
    is_unnamed &= (summary["reps"] == 0) & unit.duplicated(keep=False)
    unnamed = summary["failures"].where(is_unnamed, 0).groupby(unit).transform("sum")
    scored = is_score(summary, manifest)  # A failed call is also stored under each score.
    is_plain = ~is_unnamed & ~scored
    is_estimated = _is_estimated(summary[is_plain], unit[is_plain])
    kept = summary[is_estimated.reindex(summary.index, fill_value=False) | scored]
    return _charged(kept, unnamed.mask(scored, 0))


def _settle_scores(summary: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """A score with several values is stored under its bare name when it gives none."""
    scores = summary["estimand"].map(score_in).where(is_score(summary, manifest))
    is_element = scores.notna() & (scores != summary["estimand"])
    if not is_element.any():
        return summary
    is_bare = (
        scores.notna() & ~is_element & (summary["reps"] == 0) & scores.isin(scores[is_element])
    )
    # Where a cell has only that row, it stands for each of the values that other cells have.
    call = summary.groupby(["cell_id", "estimator", scores.fillna("")], sort=False).ngroup()
    is_alone = is_bare & ~is_element.groupby(call).transform("any")
    elements = summary["estimand"][is_element].groupby(scores).unique()
    alone = summary[is_alone].assign(estimand=scores[is_alone].map(elements)).explode("estimand")
    failures = summary["failures"].where(is_bare, 0).groupby(call).transform("sum")
    both = pd.concat(
        [_charged(summary[~is_bare], failures).set_axis(summary.index[~is_bare]), alone]
    )
    return both.sort_index(kind="stable").astype({"estimand": str}).reset_index(drop=True)


def _charged(kept: pd.DataFrame, more: pd.Series) -> pd.DataFrame:
    failures = kept["failures"] + more[kept.index]
    attempts = failures + kept["reps"]
    rate = (failures / attempts).where(more[kept.index] > 0, kept["failure_rate"])
    mcse = ((rate * (1 - rate) / attempts) ** 0.5).where(
        more[kept.index] > 0, kept["failure_rate_mcse"]
    )
    kept = kept.assign(failures=failures, failure_rate=rate, failure_rate_mcse=mcse)
    return kept.reset_index(drop=True)


def _is_estimated(summary: pd.DataFrame, unit: pd.Series) -> pd.Series:
    """Return whether each estimator ever answered for the estimand, if only with a NaN."""
    whole_calls = summary["failures"].groupby(unit).transform("min")
    answered = (summary["reps"] > 0) | (summary["failures"] > whole_calls)
    # An estimator that never answered in a cell is judged by its other cells.
    is_silent = ~answered.groupby(unit).transform("any")
    elsewhere = answered.groupby([summary["estimator"], summary["estimand"]]).transform("any")
    return answered | (is_silent & (elsewhere | ~elsewhere.groupby(unit).transform("any")))
