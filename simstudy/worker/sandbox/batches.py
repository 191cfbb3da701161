"""The replications of a design that draws batches.

A batch is always drawn whole, and is always given whole to an estimator that takes batches. So no
number depends on which of its replications are wanted just now.
"""

from collections.abc import Iterator
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

import numpy as np

from simstudy.plugins.api import Sample
from simstudy.plugins.batching import check_samples, checked_results, taken
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.seeds import Stream, identity
from simstudy.plugins.values import BadReturn
from simstudy.worker.job import NO_STEP, Chunk
from simstudy.worker.rows import Columns, Cycle, Row
from simstudy.worker.sandbox.batch_independence import FEWEST_SAMPLES, BatchIndependenceTest
from simstudy.worker.sandbox.cell import CellPlugins, joined
from simstudy.worker.sandbox.replication import DesignOutcome, EstimatorOutcome, Replicator
from simstudy.worker.sandbox.vectorised import columns_at_once

Outputs = Iterator[list[Row] | Columns]


class Batch(NamedTuple):
    """A batch, or a part of one."""

    first: int
    size: int
    drawn: DesignOutcome  # The seconds are those of one sample.

    def part(self, start: int, stop: int) -> "Batch":
        return Batch(self.first + start, stop - start, self._with(slice(start, stop)))

    def one(self, rep: int) -> DesignOutcome:
        return self._with(rep - self.first)

    def _with(self, which: int | slice) -> DesignOutcome:
        drawn = self.drawn
        return DesignOutcome(taken(drawn.sample, which), drawn.error, drawn.warnings, drawn.seconds)


