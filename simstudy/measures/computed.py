"""Computing chosen measures into a data frame like the summary."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.measures.combining import Grouping, combined, parameters_over, with_detected_sharing
from simstudy.measures.contrasts import Contrast, against, against_best, common_reps_only
from simstudy.measures.custom import CustomFunction
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.filtering import BEST
from simstudy.measures.influence import Figures
from simstudy.measures.kinds import KIND
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Query
from simstudy.measures.precision_gain import Relative
from simstudy.measures.quantities import KEYS
from simstudy.measures.stored import to_arrow
from simstudy.store.columns import COUNTS, LATER_COUNTS, free_name
from simstudy.store.labelling import Labelling
from simstudy.util.errors import InputError
from simstudy.util.wording import listed

CELLS = "cells"


class GroupFigures(NamedTuple):
    """A figure of a cell, or of a group of cells."""

    figures: Figures
    labels: list[str]
    cells: np.ndarray  # This counts the cells behind each figure.
    # For each estimand, this says whether all rivals rest on the same replications.
    is_paired: np.ndarray


class ComputedMeasures:
    """Measures computed on an evaluation. Without `with_errors`, no bootstrap is run.

    Attributes
    ----------
    over, grouping
        The parameters that are combined over, and the groups of cells that this makes.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        measures: list[NamedMeasure],
        query: Query,
        with_errors: bool = True,
    ) -> None:
        self.evaluation = evaluation
        self.measures = measures
        self.query = query
        self._with_errors = with_errors
        source = evaluation.source
        self.over = parameters_over(query.over, source, query.placed) if query.over else []
        self.grouping = (
            Grouping(evaluation.cells, source, self.over, query.placed) if query.over else None
        )
        self._common_reps: dict[str, set[int]] = {}
        self.is_against_best = query.rival == BEST and BEST not in evaluation.manifest.estimators

    @property
    def is_derived(self) -> bool:
        return bool(self.grouping or self.query.rival)

    @cached_property
    def labelling(self) -> Labelling:
        source = self.evaluation.source
        if not self.grouping:
            return source.labelling
        return Labelling(replace(source.manifest, cells=self.grouping.cells))

    @cached_property
    def group_sizes(self) -> Counter[str]:
        return Counter(self.grouping.group_of.values() if self.grouping else ())

    @property
    def common_reps(self) -> dict[str, set[int]]:
        """By cell, the numbers of common replications in comparisons that had to leave some out."""
        _ = self.frame  # They are counted while the figures are computed.
        return self._common_reps

    @property
    def cells_column(self) -> str:
        return free_name(CELLS, [measure.name for measure in self.measures])

    @property
    def lacks_cells(self) -> bool:
        """Whether any figure rests on fewer cells than its group has.

        An estimator that has no figure of an estimand in any cell does not count.
        """
        if not self.grouping:
            return False
        frame = self.frame
        counts = (f"{measure.name}_{CELLS}" for measure in self.measures)
        cells = frame[self.cells_column]
        has_any = cells.groupby([frame["estimator"], frame["estimand"]]).transform("max") > 0
        is_short = has_any & (cells < frame["cell_id"].map(self.group_sizes))
        return bool(is_short.any()) or any(name in frame for name in counts)

    def can_compute(self, measure: NamedMeasure) -> bool:
        return measure.has_side or not (self.is_against_best or self.query.combine == "rank")

    def check_sides(self, asked: list[NamedMeasure]) -> None:
        for measure in asked:
            if measure.is_of_sample and self.query.rival is not None:
                raise InputError(
                    f"{measure.name} describes the samples, so it cannot compare estimators. "
                    "Show it in a table of its own."
                )
            if not self.can_compute(measure):
                raise InputError(
                    f"{measure.name} has no better side, so no estimator is the best on it."
                )

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row per cell or group, estimator, and estimand or score.

        Unless it is derived, it has all of the summary's columns.
        """
        if self.is_derived:
            return self._derived_frame()
        frame = self.evaluation.summary
        for measure in self.measures:
            if measure.is_in_summary:
                continue
            # A built-in column is renamed if one of the user's measures has its name.
            if measure.is_user_defined and measure.name in frame:
                frame = frame.rename(
                    columns={
                        measure.name: f"{measure.name}_",
                        measure.mcse: f"{measure.name}__mcse",
                    }
                )
            figures = self._long(measure)[[*KEYS, "value", "mcse"]].set_axis(
                [*KEYS, measure.name, measure.mcse], axis=1
            )
            aligned = frame[KEYS].merge(figures, "left", KEYS).set_axis(frame.index)
            frame = frame.assign(**{name: aligned[name] for name in (measure.name, measure.mcse)})
        return frame

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Put the parameters' columns in front."""
        frame = self.labelling.in_front_of(to_arrow(frame)).to_pandas()
        return (
            frame.drop(columns=["cell_id", *({"design"} & set(self.over))])
            if self.grouping
            else frame
        )

    def outcomes(self, measure: NamedMeasure, with_errors: bool = True) -> Iterator[GroupFigures]:
        """Yield a measure's figures for each cell, or for each group if cells are combined."""
        for part in self.parts_for(measure) if self.can_compute(measure) else ():
            cells = self._by_cell(part, measure, with_errors)
            if not self.grouping:
                yield from cells
                continue
            cell_outcomes = list(cells)
            figures = [outcome.figures for outcome in cell_outcomes]
            if part.manifest.is_from_elsewhere and part.manifest.study.is_paired:
                figures = with_detected_sharing(figures)
            members: dict[str, list[int]] = {}
            for place, cell_figures in enumerate(figures):
                members.setdefault(self.grouping.group_of[cell_figures.cell], []).append(place)
            for group, places in members.items():
                of_group = [figures[at] for at in places]
                whole, count = combined(group, of_group, self.query.combine, measure)
                unpaired = {
                    estimand
                    for at in places
                    for estimand in compress(
                        cell_outcomes[at].figures.estimands, ~cell_outcomes[at].is_paired
                    )
                }
                yield GroupFigures(
                    whole, part.labels, count, ~np.isin(whole.estimands, list(unpaired))
                )

    def single_figures(self, measure: NamedMeasure) -> Callable[[str, str, str], Figures]:
        """Return a function from a cell or group, an estimator and an estimand to that figure."""
        outcomes = list(self.outcomes(measure))
        figures = [outcome.figures for outcome in outcomes]
        manifest = self.evaluation.manifest
        if manifest.is_from_elsewhere and manifest.study.is_paired:
            figures = with_detected_sharing(figures)
        places = {
            (whole.cell, estimand): (whole, row, outcome.labels)
            for whole, outcome in zip(figures, outcomes, strict=True)
            for row, estimand in enumerate(whole.estimands)
        }

        def figure(cell: str, label: str, estimand: str) -> Figures:
            whole, row, labels = places[cell, estimand]
            return whole.part(row, labels.index(label))

        return figure

    def parts_for(self, measure: NamedMeasure) -> Iterator[Evaluation]:
        """Yield the evaluations that a measure applies to, including any reference estimator."""
        gain = measure.statistic
        rival = None if self.is_against_best else self.query.rival
        needed = list(filter(None, [rival, gain.reference if isinstance(gain, Relative) else None]))
        for part in self.evaluation.parts:
            if measure.score_rows and part.options.pool:
                continue
            if measure.score_rows:
                part = part.of(part.chosen[part.chosen["estimand"].isin(measure.score_rows)])
            part = reduce(Evaluation.including, needed, part)
            if needed or self.is_against_best or self.query.combine == "rank":
                _check_estimands(part)
            if len(part.chosen) and set(needed) <= set(part.labels):
                yield part

    def _by_cell(
        self, part: Evaluation, measure: NamedMeasure, with_errors: bool
    ) -> Iterator[GroupFigures]:
        """Yield each cell's figures, as ratios or differences if the query asks for those."""
        statistic = part.statistic_of(measure)
        query = self.query
        evaluate = statistic.within(part, with_errors)
        how: Contrast = "ratio" if query.ratio_to is not None else "difference"
        all_estimators = np.ones(len(part.labels), bool)
        rivals = np.array([not part.manifest.estimators[label].oracle for label in part.labels])
        rivals = rivals if rivals.any() else all_estimators
        for panel in part.panels(statistic):
            if query.combine == "rank":
                figures = evaluate(common_reps_only(panel, all_estimators))
            elif self.is_against_best:
                figures = against_best(panel, rivals, measure, evaluate, how)
            elif query.rival is not None:
                figures = against(panel, query.rival, evaluate, how)
            else:
                figures = evaluate(panel)
            known = panel.known.sum(-1)
            is_compared = bool(query.rival) or query.combine == "rank"
            is_short = (figures.reps < known.max(-1, keepdims=True)) & (figures.reps > 0)
            if (is_compared or isinstance(measure.statistic, Relative)) and is_short.any():
                counts = self._common_reps.setdefault(panel.cell, set())
                counts.update(figures.reps[is_short].tolist())
            is_paired = (common_reps_only(panel, rivals).known.sum(-1) == known)[:, rivals].all(-1)
            yield GroupFigures(
                figures, part.labels, ~np.isnan(figures.value), is_paired | is_compared
            )

    def _long(self, measure: NamedMeasure) -> pd.DataFrame:
        """Return a row for each figure: its keys, `value`, `mcse`, `reps` and `cells`."""
        if isinstance(measure.statistic, CustomFunction) and not self.is_derived:
            measure = replace(measure, function=measure.statistic.standalone())
        keys: dict[str, list[str]] = {name: [] for name in KEYS}
        numbers = [np.zeros((4, 0))]
        for figures, labels, cells, _ in self.outcomes(measure, self._with_errors):
            keys["cell_id"] += [figures.cell] * figures.value.size
            keys["estimator"] += labels * len(figures.estimands)
            keys["estimand"] += [name for name in figures.estimands for _ in labels]
            numbers.append(np.reshape([figures.value, figures.mcse, figures.reps, cells], (4, -1)))
        frame = pd.DataFrame(keys, dtype=str)
        return frame.assign(
            **dict(zip(["value", "mcse", "reps", "cells"], np.hstack(numbers), strict=True))
        )

    def _derived_frame(self) -> pd.DataFrame:
        """Return the figures that compare estimators or combine cells, with their counts."""
        frame = self._counts()
        columns, cells, reps = (dict[str, pd.Series]() for _ in range(3))
        for measure in self.measures:
            merged = frame[KEYS].merge(self._long(measure), "left", KEYS)
            columns |= {measure.name: merged["value"], measure.mcse: merged["mcse"]}
            cells[measure.name] = merged["cells"].fillna(0).astype("int64")
            if not measure.statistic.quantities[0].counts_failures or len(self.measures) == 1:
                reps[measure.name] = (
                    merged["reps"].where(merged["value"].notna(), 0).astype("int64")
                )
        counts = {}
        if self.grouping:
            most = pd.DataFrame({name: cells[name] for name in reps or cells}).max(axis=1)
            counts = {self.cells_column: most}
            fewer = (
                name for name, counts in cells.items() if ((counts > 0) & (counts != most)).any()
            )
            columns |= {f"{name}_{CELLS}": cells[name] for name in fewer}
        if self.query.rival and reps:
            counts["paired_reps"] = pd.DataFrame(reps).max(axis=1)
        frame = frame.drop(columns=list(frame.columns.intersection(list(columns))))
        return pd.concat([frame, pd.DataFrame(counts | columns)], axis=1)

    def _counts(self) -> pd.DataFrame:
        summary = self.evaluation.summary[[*KEYS, KIND, "truth", *COUNTS, *LATER_COUNTS]]
        if not self.grouping:
            return summary
        rules = dict.fromkeys(summary.columns.drop(KEYS), "sum")
        rules |= {KIND: "first", "truth": "mean", "ci_level": "mean"}
        grouped = summary.assign(cell_id=summary["cell_id"].map(self.grouping.group_of))
        frame = grouped.groupby(KEYS, sort=False).agg(rules).reset_index()
        return pd.DataFrame({"cell_id": list(self.grouping.cells)}).merge(frame)


def _check_estimands(compared: Evaluation) -> None:
    if fewer := compared.with_fewer_estimands:
        raise InputError(
            f"{listed(fewer)} has only some of the estimands, so its pooled values cannot be "
            "compared. Choose the estimands with where, or leave out pool (--no-pool)."
        )
