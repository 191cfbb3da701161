"""Running a search for each cell and estimator, by choosing the cells of an ordinary study."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.measures.goals import Interim, at_level
from simstudy.running.solving.candidates import estimands_of, remaining_cells, steered
from simstudy.running.solving.root_finding import Observations, RootFinder
from simstudy.store.manifest import Manifest
from simstudy.store.writer import Writer
from simstudy.util.errors import InputError
from simstudy.util.progress import Progress


@dataclass(frozen=True)
class Goal:
    parameter: str
    measure: str
    target: float
    level: float
    tolerance: float
    max_reps: int
    better: str | None = None


@dataclass
class Question:
    """One row of the answer."""

    cells: list[str]
    estimator: str
    search: RootFinder
    estimand: str | None = None  # The estimand is known after the first look.
    # These are the measure's values at the ends of the range.
    ends: tuple[float, float] = (np.nan, np.nan)


class Steering:
    """The searches' state. Of the candidates in `whole`, the folder gets those that are used."""

    def __init__(self, whole: Manifest, goal: Goal) -> None:
        self._whole, self._goal = whole, goal
        self.other_levels: dict[str, float] = {}
        ladders = [
            sorted(cells, key=self.value_in) for cells in remaining_cells(whole, [goal.parameter])
        ]
        self.questions = [
            Question(cells, label, self._search(cells))
            for ladder in ladders
            for label in whole.study.estimators
            if (cells := [cell for cell in ladder if whole.asks_for(cell, label)])
        ]

    def value_in(self, cell: str) -> float:
        return self._whole.cells[cell].params[self._goal.parameter]

    def manifest(self, stored: set[str]) -> Manifest:
        """Return the manifest of what the searches need now, and of the `stored` cells."""
        counts: dict[str, int] = {}
        labels: dict[str, set[str]] = {}
        for question in self.questions:
            for place, reps in question.search.wanted.items():
                cell = question.cells[place]
                counts[cell] = max(counts.get(cell, 0), reps)
                labels.setdefault(cell, set()).add(question.estimator)
        order = dict.fromkeys(cell for question in self.questions for cell in question.cells)
        counts = {cell: counts[cell] for cell in order if cell in counts}
        return steered(self._whole, counts, labels, stored, [self._goal.parameter])

    def __call__(self, writer: Writer, progress: Progress) -> bool:
        manifest = writer.manifest
        interim = Interim(writer, manifest.study.reps_by_cell, at_level(self._goal.level))
        summary = interim.figures(self._goal.measure)[0]
        self.other_levels |= interim.other_levels
        self.questions = [
            question for old in self.questions for question in self._by_estimand(old, summary)
        ]
        for question in (
            question for question in self.questions if question.search.solution is None
        ):
            self._update(question, summary, manifest)
        if all(question.search.solution for question in self.questions):
            return False
        writer.update(self.manifest(set(manifest.cells)).continuing(manifest, writer.path))
        return True

    def _search(self, cells: list[str]) -> RootFinder:
        goal, values = self._goal, np.array(list(map(self.value_in, cells)), float)
        if len(values) < 2:
            raise InputError(
                f"the design's check leaves fewer than two values of {goal.parameter}."
            )
        return RootFinder(
            values, goal.target, self._whole.study.reps, goal.tolerance, goal.max_reps
        )

    def _by_estimand(self, question: Question, summary: pd.DataFrame) -> list[Question]:
        if question.estimand is not None:
            return [question]
        names = estimands_of(summary, question.cells, question.estimator)
        return [
            replace(question, estimand=name, search=self._search(question.cells)) for name in names
        ]

    def _update(self, question: Question, summary: pd.DataFrame, manifest: Manifest) -> None:
        rows = summary[
            (summary["estimator"] == question.estimator)
            & (summary["estimand"] == question.estimand)
        ]
        rows = rows.set_index("cell_id").reindex(question.cells)
        known = rows[rows["value"].notna()]
        is_rate = known["trials"].notna().all() and 0 < self._goal.target < 1
        attempts = np.array([manifest.study.reps_by_cell.get(cell, 0) for cell in question.cells])
        columns = (rows["value"], rows["mcse"], rows["trials"].fillna(rows["reps"]))
        value, mcse, count = (column.to_numpy(float) for column in columns)
        question.search.update(Observations(value, mcse, count, attempts), bool(is_rate))
        if len(known):
            question.ends = known["value"].iloc[0], known["value"].iloc[-1]
