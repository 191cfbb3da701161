"""The marks of a table: which measures get them, who competes, and what must be said."""

from dataclasses import dataclass, field

from simstudy.measures.available import scores_by_column
from simstudy.measures.marks import Standings, ranking_for, standings
from simstudy.reporting.levels import rests_on_intervals
from simstudy.reporting.selection import Selection
from simstudy.reporting.words import Text

MAX_RANKED_ROWS = 1_000_000


@dataclass
class Marks:
    by_measure: dict[str, Standings] = field(default_factory=dict)
    notes: list[str | Text] = field(default_factory=list)
    scores: dict[str, str] = field(default_factory=dict)  # their names, by column

    def at(self, measure: str, cell: str, estimand: str, label: str) -> str:
        found = self.by_measure.get(measure, Standings())
        return found.marks.get((cell, self.scores.get(measure, estimand), label), "")

    def is_unpaired(self, measure: str, cell: str, estimand: str) -> bool:
        found = self.by_measure.get(measure, Standings())
        return (cell, self.scores.get(measure, estimand)) in found.unpaired

    @property
    def marked(self) -> list[str]:
        return [measure for measure, found in self.by_measure.items() if found.marks]


def marks_for(selection: Selection, are_wanted: bool = True) -> Marks:
    """On the first measure that can be ranked, and on each score that has a direction."""
    evaluation, summary = selection.evaluation, selection.by_row
    marks = Marks(scores=scores_by_column(selection.manifest))
    rankable = [
        m for m in selection.measures if m not in selection.custom and ranking_for(m, evaluation)
    ]
    ranked = [m for m in rankable if m not in marks.scores][:1]
    ranked += [m for m in rankable if m in marks.scores]
    if not are_wanted or not ranked or len(selection.labels) < 2:
        return marks
    if not selection.results._paired:
        marks.notes.append("There are no marks, as the replications are not numbered (--rep).")
        return marks
    if (summary["reps"] + summary["failures"]).sum() > MAX_RANKED_ROWS:
        marks.notes.append(f"The best is not marked above {MAX_RANKED_ROWS:,} results.")
        return marks
    oracles = [label for label in selection.labels if selection.manifest.estimators[label].oracle]
    for measure in ranked:
        apart = selection.intervals.elsewhere if rests_on_intervals(measure) else {}
        rivals = set(selection.labels) - {*oracles, *apart}
        marks.by_measure[measure] = standings(evaluation, measure, rivals)
        if apart:
            marks.notes.append("Only intervals at the same level compete.")
    if any(found.unpaired for found in marks.by_measure.values()):
        marks.notes.append(
            "There are no marks where only some replications gave an interval."
            if evaluation.options.common
            else "There are no marks where the estimators' figures rest on different replications, "
            "as after failures; --common compares them on the same ones."
        )
    if marks.marked and oracles:
        names = Text.joined(", ", map(selection.estimator_name, oracles))
        marks.notes.append(Text.of("Not competing, for using an oracle: ", names, "."))
    return marks
