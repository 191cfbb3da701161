"""Seeing, in a sandbox, which of the project's files the plugins use."""

import os
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from simstudy.hashing.files import project_name
from simstudy.hashing.usercode import is_user_path

if TYPE_CHECKING:
    from simstudy.worker.job import Call

_EVENTS = frozenset({"open", "os.listdir", "os.scandir", "ctypes.dlopen", "sqlite3.connect"})
_CLOCK_SECONDS = 0.05  # A file's date is taken from a coarse clock.

How = Literal["read", "written", "used"]  # Code, a folder or a database is only "used".


class FileUse(NamedTuple):
    file: str
    how: How
    function: str = ""
    # The reader is a cell, an estimator or a score, and is empty if several share the result.
    reader: str = ""


class FileTracker:
    """An audit hook that notes which plugin call uses which file.

    Attributes
    ----------
    call
        The plugin call in progress. There is none while modules are imported.
    is_shared
        Whether that call is in a shared step.
    started
        Its start on the performance clock.
    """

    def __init__(self) -> None:
        self.call: Call | None = None
        self.is_shared = False
        self.started = 0.0
        self.root = ""
        self._scratch = ""
        self._installed = frozenset[str]()
        self._seen: set[tuple[str, How, str]] = set()
        self._new_uses: list[FileUse] = []
        self._modules: set[str] = set()
        self._is_busy = self._tracks_all = False

    def start(self, root: str, scratch: str, installed: Collection[str], tracks_all: bool) -> None:
        """Start tracking. With `tracks_all`, files outside the project are noted too."""
        self._tracks_all = tracks_all
        self.root = root
        self._scratch = scratch
        self._installed = frozenset(installed)

        def hook(event: str, arguments: tuple[Any, ...]) -> None:
            if event in _EVENTS and not self._is_busy:
                self._is_busy = True
                with suppress(Exception):  # A fault in the hook must not fail the plugin.
                    self._record_event(event, *arguments)
                self._is_busy = False

        sys.addaudithook(hook)

    def new_uses(self) -> list[FileUse]:
        """Return the uses of files since the last call."""
        if self.root and len(sys.modules) != len(self._modules):
            self._is_busy = True
            known = self._modules
            self._modules = set(sys.modules)
            for name in self._modules - known:
                file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
                if isinstance(file, str) and name.partition(".")[0] not in self._installed:
                    self._note(file, "used")
            self._is_busy = False
        new_uses = self._new_uses
        self._new_uses = []
        self._seen.clear()
        return new_uses

    def _record_event(self, event: str, target: Any, _mode: Any = None, flags: int = 0) -> None:
        if isinstance(target, int) or not target:
            return
        path = os.path.abspath(os.fsdecode(target))
        is_import = sys._getframe(2).f_code.co_filename.startswith("<frozen importlib")
        if is_import or path in map(os.path.abspath, sys.path if event != "open" else ()):
            return
        if event != "open":
            self._note(path, "used")
        elif flags & (os.O_WRONLY | os.O_CREAT | os.O_TRUNC):
            self._note(path, "written")
        else:
            self._note(path, "read" if self.call and not path.endswith(".py") else "used")

    def _note(self, path: str, how: How) -> None:
        if (path, how, self.reader) in self._seen or path.startswith(self._scratch):
            return
        self._seen.add((path, how, self.reader))
        name = project_name(path, self.root)
        if not name and self._tracks_all and not self._is_of_library(path):
            name = path
        if not name:
            return
        if how != "read":
            self._new_uses.append(FileUse(name, how))
        elif self._is_new(path):
            self._new_uses.append(FileUse(name, "written"))
        elif not os.path.isdir(path):
            self._new_uses.append(FileUse(name, how, self._reading_function(), self.reader))

    def _is_of_library(self, path: str) -> bool:
        """Return whether a file is a library's, or is read by one as it is imported."""
        packages = (sys.modules.get(name) for name in self._installed)
        folders = tuple(
            f"{folder}{os.sep}" for p in packages for folder in getattr(p, "__path__", ())
        )
        return path.startswith(folders) or not is_user_path(path) or _is_importing_library()

    @property
    def reader(self) -> str:
        if self.call is None or self.is_shared or self.call.kind == "setup":
            return ""
        return (
            self.call.label if self.call.kind == "design" else f"{self.call.kind} {self.call.name}"
        )

    def _is_new(self, path: str) -> bool:
        """Return whether the file was written during this call, as another program's output is."""
        age = time.time() - os.stat(path).st_mtime if os.path.exists(path) else float("inf")
        return -_CLOCK_SECONDS < age < time.perf_counter() - self.started + _CLOCK_SECONDS

    def _reading_function(self) -> str:
        frame: Any = sys._getframe()
        while frame := frame.f_back:
            code = frame.f_code
            if not code.co_filename.startswith("<frozen") and is_user_path(code.co_filename):
                return code.co_qualname.partition(".<locals>")[0]
        return self.call.name if self.call else ""


def _is_importing_library() -> bool:
    """Return whether the innermost module that is being imported is an installed one."""
    frame: Any = sys._getframe()
    while (frame := frame.f_back) and frame.f_back:
        is_imported = frame.f_back.f_code.co_filename.startswith("<frozen importlib")
        if frame.f_code.co_name == "<module>" and is_imported:
            return not is_user_path(frame.f_code.co_filename)
    return False


tracker = FileTracker()
