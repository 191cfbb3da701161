"""A running R that has loaded a study's files, and the calls to it."""

import os
import secrets
import select
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from simstudy.plugins.global_state import original_environment
from simstudy.plugins.r.decoding import decoded
from simstudy.plugins.r.encoding import RList, encoded
from simstudy.util.errors import InputError
from simstudy.util.processes import Watchdog, end_children

_SIZE = struct.Struct("d")
_POLL_SECONDS = 0.1
_PROGRESS_SECONDS = 0.02
# With its usual heap, R spends a tenth of a quick plugin's time collecting garbage.
_HEAP_SIZE = "--min-nsize=1000k"


class RError(Exception):
    """An error in R. Its note is R's traceback."""


class RWarning(UserWarning):
    pass


class RMessage(RWarning):
    """What R's `message()` said during a call, as lme4 does of a singular fit."""


class Notice(NamedTuple):
    """A warning or a message, with the number of the call that gave it."""

    call: int
    kind: str
    text: str

    @property
    def category(self) -> type[RWarning]:
        return RMessage if self.kind == "message" else RWarning


class OpenedFile(NamedTuple):
    call: int
    path: str
    mode: str


class Response(NamedTuple):
    value: Any
    notices: list[Notice]
    files: list[OpenedFile]
    error: RError | None


@dataclass(frozen=True)
class RProgram:
    """A study's R files, as they were when it was loaded."""

    files: tuple[str, ...]  # These are the plugin files, in order.
    contents: dict[str, bytes]  # The contents include the files that they source, and .Rprofile.
    folder: str
    collation: str = ""  # R sorts texts by this, or else by its environment's.


def raise_exit(code: int) -> NoReturn:
    raise RError(f"R ended, with the code {code}")


class RProcess:
    """One Rscript that answers calls over a loopback socket.

    Attributes
    ----------
    origins
        The plugin file that defines each function.
    on_exit
        It is given R's exit code, if R ends during a call.
    """

    def __init__(self, program: RProgram, stack: ExitStack, output: Any) -> None:
        self.on_exit: Callable[[int], NoReturn] = raise_exit
        self._contents = program.contents
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="simstudy-", ignore_cleanup_errors=True)
        )
        mirror = Path(scratch, "files").resolve()
        self.folder = _mirrored(program, mirror)
        self._progress = Path(scratch, "progress")
        self._start(stack, scratch, output)
        files = [Path(file).as_posix() for file in program.files]
        with warnings.catch_warnings(action="ignore", category=RWarning):
            places = self.folder, mirror.as_posix()
            self.origins = self.ask("load_files", files, *places, program.collation) or {}

    def ask(self, action: str, *arguments: Any) -> Any:
        """Call a function of the server, and pass on its warnings, files and error."""
        response = self.exchange(action, *arguments)
        for notice in response.notices:
            warnings.warn(notice.text, notice.category, stacklevel=1)
        for file in response.files:
            self.audit(file)
        if response.error:
            raise response.error
        return response.value

    def exchange(
        self, action: str, *arguments: Any, on_progress: Callable[[int], None] | None = None
    ) -> Response:
        """Call a function of the server.

        `on_progress` is given the number of plugin calls that R has started, while R is at work
        and if it ends.
        """
        order = encoded(RList([action, *arguments]))
        before = self._progress.stat().st_size if on_progress else 0

        def report() -> None:
            if on_progress:
                on_progress(self._progress.stat().st_size - before)

        try:
            self._link.sendall(_SIZE.pack(len(order)) + order)
            while on_progress and not select.select([self._link], [], [], _PROGRESS_SECONDS)[0]:
                report()
                if self._process.poll() is not None:  # A child of R may hold the socket open.
                    raise ConnectionError
            reply = decoded(self._replies.read(int(_SIZE.unpack(self._replies.read(8))[0]))) or {}
        except (OSError, struct.error):
            report()
            self.on_exit(self._process.wait())
        error = RError(reply["error"]) if "error" in reply else None
        if error:
            calls = enumerate(reply.get("calls", ()), 1)
            error.add_note("\n".join(["R's traceback:", *(f"  {n}: {call}" for n, call in calls)]))
        notices = [Notice(*fields) for fields in reply.get("warnings", ())]
        files = [OpenedFile(*fields) for fields in reply.get("files", ())]
        return Response(reply.get("value"), notices, files, error)

    def audit(self, file: OpenedFile) -> None:
        """Report a file that R opened to Python's audit hooks, which watch the study's files."""
        if os.path.abspath(file.path) not in self._contents:
            flags = os.O_WRONLY if file.mode.startswith(("w", "a")) else 0
            sys.audit("open", os.path.join(self.folder, file.path), file.mode, flags)

    def _start(self, stack: ExitStack, scratch: str, output: Any) -> None:
        """Start R, and connect to it. Base R cannot write binary data to a pipe on every system."""
        token = secrets.token_hex(16)
        with socket.create_server(("127.0.0.1", 0)) as server:
            settings = {
                "SIMSTUDY_R": f"{server.getsockname()[1]} {token}",
                "TMPDIR": scratch,
                "SIMSTUDY_R_PROGRESS": str(self._progress),
                "SIMSTUDY_R_CODE": str(Path(__file__).parent),
            }
            with _without_sigusr2():
                self._process = subprocess.Popen(
                    [_rscript(), _HEAP_SIZE, str(Path(__file__).with_name("server.R"))],
                    stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=self.folder,
                    env=original_environment() | settings,
                )  # fmt: skip
            stack.callback(Watchdog(self._process, scratch).close)
            stack.callback(self._end)
            self._link = stack.enter_context(self._accepted(server, token.encode()))
        self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = stack.enter_context(self._link.makefile("rb"))

    def _accepted(self, server: socket.socket, token: bytes) -> socket.socket:
        """Return the connection that sends the token, since another program may find the port."""
        server.settimeout(_POLL_SECONDS)
        while self._process.poll() is None:
            with suppress(OSError), ExitStack() as unless_ours:
                link = unless_ours.enter_context(server.accept()[0])
                link.settimeout(10)
                if secrets.compare_digest(link.recv(len(token)), token):
                    link.settimeout(None)
                    unless_ours.pop_all()
                    return link
        raise_exit(self._process.returncode)

    def _end(self) -> None:
        if self._process.poll() is None:
            end_children(self._process.pid)
            self._process.kill()
        self._process.wait()


