"""Running a chunk of replications in this process, and sending its rows on as they come."""

from collections.abc import Iterator
from itertools import compress, groupby
from time import perf_counter
from typing import Any

import numpy as np

from simstudy.plugins.api import Sample
from simstudy.plugins.r.values import in_python_types
from simstudy.worker.job import Chunk, Done, FatalCalls, Job, SetupResult
from simstudy.worker.rows import Columns, Row, compact_columns
from simstudy.worker.sandbox.batches import Batches, Outputs
from simstudy.worker.sandbox.calls import Caller
from simstudy.worker.sandbox.cell import CellPlugins
from simstudy.worker.sandbox.r_blocks import RBlocks, Wanted, is_all_in_r
from simstudy.worker.sandbox.replication import Replicator
from simstudy.worker.sandbox.setups import Setups

_EMIT_SECONDS = 0.2
_WATCHED_REPS = 3  # In this many of a probed chunk's replications, the generators are looked at.
_MAX_KEPT_BYTES = 200_000_000
_MAX_CHUNK_ROWS = 100_000  # A replication of a vector has many rows.


class Executor:
    """The runner of a job's chunks in this process."""

    def __init__(self, job: Job, notes: Any = None) -> None:
        self.job = job
        self.caller = Caller(notes, job.keep)
        self.setups = Setups(job.seed, self.caller)
        self._replicator = Replicator(self.caller, self.setups)
        self._batches = Batches(self._replicator)
        # Without a worker that watches, this is a replay, which shows each error's traceback.
        self._r_blocks = None if notes is None else RBlocks(self._replicator)
        self._called: set[object] = set()
        self._was_cold = False

    def prepare(self, cell: str) -> SetupResult:
        return self.setups.compute(self.job.cells[cell])

    def run(self, chunk: Chunk, fatal_calls: FatalCalls) -> Iterator[Columns]:
        """Yield rows a few times a second, until the chunk is done or its time is up."""
        cell = CellPlugins.of(self.job, chunk.cell, self.caller)
        count = 0
        rows: list[Row] = []
        last_fatal = max((rep for rep, _ in fatal_calls), default=-1)
        started = emitted = perf_counter()
        # With many workers, chunks are long.
        interval = min(max(chunk.seconds / 8, _EMIT_SECONDS), 1.0)
        self._start_findings(cell, chunk)
        keeper = self.caller.keeper
        keeper.start_chunk(chunk.known)
        self._replicator.stored = chunk.known.results if chunk.known else {}
        plugins = {cell.design.name, *compress(range(len(cell.methods)), chunk.wanted.sum(axis=0))}
        self._was_cold = not plugins <= self._called
        self._called = self._called | plugins
        with self.caller.calling(fatal_calls):
            for rep, outputs in self._steps(cell, chunk, fatal_calls):
                for more in outputs:
                    if isinstance(more, dict):
                        self.caller.rest()
                        yield more
                        count += len(more["rep"])
                        continue
                    rows += more
                    if perf_counter() - emitted > interval:
                        self.caller.rest()
                        yield compact_columns(rows)
                        rows, count, emitted = [], count + len(rows), perf_counter()
                is_full = count + len(rows) > _MAX_CHUNK_ROWS or keeper.made_bytes > _MAX_KEPT_BYTES
                if (is_full or perf_counter() - started > chunk.seconds) and rep >= last_fatal:
                    break
        if rows:
            yield compact_columns(rows)

    def sample(self, cell: str, rep: int) -> Sample:
        """Draw one sample, and raise whatever the design raises."""
        with self.caller.calling({}):
            plugins = CellPlugins.of(self.job, cell, self.caller)
            if plugins.design.batch:
                drawn = self._batches.sample(plugins, rep)
            else:
                drawn = self._replicator.draw(plugins, plugins.stream, rep)
        if drawn.error is not None:
            raise drawn.error
        return in_python_types(drawn.sample)

    def findings(self) -> Done:
        """Return what the latest chunk has shown."""
        replicator = self._replicator
        draws = self.caller.draws
        is_random = any(draw.plugin.startswith("estimator ") for draw in draws)
        return Done(
            replicator.probes,
            self.caller.generators.moved,
            self._was_cold,
            draws,
            replicator.has_random_estimator or is_random,
            self._batches.mixing,
            self.caller.keeper.made,
            self.caller.keeper.problem,
        )

    def _start_findings(self, cell: CellPlugins, chunk: Chunk) -> None:
        self._replicator.probes = []
        self._replicator.has_random_estimator = False
        self.caller.draws = []
        self.caller.generators.moved = {}
        self._batches.mixing = []
        count = min(chunk.probes, _WATCHED_REPS)
        watched = chunk.reps[:count].tolist()
        if count and (size := cell.design.batch):  # A call for a batch has its first replication.
            starts = chunk.reps // size * size
            watched += starts[np.diff(starts, prepend=-1) > 0][:count].tolist()
        self.caller.watched_reps = frozenset(watched)

    def _steps(
        self, cell: CellPlugins, chunk: Chunk, fatal_calls: FatalCalls
    ) -> Iterator[tuple[int, Outputs]]:
        """Yield the pieces of work after which the chunk may end, with the replication reached."""
        if cell.design.batch:
            yield from self._batches.steps(cell, chunk)
            return
        every = range(len(cell.methods))
        work = zip(chunk.reps.tolist(), chunk.wanted.tolist(), strict=True)
        if blocks := self._blocks_for(cell, chunk):
            wanted_reps = [Wanted(rep, list(compress(every, wanted))) for rep, wanted in work]
            yield from self._steps_in_r(blocks, cell, chunk, wanted_reps, fatal_calls)
            return
        for done, (rep, wanted) in enumerate(work):
            slots = list(compress(every, wanted))
            yield rep, self._replicator.replicate(cell, rep, slots, done < chunk.probes)

    def _blocks_for(self, cell: CellPlugins, chunk: Chunk) -> RBlocks | None:
        """Return what runs whole replications in R, if all that the chunk needs can stay there."""
        slots = np.flatnonzero(chunk.wanted.any(axis=0)).tolist()
        is_kept = any(cell.methods[slot][0].label in self.job.keep for slot in slots)
        return self._r_blocks if is_all_in_r(cell, slots) and not (chunk.known or is_kept) else None

    def _steps_in_r(
        self,
        blocks: RBlocks,
        cell: CellPlugins,
        chunk: Chunk,
        work: list[Wanted],
        fatal_calls: FatalCalls,
    ) -> Iterator[tuple[int, Outputs]]:
        deadline = perf_counter() + chunk.seconds
        # A replication that is probed, or has had a fatal call, needs Python between its calls.
        probed = set(chunk.reps[: chunk.probes].tolist())
        single = probed | {rep for rep, _ in fatal_calls}
        for is_single, part in groupby(work, lambda wanted: wanted.rep in single):
            if not is_single:
                yield from blocks.steps(cell, list(part), deadline)
                continue
            for rep, slots in part:
                yield rep, self._replicator.replicate(cell, rep, slots, rep in probed)
