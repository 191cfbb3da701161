"""The replications of a cell whose plugins are all in R, which stay there a block at a time."""

import os
from collections.abc import Iterator
from contextlib import chdir, nullcontext
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.r.blocks import BlockResult, run_block
from simstudy.plugins.r.functions import RFunction, first_state_bytes, state_bytes
from simstudy.plugins.r.process import current
from simstudy.plugins.r.values import RValue, sample_from, score_from
from simstudy.worker.file_tracker import tracker
from simstudy.worker.job import DESIGN, Call
from simstudy.worker.rows import Row
from simstudy.worker.sandbox.batches import Outputs
from simstudy.worker.sandbox.calls import warning_text
from simstudy.worker.sandbox.cell import CellPlugins
from simstudy.worker.sandbox.r_columns import alike_columns
from simstudy.worker.sandbox.replication import EstimatorOutcome, Replicator

_BLOCK_SECONDS = 0.25
_MOST_CALLS = 2000  # Each has a seed of 2.5 kB.
_FIRST_REPS = 8


class Wanted(NamedTuple):
    rep: int
    slots: list[int]


class _Estimate(NamedTuple):
    """The place of an estimator's call in a block. Its scores' calls follow it."""

    rep: int
    design_call: int
    call: int
    design_share: float  # The estimator is charged this share of the design's time.


@dataclass
class _Plan:
    """The calls of a block, each with its plugin's number, its seed, replication and slot."""

    steps: list[int] = field(default_factory=list)
    states: list[bytes] = field(default_factory=list)
    places: list[tuple[int, int]] = field(default_factory=list)
    by_slot: dict[int, list[_Estimate]] = field(default_factory=dict)

    def add(self, step: int, state: bytes, rep: int, slot: int) -> int:
        self.steps.append(step)
        self.states.append(state)
        self.places.append((rep, slot))
        return len(self.steps) - 1


def is_all_in_r(cell: CellPlugins, slots: list[int]) -> bool:
    """Return whether the design, the estimators in these slots and the scores are R functions."""
    calls = [cell.design, *(cell.methods[slot][0] for slot in slots), *(s for s, _ in cell.scores)]
    return all(isinstance(call.function, RFunction) for call in calls)


