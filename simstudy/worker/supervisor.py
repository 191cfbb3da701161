"""A worker's tasks: run work in a sandbox, and turn its crashes and hangs into rows."""

import signal
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from simstudy.store.failures import timeout_message
from simstudy.util.errors import RunError
from simstudy.util.signals import STOP_SIGNALS
from simstudy.worker.arrow import serialise
from simstudy.worker.job import (
    IDLE,
    NO_STEP,
    Broken,
    CallNote,
    Chunk,
    ComputeSetup,
    Done,
    FatalCall,
    FatalCalls,
    PackedJob,
    SetupResult,
    Used,
)
from simstudy.worker.rows import Columns, RowStatus
from simstudy.worker.sandbox_process import NoMessage, Sandbox, why_it_cannot_start
from simstudy.worker.stopwatch import Stopwatch

_FORWARD_SECONDS = 2.0
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Assignment:
    """What all chunks of one run share."""

    run: str
    packed: PackedJob
    labels: list[str]
    timeout: float | None
    compression: str | None = None  # Rows that cross a network are compressed.


@dataclass(frozen=True)
class ChunkResult:
    rows: bytes
    seconds: float
    unfinished: Chunk
    notices: list[str]
    findings: Done
    setup_seconds: float
    versions: dict[str, str]  # These are the worker's versions that are not the driver's.


class Abandoned(Exception):
    """The task was cancelled, or its worker is closing."""


_sandboxes: dict[tuple[str, int], Sandbox] = {}


def release(run: str) -> None:
    """End this worker's sandboxes for a run, busy or not."""
    for key in [key for key in list(_sandboxes) if key[0] == run]:
        if sandbox := _sandboxes.pop(key, None):
            sandbox.kill()


def _forget_orphans(run: str) -> None:
    """Drop other runs' sandboxes that ended by themselves, because their driver was killed."""
    for key, sandbox in list(_sandboxes.items()):
        if key[0] != run and key[1] == threading.get_ident() and sandbox.process.poll() is not None:
            _sandboxes.pop(key, sandbox).kill()


def chunk_task(
    assignment: Assignment, chunk: Chunk, fingerprints: list[str], prepared: SetupResult | None
) -> ChunkResult:
    return _in_dask(assignment).run_chunk(chunk, fingerprints, prepared)


def setup_task(assignment: Assignment, cell: str, key: str, name: str) -> SetupResult:
    return _in_dask(assignment).prepare(cell, key, name)


def _in_dask(assignment: Assignment) -> "Supervisor":
    from distributed import get_worker

    worker = get_worker()
    try:  # These parts of dask are not documented.
        task: Any = worker.state.tasks.get(worker.get_current_task())
    except AttributeError:
        task = "unknown"
    return Supervisor(
        assignment,
        forward=lambda rows: worker.log_event(assignment.run, rows),
        # Cancelling a dask task does not stop it, so it has to look for itself.
        abandoned=lambda: (
            task is None or getattr(task, "state", "") in ("cancelled", "released", "forgotten")
        ),
        scratch=worker.local_directory,
    )


