"""Choosing the cells that a run checks, and how many replications of each."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from simstudy.store.manifest import Manifest
from simstudy.store.parts import IndexEntry, Unit
from simstudy.worker.job import Job

MOST_REPS = 8
FEWEST_REPS = 2
_SHARE = 20  # One replication in this many is computed again.
_REPS_IN_ALL = 24  # A small study has a greater share computed, up to this many in all.
_BUDGET_SHARE = 0.02
_LEAST_BUDGET_SECONDS = 5.0
_OVERHEAD_SECONDS = 0.0005  # Sending and comparing a result takes about this long.

Counts = dict[Unit, int]


class Selection(NamedTuple):
    counts: Counts
    served: set[str]  # These cells have had their turn, and go to the back of the queue.


def reps_to_check(stored: Mapping[Unit, IndexEntry]) -> Counts:
    """Return how many replications of each cell and estimator a full check computes."""
    least = max(_REPS_IN_ALL // max(len(stored), 1), FEWEST_REPS)
    return {
        unit: min(max(len(held.stored) // _SHARE, least), MOST_REPS, len(held.stored))
        for unit, held in stored.items()
    }


def within_budget(
    stored: Mapping[Unit, IndexEntry], required: Collection[str], manifest: Manifest, job: Job
) -> Selection:
    """Choose what to check: the required cells, and as many others as the budget allows.

    Every design has each of its estimators checked at least once. The cells that have waited
    longest go first.
    """
    full = reps_to_check(stored)
    costs = _Costs(stored, manifest, job)
    counts = {unit: count for unit, count in full.items() if unit[0] in required}
    costs.add_setups(required)
    turns = {cell: turn for turn, cell in enumerate(manifest.checked_cells)}
    waiting: dict[str, list[Unit]] = {}
    for unit in sorted(full.keys() - counts.keys(), key=lambda u: (turns.get(u[0], -1), u)):
        waiting.setdefault(unit[0], []).append(unit)
    left = max(_BUDGET_SHARE * costs.total(), _LEAST_BUDGET_SECONDS)

    covered = {(manifest.cells[cell].design, label) for cell, label in counts}
    for cell, label in (unit for units in waiting.values() for unit in units):
        if (pair := (manifest.cells[cell].design, label)) not in covered:
            covered.add(pair)
            counts[cell, label] = 1
            left -= costs.of_reps((cell, label), 1) + costs.of_setup(cell)
            costs.add_setups([cell])

    served = set(required)
    whole_budget = left
    for cell, units in waiting.items():
        cost = costs.of_setup(cell) + sum(
            costs.of_reps(unit, full[unit]) - costs.of_reps(unit, counts.get(unit, 0))
            for unit in units
        )
        if cost <= left:
            counts |= {unit: full[unit] for unit in units}
            left -= cost
            costs.add_setups([cell])
            served.add(cell)
        elif cost > whole_budget and any(unit in counts for unit in units):
            served.add(cell)  # No later run could give it more than its one replication.
    return Selection(counts, served)


@dataclass
class _Costs:
    """The seconds that computing results again would take, by their stored timings."""

    stored: Mapping[Unit, IndexEntry]
    manifest: Manifest
    job: Job
    computed_setups: set[str] = field(default_factory=set)

    def total(self) -> float:
        """Return the stored computing time."""
        setups = {
            self._setup(cell): self.manifest.cells[cell].setup_seconds for cell, _ in self.stored
        }
        return sum(held.seconds for held in self.stored.values()) + sum(setups.values())

    def of_reps(self, unit: Unit, count: int) -> float:
        held = self.stored[unit]
        (cell, label) = unit
        takes_batches = any(method.batch for method in self.job.methods if method.label == label)
        size = (takes_batches and self.job.cells[cell].batch) or 1
        share = min(count * size / len(held.stored), 1)
        return share * held.seconds + count * _OVERHEAD_SECONDS

    def of_setup(self, cell: str) -> float:
        is_computed = self._setup(cell) in self.computed_setups
        return 0.0 if is_computed else self.manifest.cells[cell].setup_seconds

    def add_setups(self, cells: Collection[str]) -> None:
        """Note that these cells are checked, so that others get their setups for nothing."""
        self.computed_setups.update(self._setup(cell) for cell in cells if cell in self.job.cells)

    def _setup(self, cell: str) -> str:
        return setup.label if (setup := self.job.cells[cell].setup) else ""
