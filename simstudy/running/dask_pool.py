"""Chunks on a dask cluster, through lost workers, dropped connections and restarts."""

import asyncio
import pickle
import queue
import time
import uuid
from collections import Counter
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

from distributed import Client, Future, KilledWorker

from simstudy.running.pools import Finished, Task, drained
from simstudy.running.scheduler import ForgetRun, forget
from simstudy.util.errors import RunError, error_text
from simstudy.worker.supervisor import (
    Abandoned,
    Assignment,
    ChunkResult,
    chunk_task,
    release,
    setup_task,
)

# The run stops after this many losses of one chunk, or of all tasks with no result between.
_MAX_LOSSES = 5
_OUTAGE_SECONDS = 60
_CALL_SECONDS = 10
_POLL_SECONDS = 0.01
_FEW_CHUNKS = 16
_PAUSE_PER_CHUNK = 0.0005


class WorkerSource(Protocol):
    """Something that brings workers to the scheduler, such as a job queue."""

    def check(self) -> None: ...

    def waiting_for(self) -> str: ...


class _Session:
    """What a scheduler holds for the run. It is all gone after a dropped connection or restart."""

    def __init__(
        self, client: Client, assignment: Assignment, forwarded: queue.Queue[bytes]
    ) -> None:
        self.client = client
        self.run = f"simstudy-{uuid.uuid4().hex}"
        self.is_lost = False
        # Setups are kept to the end, so that each is computed once.
        self.setups: dict[str, Future] = {}
        client.register_plugin(ForgetRun(self.run, client.id))
        client.subscribe_topic(self.run, lambda event: forwarded.put(event[1]))
        # A task, unlike scattered data, survives the workers that hold it.
        pickled = pickle.dumps(replace(assignment, run=self.run, compression="lz4"))
        self.assignment = client.submit(pickle.loads, pickled, key=self.run)

    def submit(self, tasks: list[Task]) -> list[Future]:
        chunks, fingerprints, _ = zip(*tasks, strict=True)
        arguments = [self.assignment] * len(tasks), chunks, fingerprints, map(self._setup, tasks)
        names = [f"chunk-{uuid.uuid4().hex}" for _ in tasks]
        return self.client.map(chunk_task, *map(list, arguments), key=names)

    def close(self, chunks: list[Future]) -> None:
        client = self.client
        if client.status != "running":  # Idle sandboxes end by themselves.
            return
        with suppress(Exception):
            client.cancel([*chunks, *self.setups.values(), self.assignment])
            client.run(release, self.run, on_error="ignore", callback_timeout=5)
        with suppress(Exception):
            client.unsubscribe_topic(self.run)
            client.run_on_scheduler(forget, self.run)
            client._event_handlers.pop(self.run, None)

    def _setup(self, task: Task) -> Future | None:
        if (setup := task.setup) is None:
            return None
        if setup.label not in self.setups or self.setups[setup.label].status == "error":
            self.setups[setup.label] = self.client.submit(
                setup_task, self.assignment, task.chunk.cell, setup.label, setup.name,
                key=f"setup-{uuid.uuid4().hex}",
            )  # fmt: skip
        return self.setups[setup.label]


