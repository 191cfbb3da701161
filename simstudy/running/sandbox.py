"""The process in which plugins run. It is a plain subprocess of a dask worker.

Whatever a plugin does there (hang in C, hold the GIL, use all memory, segfault), the worker
keeps its heartbeat and its other tasks, and can kill just this process.
"""

import ctypes
import faulthandler
import importlib.abc
import importlib.util
import mmap
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import IO, Any

from simstudy.errors import describe
from simstudy.running.executor import Executor
from simstudy.running.job import Job, Parcel

_IDLE_SECONDS = 120  # a driver that was killed never says goodbye
_PR_SET_PDEATHSIG = 1


def send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream, protocol=5)
    stream.flush()


def listen(stream: IO[bytes], on_end: Callable[[], object]) -> "queue.SimpleQueue[Any]":
    """Messages from a pipe, read by a thread so that waiting for one can time out anywhere."""
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        try:
            with stream:
                while True:
                    inbox.put(pickle.load(stream))
        except (EOFError, OSError, pickle.UnpicklingError):
            inbox.put(None)
            on_end()

    threading.Thread(target=read, daemon=True).start()
    return inbox


class _ShippedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports the user's modules from the text that the driver read when the run began."""

    def __init__(self, sources: dict[str, tuple[str, str, bool]]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self.sources:
            return None
        _, file, is_package = self.sources[name]
        folders = [os.path.dirname(file)] if is_package else None
        return importlib.util.spec_from_file_location(
            name, file, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        text, file, _ = self.sources[module.__name__]
        exec(compile(text, file, "exec", dont_inherit=True), vars(module))


@contextmanager
def unpacked(parcel: Parcel) -> Iterator[Job]:
    finder, path = _ShippedModules(parcel.sources), list(sys.path)
    sys.meta_path.insert(0, finder)
    sys.path.extend(folder for folder in parcel.folders if folder not in path)
    try:
        yield pickle.loads(parcel.pickled)
    finally:
        sys.meta_path.remove(finder)
        sys.path[:] = path


def _mismatches(parcel: Parcel) -> tuple[list[str], bool]:
    """Where this machine's versions differ from the driver's, and whether that forbids a run."""
    found, fatal = [], False
    for name, wanted in parcel.versions.items():
        if name == "python":
            have = "{}.{}.{}".format(*sys.version_info)
            fatal |= have.split(".")[:2] != wanted.split(".")[:2]
        else:
            installed = next(iter(metadata.distributions(name=name)), None)
            have = installed.version if installed else "not installed"
            fatal |= have != wanted and name in parcel.essential
        if have != wanted:
            found.append(f"{name} is {have} on a worker but {wanted} here")
    return found, fatal


def main() -> None:
    if sys.platform == "linux":  # elsewhere, the end of the pipe has to do
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # The pipes move aside, so that a plugin's print() or input() cannot disturb them.
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    faulthandler.enable(all_threads=False)
    inbox = listen(orders, on_end=lambda: os._exit(0))
    with open(sys.argv[1], "r+b") as file:
        notes = mmap.mmap(file.fileno(), 0)

    parcel, lifetime = inbox.get(), ExitStack()
    mismatches, fatal = _mismatches(parcel)
    try:
        if fatal:
            return send(replies, ("broken", "version mismatch: " + "; ".join(mismatches)))
        executor = Executor(lifetime.enter_context(unpacked(parcel)), notes)
    except BaseException as error:
        return send(replies, ("broken", f"a worker could not load the plugins: {describe(error)}"))
    send(replies, ("ready", mismatches))
    while True:
        try:
            order = inbox.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return None
        if order is None:
            return None
        for rows in executor.run(*order):
            send(replies, ("rows", list(zip(*rows, strict=True))))
        send(replies, ("done", None))


if __name__ == "__main__":
    main()
    os._exit(0)
