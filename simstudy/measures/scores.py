"""Scores among the results. Each has rows, and a column, of its own."""

from collections.abc import Iterable, Mapping

import pandas as pd

from simstudy.measures.builtin import in_summary
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.quantities import of_score
from simstudy.measures.statistics import Mean
from simstudy.plugins.api import Better
from simstudy.store.columns import LATER_COUNTS, RESERVED, free_name
from simstudy.store.manifest import Manifest

Sides = Mapping[str, Better | None]  # by score


def sides_of(manifest: Manifest) -> Sides:
    return {name: plugin.better for name, plugin in manifest.scores.items()}  # type: ignore[misc]


def is_score(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """For rows of a summary or of replications."""
    return is_of_scores(rows, manifest.scores)


def is_dropped_score(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """Whether each row is of a score that the latest study no longer has."""
    return is_of_scores(rows, manifest.scores.keys() - manifest.study.scores)


def is_of_scores(rows: pd.DataFrame, names: Iterable[str]) -> pd.Series:
    return rows["estimand"].isin(list(names)) & rows["truth"].isna()


def score_measures(sides: Sides) -> list[NamedMeasure]:
    """A score that is called like a column of the summary takes a trailing underscore."""
    taken = [*RESERVED, *LATER_COUNTS, *(each.name for each in in_summary(pool=True))]
    return [
        NamedMeasure(
            Mean(of_score(frozenset([name]))),
            better,
            label=name,
            name=free_name(name, taken),
            family=name,
            subject=name,
            is_in_summary=True,
            is_own=True,
        )
        for name, better in sides.items()
    ]


def with_score_columns(summary: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    columns = {}
    for measure in score_measures(sides_of(manifest)):
        is_own = applicable(summary, measure, manifest)
        columns[measure.name] = summary["mean_estimate"].where(is_own)
        columns[measure.mcse] = summary["mean_estimate_mcse"].where(is_own)
    return summary.assign(**columns)


def applicable(summary: pd.DataFrame, measure: NamedMeasure, manifest: Manifest) -> pd.Series:
    """The rows that a measure is about: a score's own, or else those of the estimands."""
    if measure.subject:
        return is_of_scores(summary, [measure.subject])
    return ~is_score(summary, manifest)
