"""A worker's handle on one sandbox process."""

import mmap
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from enum import Enum, auto

import psutil

from simstudy.plugins.global_state import original_environment
from simstudy.util.errors import last_error_line
from simstudy.util.launch import command_for
from simstudy.util.processes import Watchdog, end_children
from simstudy.worker.cores import thread_limits
from simstudy.worker.job import (
    CALL_NOTE,
    IDLE,
    MAX_BYTES,
    NO_STEP,
    NOTES_FILE,
    Broken,
    CallNote,
    Done,
    DropSetup,
    PackedJob,
    Ready,
    SetupResult,
    Used,
)
from simstudy.worker.pipes import listen, send
from simstudy.worker.rows import Columns

# These let glibc reuse the memory of large arrays between replications.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
_JOBLIB_FOLDER = "JOBLIB_TEMP_FOLDER"
_MAIN = "simstudy.worker.sandbox.main"


def sandbox_environment(threads: int = 1) -> dict[str, str]:
    # A fixed hash seed makes the order of a set of strings the same on every worker.
    # A dask nanny sets the opposite of KEEP_MEMORY for its worker, which the sandbox inherits.
    return original_environment() | KEEP_MEMORY | thread_limits(threads) | {"PYTHONHASHSEED": "0"}


class NoMessage(Enum):
    """Why a sandbox has sent nothing."""

    BUSY = auto()
    DEAD = auto()


class Sandbox:
    """A process in which plugins run."""

    def __init__(self, packed: PackedJob, scratch: str | None = None) -> None:
        self._folders: list[tempfile.TemporaryDirectory[str]] = []
        self._scratch = self._new_folder(scratch)
        with open(os.path.join(self._scratch, NOTES_FILE), "w+b", buffering=0) as file:
            file.write(CALL_NOTE.pack(0, IDLE, 0.0, NO_STEP))
            self._notes: mmap.mmap | bytes = mmap.mmap(file.fileno(), 0)
        self._notes_lock = threading.Lock()
        # The user may have chosen joblib's folder for its room or its speed.
        self._joblib = self._scratch
        with suppress(KeyError, OSError):
            self._joblib = self._new_folder(os.environ[_JOBLIB_FOLDER])
        self.ready: Ready | None = None
        self._held: dict[str, int] = {}
        try:
            self.process = subprocess.Popen(
                command_for(_MAIN, self._scratch),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=sandbox_environment(packed.threads) | {_JOBLIB_FOLDER: self._joblib},
                # Each of these keeps Ctrl-C from it, on one kind of system.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError:
            self._clean_up()
            raise
        self._watchdog = Watchdog(self.process, self._scratch, self._joblib)
        assert self.process.stdout
        self._inbox = listen(self.process.stdout, on_end=self._clean_up)
        self.send(packed)

    def send(self, message: object) -> None:
        assert self.process.stdin
        with suppress(OSError, ValueError):  # `receive` will find the sandbox dead.
            send(self.process.stdin, message)

    def provide(self, prepared: SetupResult) -> None:
        """Send it a setup's result unless it has that, dropping the oldest ones to make room."""
        if prepared.key in self._held:
            return
        while self._held and sum(self._held.values()) + len(prepared.pickled) > MAX_BYTES:
            self.send(DropSetup(oldest := next(iter(self._held))))
            del self._held[oldest]
        self._held[prepared.key] = len(prepared.pickled)
        self.send(prepared)

    def receive(
        self, wait_seconds: float
    ) -> Columns | Ready | Broken | Used | Done | SetupResult | NoMessage:
        try:
            message = self._inbox.get(timeout=wait_seconds)
        except queue.Empty:
            return NoMessage.BUSY if self.process.poll() is None else NoMessage.DEAD
        if isinstance(message, Ready):
            self.ready = message
        return message or NoMessage.DEAD

    def current_call(self) -> CallNote:
        with self._notes_lock:
            while (note := self._notes[:]) != self._notes[:]:  # The note may be half written.
                pass
        return CallNote(*CALL_NOTE.unpack(note))

    def is_stopped(self) -> bool:
        with suppress(psutil.Error):
            return psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED
        return False

    def kill(self) -> int:
        """End the process and any that it started; return its exit code."""
        with suppress(OSError):
            if sys.platform == "win32":
                end_children(self.process.pid)
                self.process.kill()
            else:
                os.killpg(self.process.pid, signal.SIGKILL)
        with suppress(OSError):
            self.process.stdin.close()  # type: ignore[union-attr]
        self._watchdog.close()
        code = self.process.wait()
        self._clean_up()
        return code

    def _new_folder(self, parent: str | None) -> str:
        parent = parent and os.path.abspath(parent)
        folder = tempfile.TemporaryDirectory("", "simstudy-", parent, ignore_cleanup_errors=True)
        self._folders.append(folder)
        return folder.name

    def _clean_up(self) -> None:
        with self._notes_lock:
            if isinstance(mapped := self._notes, mmap.mmap):  # Windows deletes no mapped file.
                self._notes = mapped[:]
                mapped.close()
            for folder in self._folders:
                folder.cleanup()


def why_it_cannot_start() -> str:
    """Return the error of a Python that is started like a sandbox, but has no plugins."""
    command = [sys.executable, "-P", "-c", f"import {_MAIN}"]
    trial = subprocess.run(command, env=sandbox_environment(), capture_output=True)
    return last_error_line(trial.stderr) if trial.returncode else ""
