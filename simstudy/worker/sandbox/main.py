"""The sandbox's loop: load the plugins, then run each chunk that the worker sends."""

import ctypes
import faulthandler
import gc
import mmap
import os
import platform
import queue
import signal
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from time import perf_counter
from typing import IO, Any, NoReturn

from simstudy.plugins.global_state import unusual_settings
from simstudy.plugins.library_generators import library_generators
from simstudy.plugins.r.catalogue import version_names
from simstudy.plugins.r.process import current
from simstudy.util.errors import RunError, error_text
from simstudy.util.processes import end_children
from simstudy.util.version import __version__
from simstudy.util.wording import listed
from simstudy.worker.file_tracker import tracker
from simstudy.worker.job import (
    NOTES_FILE,
    Broken,
    ComputeSetup,
    Done,
    DropSetup,
    PackedJob,
    Ready,
    SetupResult,
    Used,
)
from simstudy.worker.pickling import pools_taking_shipped_functions
from simstudy.worker.pipes import listen, send
from simstudy.worker.rows import Columns
from simstudy.worker.sandbox.executor import Executor
from simstudy.worker.sandbox.loading import unpacked
from simstudy.worker.sandbox.seeding import global_seeding

_OFTEN_CALLED_IN_R = [
    "packed",
    "unpacked",
    "invoke",
    "truth_of",
    "call_plugins",
    "restore_settings",
    "clock",
]
_COLLECTION_THRESHOLD = 700  # This is Python 3.11's own, which was raised for the start.
_IDLE_SECONDS = 120  # A driver that was killed never says goodbye.


def _installed_version(name: str) -> str:
    if name == "python":
        return platform.python_version()
    # The driver reads it here too, since an editable install's metadata can lag.
    if name == "simstudy":
        return __version__
    from importlib import metadata  # It is slow to import, and a local worker does not need it.

    installed = next(iter(metadata.distributions(name=name)), None)
    return installed.version if installed else "not installed"


def _other_versions(wanted: Mapping[str, str], find: Callable[[str], str]) -> dict[str, str]:
    """Return this worker's versions that differ from the driver's."""
    return {name: found for name, version in wanted.items() if (found := find(name)) != version}


def _other_versions_in_r(wanted: Mapping[str, str]) -> dict[str, str]:
    names = [name.rpartition(" ")[2] for name in wanted]
    installed = version_names(current().ask("versions", names)) if wanted else {}
    return _other_versions(wanted, lambda name: installed.get(name, "not installed"))


def _mismatches(versions: dict[str, str], packed: PackedJob) -> list[str]:
    wanted = {**packed.versions, **(packed.r_versions or {})}
    return [
        f"{name} is {found} on a worker but {wanted[name]} here" for name, found in versions.items()
    ]


def _forbid_a_run(versions: dict[str, str], packed: PackedJob) -> bool:
    """Return whether the worker has another minor Python, simstudy or package of plugins."""
    minors = {
        tuple(v["python"].split(".")[:2]) for v in (versions, packed.versions) if "python" in v
    }
    return len(minors) > 1 or not versions.keys().isdisjoint(packed.essential)


def main(scratch: str) -> None:
    _serve(Path(scratch))
    _end()


def _serve(scratch: Path) -> None:
    """Load the plugins, and carry out orders until the worker has no more."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the driver, and no plugin's fault.
    # The pipes move aside, so that a plugin's print() or input() cannot disturb them.
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    faulthandler.enable(all_threads=False)
    inbox = listen(orders, on_end=_end)
    with open(scratch / NOTES_FILE, "r+b") as file:
        notes = mmap.mmap(file.fileno(), 0)
    # The worker removes this folder, however the process ends.
    (scratch / "tmp").mkdir()
    tempfile.tempdir = str(scratch / "tmp")
    os.environ.update(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), tempfile.tempdir))

    global_seeding.wait_for_use()
    library_generators.wait_for_use()
    packed = inbox.get()
    lifetime = ExitStack()
    versions = _other_versions(packed.versions, _installed_version)
    if _forbid_a_run(versions, packed):
        return send(
            replies, Broken("version mismatch: " + "; ".join(_mismatches(versions, packed)))
        )
    with suppress(OSError):
        os.chdir(packed.working_folder)
    tracker.start(packed.root, str(scratch), packed.installed, packed.reports_all_files)
    try:
        job, notices = lifetime.enter_context(unpacked(packed, scratch))
    except RunError as error:
        return send(replies, Broken(str(error)))
    except BaseException as error:
        return send(replies, Broken(f"a worker could not load the plugins: {error_text(error)}"))
    lifetime.enter_context(pools_taking_shipped_functions())
    if packed.r_program:
        current().on_exit = _end_as
        current().ask("compile", _OFTEN_CALLED_IN_R)
        versions |= _other_versions_in_r(packed.r_versions or {})
    executor = Executor(job, notes)
    notices += [
        f"version mismatch: {text}. Results may differ." for text in _mismatches(versions, packed)
    ]
    if lost := [name for name in packed.settings if name not in unusual_settings()]:
        notices.append(
            f"what this script or notebook has set ({listed(lost)}) does not hold for the "
            "plugins. Set it inside them, or at the top of a plugin file."
        )
    gc.freeze()  # Otherwise every full collection would walk the libraries again.
    gc.set_threshold(_COLLECTION_THRESHOLD)
    send(replies, Ready(notices, versions))
    while True:
        try:
            order = inbox.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return None
        if order is None:
            return None
        _obey(order, executor, replies)


def _end() -> None:
    end_children()
    os._exit(0)


def _end_as(code: int) -> NoReturn:
    """When R ends during a call, so does this process, and the worker sees an ordinary crash."""
    faulthandler.disable()
    if code < 0:
        with suppress(OSError, ValueError):
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    os._exit(ctypes.c_int32(code).value)  # Windows gives a crash a code that needs all 32 bits.


def _obey(order: Any, executor: Executor, replies: IO[bytes]) -> None:
    if isinstance(order, ComputeSetup):
        started = perf_counter()
        prepared = executor.prepare(order.cell)
        send(replies, prepared._replace(uses=tracker.new_uses(), seconds=perf_counter() - started))
    elif isinstance(order, SetupResult):
        executor.setups.hold(order)
    elif isinstance(order, DropSetup):
        executor.setups.drop(order.key)
    else:
        for reply in executor.run(*order):
            _send_after_uses(replies, reply)
        _send_after_uses(replies, executor.findings())


def _send_after_uses(replies: IO[bytes], reply: Columns | Done) -> None:
    if uses := tracker.new_uses():
        send(replies, Used(uses))
    send(replies, reply)
