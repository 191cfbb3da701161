"""What deserves a look, after White, Pham, Quartagno and Morris (2024)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from simstudy.measures.kinds import is_score
from simstudy.measures.outliers import outlier_sizes
from simstudy.measures.quantities import KEYS, OWN_FAILURE, failed_in_design
from simstudy.measures.statistics import Rate
from simstudy.reporting.overview.figure_matrix import FigureMatrix, figure_matrices
from simstudy.reporting.overview.losses import stands_out
from simstudy.reporting.overview.regions import Factor, Region, RegionSearch, factors_of
from simstudy.reporting.selection import Selection
from simstudy.util.wording import counted, short_numbers

_ALPHA = 0.01  # Each kind of check has this chance of a finding where there is nothing.
_MOST_COMPARED = 50  # Only this many estimators are compared for being the same.
# Along a factor that acts as a sample size does, the spread falls at least as fast as this power.
_SHRINKING = -0.25
_LEAST_BIAS = 0.1  # A smaller share of the empirical standard error is no bias worth naming.


class Check(NamedTuple):
    """One thing that deserves a look, with the cell, replication or region in which to look."""

    estimator: str
    estimand: str
    check: str
    text: str
    cell: str | None = None
    rep: int | None = None
    region: Region | None = None


def checks(selection: Selection) -> list[Check]:
    wild, failed = _wild_and_failed_rows(selection)
    anomalies = [*_wild_values(wild), *_clustered_failures(selection, failed)]
    return [*anomalies, *_persistent_biases(selection), *_duplicate_estimators(selection)]


def _wild_and_failed_rows(selection: Selection) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the wild rows, and the first own failure of each cell and estimator."""
    wild = []
    failed = []
    chosen = selection.evaluation.chosen
    for rows in selection.evaluation.blocks():
        has_failed = rows["failed"] & ~failed_in_design(rows)
        failed.append(rows.loc[has_failed, [*KEYS, "rep"]].drop_duplicates(KEYS[:2]))
        rows = rows[rows["ok"] & ~is_score(rows)]
        sizes = outlier_sizes(rows, rows["group"], _ALPHA / max(chosen["reps"].sum(), 1))
        for column, size in sizes.items():
            keyed = rows.loc[size.index, [*KEYS, "rep"]]
            wild.append(keyed.assign(column=column, size=size, value=rows.loc[size.index, column]))
    texts = dict.fromkeys(KEYS, str)
    return pd.concat(wild).astype(texts), pd.concat(failed).astype(texts)


def _wild_values(rows: pd.DataFrame) -> Iterator[Check]:
    worst_first = rows.sort_values(["column", "size"], ascending=[True, False], kind="stable")
    for _, group in worst_first.groupby(["column", "estimator"], sort=False):
        worst = group.iloc[0]
        what = "wild estimate" if worst["column"] == "estimate" else "wild standard error"
        text = f"{counted(len(group), what)} in {counted(group['cell_id'].nunique(), 'cell')}"
        text += f", such as {worst['value']:.3g}"
        yield Check(
            worst["estimator"], worst["estimand"], what, text, worst["cell_id"], int(worst["rep"])
        )


def _clustered_failures(selection: Selection, failed: pd.DataFrame) -> Iterator[Check]:
    """Find the regions in which an estimator's failures are concentrated."""
    if failed.empty:
        return
    own_rate = replace(selection.catalogue.built_in("failure_rate"), function=Rate(OWN_FAILURE))
    matrices = list(figure_matrices(selection, own_rate))
    for label, failures in failed.groupby("estimator", sort=False):
        with_label = [matrix for matrix in matrices if label in matrix.labels]
        totals = [np.nansum(matrix.value[:, matrix.labels.index(label)]) for matrix in with_label]
        if with_label:
            alpha = _ALPHA / failed["estimator"].nunique()
            yield from _failure_cluster(
                selection, with_label[int(np.argmax(totals))], failures, alpha
            )


