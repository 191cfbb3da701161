"""Testing plugins against their contract, in sandboxes as a run would."""

import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.plugins.fields import Answer
from simstudy.plugins.r.catalogue import is_r_file
from simstudy.plugins.r.functions import REPEATING_IN_R
from simstudy.running.direct import run_here
from simstudy.running.independence import PROBES, Independence, repetition
from simstudy.running.repeated_samples import SeedingCode
from simstudy.running.shipping import job_for, pack
from simstudy.staleness.inspection import Inspection
from simstudy.store.columns import cell_label
from simstudy.studies.study import Study, resolve
from simstudy.studies.trial_study import study_for_file, study_for_objects, study_for_r
from simstudy.util.errors import InputError, RunError
from simstudy.worker import check_wrappers as trials
from simstudy.worker.arrow import deserialise
from simstudy.worker.job import Call, Chunk, Done, SetupResult

_REPS = 3
_TIMEOUT = 120.0
_PROBING_SECONDS = 5.0
_ANSWER = [
    "rep",
    "estimand",
    "truth",
    "status",
    *(field for field in Answer._fields if field != "extras"),
]
_DIGEST = Call("digest", "digest", trials.digest, {}, {}, oracle=True)
_UNSTEADY = (
    "is not deterministic: the same replication gave different results when computed again. Draw "
    "random numbers from {0}, not from an unseeded generator or the clock, and keep no state "
    "between calls. Seed any outside generator with {0}.integers(2**31)."
)
_UNSTEADY_SCORE = (
    "is not deterministic. Draw its test data in the design, as the sample's oracle, or from "
    "numpy.random, which is seeded for it."
)
_UNSTEADY_IN_R = (
    "is not deterministic: the same replication gave different results when computed again. "
    + REPEATING_IN_R
)
_SHARED = (
    "They share something that cannot be copied for each, such as a module-level variable or a "
    "library's setting. Keep it inside the function, or use ctx.shared."
)
_SHARED_IN_R = (
    "They share something that cannot be copied for each, such as a global variable that is set "
    "with <<- or changed by reference. Keep it inside the function."
)
_MUTATES = (
    "mutates its data. A study gives it a copy, so other estimators are safe, but any other "
    "caller's data would change. Copy before modifying."
)


def check(file: str | Path | Study | ModuleType | Callable[..., Any]) -> dict[str, list[str]]:
    """Test plugins as a run would use them.

    It checks return types, determinism, independent replications, changes to what other estimators
    see, and shipping to workers.

    Parameters
    ----------
    file
        A plugin, a module or package of plugins, a plugin file, a study file or a `Study`.
        Parameters come from a study file beside a plugin file that uses it; failing that from
        defaults, with guesses for the rest.

    Returns
    -------
    Each plugin's problems in words; an empty list means that it passed.

    Examples
    --------
    >>> import simstudy as ss
    >>> from pathlib import Path
    >>> text = "import simstudy as ss\\n@ss.design\\ndef unfinished(rng): return rng.random()"
    >>> _ = Path("draft.py").write_text(text)
    >>> list(ss.check("draft.py"))
    ['design unfinished']
    """
    if not isinstance(file, str | Path | Study):
        study, untested, borrowed = study_for_objects(file)
    elif isinstance(file, str | Path) and Path(file).suffix == ".py":
        study, untested, borrowed = study_for_file(Path(file).resolve())
    elif isinstance(file, str | Path) and is_r_file(Path(file)):
        study, untested, borrowed = study_for_r(Path(file).resolve())
    else:
        study = resolve(file)
        untested = {}
        borrowed = set()
    with tempfile.TemporaryDirectory(prefix="simstudy-") as scratch:
        problems = _Checker(Inspection(study), scratch).problems()
    return untested | {name: texts for name, texts in problems.items() if name not in borrowed}


@dataclass(frozen=True)
class _Trial:
    rows: pd.DataFrame
    findings: Done
    faults: dict[str, str]  # By plugin, this says why its replications are not independent.

    def answers(
        self, label: str, rep: int | None = None, without: Collection[str] = ()
    ) -> pd.DataFrame:
        rows = self.rows[(self.rows["estimator"] == label) & ~_is_of(self.rows, without)]
        rows = rows[rows["rep"] < _REPS] if rep is None else rows[rows["rep"] == rep]
        return rows[_ANSWER].reset_index(drop=True)


class _Verdict(NamedTuple):
    problems: list[str]
    failure: str | None  # This is the message of a failure that another design may avoid.


