"""Comparing estimators on the replications that both completed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.errors import unknown
from simstudy.measures.available import score_columns
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.quantities import rejection_names
from simstudy.measures.summary import POOLED_SPREAD
from simstudy.store.columns import JOINT_COVERAGE, PRECISION_GAIN

BOOTSTRAP_DRAWS = 200
GROUP = ["cell_id", "estimand"]
DIFFERENCES = [*GROUP, "estimator", "paired_diff", "paired_diff_mcse", "paired_reps"]
_MEANS = (
    "bias",
    "rel_bias",
    "mse",
    "mae",
    "mean_estimate",
    "coverage",
    "be_coverage",
    "ci_width",
    "failure_rate",
    "seconds",
)


@dataclass(frozen=True)
class Statistic:
    """How a measure comes from one quantity of each replication: by default, as its mean."""

    quantity: str
    is_root: bool = False
    is_spread: bool = False  # of the quantity's variance
    is_median: bool = False
    score: str | None = None


def statistic_for(measure: str, evaluation: Evaluation) -> Statistic:
    options = evaluation.options
    means = [*_MEANS, *rejection_names(options.alphas), *options.extras]
    known = {name: Statistic(name) for name in means} | {
        "rmse": Statistic("mse", is_root=True),
        "emp_se": Statistic("spread", is_root=True, is_spread=True),
        "model_se": Statistic("variance", is_root=True),
        "median_bias": Statistic("bias", is_median=True),
        "mad": Statistic("mae", is_median=True),
    }
    if options.pool:
        known |= {
            "emp_se": Statistic(POOLED_SPREAD, is_root=True),
            JOINT_COVERAGE: Statistic(JOINT_COVERAGE),
        }
    for name, column in score_columns(evaluation.manifest).items():
        known[column] = Statistic("mean_estimate", score=name)
    if measure not in known:
        raise unknown("measure", measure, known)
    return known[measure]


def side_by_side(
    evaluation: Evaluation, statistic: Statistic
) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
    """Per cell and estimand: replications down, estimators across."""
    values, scores = evaluation.values(statistic.quantity), list(evaluation.manifest.scores)
    if statistic.score:
        values = values[values["estimand"] == statistic.score]
    elif statistic.quantity not in ("mean_estimate", "spread"):
        values = values[~values["estimand"].isin(scores)]
    labels = np.array(list(evaluation.manifest.estimators), object)
    places = pd.Index(labels).get_indexer(values["estimator"])
    reps, numbers = values["rep"].to_numpy(), values["value"].to_numpy(float)
    groups = values.groupby(GROUP, sort=False, observed=True).indices
    for group, at in sorted(groups.items(), key=lambda item: item[1][0]):
        down, row = np.unique(reps[at], return_inverse=True)
        across, column = np.unique(places[at], return_inverse=True)
        wide = np.full((len(down), len(across)), np.nan)
        wide[row, column] = numbers[at]
        yield group, pd.DataFrame(wide, columns=labels[across])


def differences(evaluation: Evaluation, reference: str, measure: str) -> pd.DataFrame:
    statistic = statistic_for(measure, evaluation)
    found = [
        (*group, label, *_difference(wide[[label, reference]].dropna().to_numpy(), statistic))
        for group, wide in side_by_side(evaluation, statistic)
        for label in wide
        if label != reference and reference in wide
    ]
    return pd.DataFrame(found, columns=DIFFERENCES)


def bootstrap_error(statistic: Callable[[np.ndarray], float], count: int) -> float:
    """`statistic` gets the places of the replications that are drawn."""
    rng = np.random.default_rng(0)
    draws = [statistic(rng.integers(count, size=count)) for _ in range(BOOTSTRAP_DRAWS)]
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.std(draws, ddof=1))


@np.errstate(over="ignore", invalid="ignore")
def _difference(pairs: np.ndarray, statistic: Statistic) -> tuple[float, float, int]:
    """The first column's measure less the second's, its standard error, and the number of pairs."""
    n = len(pairs)
    if n < 2 or np.isinf(pairs).any():
        return np.nan, np.nan, n
    if statistic.is_median:

        def gap(drawn: np.ndarray) -> float:
            return float(np.subtract(*np.median(pairs[drawn], axis=0)))

        return gap(np.arange(n)), bootstrap_error(gap, n), n
    if statistic.is_spread:
        pairs = (pairs - pairs.mean(axis=0)) ** 2 * n / (n - 1)
    values, slopes = pairs.mean(axis=0), np.ones(2)
    if statistic.is_root:  # the delta method
        values = np.sqrt(values)
        slopes = np.divide(0.5, values, out=np.zeros(2), where=values > 0)
    influence = pairs[:, 0] * slopes[0] - pairs[:, 1] * slopes[1]
    return values[0] - values[1], influence.std(ddof=1) / np.sqrt(n), n


@np.errstate(all="ignore")
def precision_gain(evaluation: Evaluation, reference: str) -> pd.DataFrame:
    """100·(the reference's variance / the estimator's − 1), on their common replications."""
    statistic, found = statistic_for("emp_se", evaluation), []
    evaluation = evaluation.including(reference)
    for group, wide in side_by_side(evaluation, statistic):
        if reference not in wide:
            continue
        for label in wide:
            pairs = np.column_stack([wide[reference], wide[label]])
            pairs = pairs[np.isfinite(pairs).all(axis=1)]
            if len(pairs) > 2 and pairs.std(axis=0).all():
                ratio, error = (_variance_ratio if statistic.is_spread else _mean_ratio)(pairs)
                mcse = 0.0 if label == reference else 100 * error
                found.append((*group, label, 100 * (ratio - 1), mcse))
    names = [PRECISION_GAIN, f"{PRECISION_GAIN}_mcse"]
    return pd.DataFrame(found, columns=[*GROUP, "estimator", *names]).astype(
        dict.fromkeys(names, float)
    )


def _variance_ratio(pairs: np.ndarray) -> tuple[float, float]:
    covariance = np.cov(pairs.T)
    ratio = covariance[0, 0] / covariance[1, 1]
    unshared = max(1 - covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1]), 0)
    return ratio, 2 * ratio * np.sqrt(unshared / (len(pairs) - 2))  # as Stata has it


def _mean_ratio(pairs: np.ndarray) -> tuple[float, float]:
    means = pairs.mean(axis=0)
    ratio = means[0] / means[1]
    return ratio, (pairs[:, 0] - ratio * pairs[:, 1]).std(ddof=1) / means[1] / np.sqrt(len(pairs))
