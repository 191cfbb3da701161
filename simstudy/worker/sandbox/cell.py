"""A cell's plugins, and the rows that their answers and failures become."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from simstudy.plugins.batching import on_one_sample
from simstudy.plugins.fields import NO_ANSWER, Answer
from simstudy.plugins.returns import EstimandResult, score_values
from simstudy.plugins.seeds import Stream
from simstudy.plugins.truths import SOLE_ESTIMAND, Truths, truths_of
from simstudy.plugins.values import BadReturn, finite
from simstudy.worker.job import Call, Job
from simstudy.worker.rows import NO_TRUTH, OK, Row, RowStatus
from simstudy.worker.sandbox.calls import Caller
from simstudy.worker.sandbox.setups import SetupFailed

Result = tuple[str, Answer, RowStatus]


@dataclass(frozen=True)
class CellPlugins:
    """A cell's plugins, each with its random stream."""

    design: Call
    stream: Stream
    methods: list[tuple[Call, Stream]]
    scores: list[tuple[Call, Stream]]
    caller: Caller

    @classmethod
    def of(cls, job: Job, cell: str, caller: Caller) -> "CellPlugins":
        design = job.cells[cell]
        stream = Stream(job.seed, "design", design.name, design.identity)

        passed = design.passed_on or {}

        def placed(calls: Any, kind: str) -> list[tuple[Call, Stream]]:
            # The sample may hand them one of the design's relative paths.
            return [
                (
                    replace(
                        call,
                        function=partial(on_one_sample, call.function)
                        if call.batch and not design.batch
                        else call.function,
                        folder=call.folder or design.folder,
                        params=call.params | {name: passed[name] for name in call.takes},
                    ),
                    stream.child(kind, call.name, call.identity),
                )
                for call in calls
            ]

        methods, scores = placed(job.methods, "estimator"), placed(job.scores, "score")
        return cls(design, stream, methods, scores, caller)

    def score_slot(self, place: int, slot: int) -> int:
        """Return the slot of a score's call, so that its crash or timeout spares the estimate."""
        return (place + 1) * len(self.methods) + slot

    def truths_of(self, sample: Any) -> Truths | BaseException:
        """Return a sample's truths, or the error that is to be stored as the design's failure."""
        try:
            truths = truths_of(sample, bool(self.scores))
            if self.scores:
                self.check_names(truths.values.keys() | truths.vectors.keys())
        except BaseException as error:
            return error
        return truths

    def check_names(self, estimands: Any) -> None:
        for score, _ in self.scores:
            if score.name in estimands:
                raise BadReturn(f"an estimand has the name of the score {score.name}; rename one")

    def rows_without_sample(
        self, error: BaseException, rep: int, slots: list[int], warnings: list[str], seconds: float
    ) -> list[Row]:
        if isinstance(error, SetupFailed):
            failure = error.args[0]
        else:
            failure = self.caller.failure(error, f"design {self.design.name}")
        names = [SOLE_ESTIMAND, *(score.name for score, _ in self.scores)]
        warned = joined(warnings)
        share = seconds / len(slots) / len(names)
        return [
            (slot, rep, name, *NO_TRUTH, warned, None, share, None, None, *NO_ANSWER, *failure)
            for slot in slots
            for name in names
        ]

    def results_of(self, replies: list[EstimandResult], slot: int, truths: Truths) -> list[Result]:
        if self.scores and not truths.values:
            self.check_names({reply.estimand.partition("[")[0] for reply in replies})
        place = f"estimator {self.methods[slot][0].label}"
        return [
            (name, answer, self.caller.failure(problem, place) if problem else OK)
            for name, answer, problem in replies
        ]

    def without_undefined(self, results: list[Result], truths: Truths) -> list[Result]:
        """Fail the results whose truth is undefined, and blame the design."""

        def failed(name: str, answer: Answer) -> Result:
            of_name = "" if name == SOLE_ESTIMAND else f" of {name!r}"
            problem = BadReturn(f"the truth{of_name} is NaN or infinite")
            failure = self.caller.failure(problem, f"design {self.design.name}")
            return name, Answer(extras=answer.extras), failure

        return [
            failed(name, answer) if name in truths.undefined else (name, answer, status)
            for name, answer, status in results
        ]

    def scored(self, returned: Any, score: str, blank: Answer) -> list[Result]:
        results = []
        for name, value in score_values(returned, score).items():
            try:
                number = None if value is None else finite(value, "score")
                results.append((name, blank._replace(estimate=number), OK))
            except BadReturn as problem:
                results.append((name, blank, self.caller.failure(problem, f"score {score}")))
        return results

    def failures(
        self, error: BaseException, slot: int, truths: Truths, step: str | None
    ) -> list[Result]:
        place = f"shared step {step}" if step else f"estimator {self.methods[slot][0].label}"
        failure = self.caller.failure(error, place)
        return [(name, NO_ANSWER, failure) for name in truths.failure_estimands]


def rows_of(
    results: list[Result], slot: int, rep: int, truths: Truths, tail: tuple[Any, ...]
) -> list[Row]:
    """Make rows of results. `tail` has the columns from `warnings` to `sample_extras`."""
    return [
        (
            slot,
            rep,
            name,
            truths.values.get(name),
            truths.labels.get(name),
            truths.errors.get(name),
            truths.nulls.get(name, truths.null),
        )
        + tail
        + answer
        + status
        for name, answer, status in results
    ]


def joined(texts: list[str]) -> str | None:
    return "\n".join(dict.fromkeys(texts)) if texts else None
