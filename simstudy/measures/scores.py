"""Scores among the results. Each has rows, and a column, of its own."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from simstudy.measures.builtin import in_summary
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.quantities import of_score
from simstudy.measures.statistics import Mean
from simstudy.plugins.api import Better
from simstudy.store.columns import EXTRA, LATER_COUNTS, RESERVED, free_name
from simstudy.store.manifest import Manifest

Sides = Mapping[str, Better | None]
_NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")


def sides_of(manifest: Manifest) -> Sides:
    return {name: plugin.better for name, plugin in manifest.scores.items()}  # type: ignore[misc]


def is_score(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    return is_of_scores(rows, manifest.scores)


def is_dropped_score(rows: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """Return whether each row is of a score that the latest study no longer has."""
    return is_of_scores(rows, manifest.scores.keys() - manifest.study.scores)


def is_of_scores(rows: pd.DataFrame, names: Collection[str]) -> pd.Series:
    """Return which rows are of these scores. One with several values has rows such as loss[a]."""
    own = [each for each in rows["estimand"].unique() if each in names or score_in(each) in names]
    return rows["estimand"].isin(own) & rows["truth"].isna()


def score_in(estimand: str) -> str:
    return estimand.partition("[")[0]


def point_in(estimand: str) -> str:
    """Return the place of a score's row along a curve, or an empty text if it has none."""
    key = estimand.partition("[")[2][:-1]
    return key if _NUMBER.fullmatch(key) else ""


def score_measures(sides: Sides, estimands: Iterable[str] = ()) -> list[NamedMeasure]:
    """Make the scores' measures, given the names of their rows as `estimands`.

    A score with named values gives a measure for each. One that is called like a column of the
    summary takes a trailing underscore.
    """
    taken = [*RESERVED, *LATER_COUNTS, *(each.name for each in in_summary(pool=True))]
    rows: dict[str, list[str]] = {name: [] for name in sides}
    for each in estimands:
        rows[score_in(each)].append(each)
    named = [e for own in rows.values() for e in own if e not in sides and not point_in(e)]
    keys = Counter(each.partition("[")[2][:-1] for each in named)

    def measure(name: str, label: str, score: str, own: list[str]) -> NamedMeasure:
        return NamedMeasure(
            Mean(of_score(frozenset(own))),
            sides[score],
            label=label,
            name=name,
            family=score,
            subject=tuple(own),
            is_in_summary=True,
            is_own=True,
        )

    measures = []
    for score, own in rows.items():
        whole = [each for each in own if each == score or point_in(each)]
        if whole or not own:
            measures.append(measure(free_name(score, taken), score, score, whole or [score]))
        for each in (each for each in own if each not in whole):
            key = each.partition("[")[2][:-1]
            is_free = keys[key] == 1 and key not in sides and free_name(key, taken) == key
            name = key if is_free and not key.startswith(EXTRA) else each
            measures.append(measure(name, name, score, [each]))
    return measures


def scores_among(summary: pd.DataFrame, manifest: Manifest) -> list[NamedMeasure]:
    estimands = summary.loc[is_score(summary, manifest), "estimand"].unique()
    return score_measures(sides_of(manifest), estimands)


def with_score_columns(summary: pd.DataFrame, measures: list[NamedMeasure]) -> pd.DataFrame:
    columns = {}
    for measure in measures:
        is_own = summary["estimand"].isin(measure.subject) & summary["truth"].isna()
        columns[measure.name] = summary["mean_estimate"].where(is_own)
        columns[measure.mcse] = summary["mean_estimate_mcse"].where(is_own)
    return (
        pd.concat(
            [summary.drop(columns=list(columns), errors="ignore"), pd.DataFrame(columns)], axis=1
        )
        if columns
        else summary
    )


def applicable(summary: pd.DataFrame, measure: NamedMeasure, manifest: Manifest) -> pd.Series:
    """Return the rows that a measure is about: a score's own, or else those of the estimands."""
    if measure.subject:
        return summary["estimand"].isin(measure.subject) & summary["truth"].isna()
    return ~is_score(summary, manifest)
