"""Computing chosen replications on the run's workers, without storing them."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from simstudy.running.independence import Independence
from simstudy.running.pools import Pool, Task
from simstudy.staleness.recheck import Draws, Picks, Recomputed
from simstudy.store.columns import ROWS
from simstudy.util.progress import Progress
from simstudy.util.signals import raise_if_stopped
from simstudy.worker.arrow import deserialise, uses_in
from simstudy.worker.file_tracker import FileUse
from simstudy.worker.job import Chunk, Job, Probe
from simstudy.worker.supervisor import ChunkResult

_MAX_SINGLE_CHUNKS = 200  # Up to this many go out one by one, in case each is slow.
_TICK_SECONDS = 1.0


class Recomputer:
    """A way to compute chosen replications on the pool, without storing them.

    Attributes
    ----------
    uses
        The files that the plugins were seen to use.
    setup_seconds
        By cell, the time that its setup took.
    """

    def __init__(
        self,
        pool: Callable[[], Pool],
        job: Job,
        progress: Progress,
        independence: Independence | None = None,
    ) -> None:
        self._pool = pool
        self._job = job
        self._progress = progress
        self._independence = independence
        self.uses: list[FileUse] = []
        self.setup_seconds: dict[str, float] = {}

    def __call__(
        self,
        picks: Picks,
        draws: Draws = (),
        afresh: bool = False,
        with_known: Callable[[Chunk], Chunk] | None = None,
    ) -> Recomputed:
        # A run begins at the other end, so going backwards shows any state kept between calls.
        waiting = list(self._chunks(picks, draws))[:: 1 if afresh else -1]
        tables = [ROWS.empty_table()]
        running = 0
        samples: dict[tuple[str, int], Probe] = {}
        if afresh:
            self._pool().restart()
        while waiting or running:
            raise_if_stopped()
            pool = self._pool()
            blank = [""] * len(self._job.methods)
            waiting = list(map(with_known, waiting)) if with_known else waiting
            pool.submit(
                [Task(chunk, blank, self._job.cells[chunk.cell].setup) for chunk in waiting]
            )
            waiting, running = [], running + len(waiting)
            if not (finished := pool.finished(_TICK_SECONDS)):
                self._progress.wait(pool.threads(), pool.waiting_for())
            for task, outcome in finished:
                running -= 1
                if outcome is None:
                    waiting.append(task.chunk)
                    continue
                if outcome.unfinished.wanted.any():
                    waiting.append(outcome.unfinished)
                self._note(task.chunk.cell, outcome)
                tables.append(deserialise(outcome.rows))
                self.uses += uses_in(tables[-1])
                samples |= {
                    (task.chunk.cell, probe.rep): probe for probe in outcome.findings.probes
                }
        if self._independence:
            self._independence.conclude()
        return Recomputed(pa.concat_tables(tables).to_pandas(), samples)

    def _note(self, cell: str, outcome: ChunkResult) -> None:
        for notice in outcome.notices:
            self._progress.warn(notice)
        if outcome.setup_seconds:
            self.setup_seconds[cell] = outcome.setup_seconds
        if self._independence:
            self._independence.record(cell, outcome.findings)

    def _chunks(self, picks: Picks, draws: Draws) -> Iterator[Chunk]:
        labels = [method.label for method in self._job.methods]
        reps: dict[str, set[int]] = {}
        for cell, rep in [*((unit[0], rep) for unit in picks for rep in picks[unit]), *draws]:
            reps.setdefault(cell, set()).add(rep)
        are_few = sum(map(len, reps.values())) <= _MAX_SINGLE_CHUNKS
        for cell in sorted(reps):
            ordered = np.array(sorted(reps[cell]))
            numbers = ordered // (self._job.cells[cell].batch or 1)
            batches = np.split(ordered, np.flatnonzero(np.diff(numbers)) + 1)
            for some in batches if are_few else [ordered]:
                wanted = np.column_stack(
                    [np.isin(some, picks.get((cell, label), ())) for label in labels]
                )
                yield Chunk(cell, some, wanted, np.inf, len(some))
