"""Holding back a run's first rows, so that a study which is refused has stored nothing."""

import time

import numpy as np

from simstudy.store.repsets import RepSet
from simstudy.worker.job import Chunk, Job

# Rows wait this long for the probes that are still due, and longer for a second replication.
_SECONDS_FOR_PROBES = 2.0
_MOST_SECONDS = 10.0
_MOST_BYTES = 200_000_000


class FirstRowsWait:
    """The wait before any row is stored. It ends after two calls of each cell and estimator."""

    def __init__(self, missing: dict[str, list[RepSet]], job: Job) -> None:
        self._sizes = {cell: job.cells[cell].batch or 1 for cell in missing}
        # These hold, by cell and slot, the first batch or replication that has been computed.
        self._first: dict[tuple[str, int], int] = {}
        self._unseen = {
            (cell, slot)
            for cell, by_slot in missing.items()
            for slot, reps in enumerate(by_slot)
            if reps.start // self._sizes[cell] < (reps.stop - 1) // self._sizes[cell]
        }
        self._started: float | None = None
        self._bytes = 0
        self.is_over = False

    def note_rows(self, rows: bytes) -> None:
        self._started = self._started or time.monotonic()
        self._bytes += len(rows)

    def note_calls(self, chunk: Chunk, unfinished: Chunk) -> None:
        """Take in the calls that a chunk has made."""
        for slot in range(chunk.wanted.shape[1]):
            if (unit := (chunk.cell, slot)) not in self._unseen:
                continue
            done = RepSet.of(chunk.reps[chunk.wanted[:, slot]])
            if not (done := done - RepSet.of(unfinished.reps[unfinished.wanted[:, slot]])):
                continue
            ends = np.array([done.start, done.stop - 1]) // self._sizes[chunk.cell]
            if (ends != self._first.setdefault(unit, int(ends[0]))).any():
                self._unseen.remove(unit)

    def update(self, has_all_probes: bool) -> None:
        waited = time.monotonic() - self._started if self._started else 0.0
        is_seen = not self._unseen and (has_all_probes or waited > _SECONDS_FOR_PROBES)
        self.is_over |= is_seen or waited > _MOST_SECONDS or self._bytes > _MOST_BYTES