class RBlocks:
    """The maker of blocks of replications in R, and of their rows."""

    def __init__(self, replicator: Replicator) -> None:
        self._replicator = replicator
        self._caller = replicator.caller
        self._sizes: dict[str, int] = {}  # A block of each design had this many replications.
        self._generator = np.random.RandomState()

    def steps(
        self, cell: CellPlugins, work: list[Wanted], deadline: float
    ) -> Iterator[tuple[int, Outputs]]:
        """Yield each block's last replication, and its rows."""
        slots = sorted({slot for wanted in work for slot in wanted.slots})
        calls = [cell.design, *(cell.methods[slot][0] for slot in slots)]
        calls += [score for score, _ in cell.scores]
        plugins = list(map(_as_plugin, calls))
        most = max(_MOST_CALLS // (1 + len(slots) * (1 + len(cell.scores))), 1)
        done = 0
        while done < len(work):
            size = min(self._sizes.get(cell.design.name, _FIRST_REPS), most)
            plan = self._plan(cell, work[done : done + size], slots)
            seconds = min(_BLOCK_SECONDS, deadline - perf_counter())
            result = self._run(plan, calls, plugins, seconds)
            count = plan.steps[: len(result.values)].count(0)
            # Seeds are drawn ahead, so a block is made little larger than R has time for.
            pace = result.seconds.sum() / count
            self._sizes[cell.design.name] = max(int(0.8 * _BLOCK_SECONDS / max(pace, 1e-6)), 1)
            done += count
            yield work[done - 1].rep, self._outputs(cell, plan, result)

    def _plan(self, cell: CellPlugins, work: list[Wanted], slots: list[int]) -> _Plan:
        plan = _Plan()
        step_of = {slot: 1 + place for place, slot in enumerate(slots)}
        for rep, wanted in work:
            design_call = plan.add(
                0, first_state_bytes(cell.stream.bit_generator(rep)), rep, DESIGN
            )
            for slot in wanted:
                state = first_state_bytes(cell.methods[slot][1].bit_generator(rep))
                call = plan.add(step_of[slot], state, rep, slot)
                estimate = _Estimate(rep, design_call, call, 1 / len(wanted))
                plan.by_slot.setdefault(slot, []).append(estimate)
                for place, (_, stream) in enumerate(cell.scores):
                    self._generator.seed(stream.numpy_seed(rep))
                    state = state_bytes(self._generator)
                    plan.add(1 + len(slots) + place, state, rep, cell.score_slot(place, slot))
        return plan

    def _run(
        self, plan: _Plan, calls: list[Call], plugins: list[dict[str, Any]], seconds: float
    ) -> BlockResult:
        noted = -1

        def note(call: int) -> None:
            nonlocal noted
            if call != noted:
                self._caller.note(*plan.places[noted := call])

        self._caller.rest()
        started = perf_counter()
        result = run_block(plugins, plan.steps, plan.states, seconds, note)
        self._caller.rest()
        starts = started + result.seconds.cumsum() - result.seconds
        for file in result.files:
            tracker.call = calls[plan.steps[file.call]]
            tracker.started = starts[file.call]
            current().audit(file)
        return result

    def _outputs(self, cell: CellPlugins, plan: _Plan, result: BlockResult) -> Outputs:
        unusual = result.errors.keys() | result.notices.keys()
        width = 1 + len(cell.scores)
        for slot, planned in plan.by_slot.items():
            made = [estimate for estimate in planned if estimate.call < len(result.values)]
            if not made:
                continue
            # Each row has a design's call, then an estimator's and its scores'.
            calls = np.array([[m.design_call, *range(m.call, m.call + width)] for m in made])
            seconds = result.seconds[calls]
            spent = seconds[:, 1:].sum(axis=1) + seconds[:, 0] * [m.design_share for m in made]
            is_left = np.ones(len(made), bool)
            usual = np.flatnonzero(~np.isin(calls, list(unusual)).any(axis=1))
            values = [[result.values[call] for call in row] for row in calls[usual].tolist()]
            reps = np.array([estimate.rep for estimate in made])

            def rows_of(packed: list[bytes], slot: int = slot) -> list[Row]:
                outcomes = [EstimatorOutcome(value, None, None, [], 0.0) for value in packed]
                return self._rows(cell, 0, slot, outcomes, 0.0)

            for columns, places in alike_columns(values, rows_of):
                chosen = usual[places]
                rows = len(columns["estimand"].values)
                is_left[chosen] = False
                yield columns | {
                    "slot": np.full(len(chosen) * rows, slot, np.int32),
                    "rep": np.repeat(reps[chosen], rows),
                    "seconds": np.repeat(seconds[chosen, 1], rows),
                    "worker_seconds": np.repeat(spent[chosen] / rows, rows),
                }
            for place in np.flatnonzero(is_left).tolist():
                outcomes = [_outcome(result, call) for call in calls[place].tolist()]
                yield self._rows(cell, made[place].rep, slot, outcomes, float(spent[place]))

    def _rows(
        self, cell: CellPlugins, rep: int, slot: int, outcomes: list[EstimatorOutcome], spent: float
    ) -> list[Row]:
        """Make rows from the calls of a design, of an estimator and of its scores."""
        drawn, answered, *scored = outcomes
        started = perf_counter() - spent
        try:
            if drawn.error is not None:
                raise drawn.error
            sample = sample_from(b"", b"", drawn.returned)
            if isinstance(truths := cell.truths_of(sample), BaseException):
                raise truths
        except BaseException as error:
            return cell.rows_without_sample(error, rep, [slot], drawn.warnings, spent)

        def score(place: int) -> Any:
            self._caller.warnings = scored[place].warnings
            if (error := scored[place].error) is not None:
                raise error
            return score_from(scored[place].returned)

        answered = answered._replace(
            returned=RValue(answered.returned), warnings=drawn.warnings + answered.warnings
        )
        return self._replicator.rows(
            cell, rep, slot, sample, truths, answered, started, score=score
        )


def _as_plugin(call: Call) -> dict[str, Any]:
    assert isinstance(call.function, RFunction)
    has_folder = call.folder and os.path.isdir(call.folder)
    with chdir(call.folder or "") if has_folder else nullcontext():
        return call.function.as_plugin(call.params)


def _outcome(result: BlockResult, call: int) -> EstimatorOutcome:
    texts = [warning_text(notice.category, notice.text) for notice in result.notices.get(call, ())]
    seconds = float(result.seconds[call])
    return EstimatorOutcome(result.values[call], result.errors.get(call), None, texts, seconds)
