"""The lock that allows one writer to a folder, even where the file system has no locks.

The holder writes its name in a file, with a count that it raises every few seconds. A run that
finds the count unchanged takes over. The holder may only have been suspended, at any point in a
write. So each change passes through the run's own staging folder, which its successor removes.
"""

import json
import os
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import psutil

from simstudy.store.disk import TEMPORARY, read_with_retries
from simstudy.util.errors import InputError, RunError
from simstudy.util.log import warn

_LOCK = ".lock"
_HOLDER = ".holder"
HEARTBEAT_SECONDS = 2.0
_MISSED_HEARTBEATS = 5
_LONG_DEAD_SECONDS = 600  # This is beyond any likely difference between two hosts' clocks.


@dataclass(frozen=True)
class _Holder:
    """The process that holds the lock, as the lock's file records it."""

    host: str
    pid: int
    started: float  # The start tells a process from a later one with the same number.
    token: str
    beat: int = 0

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    def is_running_here(self) -> bool:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.pid)
            is_same = abs(process.create_time() - self.started) < 2
            return is_same and process.status() != psutil.STATUS_ZOMBIE
        return False


def _holder_in(file: Path) -> _Holder | None:
    try:
        return _Holder(**json.loads(read_with_retries(file, Path.read_bytes)))
    except (FileNotFoundError, ValueError, TypeError):  # The file may be half written.
        return None


def is_being_run(folder: Path) -> bool:
    """Return whether a run holds the folder. On another host it needs a recent heartbeat."""
    with suppress(OSError, psutil.Error):
        if holder := _holder_in(file := folder / _HOLDER):
            if holder.host == socket.gethostname():
                return holder.is_running_here()
            return time.time() - file.stat().st_mtime < 3 * _MISSED_HEARTBEATS * HEARTBEAT_SECONDS
    return False


class Lease:
    """This process's claim on a folder, which a heartbeat keeps alive."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / _HOLDER
        started = psutil.Process().create_time()
        self._identity = _Holder(socket.gethostname(), os.getpid(), started, uuid.uuid4().hex)
        self.staging = folder / f"{TEMPORARY}-{self._identity.token}"
        self._released = threading.Event()
        self._heartbeat_thread = threading.Thread(target=self._send_heartbeats, daemon=True)

    def acquire(self, has_os_lock: bool) -> None:
        for _ in range(3):
            try:
                with self._file.open("x") as file:
                    file.write(json.dumps(asdict(self._identity)))
            except FileExistsError:
                self._remove_if_dead(has_os_lock)
            else:
                self._remove_earlier_staging()
                return self._heartbeat_thread.start()
        raise self.refusal()

    def check(self) -> None:
        """Raise an error if another run has taken over the folder."""
        holder = self._holder()
        if not (holder and holder.token == self._identity.token and self.staging.exists()):
            successor = holder if holder and holder.token != self._identity.token else "another run"
            raise RunError(f"{successor} has taken over {self._folder}, so this run has stopped")

    def release(self) -> None:
        self._released.set()
        self._heartbeat_thread.join()
        with suppress(OSError, InputError, RunError):
            self.check()
            self._file.replace(self.staging / _HOLDER)
        shutil.rmtree(self.staging, ignore_errors=True)

    def refusal(self) -> InputError:
        return InputError(
            f"another run is writing to {self._folder}: {self._holder() or 'a process'} holds "
            f"{self._file}. Wait for it, end it, or use another folder (--out)."
        )

    def _remove_if_dead(self, has_os_lock: bool) -> None:
        """Remove the holder's file if that process is dead, and else refuse to go on."""
        holder = self._holder()
        if holder and holder.host == self._identity.host:
            if not has_os_lock and holder.is_running_here():
                raise self.refusal()
        elif self._may_be_alive():
            warn(f"{holder or 'a process'} holds {self._file}. Seeing if it still runs.", "Note")
            deadline = time.monotonic() + _MISSED_HEARTBEATS * HEARTBEAT_SECONDS
            while time.monotonic() < deadline and self._file.exists():
                time.sleep(HEARTBEAT_SECONDS / 10)
                if self._holder() not in (holder, None):
                    raise self.refusal()
        self._file.unlink(missing_ok=True)

    def _may_be_alive(self) -> bool:
        try:
            return time.time() - self._file.stat().st_mtime < _LONG_DEAD_SECONDS
        except FileNotFoundError:
            return False

    def _holder(self) -> _Holder | None:
        return _holder_in(self._file)

    def _remove_earlier_staging(self) -> None:
        earlier = list(self._folder.glob(f"{TEMPORARY}*"))
        self.staging.mkdir()
        for old in earlier:  # A rename takes a folder away at once, as deleting it would not.
            with suppress(FileNotFoundError):
                old.replace(self.staging / "earlier" if old.is_dir() else self.staging / "file")
            shutil.rmtree(self.staging / "earlier", ignore_errors=True)

    def _send_heartbeats(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError, InputError, RunError):  # The writer finds out for itself.
                self.check()
                self._identity = replace(self._identity, beat=self._identity.beat + 1)
                (self.staging / _HOLDER).write_text(json.dumps(asdict(self._identity)))
                (self.staging / _HOLDER).replace(self._file)


@contextmanager
def locked(folder: Path) -> Iterator[Lease]:
    """Hold a folder's lock, or refuse if another run has it."""
    lease = Lease(folder)
    with (folder / _LOCK).open("a") as file:
        try:
            has_os_lock = _os_lock(file.fileno())
        except BlockingIOError:
            raise lease.refusal() from None
        lease.acquire(has_os_lock)
        try:
            yield lease
        except FileNotFoundError:
            lease.check()
            raise
        finally:
            lease.release()
            if has_os_lock:
                _os_unlock(file.fileno())


def _os_lock(descriptor: int) -> bool:
    """Lock until the process ends, and return whether the file system has such locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    for tries_left in range(20, -1, -1):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if not tries_left:
                raise
            time.sleep(0.05)
        except OSError:
            return False
        else:
            break
    return True


def _os_unlock(descriptor: int) -> None:
    """Release the lock. Closing the file is not enough if the process has forked meanwhile."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
