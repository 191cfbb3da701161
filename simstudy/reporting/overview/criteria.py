"""What the estimators are judged on, for each estimand and score."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.measures.adjusted_power import ADJUSTED_POWER, nulls_of
from simstudy.measures.evaluation import FILTERED
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Alternative
from simstudy.measures.quantities import UNIT, Quantity, Replications
from simstudy.measures.statistics import Mean
from simstudy.reporting.overview.cell_figures import Surface, surfaces
from simstudy.reporting.overview.heavy_tails import median_surfaces, wild_estimators
from simstudy.reporting.overview.regions import Mask, Space
from simstudy.reporting.selection import MANY_ESTIMANDS, Selection
from simstudy.util.errors import InputError

# An estimator with one of these handicaps is the best in no cell.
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
    surface: Surface
    rates: Floats
    nominal: Floats
    side: int  # This is the direction in which the rate is at fault.


@dataclass
class Contest:
    """One estimand or score, with each estimator judged on all of its own successes.

    On only the common replications, a wild answer would be excused whenever a rival failed.
    """

    surface: Surface
    space: Space
    is_rival: Mask  # Only a rival can be the estimator that the others are set against.
    counted: Mask
    failures: np.ndarray  # The axes are cells × estimators.
    is_against_best: bool = True
    # The measure may stand in for another, which a few wild values of these estimators decide.
    replaced: NamedMeasure | None = None
    wild: list[str] = field(default_factory=list)
    handicaps: dict[str, str] = field(default_factory=dict)  # A handicap says why one cannot win.
    calibrations: list[Calibration] = field(default_factory=list)
    is_blind: bool = False  # A contest of tests is blind if no cell is known to have a true null.

    @cached_property
    def loss(self) -> Floats:
        return np.where(self.counted[:, None], self.surface.loss(), np.nan)

    @cached_property
    def excess(self) -> Floats:
        return self.over_best(self.loss)

    @cached_property
    def mostly_fails(self) -> Mask:
        return self.failures > self.surface.reps

    @cached_property
    def can_be_best(self) -> Mask:
        """Cells × estimators. It must not be used until the `handicaps` are known."""
        can_be = self.is_rival & ~np.isnan(self.loss)
        if not self.is_against_best:
            return can_be
        handicaps = [self.handicaps.get(label, "") for label in self.surface.labels]
        return can_be & ~self.mostly_fails & ~np.isin(handicaps, [OVERSIZED, FEWER_ESTIMANDS])

    def over_best(self, loss: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            best = np.fmin.reduce(np.where(self.can_be_best, loss, np.nan), axis=1, keepdims=True)
            return loss - best

    def shown(self, excess: float) -> float:
        """Return an excess as a ratio, or as a difference in the measure's own direction."""
        measure = self.surface.measure
        if self.surface.is_size:
            return float(np.exp(excess))
        return -excess + 0.0 if measure.better == "high" and measure.best_value is None else excess


def contests(selection: Selection, rival: str | None, by_ratios: bool) -> list[Contest]:
    """Return a contest for each estimand and score, as yet without handicaps."""
    spaces: dict[tuple[str, ...], Space] = {}
    failures, every = _left_out(selection), []
    for surface in _judged(selection):
        cells = tuple(surface.cells)
        if cells not in spaces:
            spaces[cells] = Space([selection.manifest.cells[cell] for cell in cells])
        counts = failures.loc[surface.estimand].reindex(index=cells, columns=surface.labels)
        contest = Contest(
            surface,
            spaces[cells],
            _rivals(selection, surface.labels, rival),
            np.ones(len(cells), bool),
            counts.fillna(0).to_numpy(int),
            is_against_best=rival is None,
        )
        every.append(contest)
    _replace_wild_means(selection, every)
    for contest in every:
        contest.surface.may_be_size = by_ratios
    _add_coverage(selection, every)
    _add_sizes(selection, every)
    return every


def _replace_wild_means(selection: Selection, every: list[Contest]) -> None:
    medians: dict[str, dict[str, Surface]] = {}
    for contest in every:
        surface, measure = contest.surface, contest.surface.measure
        if wild := wild_estimators(surface):
            if measure.name not in medians:
                medians[measure.name] = median_surfaces(selection, measure)
            if median := medians[measure.name].get(surface.estimand):
                contest.surface, contest.replaced, contest.wild = median, measure, wild


