"""The stages of a search: a look at the whole space, closer looks, and a fresh last one."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.measures.goals import InterimMeasures
from simstudy.measures.intervals import Floats
from simstudy.measures.options import Query
from simstudy.running.solving.candidates import (
    Range,
    estimands_of,
    manifest_in_use,
    remaining_cells,
)
from simstudy.running.solving.surrogate import Surrogate
from simstudy.store.manifest import Manifest
from simstudy.store.writer import Writer
from simstudy.util.progress import Progress


class _Stage(NamedTuple):
    share: float
    points: int


_SURVEY, _CONFIRMATION = _Stage(0.4, 256), _Stage(0.2, 1)
_CLOSER_LOOKS = (_Stage(0.15, 48), _Stage(0.15, 24), _Stage(0.1, 8))
SURVEY_POINTS = _SURVEY.points
_FEWEST_REPS = 20


@dataclass(frozen=True)
class Objective:
    """The measure that is searched, and which of its values are worse."""

    measure: str
    choice: Query
    # The side is 1 for the greatest, −1 for the least, and 0 for the farthest from the ideal.
    side: int
    ideal: float
    is_size: bool  # A size is modelled on the log scale, where it is positive.

    def badness(self, values: Floats) -> Floats:
        return self.side * values if self.side else np.abs(values - self.ideal)


@dataclass
class SearchTask:
    """The search for one cell, estimator and estimand, which is one row of the answer."""

    cells: list[str]  # The survey's cells come first among the candidates.
    estimator: str
    estimand: str = ""
    survey: pd.DataFrame = field(default_factory=pd.DataFrame)
    worst: str | None = None
    # These figures rest on replications that took no part in the choice.
    fresh: pd.Series | None = None
    failing: list[str] = field(default_factory=list)  # It mostly fails at these of the survey's.
    surveyed: int = 0
    other_level: float | None = None  # Its own intervals or decisions have this level instead.


class SearchStages:
    """The state of `search`. Of the candidate cells in `whole`, the folder gets those it uses."""

    def __init__(
        self,
        whole: Manifest,
        ranges: list[Range],
        objective: Objective,
        labels: list[str],
        budget: int,
    ) -> None:
        self._whole = whole
        self._ranges = ranges
        self._objective = objective
        self._names = [span.name for span in ranges]
        sets = remaining_cells(whole, self._names)
        self._budget = budget
        self._stage = 0
        self._counts: Counter[str] = Counter()
        self._labels: dict[str, set[str]] = {}
        self._fresh: dict[str, range] = {}
        self.tasks = [
            SearchTask(asked, label)
            for cells in sets
            for label in labels
            if label != objective.choice.rival
            and (asked := [cell for cell in cells if whole.asks_for(cell, label)])
        ]
        self._rivals = (
            set(labels)
            if objective.choice.rival not in (None, *whole.estimators)
            else {objective.choice.rival}
        )
        spent = int(_SURVEY.share * budget / len(sets))
        for cells in sets:
            chosen = cells[: max(min(_SURVEY.points, spent // _FEWEST_REPS), 1)]
            for cell in chosen:
                self._add(cell, spent // len(chosen), *labels)

    def manifest(self, stored: set[str]) -> Manifest:
        return manifest_in_use(self._whole, self._counts, self._labels, stored, self._names)

    def __call__(self, writer: Writer, progress: Progress) -> bool:
        counts = self._fresh or self._counts
        interim = InterimMeasures(writer, counts, self._objective.choice)
        figures = interim.figures(self._objective.measure)[0]
        if not self._stage:
            self.tasks = [
                _surveyed(
                    replace(
                        task,
                        estimand=name,
                        other_level=interim.other_levels.get(task.estimator),
                    ),
                    figures,
                )
                for task in self.tasks
                for name in estimands_of(figures, task.cells, task.estimator)
            ]
        tasks = [task for task in self.tasks if len(task.survey)]
        if self._fresh or not tasks:
            for task in tasks:
                of_search = _figures_of(figures, task)
                task.fresh = of_search.loc[task.worst] if task.worst in of_search.index else None
            return False
        with threadpool_limits(1):  # The choices must not depend on how sums are split.
            self._add_next_stage(tasks, figures)
        self._stage += 1
        writer.update(
            self.manifest(set(writer.manifest.cells)).merged_with(writer.manifest, writer.path)
        )
        return True

    def _add_next_stage(self, tasks: list[SearchTask], figures: pd.DataFrame) -> None:
        stage = (*_CLOSER_LOOKS, _CONFIRMATION)[self._stage]
        spent = max(int(stage.share * self._budget / len(tasks)), 1)
        before = self._counts.copy()
        for number, task in enumerate(tasks):
            of_search = _figures_of(figures, task)
            model = self._model(of_search)
            if stage is _CONFIRMATION:
                task.worst = cell = of_search.index[
                    model.worst(self._places(list(of_search.index)))
                ]
                self._add(cell, spent, task.estimator)
                self._fresh[cell] = range(before[cell], self._counts[cell])
                continue
            count = max(min(stage.points, spent // _FEWEST_REPS), 1)
            rng = np.random.default_rng([self._whole.study.seed % 2**64, self._stage, number])
            # The model may take a small pocket for noise, so its outliers get another look.
            outlying = list(of_search.index[model.most_outlying[: count // 3]])
            candidates_for_worst = model.candidates_for_worst(
                self._places(task.cells), count - len(outlying), rng
            )
            for cell in [*outlying, *(task.cells[place] for place in candidates_for_worst)]:
                self._add(cell, spent // count, task.estimator)

    def _add(self, cell: str, reps: int, *labels: str) -> None:
        wanted = {
            label
            for label in (*labels, *self._rivals)
            if label and self._whole.asks_for(cell, label)
        }
        if wanted:
            self._counts[cell] += reps
            self._labels.setdefault(cell, set()).update(wanted)

    def _model(self, figures: pd.DataFrame) -> Surrogate:
        values, mcse, reps = (figures[name].to_numpy(float) for name in ("value", "mcse", "reps"))
        if self._objective.is_size and (values > 0).all():
            values, mcse = np.log(values), mcse / values
        return Surrogate(
            self._places(list(figures.index)), values, mcse, reps.clip(1), self._objective.badness
        )

    def _places(self, cells: list[str]) -> Floats:
        values = [[self._whole.cells[cell].params[name] for name in self._names] for cell in cells]
        low, high = np.array([(span.low, span.high) for span in self._ranges], float).T
        return (np.array(values, float) - low) / (high - low)


def _surveyed(task: SearchTask, figures: pd.DataFrame) -> SearchTask:
    rows = figures[(figures["estimator"] == task.estimator) & figures["cell_id"].isin(task.cells)]
    rows = rows[rows["estimand"] == task.estimand] if task.estimand else rows
    failing = rows.loc[rows["failures"] > rows["reps"], "cell_id"].unique().tolist()
    surveyed = rows["cell_id"].nunique()
    return replace(task, survey=_figures_of(figures, task), failing=failing, surveyed=surveyed)


def _figures_of(figures: pd.DataFrame, task: SearchTask) -> pd.DataFrame:
    is_own = (figures["estimator"] == task.estimator) & (figures["estimand"] == task.estimand)
    kept = figures[is_own & figures["cell_id"].isin(task.cells) & np.isfinite(figures["value"])]
    # A failure rate rests on the failed replications too.
    kept = kept.assign(reps=kept["trials"].fillna(kept["reps"]))
    return kept.set_index("cell_id")[["value", "mcse", "reps"]]
