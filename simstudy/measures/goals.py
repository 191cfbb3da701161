"""The measures that a run is steered by: those of `target_mcse`, `solve` and `search`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.measures import quantities as q
from simstudy.measures.catalogue import JOINT_COVERAGE, Catalogue, ResultsCatalogue
from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.filtering import evaluation_of
from simstudy.measures.intervals import ASSUMED_LEVEL, check_level
from simstudy.measures.kinds import score_in
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Query
from simstudy.measures.scores import Sides, applicable
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Rate
from simstudy.store.folder import Folder
from simstudy.util.errors import InputError, located


def checked_goals(
    names: Iterable[str], key: str, sides: Sides, query: Query | None = None
) -> list[NamedMeasure]:
    """Look up the measures, refusing timings, which would make a run depend on the machine."""
    catalogue = Catalogue(sides, replace(query or Query(), pool=True))
    measures = []
    with located(key):
        for name in names:
            measures += [
                score for score in catalogue.scores if score.family == score_in(name)
            ] or catalogue.named(name)
        if timed := [
            measure.name for measure in measures if q.SECONDS in measure.statistic.quantities
        ]:
            raise InputError(
                f"{timed[0]} would not come out the same twice. Choose another measure."
            )
    return measures


class InterimMeasures:
    """A folder's measures during a run, from only so many replications of each cell.

    If the query has an `alpha`, a figure must be at that level, and is missing otherwise.

    Attributes
    ----------
    other_levels
        For each estimator that lacks figures for that reason, the level that it has.
    """

    def __init__(self, folder: Folder, counts: Mapping[str, int | range], query: Query) -> None:
        limits = {
            cell: reps if isinstance(reps, range) else range(reps) for cell, reps in counts.items()
        }
        self._source = RowSource(folder.manifest, folder, limits)
        self._query = query
        self.chosen = self._source.summary
        self.other_levels: dict[str, float] = {}

    def figures(self, name: str) -> list[pd.DataFrame]:
        """Return each named measure's rows, with its `value` and `mcse`.

        Where it is a share of 0s and 1s, `trials` is the count that it is a share of.
        """
        query = replace(self._query, pool=name == JOINT_COVERAGE)
        measures = ResultsCatalogue(self._source, self.chosen, query).named(name)
        whole = ComputedMeasures(
            evaluation_of(self._source, self.chosen, query), measures, query
        ).frame
        frames = []
        for measure in measures:
            frame = whole.assign(value=whole[measure.name], mcse=whole[measure.mcse])
            frame = frame.assign(trials=np.nan if query.rival else _trials(frame, measure))
            frames.append(self._at_level(frame[applicable(frame, measure)], measure))
        return frames

    def _at_level(self, frame: pd.DataFrame, measure: NamedMeasure) -> pd.DataFrame:
        if self._query.alpha is None or not measure.uses_intervals:
            return frame
        stated = frame["ci_level"].fillna(ASSUMED_LEVEL)
        is_off = ~np.isclose(stated, self._query.level)
        if measure.family:  # A test at `alpha` already ignores what is at another level.
            is_off &= frame["value"].isna() & (frame["reps_with_own_ci"] + frame["reps_with_p"] > 0)
        else:
            is_off &= frame["reps_with_own_ci"] > 0
        self.other_levels |= zip(frame.loc[is_off, "estimator"], stated[is_off], strict=True)
        return frame.assign(value=frame["value"].mask(is_off), mcse=frame["mcse"].mask(is_off))


def at_level(level: float, ratio_to: str | None = None) -> Query:
    """Return the query for only those intervals and tests that have this level."""
    check_level(level)
    return Query(level=level, alpha=round(1 - level, 12), ratio_to=ratio_to)


def other_level_problem(label: str, stated: float, level: float) -> str:
    return (
        f"there is no answer for {label}: its own intervals or decisions are at the level "
        f"{stated:g}, not {level:g}. Use level = {stated:g}, or have it return a standard error "
        "or a p-value instead."
    )


def _trials(frame: pd.DataFrame, measure: NamedMeasure) -> pd.Series:
    """Return the count that each figure is a share of, or NaN where it is no share of 0s and 1s."""
    reps = frame["reps"].astype(float)
    mean = frame["value"]
    if measure.score_rows:
        is_binary = np.isclose(
            frame["emp_se"] ** 2 * (reps - 1), mean * (1 - mean) * reps, atol=1e-9
        )
        return reps.where(is_binary)
    if not isinstance(measure.statistic, Rate):
        return reps * np.nan
    if measure.statistic.quantities[0].counts_failures:
        return reps + frame["failures"]
    count_columns = ["reps_with_ci", *(["reps_with_p"] if measure.family else [])]
    return frame[count_columns].max(axis=1).astype(float) if measure.uses_intervals else reps
