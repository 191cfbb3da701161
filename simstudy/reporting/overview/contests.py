"""What the estimators are judged on, for each estimand and score."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.measures.adjusted_power import ADJUSTED_POWER, nulls_of
from simstudy.measures.choosing import BEST
from simstudy.measures.evaluation import FILTERED
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.quantities import UNIT, Quantity, Replications
from simstudy.measures.statistics import Mean
from simstudy.reporting.overview.regions import Mask, Space
from simstudy.reporting.overview.surfaces import Surface, surfaces
from simstudy.reporting.selection import MANY_ESTIMANDS, Selection
from simstudy.showing import Alternative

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
    calibrations: list[Calibration] = field(default_factory=list)
    is_blind: bool = False  # A contest of tests is blind if nothing says where the null holds.

    @cached_property
    def loss(self) -> Floats:
        return np.where(self.counted[:, None], self.surface.loss(), np.nan)

    @cached_property
    def excess(self) -> Floats:
        return self.over_best(self.loss)

    def over_best(self, loss: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return loss - np.fmin.reduce(loss[:, self.is_rival], axis=1, keepdims=True)

    def shown(self, excess: float) -> float:
        """Return an excess as a ratio, or as a difference in the measure's own direction."""
        measure = self.surface.measure
        if self.surface.is_size:
            return float(np.exp(excess))
        return -excess + 0.0 if measure.better == "high" and measure.best_value is None else excess


def contests(selection: Selection, rival: str | None) -> list[Contest]:
    summary, spaces, every = selection.evaluation.summary, dict[tuple[str, ...], Space](), []
    failures = _left_out(selection)
    coverage = _by_estimand(selection, "coverage", summary["coverage"].notna().any())
    is_tested = summary["reps_with_p"].any() or any(
        e.family == _REJECTION for e in selection.measures
    )
    tests = _by_estimand(selection, _REJECTION, is_tested)
    from_null = _from_null(selection.request.alternative)
    distances = {e.estimand: e for e in surfaces(selection, from_null)} if tests else {}
    judged = _judged(selection)
    # An estimand's size is shown once: beside its power, if that is judged.
    tested = {each.estimand: each for each in judged}
    tested |= {each.estimand: each for each in judged if each.measure.family in _OF_TESTS}
    for surface in judged:
        cells, estimand = tuple(surface.cells), surface.estimand
        if cells not in spaces:
            spaces[cells] = Space([selection.manifest.cells[each] for each in cells])
        own = failures.loc[estimand].reindex(index=cells, columns=surface.labels).fillna(0)
        contest = Contest(
            surface, spaces[cells], _rivals(selection, surface.labels, rival),
            np.ones(len(cells), bool), own.to_numpy(int),
        )  # fmt: skip
        is_first = surface is next(each for each in judged if each.estimand == estimand)
        if is_first and (rates := coverage.get(estimand)) and rates.cells == surface.cells:
            levels = [selection.intervals.elsewhere.get(e, selection.level) for e in rates.labels]
            # The nominal rate is missing where an interval's level is not known.
            nominal = np.array(levels, float)
            contest.calibrations.append(Calibration("coverage", rates, rates.value, nominal, -1))
        rates = tests.get(estimand) if surface is tested[estimand] else None
        if rates and rates.cells == surface.cells:
            _add_size(contest, rates, _are_null(selection, rates, distances.get(estimand)))
        every.append(contest)
    return every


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
        e for e in selection.measures if len(e.subject) <= MANY_ESTIMANDS or selection.is_named
    ]
    if selection.is_named and len(measures) > 1 and not all(each.subject for each in measures):
        raise InputError(f"an overview takes one measure. Name one, such as {measures[0].name}.")
    wanted = set(selection.evaluation.summary["estimand"]) - {
        r for e in measures for r in e.subject
    }
    for measure in sorted(measures, key=lambda each: each.family != ADJUSTED_POWER):
        if measure.subject or wanted - judged.keys():
            judged = {each.estimand: each for each in surfaces(selection, measure)} | judged
    summary = selection.evaluation.summary
    with_tests = summary.loc[
        (summary["reps_with_p"] > 0) & summary["mean_estimate"].isna(), "estimand"
    ]
    unjudged = {e for e in with_tests if e in judged and judged[e].measure.family not in _OF_TESTS}
    tests = [measure for measure in measures if measure.family in _OF_TESTS] if unjudged else []
    seconds = [
        e for test in tests[-1:] for e in surfaces(selection, test) if e.estimand in unjudged
    ]
    order = list(summary["estimand"].unique())
    return sorted([*judged.values(), *seconds], key=lambda each: order.index(each.estimand))


def _by_estimand(selection: Selection, name: str, is_wanted: bool) -> dict[str, Surface]:
    if not is_wanted:
        return {}
    measure = next(e for e in selection.catalogue.everything if name in (e.name, e.family))
    return {each.estimand: each for each in surfaces(selection, measure)}


def _rivals(selection: Selection, labels: list[str], rival: str | None) -> Mask:
    if rival is not None and (rival != BEST or BEST in selection.manifest.estimators):
        return np.array([each == rival for each in labels])
    feasible = np.array([not selection.manifest.estimators[each].oracle for each in labels])
    return feasible if feasible.any() else ~feasible


def _are_null(selection: Selection, tests: Surface, distances: Surface | None) -> Mask | None:
    """Return the null cells, as `null_cells` says, or else as the truths show."""
    if (named := selection.request.null_cells) is not None:
        return pd.Index(tests.cells).isin(set(nulls_of(selection.source, named).values()))
    if distances is None or distances.cells != tests.cells:
        return None
    return np.fmax.reduce(distances.value, axis=1) == 0


def _add_size(contest: Contest, tests: Surface, is_null: Mask | None) -> None:
    is_of_power = contest.surface.measure.family in _OF_TESTS
    if is_null is None:
        contest.is_blind = is_of_power
        return
    if is_null.any():
        nominal = np.full(len(tests.labels), tests.measure.ideal)
        sizes = np.where(is_null[:, None], tests.value, np.nan)
        contest.calibrations.append(Calibration("size", tests, sizes, nominal, 1))
    if is_of_power and is_null.all():  # With no power to compare, the best size wins.
        contest.surface.measure = replace(contest.surface.measure, has_best=True)
    elif is_of_power:
        contest.counted = ~is_null
