"""Keeping a number of jobs in the queue until the study is done, or they plainly cannot work.

dask's adaptive scaling does not serve: it misses the end of a job with several processes, and of
one that never connected.
"""

import threading
import time

from simstudy.running.queues.jobs import Jobs, QueueJob, Refused
from simstudy.running.queues.kinds import QueueKind, listed_jobs
from simstudy.util.errors import InputError, RunError, error_text
from simstudy.util.progress import Progress
from simstudy.util.wording import counted, duration

_TICK_SECONDS = 0.5
_LISTING_SECONDS = 15
_RESTART_SECONDS = 15  # A nanny may be starting its worker again.
_BLIND_SECONDS = 30  # At first, a job of which the queue says nothing is awaited this long.
_LONGEST_PAUSE = 300
_FIRST_REFUSALS = 3
_LATER_REFUSALS = 6


class JobManager:
    def __init__(self, jobs: Jobs, kind: QueueKind, wanted: int, progress: Progress) -> None:
        self._jobs = jobs
        self._kind = kind
        self._wanted = wanted
        self._progress = progress
        self._live: list[QueueJob] = []
        self._error: Exception | None = None
        self._has_submitted = self._queue_lists_ours = False
        self._refusals = self._failed_starts = 0  # These are counted in a row.
        self._fruitless = 0  # This counts the jobs that have ended since the last result came.
        self._done = 0
        self._next_submission = self._next_listing = 0.0
        self._blind_seconds = _BLIND_SECONDS
        self._closing = threading.Event()
        # Submitting can take long, so it has a thread.
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def check(self) -> None:
        if self._error:
            raise self._error

    def waiting_for(self) -> str:
        if not (jobs := [job for job in list(self._live) if job.last_seen is None]):
            return "the next job"
        first = jobs[0].listing or jobs[0].number
        return f"the queue to start {counted(len(jobs), 'job')} (the first: {first})"

    def close(self) -> None:
        """Cancel the jobs, and name those that may be left."""
        self._closing.set()
        try:
            self._thread.join(60)
            for job in list(self._live):
                if self._jobs.cancel(job):
                    self._live.remove(job)
            if self._live and (listed := listed_jobs(self._kind)) is not None:
                self._live = [job for job in self._live if job.number in listed]
        finally:
            if self._live:
                numbers = " ".join(job.number for job in self._live)
                self._progress.warn(
                    f"{counted(len(self._live), 'job')} could not be cancelled, and may still be "
                    f"in the queue. Run: {self._live[0].handle.cancel_command} {numbers}"
                )

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._fill()
                self._review()
                self._closing.wait(_TICK_SECONDS)
        except (InputError, RunError) as error:
            self._error = error
        except Exception as error:
            self._error = RunError(f"the queue's jobs could not be kept ({error_text(error)})")

    def _fill(self) -> None:
        while len(self._live) < self._wanted and time.monotonic() >= self._next_submission:
            if self._closing.is_set():
                return
            try:
                self._live.append(self._jobs.submit())
            except Refused as refusal:
                self._refused(str(refusal))
            else:
                self._has_submitted = True
                self._refusals = 0
                self._next_listing = 0.0

    def _refused(self, reason: str) -> None:
        self._refusals += 1
        if not self._has_submitted and self._refusals >= _FIRST_REFUSALS:
            raise InputError(f"[cluster]: the job was refused: {reason}")
        if not self._live and self._refusals >= _LATER_REFUSALS:
            raise RunError(f"the queue keeps refusing jobs: {reason}")
        if self._has_submitted:
            self._progress.say_once(f"The queue refused a job, and will be asked again: {reason}")
        self._pause(self._refusals)

    def _pause(self, setbacks: int) -> None:
        self._next_submission = time.monotonic() + min(2 ** (setbacks - 1), _LONGEST_PAUSE)

    def _review(self) -> None:
        connected = self._jobs.connected()
        now = time.monotonic()
        if self._progress.done > self._done:
            self._done = self._progress.done
            self._fruitless = 0
        for job in self._live:
            if job.name in connected:
                if job.last_seen is None:
                    self._failed_starts = 0
                job.last_seen = now
        if now >= self._next_listing and any(job.name not in connected for job in self._live):
            self._ask_the_queue()
        unheard = []
        for job in [job for job in self._live if job.name not in connected]:
            has_left = job.last_seen is not None and now - job.last_seen > _RESTART_SECONDS
            if has_left or job.absences >= 2 or self._jobs.has_ended(job):
                self._replace(job)
            elif not self._queue_lists_ours and job.last_seen is None:
                unheard.append(job)
        self._replace_unheard([j for j in unheard if now - j.submitted > self._blind_seconds])

    def _ask_the_queue(self) -> None:
        self._next_listing = time.monotonic() + _LISTING_SECONDS
        if (listed := listed_jobs(self._kind)) is None:
            return
        # A list that never has our jobs may be another cluster's.
        self._queue_lists_ours |= any(job.number in listed for job in self._live)
        if not self._queue_lists_ours:
            return
        for job in self._live:
            job.listing = listed.get(job.number, "")
            job.absences = 0 if job.listing else job.absences + 1

    def _replace_unheard(self, jobs: list[QueueJob]) -> None:
        """Replace jobs that may have died or still be pending, giving each try twice as long."""
        for job in jobs:
            if self._jobs.last_error_line(job):
                self._replace(job)
                continue
            self._progress.say(
                f"Job {job.number} has not connected in {duration(self._blind_seconds)}, and "
                f"`{self._kind.listing.split()[0]}` says nothing of it. Submitting another."
            )
            self._drop(job)
        if jobs:
            self._blind_seconds *= 2

    def _replace(self, job: QueueJob) -> None:
        words = self._jobs.last_error_line(job)
        has_worked = job.last_seen is not None
        self._drop(job)
        self._fruitless += 1
        if self._fruitless > 2 * self._wanted and not self._jobs.connected():
            raise RunError(
                f"{self._fruitless} jobs in a row ended without a result. "
                + ("Is the walltime long enough for one replication? " if has_worked else "")
                + (f"Job {job.number} said: {words}" if words else _left_no_word(job))
            )
        ending = "ended" if has_worked else "ended before it connected"
        cause = f" It said: {words}" if words and not has_worked else ""
        self._progress.say(f"Job {job.number} {ending}. Submitting another.{cause}")
        if not has_worked:
            self._failed_starts += 1
            self._pause(1 + self._failed_starts // self._wanted)

    def _drop(self, job: QueueJob) -> None:
        self._live.remove(job)
        self._jobs.cancel(job)


def _left_no_word(job: QueueJob) -> str:
    return (
        f"Job {job.number} left no message here: see the queue's log, and check that the nodes "
        "can read this folder, or else set shared_temp_directory"
    )