def _add_coverage(selection: Selection, every: list[Contest]) -> None:
    """Show an estimand's coverage in its first contest."""
    is_wanted = selection.evaluation.summary["coverage"].notna().any()
    coverage = _by_estimand(selection, "coverage", is_wanted)
    for contest in every:
        rates = coverage.pop(contest.surface.estimand, None)
        if rates and rates.cells == contest.surface.cells:
            levels = [
                selection.intervals.elsewhere.get(label, selection.level) for label in rates.labels
            ]
            # The nominal rate is missing where an interval's level is not known.
            nominal = np.array(levels, float)
            contest.calibrations.append(Calibration("coverage", rates, rates.value, nominal, -1))


def _add_sizes(selection: Selection, every: list[Contest]) -> None:
    """Show an estimand's size in its last contest, which is that of power if there is one."""
    is_tested = selection.evaluation.summary["reps_with_p"].any() or any(
        measure.family == _REJECTION for measure in selection.measures
    )
    tests = _by_estimand(selection, _REJECTION, is_tested)
    from_null = surfaces(selection, _from_null(selection.request.alternative)) if tests else ()
    distances = pd.DataFrame(
        {
            surface.estimand: pd.Series(np.fmax.reduce(surface.value, axis=1), surface.cells)
            for surface in from_null
        }
    )
    for contest in reversed(every):
        rates = tests.pop(contest.surface.estimand, None)
        if rates and rates.cells == contest.surface.cells:
            _add_size(contest, rates, _are_null(selection, rates, distances))


def _left_out(selection: Selection) -> pd.DataFrame:
    """Count the results that failed or that `where` left out, by estimand and cell."""
    summary = selection.evaluation.summary
    filtered = selection.basis.calls[FILTERED].reindex(pd.MultiIndex.from_frame(summary[UNIT]))
    counts = summary.assign(left_out=summary["failures"] + filtered.to_numpy())
    return counts.pivot(index=["estimand", "cell_id"], columns="estimator", values="left_out")


def _judged(selection: Selection) -> list[Surface]:
    """Return the first measure that each estimand has, and each score.

    An estimand has a second if some of its methods are only tests.
    """
    judged: dict[str, Surface] = {}
    measures = [
        measure
        for measure in selection.measures
        if len(measure.subject) <= MANY_ESTIMANDS or selection.is_named
    ]
    if (
        selection.is_named
        and len(measures) > 1
        and not all(measure.subject for measure in measures)
    ):
        raise InputError(f"an overview takes one measure. Name one, such as {measures[0].name}.")
    wanted = set(selection.evaluation.summary["estimand"]) - {
        row for measure in measures for row in measure.subject
    }
    for measure in sorted(measures, key=lambda measure: measure.family != ADJUSTED_POWER):
        if measure.subject or wanted - judged.keys():
            judged = {
                surface.estimand: surface for surface in surfaces(selection, measure)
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
    seconds = [
        surface
        for test in tests[-1:]
        for surface in surfaces(selection, test)
        if surface.estimand in unjudged
    ]
    order = list(summary["estimand"].unique())
    return sorted([*judged.values(), *seconds], key=lambda surface: order.index(surface.estimand))


def _by_estimand(selection: Selection, name: str, is_wanted: bool) -> dict[str, Surface]:
    if not is_wanted:
        return {}
    measure = next(
        measure
        for measure in selection.catalogue.everything
        if name in (measure.name, measure.family)
    )
    return {surface.estimand: surface for surface in surfaces(selection, measure)}


def _rivals(selection: Selection, labels: list[str], rival: str | None) -> Mask:
    if rival is not None:
        return np.array([label == rival for label in labels])
    feasible = np.array([not selection.manifest.estimators[label].oracle for label in labels])
    return feasible if feasible.any() else ~feasible


def _are_null(selection: Selection, tests: Surface, distances: pd.DataFrame) -> Mask:
    """Return the null cells, as `null_cells` says, or else as the truths show.

    For a test of no estimand, those are the cells in which every estimand has its null value.
    """
    if (named := selection.request.null_cells) is not None:
        return pd.Index(tests.cells).isin(set(nulls_of(selection.source, named).values()))
    relevant = distances[[tests.estimand]] if tests.estimand in distances else distances
    return (relevant.max(axis=1).reindex(tests.cells) == 0).to_numpy()


def _add_size(contest: Contest, tests: Surface, is_null: Mask) -> None:
    family = contest.surface.measure.family
    if not is_null.any():
        contest.is_blind = family == _REJECTION
        return
    nominal = np.full(len(tests.labels), tests.measure.ideal)
    sizes = np.where(is_null[:, None], tests.value, np.nan)
    contest.calibrations.append(Calibration("size", tests, sizes, nominal, 1))
    if family in _OF_TESTS and is_null.all():  # With no power to compare, the best size wins.
        contest.surface.measure = replace(contest.surface.measure, has_best=True)
    elif family in _OF_TESTS:
        contest.counted = ~is_null
