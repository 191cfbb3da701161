"""Carrying out a study in its folder: what `run` and `solve` share."""

import pickle
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError, RunError, check_whole, located
from simstudy.freshness.evidence import MAX_FILES, Project
from simstudy.freshness.outdated import outdated_warnings
from simstudy.freshness.takeover import take_over
from simstudy.measures.source import write_summary
from simstudy.running.cores import overridden_limits, usable_cores
from simstudy.running.driver.dispatch import Dispatcher
from simstudy.running.driver.holding import Hold
from simstudy.running.driver.independence import Independence, Refusal
from simstudy.running.driver.pools import LocalPool, Pool, allow_more_open_files
from simstudy.running.driver.progress import Progress
from simstudy.running.driver.recomputing import Recomputer
from simstudy.running.driver.refusing import folder_for, second_draws, withdraw
from simstudy.running.driver.rounds import Growth, Rounds
from simstudy.running.driver.shipping import job_for, pack, with_versions
from simstudy.running.queues.kinds import check_queue
from simstudy.running.worker.supervisor import Assignment
from simstudy.store.failures import causes, describe_causes
from simstudy.store.folder import PYTHON_PLUGINS
from simstudy.store.records import RunRecord
from simstudy.store.repsets import RepSet
from simstudy.store.writer import Writer
from simstudy.studies.notes import letter_case_warnings, surplus_notes, unhashed_warnings
from simstudy.studies.planning import Intent
from simstudy.studies.study import ResolvedStudy
from simstudy.wording import counted, duration

if TYPE_CHECKING:
    from distributed import Client

MAX_LOCAL_WORKERS = 512
LOCAL = "local"  # As a scheduler, it means a dask cluster on this machine.


