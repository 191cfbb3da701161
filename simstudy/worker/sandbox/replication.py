"""One replication: its sample, each estimator's result, and that result's scores."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from math import isfinite
from time import perf_counter
from typing import Any, NamedTuple

from simstudy.plugins.api import Estimate, Sample
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.fields import NO_ANSWER, Answer
from simstudy.plugins.forms import FAILED, form_of
from simstudy.plugins.global_state import isolated
from simstudy.plugins.r.values import result_from
from simstudy.plugins.returns import answer_of, is_fit_for_scores, split_by_estimand
from simstudy.plugins.seeds import Stream
from simstudy.plugins.truths import SOLE_ESTIMAND, Truths, with_plain_truth
from simstudy.worker.job import DESIGN, NO_STEP, Call, Probe, StoredResult
from simstudy.worker.probes import BeforeDraw
from simstudy.worker.rows import NO_TRUTH, OK, Row
from simstudy.worker.sandbox.calls import Caller, KnownToFail
from simstudy.worker.sandbox.cell import CellPlugins, Result, joined, rows_of
from simstudy.worker.sandbox.reuse import Recalled, result_form, stored_result
from simstudy.worker.sandbox.setups import Setups

_AFTER_THE_ESTIMATE = NO_ANSWER[1:]


class DesignOutcome:
    """What a call of a design gave. It is a plain class, since that is the quickest to make."""

    __slots__ = ("error", "sample", "seconds", "warnings")

    def __init__(
        self, sample: Any, error: BaseException | None, warnings: list[str], seconds: float
    ) -> None:
        self.sample = sample
        self.error = error
        self.warnings = warnings
        self.seconds = seconds


class EstimatorOutcome(NamedTuple):
    """What a call of an estimator gave."""

    returned: Any
    error: BaseException | None
    failed_step: str | None
    warnings: list[str]  # The design's warnings are among these.
    seconds: float
    is_reused: bool = False


class Replicator:
    """The maker of one replication's calls, and of its rows.

    Attributes
    ----------
    probes
        The descriptions of samples that were asked for.
    has_random_estimator
        Whether an estimator has used a generator of its own call on one of those samples.
    stored
        By replication and slot, the results of the chunk that earlier runs have stored.
    """

    def __init__(self, caller: Caller, setups: Setups) -> None:
        self.caller = caller
        self._setups = setups
        self.probes: list[Probe] = []
        self.has_random_estimator = False
        self.stored: dict[tuple[int, int], StoredResult] = {}

    def replicate(
        self, cell: CellPlugins, rep: int, slots: list[int], is_probed: bool
    ) -> Iterator[list[Row]]:
        """Compute a replication. With no slots, only the sample is drawn."""
        count = len(self.probes)
        drawn = self.draw(cell, cell.stream, rep, partial(_whole, rep) if is_probed else None)
        probe = self.probes[-1] if len(self.probes) > count else None
        return self.apply(cell, rep, slots, drawn, probe)

    def draw(
        self, cell: CellPlugins, stream: Stream, rep: int,
        probed: Callable[[Any], dict[int, Sample]] | None = None, part: bytes = NO_STEP,
        **given: Any,
    ) -> DesignOutcome:  # fmt: skip
        """Call the design. `probed` picks the samples to describe, by replication."""
        design = cell.design
        started = perf_counter()

        def draw(**setup: Any) -> Any:
            rng = stream.generator(rep)
            before = BeforeDraw(design, rng, self._holds_generator(design)) if probed else None
            sample = design.function(rng, **setup, **given, **design.arguments(stream, rep))
            if before and probed:
                self.caller.rest()
                with suppress(Exception):  # A probe's failure must not cost the replication.
                    self.probes += before.probes(probed(sample))
            return sample

        try:
            if design.setup:
                call = partial(
                    self.caller.call, plugin=design, stream=stream, rep=rep, slot=DESIGN, part=part
                )
                sample = self._setups.use(design.setup, draw, call, stream, rep)
            else:
                sample = self.caller.call(draw, design, stream, rep, DESIGN, part)
        except BaseException as error:
            return DesignOutcome(None, error, self.caller.warnings, perf_counter() - started)
        return DesignOutcome(sample, None, self.caller.warnings, perf_counter() - started)

    def _holds_generator(self, design: Call) -> bool:
        return design.holds_generator or self._setups.holds_generator(design.setup)

    def apply(
        self,
        cell: CellPlugins,
        rep: int,
        slots: list[int],
        drawn: DesignOutcome,
        probe: Probe | None = None,
    ) -> Iterator[list[Row]]:
        """Yield each estimator's rows."""
        truths = cell.truths_of(drawn.sample) if drawn.error is None else drawn.error
        if isinstance(truths, BaseException):
            if slots:
                yield cell.rows_without_sample(truths, rep, slots, drawn.warnings, drawn.seconds)
            return
        workspace = Workspace(drawn.sample.data, cell.stream, rep, self.caller)
        may_reuse = self.stored or self.caller.keeper.names
        is_plain = not (may_reuse or probe or cell.scores) and truths.is_one_number
        design_seconds = drawn.seconds / (len(slots) or 1)
        for slot in slots:
            started = perf_counter() - design_seconds
            method, stream = cell.methods[slot]
            context = Context(workspace, stream)
            answered = self.reused(cell, rep, slot, truths) if may_reuse else None
            answered = answered or self.estimate(cell, slot, context, drawn)
            if is_plain and (row := _plain_row(answered, rep, slot, truths, started)):
                yield [row]
                continue
            if probe and not method.is_in_r:  # R's generator is always seeded from `ctx.rng`.
                self.has_random_estimator |= context._rng is not None or method.holds_generator
            yield self.rows(cell, rep, slot, drawn.sample, truths, answered, started, probe)

    def reused(
        self, cell: CellPlugins, rep: int, slot: int, truths: Truths
    ) -> EstimatorOutcome | None:
        """Return what an estimator gave in an earlier run, if that was kept or is stored whole."""
        method = cell.methods[slot][0]
        recalled = self.caller.keeper.recall(method.label, "", "", rep)
        if not recalled and (stored := self.stored.get((rep, slot))):
            if stored.form == FAILED:
                status, place, message = stored.status
                step = (place or "").partition("shared step ")[2] or None
                error = KnownToFail(status, message)
                return EstimatorOutcome(None, error, step, stored.warnings, stored.seconds, True)
            recalled = stored_result(stored, method, truths)
        if not recalled:
            return None
        return EstimatorOutcome(
            recalled.value, None, None, recalled.warnings, recalled.seconds, True
        )

    def estimate(
        self,
        cell: CellPlugins,
        slot: int,
        context: Context,
        drawn: DesignOutcome,
        part: bytes = NO_STEP,
    ) -> EstimatorOutcome:
        method = cell.methods[slot][0]
        sample = drawn.sample
        workspace, stream = context._workspace, context._stream
        started = perf_counter()
        steps_before = workspace.seconds

        def apply() -> Any:
            if method.oracle:
                both = method.given({"data": sample.data, "oracle": sample.oracle})
                data, context._oracle = both.values()
            else:
                data = method.given(sample.data)
            return isolated(
                method.function, data, context, **method.arguments(stream, workspace.rep)
            )

        try:
            returned = self.caller.call(apply, method, stream, workspace.rep, slot, part)
            error = None
        except BaseException as raised:
            returned = None
            error = raised
        # An estimator is charged for every step that it used, whoever asked first.
        seconds = perf_counter() - started - (workspace.seconds - steps_before)
        texts = drawn.warnings + self.caller.warnings
        for record in context._used:
            seconds = seconds + record.seconds
            texts = texts + record.warnings
        return EstimatorOutcome(
            returned, error, None if error is None else workspace.failed_step(error), texts, seconds
        )

    def rows(
        self, cell: CellPlugins, rep: int, slot: int, sample: Sample, truths: Truths,
        answered: EstimatorOutcome, started: float, probe: Probe | None = None,
        score: Callable[[int], Any] | None = None,
    ) -> list[Row]:  # fmt: skip
        """Make an estimator's rows, and charge the worker with the time since `started`.

        `score` gives a score's value by its place, where the scores have already been called.
        """
        returned, error, step, texts, seconds, is_reused = answered
        method = cell.methods[slot][0]
        in_python = returned
        can_be_scored = False
        form: str | None = FAILED
        started -= seconds * is_reused  # The row says what its result has cost in all.
        self._keep(method, rep, answered)
        if error is None:
            form = result_form(returned, method)
            try:
                if method.is_in_r:
                    in_python = result_from(returned, truths.values)
                replies = split_by_estimand(in_python, truths, is_scored=bool(cell.scores))
                results = cell.results_of(replies, slot, truths)
                can_be_scored = bool(cell.scores) and is_fit_for_scores(replies)
            except BaseException as raised:
                error = raised
        if error is not None:
            results = cell.failures(error, slot, truths, step)
        scored: list[Result] = []
        if cell.scores:
            blank = Answer(extras=results[0][1].extras) if results else NO_ANSWER
            texts = list(texts)
            if can_be_scored:
                score = score or self._scorer(cell, rep, slot, returned, in_python, sample)
                scored = self._scores(cell, score, blank, texts)
            else:
                scored = [(plugin.name, blank, results[0][2]) for plugin, _ in cell.scores]
        if truths.undefined:
            results = cell.without_undefined(results, truths)
        warned = joined(texts) if texts else None
        share = (perf_counter() - started) / (len(results) + len(scored))
        if probe:
            first = [*results[:10], *scored]
            probe.answers.update({(slot, name): a._replace(extras=None) for name, a, _ in first})
        rows = rows_of(results, slot, rep, truths, (warned, seconds, share, form, truths.extras))
        tail = warned, seconds, share, None, truths.extras
        return rows + [
            (slot, rep, name, *NO_TRUTH, *tail, *answer, *status) for name, answer, status in scored
        ]

    def _keep(self, method: Call, rep: int, answered: EstimatorOutcome) -> None:
        """Keep a new result for later runs, if the study asks for that."""
        keeper = self.caller.keeper
        if method.label in keeper.names and answered.error is None and not answered.is_reused:
            made = Recalled(answered.returned, answered.warnings, answered.seconds)
            keeper.keep(method.label, "", "", rep, made)

    def _scorer(
        self, cell: CellPlugins, rep: int, slot: int, returned: Any, in_python: Any, sample: Sample
    ) -> Callable[[int], Any]:
        """Return the function that applies a score to this result, given the score's place."""
        sample = with_plain_truth(sample)

        def apply(score: Call) -> Any:
            result = returned if score.is_in_r else in_python
            if len(cell.scores) > 1:
                with suppress(Exception):  # Not every fitted model can be copied.
                    result = score.given(result)
            return isolated(score.function, result, score.given(sample))

        def call(place: int) -> Any:
            score, stream = cell.scores[place]
            own_slot = cell.score_slot(place, slot)
            return self.caller.call(partial(apply, score), score, stream, rep, own_slot)

        return call

    def _scores(
        self, cell: CellPlugins, value_of: Callable[[int], Any], blank: Answer, texts: list[str]
    ) -> list[Result]:
        """Apply the scores, and add their warnings to `texts`."""
        scored = []
        for place, (score, _) in enumerate(cell.scores):
            try:
                scored += cell.scored(value_of(place), score.name, blank)
            except BaseException as error:
                failure = self.caller.failure(error, f"score {score.name}")
                scored.append((score.name, blank, failure))
            texts += self.caller.warnings
        return scored


def _plain_row(
    answered: EstimatorOutcome, rep: int, slot: int, truths: Truths, started: float
) -> Row | None:
    """Return the row that `Replicator.rows` would make of one valid number or `Estimate`.

    That is the usual result, and this takes a fraction of the time. For any other it gives None.
    """
    returned, _, _, texts, seconds, _ = answered
    if isinstance(returned, float) and isfinite(returned):
        answer: tuple[Any, ...] = (float(returned), *_AFTER_THE_ESTIMATE)
    elif type(returned) is Estimate and isinstance(returned.value, float):
        try:
            answer = answer_of(returned)
        except Exception:
            return None
    else:
        return None
    start = slot, rep, SOLE_ESTIMAND, truths.values[SOLE_ESTIMAND], None, None, truths.null
    tail = joined(texts), seconds, perf_counter() - started, form_of(returned), truths.extras
    return start + tail + answer + OK


def _whole(rep: int, sample: Sample) -> dict[int, Sample]:
    return {rep: sample}
