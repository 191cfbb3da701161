"""What the estimators are judged on, for each estimand and score."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.measures.adjusted_power import ADJUSTED_POWER, nulls_of
from simstudy.measures.evaluation import FILTERED
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.moments import Accumulator, Aggregates
from simstudy.measures.options import Alternative
from simstudy.measures.quantities import OWN_FAILURE, Quantity, Replications
from simstudy.measures.statistics import Mean
from simstudy.reporting.overview.figure_matrix import FigureMatrix, figure_matrices
from simstudy.reporting.overview.heavy_tails import median_matrices, wild_estimators
from simstudy.reporting.overview.regions import Mask, RegionSearch
from simstudy.reporting.selection import MANY_ESTIMANDS, Selection
from simstudy.util.errors import InputError

# An estimator that is excluded for one of these reasons is the best in no cell.
OVERSIZED, FEWER_ESTIMANDS = "rejects too often", "has fewer estimands"
_REJECTION = "rejection_rate"
_OF_TESTS = (_REJECTION, ADJUSTED_POWER)


def _from_null(alternative: Alternative) -> NamedMeasure:
    """Return the truth's distance from the null hypothesis, which is 0 where that holds."""

    def distance(block: Replications) -> Floats:
        gap = block.stored("truth") - np.nan_to_num(block.stored("null"))
        return {"two-sided": np.abs(gap), "greater": gap, "less": -gap}[alternative].clip(0)

    return NamedMeasure(Mean(Quantity("distance from the null", distance)), name="distance")


@dataclass(frozen=True)
class Calibration:
    """A rate that has a nominal value: the coverage, or the size of a test."""

    name: str
    matrix: FigureMatrix
    rates: Floats
    nominal: Floats
    side: int  # This is the direction in which the rate is at fault.


@dataclass
class Comparison:
    """The estimators compared on one estimand or score.

    Each is judged on all of its own successes. On only the common replications, a wild estimate
    would be ignored whenever another estimator failed.
    """

    matrix: FigureMatrix
    region_search: RegionSearch
    is_rival: Mask  # Only a rival can be the estimator that the others are set against.
    counted: Mask
    failures: np.ndarray  # The axes are cells × estimators.
    is_against_best: bool = True
    # If a median replaces a mean, these are that mean and the estimators with wild values.
    replaced: NamedMeasure | None = None
    wild: list[str] = field(default_factory=list)
    # By estimator, this says why it cannot win.
    exclusions: dict[str, str] = field(default_factory=dict)
    calibrations: list[Calibration] = field(default_factory=list)
    # Tests cannot be judged if no cell is known to have a true null.
    lacks_null_cells: bool = False

    @cached_property
    def loss(self) -> Floats:
        return np.where(self.counted[:, None], self.matrix.loss(), np.nan)

    @cached_property
    def excess(self) -> Floats:
        return self.over_best(self.loss)

    @cached_property
    def mostly_fails(self) -> Mask:
        return self.failures > self.matrix.reps

    @cached_property
    def can_be_best(self) -> Mask:
        """Whether each estimator may be the best in each cell, once `exclusions` is set."""
        can_be = self.is_rival & ~np.isnan(self.loss)
        if not self.is_against_best:
            return can_be
        exclusions = [self.exclusions.get(label, "") for label in self.matrix.labels]
        return can_be & ~self.mostly_fails & ~np.isin(exclusions, [OVERSIZED, FEWER_ESTIMANDS])

    def over_best(self, loss: Floats) -> Floats:
        """Return each loss less the least eligible loss in its cell, if they can be compared."""
        is_partial = [self.exclusions.get(label) == FEWER_ESTIMANDS for label in self.matrix.labels]
        with np.errstate(invalid="ignore"):
            best = np.fmin.reduce(np.where(self.can_be_best, loss, np.nan), axis=1, keepdims=True)
            return np.where(is_partial, np.nan, loss - best)

    def shown(self, excess: float) -> float:
        """Return an excess as a ratio, or as a difference in the measure's own direction."""
        measure = self.matrix.measure
        if self.matrix.is_ratio_scale:
            return float(np.exp(excess))
        return -excess + 0.0 if measure.better == "high" and measure.best_value is None else excess


