"""The measures of Morris, White and Crowther (2019), and robust ones, from blocks of rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.measures.moments import Groups, Medians, Moments, Numbers
from simstudy.measures.quantities import covers, intervals, per_replication, rejection_names
from simstudy.store.columns import COUNTS, EXTRA, JOINT_COVERAGE, LATER_MEASURES, MEASURES

Blocks = Callable[[], Iterable[pd.DataFrame]]
POOLED_SPREAD = "deviation"  # a replication's mean square about the estimands' own mean errors


def summarise(blocks: Blocks, level: float = 0.95, alphas: Sequence[float] = ()) -> pd.DataFrame:
    """One row per cell, estimator and estimand, in order of first appearance."""
    groups = Groups()
    summary = measures_of(
        ((per_replication(b, level, alphas), groups.numbers(b)) for b in blocks()), alphas
    )

    def recentred(rows: pd.DataFrame) -> tuple[pd.DataFrame, Numbers]:
        numbers = groups.numbers(rows)
        covered = covers_centre(rows, level, summary["bias"].to_numpy()[numbers])
        return covered.to_frame("be_coverage"), numbers

    if summary["coverage"].notna().any():  # it takes a second pass, as it needs the bias
        second = Moments(map(recentred, blocks()))
        rate, count = second.mean["be_coverage"], second.count["be_coverage"]
        summary["be_coverage"], summary["be_coverage_mcse"] = rate, _binomial_error(rate, count)
    return pd.concat([groups.keys, summary.reset_index(drop=True)], axis=1)


def covers_centre(rows: pd.DataFrame, level: float, bias: np.ndarray) -> pd.Series:
    return covers(*intervals(rows, level), rows["truth"] + bias)


def measures_of(
    pieces: Iterable[tuple[pd.DataFrame, Numbers]], alphas: Sequence[float]
) -> pd.DataFrame:
    """By group number, from blocks of the replications' quantities."""
    medians, sizes = Medians(), Medians()

    def noting() -> Iterator[tuple[pd.DataFrame, Numbers]]:
        for quantities, numbers in pieces:
            medians.add(quantities["bias"], numbers)
            if POOLED_SPREAD in quantities:  # the mean absolute error is not that of the mean
                sizes.add(quantities["mae"], numbers)
            yield quantities, numbers

    moments = Moments(noting())
    count, mean = moments.count, moments.mean
    is_pooled = POOLED_SPREAD in mean
    error = np.sqrt(moments.variance / count)
    found = {name: (mean[name], error[name]) for name in mean}
    rates = ["coverage", *rejection_names(alphas)] if not is_pooled else [JOINT_COVERAGE]
    for name in [*rates, "failure_rate"]:
        found[name] = mean[name], _binomial_error(mean[name], count[name])
    is_defined = count["rel_bias"] == count["bias"]  # not if any truth is zero
    found["rel_bias"] = mean["rel_bias"].where(is_defined), error["rel_bias"].where(is_defined)
    found["rmse"], found["model_se"] = _root(*found["mse"]), _root(*found["variance"])
    if is_pooled:
        found["emp_se"] = _root(*found[POOLED_SPREAD])
    else:
        emp_se = np.sqrt(moments.variance["spread"])
        found["emp_se"] = emp_se, emp_se / np.sqrt((2 * (count["spread"] - 1)).clip(lower=0))
    (model_se, model_error), (emp_se, emp_error) = found["model_se"], found["emp_se"]
    ratio = 100 * model_se / emp_se.where(emp_se > 0)
    found["model_se_error_pct"] = (
        ratio - 100,
        ratio * np.hypot(model_error / model_se, emp_error / emp_se),
    )
    found["median_bias"] = medians.of(mean.index)
    found["mad"] = (sizes if is_pooled else medians).of(mean.index, absolute=True)

    def total(name: str) -> pd.Series:
        return (mean[name] * count[name]).round().astype("int64")

    counts = [
        total("used"),
        total("failure_rate"),
        count["variance"],
        count["ci_width"],
        total("warned"),
    ]
    columns = {"truth": mean["truth"], **dict(zip(COUNTS, counts, strict=True))}
    for name in _measure_names(mean.columns, alphas):
        columns[name], columns[f"{name}_mcse"] = found.get(name, (np.nan, np.nan))
    columns |= {
        "reps_with_own_ci": count["own_ci"],
        "ci_level": mean["ci_level"].round(9),
        "reps_with_p": count["p_value"],
    }
    return pd.DataFrame(columns)


def _measure_names(quantities: Iterable[str], alphas: Sequence[float]) -> list[str]:
    names = []
    for name in (*MEASURES, *LATER_MEASURES):
        names += rejection_names(alphas) if name == "rejection_rate" else [name]
    return names + [each for each in quantities if each == JOINT_COVERAGE or each.startswith(EXTRA)]


def _root(value: pd.Series, error: pd.Series) -> tuple[pd.Series, pd.Series]:
    """By the delta method."""
    root = np.sqrt(value)
    return root, (error / (2 * root)).mask(root == 0, error)


def _binomial_error(rate: pd.Series, count: pd.Series) -> pd.Series:
    return np.sqrt((rate * (1 - rate)).clip(lower=0) / count)