def _failure_cluster(
    selection: Selection, matrix: FigureMatrix, failed: pd.DataFrame, alpha: float
) -> Iterator[Check]:
    """Find where one estimator's failures cluster. `failed` has its first failure in each cell."""
    column = matrix.labels.index(label := failed["estimator"].iloc[0])
    rates = matrix.value[:, column]
    slopes = np.eye(len(matrix.labels))[[column]]

    def is_clear(region: Region, alpha: float) -> bool:
        return bool(region.conditions) and stands_out(matrix, rates, slopes, region, alpha)

    region_search = RegionSearch([selection.manifest.cells[cell] for cell in matrix.cells])
    if region := region_search.clearest_region(rates, alpha, is_clear):
        inside, outside = np.nanmean(rates[region.inside]), np.nanmean(rates[~region.inside])
        text = (
            f"it fails {inside:.1%} of the time in {counted(int(region.inside.sum()), 'cell')}, "
            f"and {outside:.1%} elsewhere"
        )
        ranks = pd.Series(np.where(region.inside, rates, -1), matrix.cells)
        first = failed.iloc[failed["cell_id"].map(ranks).fillna(-2).argmax()]
        yield Check(
            label,
            matrix.estimand,
            "failures gather",
            text,
            first["cell_id"],
            int(first["rep"]),
            region,
        )


def _persistent_biases(selection: Selection) -> Iterator[Check]:
    """Find the biases that do not shrink as the sample size grows.

    A factor counts as a sample size if its levels are whole numbers and the spread falls along it.
    """
    summary = selection.evaluation.summary
    summary = summary[(summary["bias_mcse"] > 0) & np.isfinite(summary["bias_mcse"])]
    cells = list(summary["cell_id"].unique())
    factors = factors_of([selection.manifest.cells[cell] for cell in cells])
    codes = pd.DataFrame({at: factor.codes for at, factor in enumerate(factors)}, cells)
    rows = summary[[*KEYS, "bias", "bias_mcse", "emp_se", "reps"]].join(codes, on="cell_id")
    for at, factor in enumerate(factors):
        if factor.is_ordered and all(level > 0 and level % 1 == 0 for level in factor.levels):
            others = ["estimator", "estimand", *(other for other in codes if other != at)]
            series = rows[rows[at] >= 0].sort_values(at).groupby(others, sort=False)
            ends = series.first().add_suffix("_first").join(series.last()).reset_index()
            ends = ends.rename(columns={f"{at}_first": "first", at: "last"})
            yield from _persistent_along(factor, ends[ends["first"] < ends["last"]], len(factors))


def _persistent_along(factor: Factor, ends: pd.DataFrame, factors: int) -> Iterator[Check]:
    """Find persistent biases, given the two `ends` of each series of cells along this factor."""
    sizes = np.array(factor.levels, float)
    names = short_numbers(factor.levels)
    growth = sizes[ends["last"]] / sizes[ends["first"]]
    shrinkage = ends["emp_se"] / ends["emp_se_first"]
    if ends.empty or (np.log(shrinkage) / np.log(growth)).median() > _SHRINKING:
        return
    # The bias must clearly fall more slowly than the root of the sample size.
    gap = ends["bias"].abs() - ends["bias_first"].abs() / np.sqrt(growth)
    errors = ends["bias_mcse"], ends["bias_mcse_first"] / np.sqrt(growth)
    z = gap / np.hypot(*errors)
    is_sure = special.stdtr(ends["reps"] / 2, -z) < _ALPHA / (2 * len(ends) * factors)
    is_large = ends["bias"].abs() > np.maximum(
        0.7 * ends["bias_first"].abs(), _LEAST_BIAS * ends["emp_se"]
    )
    persistent = ends.assign(z=z)[is_sure & is_large].sort_values("z", ascending=False)
    for _, group in persistent.groupby("estimator", sort=False):
        worst = group.iloc[0]
        text = (
            f"its bias does not shrink with {factor.name} in "
            f"{counted(group['cell_id'].nunique(), 'setting')}: it goes from "
        )
        text += (
            f"{worst['bias_first']:.2g} at {names[worst['first']]} to {worst['bias']:.2g} at "
            f"{names[worst['last']]}"
        )
        yield Check(worst["estimator"], worst["estimand"], "lasting bias", text, worst["cell_id"])


def _duplicate_estimators(selection: Selection) -> Iterator[Check]:
    """Find estimators with the same results, which may be the same by mistake."""
    measures = ["mean_estimate", "emp_se", "ci_width", "coverage", "reps"]
    summary = selection.evaluation.summary.set_index(["cell_id", "estimand"])
    summary = summary[(summary["emp_se"] > 0) & (summary["reps_with_p"] == 0)]
    figures = {label: group[measures] for label, group in summary.groupby("estimator", sort=False)}
    matched = set()
    for one, other in combinations(list(figures)[:_MOST_COMPARED], 2):
        if other not in matched and figures[one].equals(figures[other]):
            matched.add(other)
            yield Check(
                str(other), "", "same results", f"its results are the same as those of {one}"
            )
