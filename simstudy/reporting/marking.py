"""The marks of a table: which measures get them, who competes, and what must be said."""

from dataclasses import dataclass, field

import numpy as np

from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.marks import Marking, can_be_marked, marking_of, marks_by_influence
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.scores import row_of
from simstudy.reporting.display import Hint, Text
from simstudy.reporting.selection import Selection

MAX_RANKED_ROWS = 1_000_000


@dataclass
class Marks:
    """The marks of one table by measure, the measures that have any, and notes on them."""

    by_measure: dict[str, Marking] = field(default_factory=dict)
    marked: list[NamedMeasure] = field(default_factory=list)
    notes: list[str | Text] = field(default_factory=list)

    def at(self, measure: NamedMeasure, cell: str, estimand: str, label: str) -> str:
        marked = self.by_measure.get(measure.name, Marking())
        return marked.marks.get((cell, row_of(measure, estimand), label), "")


def marks_for(selection: Selection, are_wanted: bool = True) -> Marks:
    """Mark the first measure that can be ranked, and each of the user's own that can."""
    evaluation = selection.evaluation
    summary = selection.by_row
    marks = Marks()
    computed = selection.computed
    how = selection.request.combine
    rankable = list(filter(can_be_marked, selection.measures))
    ranked = [measure for measure in rankable if not measure.is_user_defined][:1]
    ranked += [measure for measure in rankable if measure.is_user_defined]
    if not are_wanted or not ranked or len(selection.labels) < 2:
        return marks
    is_two_sided = ranked[0].best_value is not None and selection.request.rival
    if computed.grouping and (how in ("min", "max", "rank") or is_two_sided):
        marks.notes.append("There are no marks, as no test suits these combined values.")
        return marks
    if not selection.manifest.study.is_paired:
        marks.notes += [
            "There are no marks, as the replications are not numbered.",
            Hint("See --rep."),
        ]
        return marks
    if (summary["reps"] + summary["failures"]).sum() > MAX_RANKED_ROWS:
        marks.notes.append(f"The best is not marked above {MAX_RANKED_ROWS:,} results.")
        return marks
    oracles = [label for label in selection.labels if selection.manifest.estimators[label].oracle]
    for measure in ranked:
        at_other_levels = selection.intervals.at_other_levels if measure.uses_intervals else {}
        rivals = set(selection.labels) - {*oracles, *at_other_levels}
        rivals -= set(() if measure.score_rows else evaluation.with_fewer_estimands)
        marks.by_measure[measure.name] = (
            _combined_marking(computed, measure, rivals)
            if computed.grouping
            else marking_of(evaluation, measure, rivals)
        )
        marks.marked += [measure] if marks.by_measure[measure.name].marks else []
        if at_other_levels:
            marks.notes.append("Only intervals at the same level compete.")
    if any(marking.unpaired for marking in marks.by_measure.values()):
        marks.notes.append(
            "There are no marks where only some replications gave what the measure needs."
            if evaluation.options.common
            else "There are no marks where the estimators have different replications, as after "
            "failures."
        )
        if not evaluation.options.common:
            marks.notes.append(Hint("--common keeps the same ones for all."))
    if marks.marked and oracles:
        names = Text.joined(", ", map(selection.estimator_name, oracles))
        marks.notes.append(Text.of("Not competing, for using an oracle: ", names, "."))
    return marks


def _combined_marking(
    computed: ComputedMeasures, measure: NamedMeasure, rivals: set[str]
) -> Marking:
    """Mark figures that combine cells. Estimators compete only if they have the same cells."""
    marked = Marking()
    if measure.best_value is not None and computed.query.rival:
        return marked
    for figures, labels, cells, is_paired in computed.outcomes(measure):
        for row, estimand in enumerate(figures.estimands):
            competes = np.isin(labels, list(rivals)) & (cells[row] > 0)
            if competes.sum() < 2:
                continue
            if not is_paired[row] or np.ptp(cells[row, competes]):
                marked.unpaired.add((figures.cell, estimand))
                continue
            marks = marks_by_influence(figures, row, competes, measure)
            marked.add(figures.cell, estimand, np.array(labels, object)[competes], marks)
    return marked
