"""Running a study in its folder, for `run`, `solve` and `search`."""

import pickle
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.measures.source import write_summary
from simstudy.running.dispatch import Dispatcher
from simstudy.running.first_rows import FirstRowsWait
from simstudy.running.independence import Independence, Refusal
from simstudy.running.options import LOCAL, RunOptions
from simstudy.running.pools import LocalPool, Pool, allow_more_open_files
from simstudy.running.queues.kinds import check_queue
from simstudy.running.recompute import Recomputer
from simstudy.running.refusal import folder_for, second_draws, withdraw
from simstudy.running.rounds import Growth, Rounds
from simstudy.running.shipping import job_for, pack, with_versions
from simstudy.staleness import planning
from simstudy.staleness.evidence import MAX_FILES, Project
from simstudy.staleness.notes import letter_case_warnings, surplus_notes, unhashed_warnings
from simstudy.staleness.outdated_code import outdated_warnings
from simstudy.staleness.planning import PlannedRun
from simstudy.staleness.prepare_folder import prepare_folder
from simstudy.staleness.reuse import Reuse, unscored_rows
from simstudy.staleness.reuse_check import check_reuse
from simstudy.store.failures import causes, describe_causes
from simstudy.store.folder import PYTHON_PLUGINS
from simstudy.store.records import Evidence, RunRecord
from simstudy.store.repsets import RepSet
from simstudy.store.writer import Writer
from simstudy.studies.study import ResolvedStudy
from simstudy.util.errors import RunError, located
from simstudy.util.progress import Progress
from simstudy.util.wording import counted, duration
from simstudy.worker.cores import overridden_limits, usable_cores
from simstudy.worker.job import Job
from simstudy.worker.supervisor import Assignment


def plan_run(options: RunOptions, study: ResolvedStudy, path: Path) -> PlannedRun:
    """Return what is to be run in a folder under these options."""
    planned = planning.plan_in_folder(
        study, path, planning.parse_shard(options.shard), options.accepted_names
    )
    return replace(planned, retry_failed=options.retry_failed, recheck=options.recheck)


def _queue_for(options: RunOptions, study: ResolvedStudy) -> dict[str, Any] | None:
    """Return the study's settings for a job queue, unless the options say to run here."""
    is_local = options.workers is not None or options.shard is not None
    if (queue := None if is_local else study.settings.cluster) is not None:
        with located(options.study):
            check_queue(queue)
    return queue


def _pool(
    options: RunOptions, assignment: Assignment, queue: dict[str, Any] | None, progress: Progress
) -> AbstractContextManager[Pool]:
    allow_more_open_files()
    threads = assignment.packed.threads
    count = options.workers or max(usable_cores() // threads, 1)
    for text in overridden_limits(threads):
        progress.warn(text, "Note")
    if options.client is None and options.scheduler is None and queue is None:
        return closing(LocalPool(assignment, count))
    from simstudy.running.clusters import dask_pool, local_dask_pool

    if options.scheduler == LOCAL:
        return local_dask_pool(assignment, count, progress)
    return dask_pool(assignment, options.client, options.scheduler, queue, progress)


def execute(
    planned: PlannedRun, path: Path, options: RunOptions, growth: Growth, progress: Progress
) -> None:
    """Check what the folder holds, compute what it lacks, and write its summary."""
    queue = _queue_for(options, planned.inspection.study)
    inspection, manifest = planned.inspection, planned.manifest
    job = job_for(inspection)
    packed = with_versions(pack(job, inspection), inspection, manifest.libraries)
    doubts = outdated_warnings(inspection) + unhashed_warnings(manifest)
    for text in doubts + letter_case_warnings(manifest):
        progress.warn(text)

    study = manifest.study
    project = Project(inspection, path)
    started = time.time()
    assignment = Assignment(uuid.uuid4().hex, packed, study.estimators, study.timeout)

    with _disk_errors(path), folder_for(path, manifest) as writer, closing(progress):
        with ExitStack() as stack:
            # With nothing to check or to compute, no workers start.
            pool = cache(lambda: stack.enter_context(_pool(options, assignment, queue, progress)))
            recomputer = Recomputer(pool, job, progress, Independence(inspection))
            to_retry = prepare_folder(writer, planned, project, job, recomputer, progress)
            reuse = _checked_reuse(writer, planned, job, recomputer, progress)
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
                independence = Independence(inspection)
                first_rows_wait = FirstRowsWait(missing, job)
                dispatcher = Dispatcher(
                    pool(), job, writer, progress, independence, project, first_rows_wait, reuse
                )
                _compute(missing, rounds, dispatcher, started)
                reuse.store.discard_replaced()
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


def _checked_reuse(
    writer: Writer, planned: PlannedRun, job: Job, recomputer: Recomputer, progress: Progress
) -> Reuse:
    manifest = writer.manifest
    unscored = unscored_rows(writer, manifest, manifest.evidence or Evidence(), planned.accepted)
    reuse = Reuse(writer, unscored, job.keep, planned.retry_failed)
    if unscored or job.keep:
        check_reuse(reuse, writer, recomputer, progress, is_skipped=planned.recheck is False)
    return reuse


def _compute(
    missing: dict[str, list[RepSet]], rounds: Rounds, dispatcher: Dispatcher, started: float
) -> None:
    writer, progress = dispatcher.writer, dispatcher.progress
    earlier = dict(writer.index)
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