def comparisons(selection: Selection, rival: str | None, by_ratios: bool) -> list[Comparison]:
    """Return a comparison for each estimand and score, as yet without exclusions."""
    searches: dict[tuple[str, ...], RegionSearch] = {}
    failures = _unused_counts(selection)
    all_comparisons = []
    for matrix in _judged_matrices(selection):
        cells = tuple(matrix.cells)
        if cells not in searches:
            searches[cells] = RegionSearch([selection.manifest.cells[cell] for cell in cells])
        counts = failures.loc[matrix.estimand].reindex(index=cells, columns=matrix.labels)
        comparison = Comparison(
            matrix,
            searches[cells],
            _rivals(selection, matrix.labels, rival),
            np.ones(len(cells), bool),
            counts.fillna(0).to_numpy(int),
            is_against_best=rival is None,
        )
        all_comparisons.append(comparison)
    _replace_wild_means(selection, all_comparisons)
    for comparison in all_comparisons:
        comparison.matrix.allows_ratios = by_ratios
    _add_coverage(selection, all_comparisons)
    _add_sizes(selection, all_comparisons)
    return all_comparisons


def _replace_wild_means(selection: Selection, all_comparisons: list[Comparison]) -> None:
    medians: dict[str, dict[str, FigureMatrix]] = {}
    for comparison in all_comparisons:
        matrix = comparison.matrix
        measure = comparison.matrix.measure
        if wild := wild_estimators(matrix):
            if measure.name not in medians:
                medians[measure.name] = median_matrices(selection, measure)
            if median := medians[measure.name].get(matrix.estimand):
                comparison.matrix = median
                comparison.replaced = measure
                comparison.wild = wild


def _add_coverage(selection: Selection, all_comparisons: list[Comparison]) -> None:
    """Show an estimand's coverage in its first comparison."""
    is_wanted = selection.evaluation.summary["coverage"].notna().any()
    coverage = _by_estimand(selection, "coverage", is_wanted)
    for comparison in all_comparisons:
        rates = coverage.pop(comparison.matrix.estimand, None)
        if rates and rates.cells == comparison.matrix.cells:
            levels = [
                selection.intervals.at_other_levels.get(label, selection.level)
                for label in rates.labels
            ]
            # The nominal rate is missing where an interval's level is not known.
            nominal = np.array(levels, float)
            comparison.calibrations.append(Calibration("coverage", rates, rates.value, nominal, -1))


def _add_sizes(selection: Selection, all_comparisons: list[Comparison]) -> None:
    """Show an estimand's size in its last comparison, which is that of power if there is one."""
    is_tested = selection.evaluation.summary["reps_with_p"].any() or any(
        measure.family == _REJECTION for measure in selection.measures
    )
    tests = _by_estimand(selection, _REJECTION, is_tested)
    from_null = (
        figure_matrices(selection, _from_null(selection.request.alternative)) if tests else ()
    )
    distances = pd.DataFrame(
        {
            matrix.estimand: pd.Series(np.fmax.reduce(matrix.value, axis=1), matrix.cells)
            for matrix in from_null
        }
    )
    for comparison in reversed(all_comparisons):
        rates = tests.pop(comparison.matrix.estimand, None)
        if rates and rates.cells == comparison.matrix.cells:
            _add_size(comparison, rates, _are_null(selection, rates, distances))


def _is_unused(block: Replications) -> Floats:
    """Mark an estimator's own failures, and its results that `where` left out."""
    # The sum is missing where the design failed or `where` left the sample out.
    return OWN_FAILURE.of(block) + np.asarray(block.rows.get(FILTERED, False))