_running: list[RProcess] = []


@contextmanager
def running(program: RProgram, output: Any = 2) -> Iterator[RProcess]:
    """Keep R running. What it prints goes to `output`, which is standard error by default."""
    with ExitStack() as stack:
        _running.append(RProcess(program, stack, output))
        stack.callback(_running.pop)
        yield _running[-1]


def current() -> RProcess:
    return _running[-1]


@contextmanager
def _without_sigusr2() -> Iterator[None]:
    """Block the signal that LSF sends at its time limit, in the processes that are started.

    R would answer it by saving .RData and quitting, which looks like a crash of the plugin.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _rscript() -> str:
    homes = filter(None, [os.environ.get("R_HOME")])
    program = shutil.which("Rscript") or next(
        filter(None, (shutil.which("Rscript", path=Path(home, "bin")) for home in homes)), None
    )
    if program is None:
        raise InputError(
            "plugins in R need the program Rscript, which was not found. Install R from "
            "https://cran.r-project.org (on Debian or Ubuntu: apt install r-base-core), and put "
            "its bin folder on the PATH, or set R_HOME."
        )
    return program


def _mirrored(program: RProgram, mirror: Path) -> str:
    """Copy the files that are not on this machine as they were, and give the folder to work in."""

    def copy_of(path: str) -> Path:
        return mirror / path.replace(":", "", 1).lstrip("/\\")

    copy_of(program.folder).mkdir(parents=True)
    for path, content in program.contents.items():
        if not os.path.isfile(path) or Path(path).read_bytes() != content:
            copy_of(path).parent.mkdir(parents=True, exist_ok=True)
            copy_of(path).write_bytes(content)
    return program.folder if os.path.isdir(program.folder) else str(copy_of(program.folder))
