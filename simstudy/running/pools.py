"""Where chunks are computed: what the driver asks of any pool, and the pool of this machine."""

import queue
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

from simstudy.worker.job import Call, Chunk, SetupResult
from simstudy.worker.supervisor import Assignment, ChunkResult, Supervisor, release

_OPEN_FILES = 65_536


class Task(NamedTuple):
    chunk: Chunk
    fingerprints: list[str]
    setup: Call | None


class Finished(NamedTuple):
    task: Task
    outcome: ChunkResult | None  # A lost chunk has no outcome, and is submitted again.


class Pool(Protocol):
    forwarded: queue.Queue[bytes]  # These rows are sent ahead of their chunk.

    def submit(self, tasks: list[Task]) -> None: ...

    def finished(self, wait_seconds: float) -> list[Finished]:
        """Return the tasks that have ended, waiting up to `wait_seconds` seconds for the first."""
        ...

    def restart(self) -> None:
        """Give the next tasks new processes, and compute their setups again."""
        ...

    def threads(self) -> int:
        """Return how many chunks can run at once, right now."""
        ...

    def waiting_for(self) -> str:
        """Return what it would take to have any threads."""
        ...


def drained(inbox: queue.Queue, wait_seconds: float = 0) -> list:
    items = []
    with suppress(queue.Empty):
        items.append(inbox.get(timeout=wait_seconds))
        while True:
            items.append(inbox.get_nowait())
    return items


def allow_more_open_files() -> None:
    """Raise the limit on open files, which is often 1,024. Each worker takes three or four."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        for limit in (wanted, 10_240):  # macOS has a lower ceiling than it reports.
            if 0 <= soft < limit <= wanted:
                with suppress(ValueError, OSError):
                    return resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
    return None


class LocalPool:
    """A pool whose workers are threads of the driver, each of which watches a sandbox.

    So it starts in the time of one sandbox, and listens on no port.
    """

    def __init__(self, assignment: Assignment, count: int) -> None:
        same_machine = replace(assignment.packed, versions={}, r_versions=None)
        self._assignment = replace(assignment, packed=same_machine)
        self._count = count
        self._threads = ThreadPoolExecutor(count, "simstudy-worker")
        self._setups: dict[str, Future[SetupResult]] = {}
        self._ended: queue.Queue[tuple[Task, Future]] = queue.Queue()
        self._closing = threading.Event()
        self.forwarded: queue.Queue[bytes] = queue.Queue()

    def submit(self, tasks: list[Task]) -> None:
        for task in tasks:
            self._submit(task)

    def _submit(self, task: Task) -> None:
        if (setup := task.setup) is None:
            return self._start(task, None)
        if setup.label not in self._setups:
            self._setups[setup.label] = self._threads.submit(
                lambda: self._supervisor().prepare(task.chunk.cell, setup.label, setup.name)
            )
        return self._setups[setup.label].add_done_callback(lambda done: self._start(task, done))

    def finished(self, wait_seconds: float) -> list[Finished]:
        ended = drained(self._ended, wait_seconds)
        return [Finished(task, future.result()) for task, future in ended]

    def restart(self) -> None:
        release(self._assignment.run)
        self._setups.clear()

    def threads(self) -> int:
        return self._count

    def waiting_for(self) -> str:
        return "local workers"

    def close(self) -> None:
        self._closing.set()
        release(self._assignment.run)
        self._threads.shutdown(cancel_futures=True)
        release(self._assignment.run)  # Some sandboxes may have been starting.

    def _start(self, task: Task, setup: Future[SetupResult] | None) -> None:
        def run() -> ChunkResult:
            prepared = setup.result() if setup else None
            return self._supervisor().run_chunk(task.chunk, task.fingerprints, prepared)

        if not self._closing.is_set():
            self._threads.submit(run).add_done_callback(lambda done: self._ended.put((task, done)))

    def _supervisor(self) -> Supervisor:
        return Supervisor(self._assignment, self.forwarded.put, self._closing.is_set)
