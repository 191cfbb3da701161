"""Running replications in this process, and turning whatever happens into rows."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import compress
from time import perf_counter
from typing import Any, NamedTuple

from simstudy.freshness.probes import BeforeDraw
from simstudy.plugins.ambient import isolated
from simstudy.plugins.api import Sample
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.returns import NO_ANSWER, Answer
from simstudy.plugins.truths import Truths, truths_of
from simstudy.r.values import in_python_types, result_from
from simstudy.running.job import DESIGN, Call, Chunk, Done, FatalCalls, Job, Probe, SetupResult
from simstudy.running.rows import OK, Row
from simstudy.running.sandbox.calls import Caller
from simstudy.running.sandbox.cell import CellPlugins, Result, joined, rows_of
from simstudy.running.sandbox.setups import Setups

_EMIT_SECONDS = 0.2
_MAX_CHUNK_ROWS = 100_000  # a replication of a vector has many


class Returned(NamedTuple):
    """An estimator's result, for the scores. The two differ if it is from R."""

    original: Any
    in_python: Any


class Executor:
    def __init__(self, job: Job, notes: Any = None) -> None:
        self.job, self.caller = job, Caller(notes)
        if job.has_format_2_seeds:
            self.caller.step_paths = None
        self.setups = Setups(job.seed, self.caller)
        self._probes: list[Probe] = []
        self._called: set[object] = set()  # designs by name, and estimators by slot
        self._was_cold = False

    def prepare(self, cell: str) -> SetupResult:
        return self.setups.compute(self.job.cells[cell])

    def run(self, chunk: Chunk, fatal_calls: FatalCalls) -> Iterator[list[Row]]:
        """Yield rows a few times a second, until the chunk is done or its time is up."""
        cell, rows, count = CellPlugins.of(self.job, chunk.cell, self.caller), [], 0
        last_fatal = max((rep for rep, _ in fatal_calls), default=-1)
        started = emitted = perf_counter()
        interval = min(max(chunk.seconds / 8, _EMIT_SECONDS), 1.0)  # many workers have long chunks
        self._probes, self.caller.generators.moved = [], {}
        plugins = {cell.design.name, *compress(range(len(cell.methods)), chunk.wanted.sum(axis=0))}
        self._was_cold, self._called = not plugins <= self._called, self._called | plugins
        with self.caller.calling(fatal_calls):
            work = zip(chunk.reps.tolist(), chunk.wanted.tolist(), strict=True)
            for done, (rep, wanted) in enumerate(work):
                slots = list(compress(range(len(wanted)), wanted))
                for more in self._replicate(cell, rep, slots, done < chunk.probes):
                    rows += more
                    if perf_counter() - emitted > interval:
                        self.caller.rest()
                        yield rows
                        rows, count, emitted = [], count + len(rows), perf_counter()
                is_full = count + len(rows) > _MAX_CHUNK_ROWS
                if (is_full or perf_counter() - started > chunk.seconds) and rep >= last_fatal:
                    break
        yield rows

    def sample(self, cell: str, rep: int) -> Sample:
        """Whatever the design raises is raised here."""
        with self.caller.calling({}):
            return in_python_types(
                self._draw(CellPlugins.of(self.job, cell, self.caller), rep, False)[0]
            )

    def findings(self) -> Done:
        """Of the latest chunk."""
        return Done(self._probes, self.caller.generators.moved, self._was_cold)

    def _replicate(
        self, cell: CellPlugins, rep: int, slots: list[int], is_probed: bool
    ) -> Iterator[list[Row]]:
        """With no slots, it only draws the sample."""
        caller, started = self.caller, perf_counter()
        try:
            sample, probe = self._draw(cell, rep, is_probed)
            truths = truths_of(sample, bool(cell.scores))
            if cell.scores:
                cell.check_names(truths.values.keys() | truths.vectors.keys())
        except BaseException as error:
            if slots:
                yield cell.rows_without_sample(error, rep, slots, perf_counter() - started)
            return
        design_warnings, design_share = (
            caller.warnings,
            (perf_counter() - started) / (len(slots) or 1),
        )
        workspace = Workspace(sample.data, cell.stream, rep, caller)
        for slot in slots:
            started, steps_before = perf_counter(), workspace.seconds
            context = Context(workspace, cell.methods[slot][1])
            outcomes, returned = self._estimate(cell, slot, context, sample, truths)
            # An estimator is charged for every step that it used, whoever asked first.
            seconds = perf_counter() - started - (workspace.seconds - steps_before)
            texts = design_warnings + caller.warnings
            for record in context._used:
                seconds, texts = seconds + record.seconds, texts + record.warnings
            scored = []
            if cell.scores:
                scored = self._scores(cell, rep, slot, outcomes, returned, sample, texts)
            warned = joined(texts) if texts else None
            share = (perf_counter() - started + design_share) / (len(outcomes) + len(scored))
            if probe:
                first = [*outcomes[:10], *scored]
                probe.answers.update(
                    {(slot, name): a._replace(extras=None) for name, a, _ in first}
                )
            rows = rows_of(outcomes, slot, rep, truths, (warned, seconds, share))
            for name, answer, status in scored:
                rows.append(
                    (slot, rep, name, None, None, None, warned, seconds, share) + answer + status
                )
            yield rows

    def _draw(self, cell: CellPlugins, rep: int, is_probed: bool) -> tuple[Any, Probe | None]:
        design, probe = cell.design, None

        def draw(**setup: Any) -> Any:
            nonlocal probe
            rng = cell.stream.generator(rep)
            before = BeforeDraw(rng) if is_probed else None
            sample = design.function(rng, **setup, **design.arguments())
            if before:
                self.caller.rest()
                with suppress(Exception):  # it must not cost the replication
                    probe = before.probe(sample, rep)
            return sample

        if design.setup:
            call = partial(
                self.caller.call, plugin=design, stream=cell.stream, rep=rep, slot=DESIGN
            )
            sample = self.setups.use(design.setup, draw, call)
        else:
            sample = self.caller.call(draw, design, cell.stream, rep, DESIGN)
        if probe:
            self._probes.append(probe)
        return sample, probe

    def _estimate(
        self, cell: CellPlugins, slot: int, context: Context, sample: Sample, truths: Truths
    ) -> tuple[list[Result], Returned]:
        (method, stream), workspace = cell.methods[slot], context._workspace

        def apply() -> Any:
            if method.oracle:
                both = method.given({"data": sample.data, "oracle": sample.oracle})
                data, context._oracle = both.values()
            else:
                data = method.given(sample.data)
            return isolated(method.function, data, context, **method.arguments())

        try:
            returned = self.caller.call(apply, method, stream, workspace.rep, slot)
            native = result_from(returned, truths.values) if method.is_in_r else returned
            return cell.results_of(native, slot, truths), Returned(returned, native)
        except BaseException as error:
            return cell.failures(error, slot, truths, workspace), Returned(None, None)

    def _scores(
        self,
        cell: CellPlugins,
        rep: int,
        slot: int,
        outcomes: list[Result],
        returned: Returned,
        sample: Sample,
        texts: list[str],
    ) -> list[Result]:
        """Their warnings are added to `texts`."""
        blank = Answer(extras=outcomes[0][1].extras) if outcomes else NO_ANSWER
        if outcomes and not any(status is OK for _, _, status in outcomes):
            return [(score.name, blank, outcomes[0][2]) for score, _ in cell.scores]

        def apply(score: Call) -> Any:
            if score.is_in_r:
                return score.function(returned.original, sample)
            result = returned.in_python
            if len(cell.scores) > 1:
                with suppress(Exception):  # not every fitted model can be copied
                    result = private_copy(result)
            return isolated(score.function, result, private_copy(sample))

        scored = []
        for place, (score, stream) in enumerate(cell.scores):
            # A slot of its own, so that its crash or timeout spares the estimate.
            own_slot = (place + 1) * len(cell.methods) + slot
            try:
                value = self.caller.call(partial(apply, score), score, stream, rep, own_slot)
                scored += cell.scored(value, score.name, blank)
            except BaseException as error:
                scored.append(
                    (score.name, blank, self.caller.failure(error, f"score {score.name}"))
                )
            texts += self.caller.warnings
        return scored