class DaskPool:
    """A pool whose workers are those of a dask cluster."""

    def __init__(self, assignment: Assignment, client: Client, supply: WorkerSource | None) -> None:
        self._assignment = assignment
        self._client = client
        self._supply = supply
        self.forwarded: queue.Queue[bytes] = queue.Queue()
        self._session: _Session | None = None
        self._unsent: list[Task] = []
        self._in_flight: dict[Future, tuple[Task, _Session]] = {}
        self._running: set[Future] = set()
        self._ended: queue.Queue[tuple[Future, Any]] = queue.Queue()
        self._losses: Counter[tuple[str, int]] = Counter()
        self._fruitless_sessions = 0
        self._silent_since: float | None = None

    def submit(self, tasks: list[Task]) -> None:
        self._unsent += tasks
        self._send()

    def finished(self, wait_seconds: float) -> list[Finished]:
        """Fetch finished chunks together, since dask's cost is by the message."""
        self._send()
        deadline = time.monotonic() + wait_seconds
        while True:
            if ready := [future for future in self._running if future.done()]:
                self._running.difference_update(ready)
                assert self._client.loop
                self._client.loop.add_callback(self._fetch, ready)
            if len(self._in_flight) > _FEW_CHUNKS:
                time.sleep(min(len(self._in_flight) * _PAUSE_PER_CHUNK, 0.5))
            if (ended := drained(self._ended, _POLL_SECONDS)) or time.monotonic() > deadline:
                return [self._settle(*pair) for pair in ended]

    def restart(self) -> None:
        if self._session:
            self._session.is_lost = True

    def threads(self) -> int:
        if self._supply:
            self._supply.check()
        try:
            if self._client.status != "running":
                raise OSError("the connection was closed")
            count = sum(self._client.nthreads(callback_timeout=_CALL_SECONDS).values())
        except Exception as error:
            self._silent_since = self._silent_since or time.monotonic()
            is_late = time.monotonic() - self._silent_since > _OUTAGE_SECONDS
            if is_late or self._client.status == "closed":
                raise RunError(f"lost the dask scheduler ({error_text(error)})") from error
            return 0
        self._silent_since = None
        return count

    def waiting_for(self) -> str:
        if self._silent_since:
            return "the scheduler to answer"
        return self._supply.waiting_for() if self._supply else "workers to join the scheduler"

    def close(self) -> None:
        if self._session and not self._silent_since:
            self._session.close(list(self._in_flight))
        self._in_flight.clear()
        self._running.clear()

    def _send(self) -> None:
        if not self._unsent or self._client.status != "running":
            return
        try:
            session = self._current_session()
            futures = session.submit(self._unsent)
        except Exception as error:
            self._lose(self._session, error)
            return
        self._in_flight |= {
            f: (task, session) for f, task in zip(futures, self._unsent, strict=True)
        }
        self._running.update(futures)
        self._unsent = []

    def _current_session(self) -> _Session:
        if self._session and self._session.is_lost:
            self._session.close(
                [f for f, (_, session) in self._in_flight.items() if session is self._session]
            )
            self._session = None
        self._session = self._session or _Session(self._client, self._assignment, self.forwarded)
        return self._session

    async def _fetch(self, futures: list[Future]) -> None:
        try:
            results = await self._client.gather(futures, asynchronous=True)
        except BaseException as error:
            if len(futures) > 1:  # Fetching them singly shows whose error it is.
                await asyncio.gather(*(self._fetch([future]) for future in futures))
                return
            results = [error]
        for pair in zip(futures, results, strict=True):
            self._ended.put(pair)

    def _settle(self, future: Future, result: Any) -> Finished:
        task, session = self._in_flight.pop(future)
        was_cancelled = future.cancelled()
        future.release()
        if isinstance(result, ChunkResult):
            self._fruitless_sessions = 0
            return Finished(task, result)
        if isinstance(result, RunError):
            raise result
        if was_cancelled or isinstance(result, CancelledError):
            self._lose(session, result)
        elif not session.is_lost:
            self._losses[place := (task.chunk.cell, int(task.chunk.reps[0]))] += 1
            is_passing = isinstance(result, KilledWorker | Abandoned | OSError)
            if self._losses[place] > _MAX_LOSSES or not is_passing:
                raise RunError(f"dask could not run a chunk of work ({error_text(result)})")
        return Finished(task, None)

    def _lose(self, session: _Session | None, error: BaseException) -> None:
        if session is None or not session.is_lost:
            self._fruitless_sessions += 1
        if session:
            session.is_lost = True
        if self._fruitless_sessions > _MAX_LOSSES:
            raise RunError(f"the scheduler keeps dropping this run's tasks ({error_text(error)})")