@dataclass(frozen=True)
class Workers:
    """Where to run, as the user's options say."""

    count: int | None
    scheduler: str | Path | None
    client: "Client | None"

    def __post_init__(self) -> None:
        count = None if self.scheduler == LOCAL else self.count
        if sum(option is not None for option in (count, self.scheduler, self.client)) > 1:
            raise InputError("workers, scheduler and client each say where to run. Give only one.")
        if self.count is not None:
            check_whole("workers", self.count, 1, MAX_LOCAL_WORKERS)
        if isinstance(self.client, str):
            raise InputError(
                f"client is a dask Client. For an address, use scheduler={self.client!r}."
            )

    def queue_for(self, study: ResolvedStudy, named: object) -> dict[str, Any] | None:
        if (queue := study.settings.cluster if self.count is None else None) is not None:
            with located(named):
                check_queue(queue)
        return queue

    def pool(
        self, assignment: Assignment, queue: dict[str, Any] | None, progress: Progress
    ) -> AbstractContextManager[Pool]:
        allow_more_open_files()
        threads = assignment.packed.threads
        count = self.count or max(usable_cores() // threads, 1)
        for text in overridden_limits(threads):
            progress.warn(text, "Note")
        if self.client is None and self.scheduler is None and queue is None:
            return closing(LocalPool(assignment, count))
        from simstudy.running.driver.clusters import dask_pool, local_dask_pool

        if self.scheduler == LOCAL:
            return local_dask_pool(assignment, count, progress)
        return dask_pool(assignment, self.client, self.scheduler, queue, progress)


def plugin_names(given: Any) -> list[str]:
    """Read `accept_edit`, which may be one name, or hold the functions themselves."""
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [str(getattr(name, "__name__", name)) for name in names]


def execute(
    intent: Intent,
    path: Path,
    workers: Workers,
    queue: dict[str, Any] | None,
    growth: Growth,
    progress: Progress,
) -> None:
    if not isinstance(intent.recheck, bool | None):
        raise InputError(f"recheck = {intent.recheck!r}; give True or False, or leave it out.")
    inspection, manifest = intent.inspection, intent.manifest
    job = job_for(inspection)
    packed = with_versions(pack(job, inspection), inspection, manifest.libraries)
    doubts = outdated_warnings(inspection) + unhashed_warnings(manifest)
    for text in doubts + letter_case_warnings(manifest):
        progress.warn(text)

    study, project, started = manifest.study, Project(inspection, path), time.time()
    assignment = Assignment(uuid.uuid4().hex, packed, study.estimators, study.timeout)

    with _disk_errors(path), folder_for(path, manifest) as writer, closing(progress):
        with ExitStack() as stack:
            # With nothing to check or to compute, no workers start.
            pool = cache(lambda: stack.enter_context(workers.pool(assignment, queue, progress)))
            recomputer = Recomputer(pool, job, progress, Independence(inspection))
            to_retry = take_over(writer, intent, project, job, recomputer, progress)
            project.note(recomputer.uses, writer)
            for cell, seconds in recomputer.setup_seconds.items():
                if not writer.manifest.cells[cell].setup_seconds:
                    writer.manifest.cells[cell].setup_seconds = seconds
                    writer.has_unsaved_evidence = True
            writer.flush()
            if study.definition is None:  # `replay` has no other way to reach these plugins.
                writer.save(PYTHON_PLUGINS, lambda file: pickle.dump(packed, file))
            rounds = stack.enter_context(closing(Rounds(writer, growth, to_retry, progress)))
            if missing := rounds.next():
                recomputer({}, second_draws(missing, inspection, writer.manifest))
                independence, hold = Independence(inspection), Hold(missing, job)
                dispatcher = Dispatcher(pool(), job, writer, progress, independence, project, hold)
                _compute(missing, rounds, dispatcher, started)
        write_summary(writer)
        progress.close()
        _sum_up(writer, project, progress)
        if missing:
            spent = duration(time.time() - started)
            progress.say(
                f"Computed {counted(progress.done, 'result')} in {spent}; stored in {path}."
            )
        else:
            progress.say(f"Nothing to compute: {path} has every result.")


def _compute(
    missing: dict[str, list[RepSet]], rounds: Rounds, dispatcher: Dispatcher, started: float
) -> None:
    writer, progress, earlier = (
        dispatcher.writer,
        dispatcher.progress,
        dict(dispatcher.writer.index),
    )
    try:
        dispatcher.compute(missing)
        while missing := rounds.next():
            dispatcher.compute(missing)
    except Refusal as refusal:
        withdraw(refusal, writer, earlier)
        raise
    finally:
        if progress.done:
            _record_run(writer, started, dispatcher.most_workers, progress.done)


@contextmanager
def _disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"could not write to {path}: {error}") from error


def _sum_up(writer: Writer, project: Project, progress: Progress) -> None:
    study = writer.manifest.study
    if study.skipped:
        progress.say(f"The designs' checks skipped {counted(study.skipped, 'cell')}.")
    for line in describe_causes(causes(writer), writer.path):
        progress.say(line)
    for text in writer.manifest.cautions_on(study.cells, study.estimators):
        progress.warn(text)
    if project.has_too_many_files:
        progress.warn(
            f"the plugins use more than {MAX_FILES:,} files, and the rest are not watched. "
            "Name their folder in depends=[…]."
        )
    for file in project.changed_since(writer.manifest.evidence):
        progress.warn(
            f"{file} changed during the run, so its results may mix two versions. The next run "
            "finds them stale; if a plugin only writes to that file, use --accept-edit."
        )
    for text in () if study.solving else surplus_notes(writer):
        progress.warn(text, "Note")


def _record_run(writer: Writer, started: float, workers: int, results: int) -> None:
    when = datetime.fromtimestamp(started, UTC).isoformat(timespec="seconds")
    with suppress(OSError, RunError):  # A failure here must not hide the error that ended the run.
        seconds = round(time.time() - started, 1)
        writer.record_run(RunRecord(when, seconds, workers, results, writer.manifest.libraries))