class Supervisor:
    """The watcher of one task. Rows that wait for a slow estimator also go to `forward`."""

    def __init__(
        self,
        assignment: Assignment,
        forward: Callable[[bytes], None] = lambda rows: None,
        abandoned: Callable[[], bool] = lambda: False,
        scratch: str | None = None,
    ) -> None:
        self._assignment = assignment
        self._scratch = scratch
        self._forward = forward
        self._abandoned = abandoned
        self._place = assignment.run, threading.get_ident()
        self._deaths: Counter[object] = Counter()
        self._wait_seconds = min(_POLL_SECONDS, max((assignment.timeout or np.inf) / 10, 0.02))

    def run_chunk(
        self, chunk: Chunk, fingerprints: list[str], prepared: SetupResult | None = None
    ) -> ChunkResult:
        started = perf_counter()
        wanted = chunk.wanted.copy()
        timeout = self._assignment.timeout
        pieces: list[Columns] = []
        fatal_calls: FatalCalls = {}
        uses = list(prepared.uses if prepared else ())
        only_drawn = ~wanted.any(axis=1)
        forwarded = 0
        forwarded_at = started + chunk.seconds

        def packed(some: list[Columns]) -> bytes:
            return serialise(
                some,
                chunk.cell,
                self._assignment.labels,
                fingerprints,
                uses,
                self._assignment.compression,
            )

        def rest() -> Chunk:
            left = wanted.any(axis=1) | only_drawn
            seconds = chunk.seconds - (perf_counter() - started)
            return replace(chunk, reps=chunk.reps[left], wanted=wanted[left], seconds=seconds)

        sandbox = self._order((rest(), fatal_calls), prepared)
        stopwatch = Stopwatch(self._wait_seconds)
        while not isinstance(message := self._receive(sandbox), Done):
            if isinstance(message, dict):
                wanted[np.searchsorted(chunk.reps, message["rep"]), np.array(message["slot"])] = (
                    False
                )
                pieces.append(message)
            elif isinstance(message, Used):
                uses += message.uses
            if len(pieces) > forwarded and perf_counter() - forwarded_at > _FORWARD_SECONDS:
                self._forward(packed(pieces[forwarded:]))
                forwarded = len(pieces)
                forwarded_at = perf_counter()
            note = sandbox.current_call()
            late = timeout and stopwatch.seconds_in(note, sandbox.is_stopped()) > timeout
            if message is NoMessage.DEAD or (late and message is NoMessage.BUSY):
                if fatal_call := self._end_sandbox(
                    sandbox, note, is_hung=message is NoMessage.BUSY
                ):
                    fatal_calls[_call_of(note)] = fatal_call
                sandbox = self._order((rest(), fatal_calls), prepared)
        # The rows of reused results also have the time that those once took.
        seconds = sum(float(np.sum(piece["worker_seconds"])) for piece in pieces)
        seconds = min(seconds, perf_counter() - started)
        unfinished = replace(rest(), known=None)
        ready = sandbox.ready
        assert ready
        setup_seconds = round(prepared.seconds, 3) if prepared else 0.0
        return ChunkResult(
            packed(pieces),
            seconds,
            unfinished,
            ready.notices,
            message,
            setup_seconds,
            ready.versions,
        )

    def prepare(self, cell: str, key: str, name: str) -> SetupResult:
        """Compute a setup. No timeout applies."""
        sandbox = self._order(ComputeSetup(cell))
        while not isinstance(message := self._receive(sandbox), SetupResult):
            if message is NoMessage.DEAD:
                if fatal := self._end_sandbox(sandbox, sandbox.current_call(), is_hung=False):
                    return SetupResult(
                        key, b"", RowStatus(fatal.status, f"setup {name}", fatal.message), []
                    )
                sandbox = self._order(ComputeSetup(cell))
        return message

    def _order(self, order: object, prepared: SetupResult | None = None) -> Sandbox:
        if (sandbox := _sandboxes.get(self._place)) is None:
            _forget_orphans(self._assignment.run)
            sandbox = _sandboxes[self._place] = Sandbox(self._assignment.packed, self._scratch)
        if prepared:
            sandbox.provide(prepared)
        sandbox.send(order)
        return sandbox

    def _receive(self, sandbox: Sandbox) -> Any:
        message = sandbox.receive(self._wait_seconds)
        if isinstance(message, Broken) or self._place not in _sandboxes or self._abandoned():
            _sandboxes.pop(self._place, sandbox).kill()
            raise RunError(message.reason) if isinstance(message, Broken) else Abandoned()
        return message

    def _end_sandbox(self, sandbox: Sandbox, note: CallNote, is_hung: bool) -> FatalCall | None:
        """End a sandbox; return what to store for its call, unless that is to be tried again."""
        code = _sandboxes.pop(self._place, sandbox).kill()
        deaths = self._deaths[_call_of(note)] = self._deaths[_call_of(note)] + 1
        if deaths > 2 and not sandbox.ready:
            cause = why_it_cannot_start() or f"while loading the plugins, {_death(code)}"
            raise RunError(f"a worker cannot start the process for plugins: {cause}")
        if deaths > 4:
            raise RunError(f"a worker's process keeps dying outside any plugin: {_death(code)}")
        if is_hung:
            return FatalCall("timeout", timeout_message(self._assignment.timeout or 0))
        # A kill from outside may have nothing to do with this call, so it gets a second try.
        is_fatal = note.slot != IDLE and (deaths > 1 or -code not in (9, *STOP_SIGNALS))
        return FatalCall("crash", _death(code)) if is_fatal else None


def _call_of(note: CallNote) -> tuple[int, int | bytes]:
    return note.rep, note.slot if note.step == NO_STEP else note.step


def _death(code: int) -> str:
    if code >= 2**31:
        return f"the process crashed, with Windows's code 0x{code:X}"
    if code >= 0:
        return f"the process exited with code {code}"
    hint = "; it may have run out of memory" if code == -9 else ""
    name = next(
        (known_signal.name for known_signal in signal.Signals if known_signal == -code),
        f"signal {-code}",
    )
    return f"the process was killed by {name} ({signal.strsignal(-code)}){hint}"
