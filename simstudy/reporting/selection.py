"""The part of some results that a table or plot shows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.measures import quantities as q
from simstudy.measures.basis import Basis, basis_of
from simstudy.measures.catalogue import JOINT_COVERAGE, ResultsCatalogue
from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.failure_rules import ELSE
from simstudy.measures.filtering import evaluation_of, filter_results
from simstudy.measures.kinds import is_only_a_test, is_score
from simstudy.measures.levels import IntervalLevels
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.pooling import POOLED
from simstudy.measures.precision_gain import PrecisionGain, score_ratio
from simstudy.measures.quantities import KEYS
from simstudy.measures.scores import applicable, point_in
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.reporting.display import DisplayNames, Text
from simstudy.reporting.options import Request
from simstudy.results.results import load
from simstudy.store.factors import factors_among, value_key
from simstudy.store.records import CellRecord
from simstudy.util.errors import InputError
from simstudy.util.wording import shown_levels, values_in_words

MANY_ESTIMANDS = 30  # More estimands in a cell are pooled by default.


class Selection:
    """The results to show.

    Attributes
    ----------
    labels
        Of the estimators that are shown.
    measures
        Those that are shown. Each has a column of `summary`.
    """

    def __init__(
        self, request: Request, measures: Sequence[str] = (), with_errors: bool = True
    ) -> None:
        self.results = load(request.results)
        self.source, chosen, self.labels = filter_results(self.results._source, request, measures)
        if chosen.empty:
            raise InputError(f"{self.results.path} has no results yet. Run the study first.")
        self.manifest = self.source.manifest
        self.is_named = bool(measures)
        self.level = request.level
        self.where = request.where or {}
        scored = is_score(chosen)
        self.estimand_count = _estimand_count(chosen[~scored])
        self.display = DisplayNames(
            _name_for_bare_tests(chosen[~scored]), self.manifest.study.labels, request.labels
        )
        if request.pool is None:
            pool = JOINT_COVERAGE in measures and JOINT_COVERAGE not in (request.custom or ())
            pool |= self.estimand_count > MANY_ESTIMANDS and self.manifest.study.is_paired
            request = replace(request, pool=bool(pool))
        self.request = request
        self.catalogue = ResultsCatalogue(self.source, chosen, request)
        # Scores that `where` names are shown like estimands, so that any measure applies to them.
        self._folds_scores = not ("estimand" in self.where and scored.all())
        self.measures = self._measures_to_show(measures, chosen)
        chosen = self._needed(chosen) if measures and self._folds_scores else chosen
        self.labels = [label for label in self.labels if label in set(chosen["estimator"])]
        self.evaluation = evaluation_of(self.source, chosen, request)
        self.computed = ComputedMeasures(self.evaluation, self.measures, request, with_errors)
        if not measures:
            self.measures[:] = (
                list(filter(self.computed.can_compute, self.measures)) or self.measures
            )
        self.computed.check_sides(self.measures)
        self.cells = self.computed.grouping.cells if self.computed.grouping else self.manifest.cells

    def _measures_to_show(self, names: Sequence[str], chosen: pd.DataFrame) -> list[NamedMeasure]:
        """Return the named measures or the usual ones, for the scores if there is no estimand."""
        catalogue = self.catalogue
        measures = catalogue.all_named(names) if names else catalogue.usual()
        if not self._folds_scores:
            return measures
        if not self.estimand_count:
            scores = [score for score in catalogue.scores if applicable(chosen, score).any()]
            measures = [
                applied
                for measure in measures
                for applied in _on_scores(measure, scores, bool(names))
            ]
        if (reference := self.request.reference) is not None and not names:
            measures += [
                score_ratio(measure, reference)
                for measure in measures
                if measure.score_rows and measure.is_in_summary
            ]
        return measures

    @property
    def main_measures(self) -> list[NamedMeasure]:
        """The measures, less the quartiles that stand in parentheses beside a median."""
        bounds = {name for measure in self.measures for name in measure.bounds}
        return [measure for measure in self.measures if measure.name not in bounds]

    @property
    def by_row(self) -> pd.DataFrame:
        """The measures as `Results.measures` has them, with scores in rows of their own."""
        return self.computed.frame

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per scenario and estimator. `_scenario` numbers the cells and their estimands."""
        summary = _with_scores_as_columns(self.by_row, self) if self._folds_scores else self.by_row
        scenario = summary.groupby(["cell_id", "estimand"], sort=False).ngroup()
        return summary.assign(_scenario=scenario).reset_index(drop=True)

    @cached_property
    def basis(self) -> Basis:
        return basis_of(self.computed)

    @property
    def intervals(self) -> IntervalLevels:
        return self.basis.intervals

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Each scenario's design, parameters and estimand as text, indexed by its number."""
        first = self.summary.drop_duplicates("_scenario").set_index("_scenario").sort_index()
        cells = {cell: self.cells[cell] for cell in first["cell_id"].unique()}
        columns = {
            "design": first["cell_id"].map(
                {cell_id: cell.design for cell_id, cell in cells.items()}
            )
        }
        for name in self.computed.labelling.cells.column_names[1:]:
            texts = _level_texts(name, cells)
            columns[name] = pd.Series(
                [texts.get(cell, "") for cell in first["cell_id"]], first.index
            )
        return pd.DataFrame(columns | {"estimand": first["estimand"]}, dtype=object)

    @cached_property
    def varied(self) -> pd.DataFrame:
        """Each estimator's varied parameters as text, under their columns' names."""
        columns = {}
        for name, column in self.source.labelling.varied.items():
            records = {label: self.manifest.estimators[label].varied for label in self.labels}
            if values := {
                label: record[name] for label, record in records.items() if name in record
            }:
                columns[column] = dict(
                    zip(values, shown_levels(list(values.values()), 4), strict=True)
                )
        return pd.DataFrame(columns, pd.Index(self.labels), dtype=object).fillna("")

    @cached_property
    def factors(self) -> list[str]:
        """The columns of `levels` that tell scenarios apart."""
        factors = factors_among(self.cells[cell] for cell in self.summary["cell_id"].unique())
        factors += ["estimand"] * (self.levels["estimand"].nunique() > 1)
        return [name for name in self.levels if name in factors]

    @property
    def fixed(self) -> dict[str, str]:
        """The factors that have one value wherever they have any."""
        sole = {
            name: next(filter(None, self.levels[name]), "")
            for name in self.levels
            if name not in self.factors
        }
        return {
            name: text
            for name, text in sole.items()
            if text and not (name == "estimand" and text in (SOLE_ESTIMAND, POOLED))
        }

    @cached_property
    def fixed_varied(self) -> dict[str, str]:
        """The estimators' parameters of which `where` has left one value."""
        levels = {name: set(self.varied[name]) - {""} for name in self.varied if name in self.where}
        return {name: texts.pop() for name, texts in levels.items() if len(texts) == 1}

    def grid_in_words(self) -> dict[str, dict[str, str]]:
        """Return by design, the values that each of its parameters takes."""
        values: dict[str, dict[str, list[Any]]] = {}
        for cell in map(self.manifest.cells.__getitem__, self.evaluation.cells):
            by_parameter = values.setdefault(cell.design, {})
            for name, value in cell.shown.items():
                by_parameter.setdefault(name, []).append(value)
        return {
            design: {
                name: self.levels_in_words(name, taken) for name, taken in by_parameter.items()
            }
            for design, by_parameter in values.items()
        }

    def levels_in_words(self, parameter: str, values: Sequence[Any]) -> str:
        """Return a parameter's distinct values under their labels, or their range if many."""
        return values_in_words(values, lambda level: str(self.display.level(parameter, level)))

    def scenario_names(self, factors: Sequence[str] | None = None) -> dict[int, Text]:
        """Return each scenario in words, such as "beta, n=600"."""
        shown = self.levels[list(self.factors if factors is None else factors)]
        return {
            number: Text.joined(
                ", ",
                (self.display.setting(factor, text, "=") for factor, text in row.items() if text),
            )
            for number, row in zip(
                shown.index, shown.to_dict("records") or [{}] * len(shown), strict=True
            )
        }

    def family(self, label: str, without: Sequence[str]) -> str:
        """Return a key that estimators share if they differ only in these varied parameters."""
        levels = self.varied.loc[label]
        if not any(levels[name] for name in without):
            return label
        return repr([self.manifest.estimators[label].family, *levels.drop(list(without))])

    def plain_name(self, label: str, without: Sequence[str] = ()) -> str:
        """Return an estimator's name, ignoring `labels`."""
        return str(self._name(label, without, DisplayNames()))

    def estimator_name(self, label: str, without: Sequence[str] = ()) -> Text:
        """Return an estimator's name, less the varied parameters that are shown elsewhere."""
        name = self._name(label, [*without, *self.fixed_varied], self.display)
        is_stored_label = not self.display.has(label) and str(name) == label
        return Text.of(self.manifest.shown_label(label)) if is_stored_label else name

    def _name(self, label: str, without: Sequence[str], display: DisplayNames) -> Text:
        """Return an estimator's name, built if need be from its entry and its parameters."""
        if label in self.source.chains and not display.has(label):
            return Text.joined(ELSE, map(display.name, self.source.chains[label]))
        family = self.manifest.estimators[label].family
        levels = self.varied.loc[label]
        loses_some = any(levels.get(name) for name in without)
        has_labelled_parts = any(
            map(display.has, [family, *levels.index, *levels])
        ) and not display.has(label)
        if not family or not (loses_some or has_labelled_parts):
            return display.name(label)
        rest = [
            display.setting(name, text, "=")
            for name, text in levels.items()
            if text and name not in without
        ]
        return (
            Text.of(display.name(family), "[", Text.joined(",", rest), "]")
            if rest
            else display.name(family)
        )

    def measure_text(self, measure: NamedMeasure) -> Text:
        """Return a measure's display text.

        A score has its own name, unless a measure of that name is shown too.
        """
        name = self.key_of(measure)
        is_kept_apart = measure.is_in_summary and measure.is_user_defined and name != measure.title
        return self.display.name(name, name if is_kept_apart else measure.title)

    def key_of(self, measure: NamedMeasure) -> str:
        """Return the name under which `labels` knows a measure."""
        is_name_taken = any(other.name == measure.title for other in self.measures)
        return (
            measure.title
            if measure.is_user_defined and measure.is_in_summary and not is_name_taken
            else measure.name
        )

    def rows(self) -> pd.DataFrame:
        """Return the estimands' replications, with their `_scenario`."""
        rows = self.evaluation.rows()
        return self.with_scenarios(rows[~is_score(rows)])

    def with_scenarios(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Give each replication the `_scenario` that it is shown in."""
        cells = rows["cell_id"].astype(str)
        estimands = self.evaluation.estimand_shown(rows)
        score_rows = [row for measure in self.measures for row in measure.score_rows]
        if self.computed.grouping:
            cells = cells.map(self.computed.grouping.group_of)
        if self._folds_scores and (scored := rows["estimand"].isin(score_rows)).any():
            sole = self.summary.groupby("cell_id")["estimand"].agg(
                lambda estimands: estimands.iloc[0] if estimands.nunique() == 1 else ""
            )
            points = rows["estimand"].astype(str).map(point_in)
            estimands = estimands.mask(scored, points.where(points != "", cells.map(sole)))
        numbers = self.summary.groupby(["cell_id", "estimand"])["_scenario"].first()
        scenarios = numbers.reindex(pd.MultiIndex.from_arrays([cells, estimands])).to_numpy()
        return (
            rows.assign(_scenario=scenarios).dropna(subset="_scenario").astype({"_scenario": int})
        )

    def _needed(self, chosen: pd.DataFrame) -> pd.DataFrame:
        """Drop the rows that no shown measure is about: scores, estimands or tests of none."""
        is_needed = np.any([applicable(chosen, measure) for measure in self.measures], axis=0)
        if all(map(_is_of_estimates, self.measures)) and _name_for_bare_tests(chosen[is_needed]):
            is_needed &= (chosen["estimand"] != SOLE_ESTIMAND).to_numpy()
        return chosen[is_needed] if is_needed.any() else chosen


def _is_of_estimates(measure: NamedMeasure) -> bool:
    first = measure.statistic.quantities[0]
    return first.uses_truth or first in (
        q.ESTIMATE,
        q.SPREAD,
        q.SE,
        q.VARIANCE,
        q.WIDTH,
        q.CENTRE_COVERED,
    )


def _estimand_count(rows: pd.DataFrame) -> int:
    """Return the most estimands that a cell has. A test beside them is none."""
    estimands = rows if (is_test := is_only_a_test(rows)).all() else rows[~is_test]
    return int(max(estimands.groupby("cell_id")["estimand"].nunique(), default=0))


def _name_for_bare_tests(rows: pd.DataFrame) -> dict[str, str]:
    """Return a label for the rows of tests that stand beside estimands and belong to none."""
    is_bare = rows["estimand"] == SOLE_ESTIMAND
    is_beside = is_bare.any() and not is_bare.all() and rows.loc[is_bare, "truth"].isna().all()
    is_test = is_beside and is_only_a_test(rows[is_bare]).any()
    return {f"estimand={SOLE_ESTIMAND}": "no estimand"} if is_test else {}


def _level_texts(name: str, cells: dict[str, CellRecord]) -> dict[str, str]:
    """Return a parameter's value in each cell, as texts that differ if the values do."""
    with_parameter = {key: cell for key, cell in cells.items() if name in cell.params}
    texts = shown_levels([cell.shown[name] for cell in with_parameter.values()])
    values = [value_key(cell.params[name]) for cell in with_parameter.values()]
    meanings = Counter(text for text, _ in set(zip(texts, values, strict=True)))
    return {
        key: text if text and meanings[text] == 1 else value
        for key, text, value in zip(with_parameter, texts, values, strict=True)
    }


def _on_scores(
    measure: NamedMeasure, scores: list[NamedMeasure], is_named: bool
) -> list[NamedMeasure]:
    """Apply a measure of estimands to each score instead, for results that have no estimands."""
    if measure.score_rows or not scores:
        return [measure]
    if not is_named and not measure.is_user_defined:
        return [] if isinstance(measure.statistic, PrecisionGain) else [measure]
    if len(scores) == 1:
        return [replace(measure, score_rows=scores[0].score_rows)]
    return [
        replace(
            measure,
            score_rows=score.score_rows,
            name=f"{measure.name}({score.title})",
            label=f"{measure.title}({score.title})",
            short="",
            family=measure.name,
            is_in_summary=False,
        )
        for score in scores
    ]


def failures_column(measure: NamedMeasure) -> str:
    return f"_failures_{measure.name}"


def reps_column(measure: NamedMeasure) -> str:
    return f"_reps_{measure.name}"


def _with_scores_as_columns(summary: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """Move the scores into columns: beside a cell's one estimand, or in a row of their own.

    A curve's points become estimands. Each score's own counts are kept too.
    """
    scored = is_score(summary)
    if not scored.any():
        return summary
    plain = summary[~scored]
    scores = summary[scored]
    rules = {"reps": "max", "failures": "min"}
    rules |= {
        name: "max" for name in (selection.computed.cells_column, "paired_reps") if name in summary
    }
    shared = list(rules)
    for measure in [*selection.catalogue.scores, *selection.measures]:
        if not (measure.score_rows and measure.name in summary):
            continue
        is_this_score = scores["estimand"].isin(measure.score_rows)
        columns = {
            name: scores[name]
            for name in (measure.name, measure.mcse, f"{measure.name}_cells")
            if name in scores
        }
        columns |= {
            failures_column(measure): scores["failures"],
            reps_column(measure): scores["reps"],
        }
        scores = scores.assign(
            **{name: column.where(is_this_score) for name, column in columns.items()}
        )
        rules |= dict.fromkeys(columns, "first")
    scores = scores.assign(estimand=scores["estimand"].map(point_in))
    folded = scores.groupby(KEYS, sort=False).agg(rules).reset_index()
    estimands = plain.groupby("cell_id")["estimand"]
    sole = estimands.first()[estimands.nunique() == 1]
    folded["estimand"] = [
        point or str(sole.get(cell, ""))
        for cell, point in zip(folded["cell_id"], folded["estimand"], strict=True)
    ]
    plain = plain.drop(columns=[name for name in rules if name in plain and name not in shared])
    beside = plain.merge(folded.drop(columns=shared), "left", KEYS)
    alone = folded[~folded.set_index(KEYS).index.isin(plain.set_index(KEYS).index)]
    both = pd.concat([beside, alone.reindex(columns=beside.columns)], ignore_index=True)
    counts = [name for name in both if name.startswith("reps")]
    both[counts] = both[counts].fillna(0).astype("int64")
    return summary[["cell_id"]].drop_duplicates().merge(both, on="cell_id")
