"""Seeing that no process outlives the one that started it."""

import ctypes
import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

# The shell waits until its input closes. It then kills the process or its group, and its folders.
_WATCH = 'read _; kill -s KILL -- "-$0" "$0"; rm -rf -- "$@"'
# On Windows a Python waits likewise, and gives the killed processes time to release their files.
_REMOVE = """
import shutil, sys, time
sys.stdin.read()
for pause in (0.5, 2, 5):
    time.sleep(pause)
    for folder in sys.argv[1:]:
        shutil.rmtree(folder, ignore_errors=True)
"""
_EXTENDED_LIMITS = 9
_LIMITS_BYTES = 144
_FLAGS_OFFSET = 16
_KILL_ON_CLOSE = 0x2000


class Watchdog:
    """A guard that kills a child process when this process ends, however that happens.

    The child cannot be left to notice, since a plugin may be busy in compiled code. The guard is a
    shell, or on Windows a job object and a small Python. It also removes `folders`.
    """

    def __init__(self, child: "subprocess.Popen[bytes]", *folders: str) -> None:
        if sys.platform == "win32":
            self._job = _job_of(child)
            command = [sys.executable, "-I", "-S", "-c", _REMOVE]
            flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        else:
            command, flags = ["/bin/sh", "-c", _WATCH, str(child.pid)], 0
        self._guard = subprocess.Popen(
            [*command, *folders],
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            cwd=os.path.abspath(os.sep), start_new_session=True, creationflags=flags,
        )  # fmt: skip

    def close(self) -> None:
        """Stop watching. Call this once the child has been killed."""
        if sys.platform == "win32":
            self._job.Close()
        with self._guard:
            self._guard.kill()


if sys.platform == "win32":

    def _job_of(child: Any) -> Any:
        """Put a process into a job, whose processes Windows kills when its handle is closed."""
        kernel = ctypes.WinDLL("kernel32")
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        limits = ctypes.create_string_buffer(_LIMITS_BYTES)
        ctypes.c_uint32.from_buffer(limits, _FLAGS_OFFSET).value = _KILL_ON_CLOSE
        kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, _LIMITS_BYTES)
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(child._handle))
        return subprocess.Handle(job.value)  # type: ignore[attr-defined]


def end_children(pid: int | None = None) -> None:
    """Kill all the descendants of a process, by default of this one."""
    import psutil

    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
