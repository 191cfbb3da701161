"""Running a search for each cell and estimator, by choosing the cells of an ordinary study."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.measures.goals import InterimMeasures, at_level
from simstudy.running.solving.candidates import estimands_of, manifest_in_use, remaining_cells
from simstudy.running.solving.root_finding import Observations, RootFinder
from simstudy.store.manifest import Manifest
from simstudy.store.writer import Writer
from simstudy.util.errors import InputError
from simstudy.util.progress import Progress


@dataclass(frozen=True)
class Goal:
    """The target of `solve`, and when it may stop."""

    parameter: str
    measure: str
    target: float
    level: float
    tolerance: float
    max_reps: int
    better: str | None = None


@dataclass
class RootSearch:
    """The search for one cell, estimator and estimand, which is one row of the answer."""

    cells: list[str]
    estimator: str
    search: RootFinder
    estimand: str | None = None  # The estimand is known after the first look.
    # These are the measure's values at the ends of the range.
    ends: tuple[float, float] = (np.nan, np.nan)


class SolveLoop:
    """The state of `solve`. Of the candidate cells in `whole`, the folder gets those it uses."""

    def __init__(self, whole: Manifest, goal: Goal) -> None:
        self._whole = whole
        self._goal = goal
        self.other_levels: dict[str, float] = {}
        ladders = [
            sorted(cells, key=self.value_in) for cells in remaining_cells(whole, [goal.parameter])
        ]
        self.root_searches = [
            RootSearch(cells, label, self._search(cells))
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
        for root_search in self.root_searches:
            for place, reps in root_search.search.wanted.items():
                cell = root_search.cells[place]
                counts[cell] = max(counts.get(cell, 0), reps)
                labels.setdefault(cell, set()).add(root_search.estimator)
        order = dict.fromkeys(
            cell for root_search in self.root_searches for cell in root_search.cells
        )
        counts = {cell: counts[cell] for cell in order if cell in counts}
        return manifest_in_use(self._whole, counts, labels, stored, [self._goal.parameter])

    def __call__(self, writer: Writer, progress: Progress) -> bool:
        manifest = writer.manifest
        interim = InterimMeasures(writer, manifest.study.reps_by_cell, at_level(self._goal.level))
        summary = interim.figures(self._goal.measure)[0]
        self.other_levels |= interim.other_levels
        self.root_searches = [
            root_search
            for old in self.root_searches
            for root_search in self._by_estimand(old, summary)
        ]
        for root_search in (
            root_search for root_search in self.root_searches if root_search.search.solution is None
        ):
            self._update(root_search, summary, manifest)
        if all(root_search.search.solution for root_search in self.root_searches):
            return False
        writer.update(self.manifest(set(manifest.cells)).merged_with(manifest, writer.path))
        return True

    def _search(self, cells: list[str]) -> RootFinder:
        goal = self._goal
        values = np.array(list(map(self.value_in, cells)), float)
        if len(values) < 2:
            raise InputError(
                f"the design's check leaves fewer than two values of {goal.parameter}."
            )
        return RootFinder(
            values, goal.target, self._whole.study.reps, goal.tolerance, goal.max_reps
        )

    def _by_estimand(self, root_search: RootSearch, summary: pd.DataFrame) -> list[RootSearch]:
        if root_search.estimand is not None:
            return [root_search]
        names = estimands_of(summary, root_search.cells, root_search.estimator)
        return [
            replace(root_search, estimand=name, search=self._search(root_search.cells))
            for name in names
        ]

    def _update(self, root_search: RootSearch, summary: pd.DataFrame, manifest: Manifest) -> None:
        rows = summary[
            (summary["estimator"] == root_search.estimator)
            & (summary["estimand"] == root_search.estimand)
        ]
        rows = rows.set_index("cell_id").reindex(root_search.cells)
        known = rows[rows["value"].notna()]
        is_rate = known["trials"].notna().all() and 0 < self._goal.target < 1
        attempts = np.array(
            [manifest.study.reps_by_cell.get(cell, 0) for cell in root_search.cells]
        )
        columns = (rows["value"], rows["mcse"], rows["trials"].fillna(rows["reps"]))
        value, mcse, count = (column.to_numpy(float) for column in columns)
        root_search.search.update(Observations(value, mcse, count, attempts), bool(is_rate))
        if len(known):
            root_search.ends = known["value"].iloc[0], known["value"].iloc[-1]