def _unused_counts(selection: Selection) -> pd.DataFrame:
    """Count the unused results of each estimator, among the samples that `where` keeps."""
    unused = replace(OWN_FAILURE, name="unused", of=_is_unused)
    counts = []
    for part in selection.evaluation.parts:
        has_any = part.filters_results or part.chosen["failures"].any()
        totals = (
            Accumulator(part.pieces([unused]), Aggregates((unused,)))[unused].total
            if has_any
            else 0
        )
        counts.append(part.keys.assign(unused=totals))
    return pd.concat(counts).pivot(
        index=["estimand", "cell_id"], columns="estimator", values="unused"
    )


def _judged_matrices(selection: Selection) -> list[FigureMatrix]:
    """Return the first measure that each estimand has, and each score.

    An estimand has a second if some of its methods are only tests.
    """
    judged: dict[str, FigureMatrix] = {}
    measures = [
        measure
        for measure in selection.measures
        if len(measure.score_rows) <= MANY_ESTIMANDS or selection.is_named
    ]
    if (
        selection.is_named
        and len(measures) > 1
        and not all(measure.score_rows for measure in measures)
    ):
        raise InputError(f"an overview takes one measure. Name one, such as {measures[0].name}.")
    wanted = set(selection.evaluation.summary["estimand"]) - {
        row for measure in measures for row in measure.score_rows
    }
    for measure in sorted(measures, key=lambda measure: measure.family != ADJUSTED_POWER):
        if measure.score_rows or wanted - judged.keys():
            judged = {
                matrix.estimand: matrix for matrix in figure_matrices(selection, measure)
            } | judged
    summary = selection.evaluation.summary
    with_tests = summary.loc[
        (summary["reps_with_p"] > 0) & summary["mean_estimate"].isna(), "estimand"
    ]
    unjudged = {
        estimand
        for estimand in with_tests
        if estimand in judged and judged[estimand].measure.family not in _OF_TESTS
    }
    tests = [measure for measure in measures if measure.family in _OF_TESTS] if unjudged else []
    additional = [
        matrix
        for test in tests[-1:]
        for matrix in figure_matrices(selection, test)
        if matrix.estimand in unjudged
    ]
    order = list(summary["estimand"].unique())
    return sorted([*judged.values(), *additional], key=lambda matrix: order.index(matrix.estimand))


def _by_estimand(selection: Selection, name: str, is_wanted: bool) -> dict[str, FigureMatrix]:
    if not is_wanted:
        return {}
    measure = next(
        measure
        for measure in selection.catalogue.everything
        if name in (measure.name, measure.family)
    )
    return {matrix.estimand: matrix for matrix in figure_matrices(selection, measure)}


def _rivals(selection: Selection, labels: list[str], rival: str | None) -> Mask:
    if rival is not None:
        return np.array([label == rival for label in labels])
    feasible = np.array([not selection.manifest.estimators[label].oracle for label in labels])
    return feasible if feasible.any() else ~feasible


def _are_null(selection: Selection, tests: FigureMatrix, distances: pd.DataFrame) -> Mask:
    """Return the null cells, as `null_cells` says, or else as the truths show.

    For a test of no estimand, those are the cells in which every estimand has its null value.
    """
    if (named := selection.request.null_cells) is not None:
        return pd.Index(tests.cells).isin(set(nulls_of(selection.source, named).values()))
    relevant = distances[[tests.estimand]] if tests.estimand in distances else distances
    return (relevant.max(axis=1).reindex(tests.cells) == 0).to_numpy()


def _add_size(comparison: Comparison, tests: FigureMatrix, is_null: Mask) -> None:
    """Add the tests' sizes in the null cells, and compare their power only in the other cells."""
    family = comparison.matrix.measure.family
    if not is_null.any():
        comparison.lacks_null_cells = family == _REJECTION
        return
    nominal = np.full(len(tests.labels), tests.measure.ideal)
    sizes = np.where(is_null[:, None], tests.value, np.nan)
    comparison.calibrations.append(Calibration("size", tests, sizes, nominal, 1))
    if family in _OF_TESTS and is_null.all():  # With no power to compare, the best size wins.
        comparison.matrix.measure = replace(comparison.matrix.measure, has_best=True)
    elif family in _OF_TESTS:
        comparison.counted = ~is_null
