"""Scores among the results. Each has rows, and a column, of its own."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import pandas as pd

from simstudy.measures.builtin import MeasureOptions, in_summary
from simstudy.measures.kinds import is_score, score_in
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.quantities import of_score
from simstudy.measures.statistics import Mean
from simstudy.plugins.api import Better
from simstudy.store.columns import LATER_COUNTS, RESERVED, free_name
from simstudy.store.manifest import Manifest

_NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")


class Side(NamedTuple):
    """Which values of a score are good."""

    better: Better | None
    ideal: float | None


Sides = Mapping[str, Side]


def sides_of(manifest: Manifest) -> Sides:
    return {
        name: Side(cast(Better | None, plugin.better), plugin.ideal)
        for name, plugin in manifest.scores.items()
    }


def point_in(estimand: str) -> str:
    """Return the place of a score's row along a curve, or an empty text if it has none."""
    key = estimand.partition("[")[2][:-1]
    return key if _NUMBER.fullmatch(key) else ""


def score_measures(sides: Sides, estimands: Iterable[str] = ()) -> list[NamedMeasure]:
    """Make the scores' measures, given the names of their rows as `estimands`.

    A score with named values gives a measure for each, such as loss[a]. One that is called like a
    column of the summary takes a trailing underscore.
    """
    taken = [
        *RESERVED,
        *LATER_COUNTS,
        *(measure.name for measure in in_summary(MeasureOptions(pool=True))),
    ]
    rows: dict[str, list[str]] = {name: [] for name in sides}
    for estimand in estimands:
        rows[score_in(estimand)].append(estimand)

    def measure(name: str, label: str, score: str, estimands: list[str]) -> NamedMeasure:
        return NamedMeasure(
            Mean(of_score(frozenset(estimands))),
            sides[score].better,
            ideal=sides[score].ideal,
            label=label,
            name=name,
            family=score,
            score_rows=tuple(estimands),
            is_in_summary=True,
            is_user_defined=True,
        )

    measures = []
    for score, score_rows in rows.items():
        whole = [row for row in score_rows if row == score or point_in(row)]
        if whole or not score_rows:
            measures.append(measure(free_name(score, taken), score, score, whole or [score]))
        measures += [measure(name, name, score, [name]) for name in score_rows if name not in whole]
    return measures


def scores_among(summary: pd.DataFrame, manifest: Manifest) -> list[NamedMeasure]:
    estimands = summary.loc[is_score(summary), "estimand"].unique()
    return score_measures(sides_of(manifest), estimands)


def with_score_columns(summary: pd.DataFrame, measures: list[NamedMeasure]) -> pd.DataFrame:
    """Give each score a column of its own, filled in its own rows."""
    columns = {}
    for measure in measures:
        applies = applicable(summary, measure)
        columns[measure.name] = summary["mean_estimate"].where(applies)
        columns[measure.mcse] = summary["mean_estimate_mcse"].where(applies)
    return (
        pd.concat(
            [summary.drop(columns=list(columns), errors="ignore"), pd.DataFrame(columns)], axis=1
        )
        if columns
        else summary
    )


def applicable(summary: pd.DataFrame, measure: NamedMeasure) -> pd.Series:
    """Return the rows that a measure is about: a score's own, or else those of the estimands."""
    if measure.score_rows:
        return summary["estimand"].isin(measure.score_rows) & is_score(summary)
    return ~is_score(summary)


def row_of(measure: NamedMeasure, estimand: str) -> str:
    """Return the summary's row for a measure's entry beside an estimand, or at a curve's point."""
    if len(measure.score_rows) > 1 or (measure.score_rows and point_in(measure.score_rows[0])):
        return f"{score_in(measure.score_rows[0])}[{estimand}]"
    return measure.score_rows[0] if measure.score_rows else estimand
