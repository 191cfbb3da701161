"""The work that is left, cut into chunks whose size follows the measured pace."""

import heapq
from collections.abc import Callable
from statistics import fmean

import numpy as np

from simstudy.store.repsets import RepSet
from simstudy.worker.job import Chunk, Job

_CHUNK_SECONDS = 1.0  # This is also about what each worker loses if the driver is killed.
# Each chunk may cost the driver this long, so chunks grow with the number of workers.
_DRIVER_SECONDS = 0.02
_STEP = 0.1  # A chunk is at most this share of its cell, unless that would be too quick.
_SHORTEST_SECONDS = 0.02
_MAX_CHUNK_RESULTS = 100_000
_WINDOW = 1 << 18
_LAST_TURNS = 8  # A cell goes first once the time left holds only this many of its replications.


class Backlog:
    """A queue in which the cell least far along goes next, so that all advance together."""

    def __init__(self, missing: dict[str, list[RepSet]], job: Job | None = None) -> None:
        self._job = job
        self.missing = {cell: list(sets) for cell, sets in missing.items()}
        self.left = {cell: sum(map(len, sets)) for cell, sets in missing.items()}
        # A pace is the seconds per result in the cell's latest chunk.
        self.pace: dict[str, float] = {}
        self.forecast: float | None = None  # The forecast is in worker-seconds.
        self._warm: dict[str, float] = {}  # A warm pace has no compiling or importing in it.
        self._unsent = dict(self.left)
        self._totals = dict(self.left)
        self._places = {cell: place for place, cell in enumerate(missing)}
        self.turns = [self._turn(cell) for cell in missing]
        self._unsent_seconds: float | None = None
        self._typical: float | None = None
        self._slowest_first: list[str] = []

    def take(
        self, workers: int, most_reps: Callable[[str], int | None] = lambda cell: None
    ) -> Chunk | None:
        """Cut the next chunk. `most_reps` gives any limit on the replications of a cell's chunk."""
        if not self.turns:
            return None
        cell = self._next_cell(workers)
        seconds = max(_CHUNK_SECONDS, workers * _DRIVER_SECONDS)
        if self._unsent_seconds is not None:  # Small chunks at the end keep every worker busy.
            shortest = max(_CHUNK_SECONDS / 10, workers * _DRIVER_SECONDS / 3)
            seconds = min(seconds, max(self._unsent_seconds / (2 * workers), shortest))
        pace = self.pace.get(cell, self._typical)
        results = int(min(seconds / pace, _MAX_CHUNK_RESULTS)) if pace else 1
        if pace and len(self._totals) > 1:
            least = max(_SHORTEST_SECONDS, workers * _DRIVER_SECONDS / 3) / pace
            results = min(results, int(max(_STEP * self._totals[cell], least)))
        results = min(results, most_reps(cell) or results)
        chunk = self._cut(cell, max(results, 1), 1.5 * seconds + 0.1)
        self._unsent[cell] -= (count := int(chunk.wanted.sum()))
        if self._unsent_seconds is not None and pace:
            self._unsent_seconds -= count * pace
        if self._unsent[cell]:
            heapq.heappush(self.turns, self._turn(cell))
        return chunk

    def give_back(self, chunk: Chunk) -> None:
        if not len(chunk.reps):
            return
        was_waiting = self._unsent[chunk.cell]
        self._unsent[chunk.cell] += int(chunk.wanted.sum())
        if not was_waiting:
            heapq.heappush(self.turns, self._turn(chunk.cell))
        for slot, wanted in enumerate(chunk.wanted.T):
            self.missing[chunk.cell][slot] |= RepSet.of(chunk.reps[wanted])

    def record(self, cell: str, results: int, seconds: float, was_cold: bool) -> None:
        """Note a chunk's pace. A cold one may have spent time compiling or importing."""
        self.left[cell] -= results
        if results and not (was_cold and cell in self._warm):
            self.pace[cell] = max(seconds / results, 1e-7)
            if not was_cold:
                self._warm[cell] = self.pace[cell]
        if self._typical is None:
            self.project()

    def project(self) -> None:
        """Update the estimates of the time that is left."""
        if self.pace:
            typical = self._typical = fmean((self._warm or self.pace).values())
            self._unsent_seconds = _seconds(self._unsent, self.pace, typical)
            self._slowest_first = sorted(self.pace, key=self._replication_seconds, reverse=True)
        if self._warm:
            self.forecast = _seconds(self.left, self._warm, typical)

    def _replication_seconds(self, cell: str) -> float:
        return self.pace[cell] * len(self.missing[cell])

    def _next_cell(self, workers: int) -> str:
        """Choose the cell of the next chunk. Quick work goes last, to fill the gaps."""
        slowest = next((cell for cell in self._slowest_first if self._unsent[cell]), None)
        if slowest and self._unsent_seconds is not None and self.turns[0][-1] in self.pace:
            cost = self._replication_seconds(slowest)
            if cost > _CHUNK_SECONDS / 10 and _LAST_TURNS * cost * workers > self._unsent_seconds:
                self.turns = sorted(turn for turn in self.turns if turn[-1] != slowest)
                return slowest
        return heapq.heappop(self.turns)[-1]

    def _turn(self, cell: str) -> tuple[float, int, str]:
        return -self._unsent[cell] / (self._totals[cell] or 1), self._places[cell], cell

    def _cut(self, cell: str, results: int, seconds: float) -> Chunk:
        """Take about this many results of a cell out of what is missing, as a chunk."""
        sets = self.missing[cell]
        start = min(s.start for s in sets if s)
        stop = max(repset.stop for repset in sets)
        for length in (results, _WINDOW):  # The short window serves unless there are gaps.
            wanted = np.column_stack([s.window(start, min(length, stop - start)) for s in sets])
            if wanted.sum() >= results:
                break
        rows = np.flatnonzero(wanted)[:results] // len(sets)
        offsets = rows[np.diff(rows, prepend=-1) > 0]
        reps, wanted = self._to_end_of_batch(cell, offsets + start, wanted[offsets])
        self.missing[cell] = [
            repset - RepSet.of(reps[is_taken])
            for repset, is_taken in zip(sets, wanted.T, strict=True)
        ]
        return Chunk(cell, reps, wanted, seconds)

    def _to_end_of_batch(
        self, cell: str, reps: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Extend a chunk to the end of its batch, which an estimator of batches computes anyway."""
        if not (self._job and (size := self._job.cells[cell].batch)):
            return reps, wanted
        start = int(reps[-1]) + 1
        more = np.column_stack(
            [repset.window(start, -start % size) for repset in self.missing[cell]]
        )
        more &= [bool(method.batch) for method in self._job.methods]
        offsets = np.flatnonzero(more.any(axis=1))
        return np.append(reps, start + offsets), np.vstack([wanted, more[offsets]])


def _seconds(results: dict[str, int], pace: dict[str, float], typical: float) -> float:
    return sum(count * pace.get(cell, typical) for cell, count in results.items())