class Batches:
    """The maker of a batch design's calls, and of their rows."""

    def __init__(self, replicator: Replicator) -> None:
        self._replicator = replicator
        # Slow estimators take a batch's samples over many chunks.
        self._latest: tuple[str, Batch] | None = None
        self.mixing: list[str] = []  # These estimators were found to mix the samples of a batch.
        self._tested: set[tuple[str, int]] = set()
        self._is_probing = False

    def steps(self, cell: CellPlugins, chunk: Chunk) -> Iterator[tuple[int, Outputs]]:
        """Yield the pieces of work after which the chunk may end, with the replication reached."""
        size = cell.design.batch
        self._is_probing = chunk.probes > 0
        edges = np.flatnonzero(np.diff(chunk.reps // size, prepend=-1, append=-1))
        for number, (start, stop) in enumerate(pairwise(edges)):
            reps = chunk.reps[start:stop]
            wanted = chunk.wanted[start:stop]
            # A design with a fixed seed repeats from one batch to the next, and not within one.
            probed = reps if chunk.probes >= len(chunk.reps) else reps[: number < chunk.probes]
            batch, has_raised = self._batch(cell, int(reps[0]) // size * size, probed.tolist())
            if not has_raised:
                yield from self._steps_in(cell, batch, reps, wanted)
                continue
            for place, rep in enumerate(reps.tolist()):
                alone, _ = self._drawn(
                    cell, cell.stream.child("alone"), rep, 1, [rep] if rep in probed else []
                )
                yield from self._steps_in(cell, alone, reps[[place]], wanted[[place]])

    def sample(self, cell: CellPlugins, rep: int) -> DesignOutcome:
        batch, has_raised = self._batch(cell, rep - rep % cell.design.batch, [])
        if has_raised:
            batch, _ = self._drawn(cell, cell.stream.child("alone"), rep, 1, [])
        return batch.one(rep)

    def _batch(self, cell: CellPlugins, first: int, probed: list[int]) -> tuple[Batch, bool]:
        label = cell.design.label
        latest = self._latest
        if latest and not probed and (latest[0], latest[1].first) == (label, first):
            return latest[1], False
        self._latest = latest = None  # Two batches need not fit in memory.
        batch, has_raised = self._drawn(cell, cell.stream, first, cell.design.batch, probed)
        self._latest = None if has_raised else (label, batch)
        return batch, has_raised

    def _drawn(
        self, cell: CellPlugins, stream: Stream, first: int, size: int, probed: list[int]
    ) -> tuple[Batch, bool]:
        """Draw a batch, and say whether the design raised, which it may not for a single sample."""

        def samples(batch: Sample) -> dict[int, Sample]:
            return {rep: taken(batch, rep - first) for rep in probed}

        part = NO_STEP if stream is cell.stream else stream.key
        drawn = self._replicator.draw(
            cell, stream, first, samples if probed else None, part, batch=size
        )
        has_raised = drawn.error is not None
        drawn.seconds = drawn.seconds / size
        try:
            if not has_raised:
                check_samples(drawn.sample, size)
        except BadReturn as error:
            drawn.sample = None
            drawn.error = error
        return Batch(first, size, drawn), has_raised

    def _steps_in(
        self, cell: CellPlugins, batch: Batch, reps: np.ndarray, wanted: np.ndarray
    ) -> Iterator[tuple[int, Outputs]]:
        is_drawn = batch.drawn.error is None
        if is_drawn and (self._replicator.stored or self._replicator.caller.keeper.names):
            wanted = wanted.copy()
            yield int(reps[0]), self._reused(cell, batch, reps, wanted)
        at_once = np.array([bool(is_drawn and method.batch) for method, _ in cell.methods])
        if wanted[:, at_once].any():
            asked = {int(slot): reps[wanted[:, slot]] for slot in np.flatnonzero(at_once)}
            yield int(reps[0]), self._at_once(cell, batch, asked)
        singly = wanted & ~at_once
        for place in np.flatnonzero(singly.any(axis=1)).tolist():
            rep = int(reps[place])
            slots = np.flatnonzero(singly[place]).tolist()
            yield rep, self._replicator.apply(cell, rep, slots, batch.one(rep))

    def _reused(
        self, cell: CellPlugins, batch: Batch, reps: np.ndarray, wanted: np.ndarray
    ) -> Outputs:
        """Yield the rows of the results that earlier runs have, and take them out of `wanted`."""
        for place, slot in np.argwhere(wanted).tolist():
            started = perf_counter()
            rep = int(reps[place])
            sample = batch.one(rep).sample
            if isinstance(truths := cell.truths_of(sample), BaseException):
                continue
            if answered := self._replicator.reused(cell, rep, slot, truths):
                wanted[place, slot] = False
                yield self._replicator.rows(cell, rep, slot, sample, truths, answered, started)

    def _at_once(self, cell: CellPlugins, batch: Batch, asked: dict[int, np.ndarray]) -> Outputs:
        stream = cell.stream.child("batch", batch.size)
        workspace = Workspace(batch.drawn.sample.data, stream, batch.first, self._replicator.caller)
        for slot, reps in asked.items():
            if not len(reps):
                continue
            started = perf_counter()
            stream = cell.methods[slot][1].child("batch", batch.size)
            answered = self._replicator.estimate(
                cell, slot, Context(workspace, stream), batch.drawn, identity(slot, batch.size)
            )
            if answered.error is None or batch.size == 1:
                spent = (perf_counter() - started) / batch.size + batch.drawn.seconds / len(asked)
                if answered.error is None and self._is_probing:
                    self._test_mixing(cell, batch, slot, answered)
                yield from self._rows(cell, batch, slot, reps, answered, spent)
                continue
            for half in _halves(batch):
                inside = reps[(reps >= half.first) & (reps < half.first + half.size)]
                yield from self._at_once(cell, half, {slot: inside})

    def _test_mixing(
        self, cell: CellPlugins, batch: Batch, slot: int, answered: EstimatorOutcome
    ) -> None:
        """Test an estimator once for each design, or in each cell until one can tell."""
        with_design = (cell.design.key, slot)
        in_cell = (cell.design.label, slot)
        if batch.size < FEWEST_SAMPLES or not self._tested.isdisjoint([with_design, in_cell]):
            return
        test = BatchIndependenceTest(
            self._replicator, cell, slot, batch.drawn, batch.first, batch.size
        )
        mixes = test.finds_mixing(answered.returned)
        self._tested.add(in_cell if mixes is None else with_design)
        if mixes:
            self.mixing.append(cell.methods[slot][0].key)

    def _rows(
        self,
        cell: CellPlugins,
        batch: Batch,
        slot: int,
        reps: np.ndarray,
        answered: EstimatorOutcome,
        spent: float,
    ) -> Outputs:
        answered = answered._replace(seconds=answered.seconds / batch.size)
        try:
            if answered.error is None:
                answered = answered._replace(
                    returned=checked_results(answered.returned, batch.size)
                )
        except BadReturn as error:
            answered = answered._replace(returned=None, error=error)
        is_kept = cell.methods[slot][0].label in self._replicator.caller.keeper.names
        if answered.error is None and not cell.scores and not is_kept:
            columns, usual = columns_at_once(
                answered.returned, batch.drawn.sample, batch.size, reps - batch.first
            )
            if len(usual):
                width = len(columns["estimand"].values)
                rows = len(usual) * width
                yield columns | {
                    "slot": np.full(rows, slot, np.int32),
                    "rep": np.repeat(usual + batch.first, width),
                    "warnings": Cycle((joined(answered.warnings),), rows),
                    "seconds": Cycle((answered.seconds,), rows),
                    "worker_seconds": np.full(rows, spent / width),
                }
            reps = reps[:0] if len(usual) == len(reps) else np.setdiff1d(reps, usual + batch.first)
        for rep in reps.tolist():
            started = perf_counter() - spent
            one = batch.one(rep)
            if isinstance(truths := cell.truths_of(one.sample), BaseException):
                yield cell.rows_without_sample(truths, rep, [slot], one.warnings, spent)
            else:
                single = answered._replace(returned=taken(answered.returned, rep - batch.first))
                yield self._replicator.rows(cell, rep, slot, one.sample, truths, single, started)


def _halves(batch: Batch) -> list[Batch]:
    """Split a batch. No part has two samples, since their limits could be read either way."""
    middle = batch.size // 2
    size = batch.size
    edges = range(size + 1) if size < 6 else (0, middle, size)
    return [batch.part(start, stop) for start, stop in pairwise(edges)]
