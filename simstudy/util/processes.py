"""Seeing that no process outlives the one that started it."""

import ctypes
import subprocess
import sys
from contextlib import suppress
from typing import Any

# The shell waits until its input closes. It then kills the process or its group, and its folders.
_WATCH = 'read _; kill -s KILL -- "-$0" "$0"; rm -rf -- "$@"'
_EXTENDED_LIMITS = 9
_LIMITS_BYTES = 144
_FLAGS_OFFSET = 16
_KILL_ON_CLOSE = 0x2000


class Watchdog:
    """A guard that kills a child process when this process ends, however that happens.

    The child cannot be left to notice, since a plugin may be busy in compiled code. Outside Windows
    the guard is a shell, which then also removes `folders`. On Windows it is a job object.
    """

    def __init__(self, child: "subprocess.Popen[bytes]", *folders: str) -> None:
        if sys.platform == "win32":
            self._job = _job_of(child)
        else:
            self._shell = subprocess.Popen(
                ["/bin/sh", "-c", _WATCH, str(child.pid), *folders],
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                cwd="/", start_new_session=True,
            )  # fmt: skip

    def close(self) -> None:
        """Stop watching. Call this once the child has been killed."""
        if sys.platform == "win32":
            self._job.Close()
        else:
            with self._shell:
                self._shell.kill()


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