class _Checker:
    """The tests of each plugin, alone and beside the others."""

    def __init__(self, inspection: Inspection, scratch: str) -> None:
        self._inspection = inspection
        self._scratch = scratch
        self._job = job_for(inspection)
        # By cell, these are the estimators that the study runs. Without a study, any may suit.
        self._assigned = {cell.id: cell.labels for cell in inspection.study.cells}
        self._setups: dict[str, SetupResult] = {}
        self._designs: dict[str, list[str]] = {}
        self._scores: dict[str, list[str]] = {}  # Only the scores that have been tried are listed.
        self._usable: list[Call] = []
        # This holds the steady trials, by cell and estimator.
        self._alone: dict[tuple[str, str], _Trial] = {}

    def problems(self) -> dict[str, list[str]]:
        for cell in self._first_cells():
            problems = self._design(cell)
            self._designs[cell.key] = self._designs.get(cell.key) or problems
        of_estimators = {f"estimator {m.label}": self._estimator(m) for m in self._job.methods}
        by_plugin = self._designs | of_estimators
        for cell in self._usable:
            for label, text in self._interference(cell).items():
                by_plugin[f"estimator {label}"].append(text)
        untested = ["was not tested: no estimator gave it a result."]
        return by_plugin | {
            f"score {s.name}": self._scores.get(s.name, untested) for s in self._job.scores
        }

    def _first_cells(self) -> list[Call]:
        """Return a cell of each design, and one more for each other set of its estimators."""
        first: dict[tuple[str, frozenset[str]], Call] = {}
        for cell in self._job.cells.values():
            first.setdefault((cell.name, self._assigned[cell.label]), cell)
        return list(first.values())

    def _methods_on(self, cell: Call) -> list[Call]:
        labels = self._assigned[cell.label]
        return [method for method in self._job.methods if not labels or method.label in labels]

    def _design(self, cell: Call) -> list[str]:
        folded = replace(
            cell, function=trials.OneTruth(cell.function, bool(self._job.scores), bool(cell.batch))
        )
        try:
            trial, unsteady = self._twice(folded, _DIGEST)
        except (InputError, RunError) as error:
            return [f"cannot be shipped to workers: {error}"]
        problems = _failures(trial.rows, "")
        if not problems:
            recorded = replace(cell, function=trials.Recorded(cell.function, self._scratch))
            self._usable.append(recorded if unsteady else cell)
        if cell.key in trial.faults:
            return [*problems, trial.faults[cell.key]]
        if unsteady:
            problems.append(_UNSTEADY_IN_R if cell.is_in_r else _UNSTEADY.format("rng"))
        seeding_code = SeedingCode.of(self._inspection, cell.key)
        if seeding_code.may_draw and not problems:
            reps = np.arange(PROBES) * (cell.batch or 1)
            longer = self._run(cell, [_DIGEST], reps, _PROBING_SECONDS)
            text = longer.faults.get(cell.key) or repetition(
                cell.key, longer.findings.probes, seeding_code
            )
            problems += [text] if text else []
        return problems

    def _estimator(self, method: Call) -> list[str]:
        """Judge an estimator on each cell that it is assigned to, or the first that suits it."""
        # Only a batch can show that samples are mixed, and only a deterministic design gives the
        # same verdict each time.
        usable = sorted(
            (cell for cell in self._usable if any(m is method for m in self._methods_on(cell))),
            key=lambda cell: (
                not (cell.batch and method.batch),
                isinstance(cell.function, trials.Recorded),
            ),
        )
        if not usable:
            return ["was not tested: it has no design that works. Add one, or check a study file."]
        found: list[str] = []
        failures = set()
        for cell in usable:
            problems, failure = self._estimator_on(cell, method)
            if failure is None and not self._assigned[cell.label]:
                return problems
            if failure is None or failure not in failures:
                found += problems
            failures.add(failure)
        return list(dict.fromkeys(found))

    def _estimator_on(self, cell: Call, method: Call) -> _Verdict:
        try:
            trial, unsteady = self._twice(
                cell, replace(method, function=trials.Watched(method.function))
            )
        except (InputError, RunError) as error:
            return _Verdict([f"cannot be shipped to workers: {error}"], str(error))
        # An undefined truth shows only once there is an estimate of it.
        in_design = trial.rows["failed_in"] == cell.key
        self._designs[cell.key] = self._designs[cell.key] or _failures(trial.rows[in_design], "")
        rows = _without_failed_scores(trial.rows[~in_design])
        problems = _failures(rows, _of(cell))
        failure = next(iter(rows["message"][rows["status"] != "ok"]), None)
        if method.key in trial.faults:
            problems.append(trial.faults[method.key])
            failure = None
        elif unsteady - {score.name for score in self._job.scores}:
            problems.append(_UNSTEADY_IN_R if method.is_in_r else _UNSTEADY.format("ctx.rng"))
        else:
            self._alone[cell.label, method.label] = trial
            if not problems:
                self._judge_scores(trial, unsteady, method)
        if trial.rows["warnings"].str.contains(trials.ChangedData.__name__, na=False).any():
            problems.append(_MUTATES)
        return _Verdict(problems, failure)

    def _judge_scores(self, trial: _Trial, unsteady: set[str], method: Call) -> None:
        for score in self._job.scores:
            name = score.name
            problems = _failures(trial.rows[_is_of(trial.rows, [name])], f" of {method.label}")
            if f"score {name}" in trial.faults:
                problems.append(trial.faults[f"score {name}"])
            elif name in unsteady:
                problems.append(_UNSTEADY_IN_R if score.is_in_r else _UNSTEADY_SCORE)
            self._scores[name] = self._scores.get(name) or problems

    def _interference(self, cell: Call) -> dict[str, str]:
        """Return the estimators that change another's results, and those whose results change."""
        methods = self._methods_on(cell)
        tried = [m for m in methods if (cell.label, m.label) in self._alone]
        affected_methods = self._disturbed(cell, methods, tried) if tried else []
        texts = {}
        for affected in affected_methods:
            others = (m for m in methods if m is not affected)
            cause = next(
                (m for m in others if self._disturbed(cell, [m, affected], [affected])), None
            )
            shared = _SHARED_IN_R if affected.is_in_r else _SHARED
            name = cause.label if cause else "the other estimators"
            texts[affected.label] = f"gives different results when run with {name}. {shared}"
            if cause:
                texts.setdefault(cause.label, f"changes what {affected.label} sees. {shared}")
        return texts

    def _disturbed(self, cell: Call, together_with: list[Call], watched: list[Call]) -> list[Call]:
        if len(together_with) < 2:
            return []
        together = self._run(cell, together_with, np.arange(_REPS))
        unsteady = [name for name, problems in self._scores.items() if problems]

        def answers(trial: _Trial, method: Call) -> pd.DataFrame:
            return trial.answers(method.label, without=unsteady)

        return [
            m
            for m in watched
            if not answers(together, m).equals(answers(self._alone[cell.label, m.label], m))
        ]

    def _twice(self, cell: Call, method: Call) -> tuple[_Trial, set[str]]:
        """Run a trial, and name what differs when its last replication is computed alone.

        A new process exposes state that is kept between calls.
        """
        together = self._run(cell, [method], np.arange(_REPS))
        if cell.setup and method is _DIGEST:  # The setup must come out the same too.
            del self._setups[cell.setup.label]
        alone = self._run(cell, [method], np.array([_REPS - 1]))
        last = pd.concat(trial.answers(method.label, _REPS - 1) for trial in (together, alone))
        return together, {
            estimand.partition("[")[0] for estimand in last.drop_duplicates(keep=False)["estimand"]
        }

    def _run(
        self, cell: Call, methods: list[Call], reps: np.ndarray, seconds: float = np.inf
    ) -> _Trial:
        scores = () if methods[0] is _DIGEST else self._job.scores
        job = replace(self._job, seed=0, cells={cell.label: cell}, methods=methods, scores=scores)
        # Without the folders, only what was shipped can be imported.
        packed = replace(pack(job, self._inspection), folders=[])
        chunk = Chunk(cell.label, reps, np.ones((len(reps), len(methods)), bool), seconds, PROBES)
        [outcome] = run_here(job, packed, _TIMEOUT, [chunk], self._setups)
        independence = Independence(self._inspection)
        independence.record(cell.label, replace(outcome.findings, probes=[]))
        faults = {fault.plugin: fault.text for fault in independence.faults}
        return _Trial(deserialise(outcome.rows).to_pandas(), outcome.findings, faults)


def _is_of(rows: pd.DataFrame, names: Collection[str]) -> pd.Series:
    return rows["estimand"].str.replace(r"\[.*", "", regex=True).isin(names)


def _without_failed_scores(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[~rows["failed_in"].str.startswith("score ", na=False)]


def _of(cell: Call) -> str:
    return f" of {cell_label(cell.name, cell.identity)}"


def _failures(rows: pd.DataFrame, where: str) -> list[str]:
    failed = rows[rows["status"] != "ok"].head(1)
    return [
        f"failed on replication {row.rep}{where} ({row.status}{_place_of_failure(row.failed_in)}): "
        f"{row.message}"
        for row in failed.itertuples()
    ]


def _place_of_failure(failed_in: str) -> str:
    return f" in {failed_in}" if failed_in.startswith(("setup", "shared")) else ""
