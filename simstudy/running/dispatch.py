"""The driver's loop: keep the workers fed, and store what comes back."""

import time
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.running.backlog import Backlog
from simstudy.running.first_rows import FirstRowsWait
from simstudy.running.independence import Independence
from simstudy.running.pools import Finished, Pool, Task, drained
from simstudy.staleness.evidence import Project
from simstudy.staleness.reuse import Reuse
from simstudy.store.failures import Cause
from simstudy.store.kept import KEPT, MAX_KEPT_BYTES
from simstudy.store.repsets import RepSet
from simstudy.store.versions import record_environment
from simstudy.store.writer import Writer
from simstudy.util.errors import InputError
from simstudy.util.progress import Progress
from simstudy.util.signals import raise_if_stopped
from simstudy.worker.arrow import deserialise, uses_in
from simstudy.worker.job import Done, Job

_TICK_SECONDS = 1.0
_EARLY_FAILURES = 5


class Dispatcher:
    """The driver's loop, which sends chunks to a pool and stores their rows."""

    def __init__(
        self,
        pool: Pool,
        job: Job,
        writer: Writer,
        progress: Progress,
        independence: Independence,
        project: Project,
        first_rows_wait: FirstRowsWait,
        reuse: Reuse,
    ) -> None:
        self.reuse = reuse
        self.pool = pool
        self.writer = writer
        self.progress = progress
        self.job = job
        self.independence = independence
        self.project = project
        self.labels = writer.manifest.study.estimators
        self.most_workers = 0
        self.on_worker: dict[str, str] = {}  # The latest worker had these versions of its own.
        self.in_flight: dict[int, Task] = {}  # The oldest task comes first.
        self.arrived: list[bytes] = []
        self.forwarded: list[bytes] = []
        self.first_rows_wait = first_rows_wait
        self.failures: Counter[str] = Counter()
        self.has_worked = {
            key.estimator
            for key, holding in writer.index.items()
            if holding.stored != holding.failed
        }

    def compute(self, missing: dict[str, list[RepSet]]) -> None:
        backlog = Backlog(missing, self.job)
        self.progress.extend(sum(backlog.left.values()))
        workers = 0
        next_tick = 0.0
        try:
            while backlog.turns or self.in_flight:
                raise_if_stopped()
                if time.monotonic() >= next_tick:
                    workers = self._tick(backlog)
                    next_tick = time.monotonic() + (_TICK_SECONDS if workers else 0.2)
                self._feed(backlog, workers or 1)
                self._store_arrived()  # Rows are stored while the workers have their next chunks.
                for finished in self.pool.finished(max(next_tick - time.monotonic(), 0)):
                    self._collect(backlog, finished)
            self.independence.conclude()
        finally:
            self.first_rows_wait.is_over = True
            if not self.independence.faults:
                self._flush()

    def _feed(self, backlog: Backlog, workers: int) -> None:
        """Submit chunks, at most two for each thread, so that a dead worker loses no more."""
        tasks = []
        manifest = self.writer.manifest
        while len(self.in_flight) < 2 * workers and (
            chunk := backlog.take(workers, self.reuse.most_reps)
        ):
            keys = [manifest.key(chunk.cell, label).fingerprint for label in self.labels]
            chunk = replace(chunk, probes=self.independence.probes_wanted(chunk.cell))
            chunk = self.reuse.with_known(chunk)
            tasks.append(task := Task(chunk, keys, self.job.cells[chunk.cell].setup))
            self.in_flight[id(task)] = task
        self.pool.submit(tasks)

    def _tick(self, backlog: Backlog) -> int:
        self._flush()
        workers = self.pool.threads()
        self.most_workers = max(self.most_workers, workers)
        backlog.project()
        waiting_for = self._oldest_work() if workers else self.pool.waiting_for()
        self.progress.tick(workers, backlog.forecast, waiting_for)
        return workers

    def _oldest_work(self) -> str:
        for task in self.in_flight.values():
            cell = self.writer.manifest.cell_label(task.chunk.cell)
            return f"{cell}, from replication {task.chunk.reps[0]}"
        return "the first results"

    def _collect(self, backlog: Backlog, finished: Finished) -> None:
        chunk = self.in_flight.pop(id(finished.task)).chunk
        outcome = finished.outcome
        if outcome is None:
            return backlog.give_back(chunk)
        for notice in outcome.notices:
            self.progress.warn(notice)
        self.independence.record(chunk.cell, outcome.findings)
        self._keep(chunk.cell, outcome.findings)
        if probes := outcome.findings.probes:  # A late probe shows more of what a design keeps.
            self.writer.manifest.cells[chunk.cell].sample = probes[-1].rep, probes[-1].digest
            self.writer.has_unsaved_evidence = True
        if not self.first_rows_wait.is_over:
            self.first_rows_wait.note_rows(outcome.rows)
            self.first_rows_wait.note_calls(chunk, outcome.unfinished)
        self.writer.manifest.cells[chunk.cell].setup_seconds = outcome.setup_seconds
        self.on_worker = outcome.versions
        self._record_versions(finished.task)
        done = int(chunk.wanted.sum() - outcome.unfinished.wanted.sum())
        self.arrived.append(outcome.rows)
        backlog.record(chunk.cell, done, outcome.seconds, outcome.findings.was_cold)
        return backlog.give_back(outcome.unfinished)

    def _keep(self, cell: str, findings: Done) -> None:
        if findings.keep_problem:
            raise InputError(f"keep: {findings.keep_problem}. Return less, or take it out of keep.")
        if findings.kept and not self.reuse.keep(cell, findings.kept, self.writer.staging):
            self.progress.warn(
                f"{self.writer.path / KEPT} has reached its limit of {MAX_KEPT_BYTES // 10**9} GB, "
                "so no more values are kept. No result is affected."
            )

    def _record_versions(self, task: Task) -> None:
        """Record what computes a task's rows before they are stored, as the run may be killed."""
        manifest = self.writer.manifest
        is_wanted = np.any(task.chunk.wanted, axis=0)
        fingerprints = np.array(task.fingerprints)[is_wanted].tolist()
        if record_environment(manifest, manifest.libraries | self.on_worker, fingerprints):
            self.writer.has_unsaved_evidence = True

    def _flush(self) -> None:
        for rows in (forwarded := drained(self.pool.forwarded)):
            self.forwarded.append(rows)
            self.first_rows_wait.note_rows(rows)
        for task in self.in_flight.values() if forwarded else ():
            self._record_versions(task)
        if self._may_store():
            self._store_arrived()
            # These are stored singly, since they may repeat each other.
            while self.forwarded:
                self._store(self._unpacked(self.forwarded.pop(0)))
            self.writer.flush()

    def _may_store(self) -> bool:
        """Return whether the first rows have waited long enough. If so, refuse any fault."""
        self.first_rows_wait.update(self.independence.has_all_probes)
        if self.first_rows_wait.is_over:
            self.independence.refuse_faults()
        return self.first_rows_wait.is_over

    def _store_arrived(self) -> None:
        if self.arrived and self._may_store():
            self._store(pa.concat_tables(map(self._unpacked, self.arrived)))
            self.arrived = []

    def _unpacked(self, serialised: bytes) -> pa.Table:
        rows = deserialise(serialised)
        self.project.note(uses_in(rows), self.writer)
        return rows.replace_schema_metadata()

    def _store(self, rows: pa.Table) -> None:
        for key, entry in self.writer.add(rows).items():
            self.progress.advance(len(entry.stored), len(entry.failed))
            if entry.stored != entry.failed:
                self.has_worked.add(key.estimator)
            self.failures[key.estimator] += len(entry.failed)
            if (
                key.estimator not in self.has_worked
                and self.failures[key.estimator] >= _EARLY_FAILURES
            ):
                self.has_worked.add(key.estimator)
                of_estimator = rows.filter(pc.field("estimator") == key.estimator)
                # Otherwise only some of its estimands have failed.
                if "ok" not in of_estimator["status"].unique().to_pylist():
                    self._report_constant_failure(of_estimator.slice(0, 1).to_pylist()[0])

    def _report_constant_failure(self, row: dict[str, Any]) -> None:
        names = ("status", "failed_in", "message", "cell_id", "estimator", "rep")
        cause = Cause(*(row[name] for name in names))
        self.progress.say(
            f"{cause.estimator} has failed on all {self.failures[cause.estimator]} replications so "
            f"far: {cause.status} in {cause.place}: {cause.message}\n"
            f"    {cause.replay_command(self.writer.path)}"
        )
