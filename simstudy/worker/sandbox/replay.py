"""The process in which `replay` and `redraw` call plugins.

It starts as a sandbox does, so that a set of texts has the order that it had in the run. Unlike a
sandbox it talks to the user: what it prints and reads passes through the process that started it.
"""

import faulthandler
import io
import os
import pdb
import pickle
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from simstudy.hashing.usercode import is_user_module
from simstudy.plugins.api import Sample
from simstudy.plugins.library_generators import library_generators
from simstudy.util.errors import InputError, error_text
from simstudy.util.log import warn
from simstudy.worker.job import Chunk, PackedJob
from simstudy.worker.pickling import Pickler, by_value, pools_taking_shipped_functions
from simstudy.worker.pipes import send
from simstudy.worker.rows import Columns
from simstudy.worker.sandbox.executor import Executor
from simstudy.worker.sandbox.loading import unpacked


@dataclass(frozen=True)
class Redraw:
    """An order to draw one sample."""

    cell: str
    rep: int

    def carry_out(self, executor: Executor) -> Sample:
        return executor.sample(self.cell, self.rep)


@dataclass(frozen=True)
class Replay:
    """An order to compute one replication for these estimators."""

    cell: str
    rep: int
    labels: list[str]
    debug: bool
    timeout: float | None

    def carry_out(self, executor: Executor) -> tuple[list[str], list[Columns]]:
        """Return the labels of all estimators, and the rows."""
        labels = [method.label for method in executor.job.methods]
        wanted = np.array([[label in self.labels for label in labels]])
        if self.timeout and not self.debug:  # The dump shows where it hangs.
            faulthandler.dump_traceback_later(self.timeout, file=2)
        return labels, list(
            executor.run(Chunk(self.cell, np.array([self.rep]), wanted, np.inf), {})
        )

    def show(self, error: BaseException) -> None:
        """Print a plugin's traceback, and open the debugger if that was asked for."""
        if isinstance(error, KeyboardInterrupt):
            raise error
        traceback.print_exception(error)
        if self.debug:
            pdb.post_mortem(error.__traceback__)


@dataclass(frozen=True)
class Printed:
    text: str


@dataclass(frozen=True)
class WantsLine:
    """A plugin or the debugger waits for a line from the user."""


@dataclass(frozen=True)
class Ended:
    """The pickled result or exception, or else why it cannot be pickled."""

    pickled: bytes
    problem: str = ""


@contextmanager
def executor_for(packed: PackedJob, order: Replay | Redraw) -> Iterator[Executor]:
    """Load the plugins in this process, and compute the cell's setup."""
    with (
        TemporaryDirectory(prefix="simstudy-") as scratch,
        unpacked(packed, Path(scratch)) as (job, notices),
        pools_taking_shipped_functions(),
    ):
        for notice in notices:
            warn(notice)
        if (cell := order.cell) not in job.cells:
            raise InputError(
                "the design's parameters have changed since the run. Run the study again."
            )
        executor = Executor(job)
        if isinstance(order, Replay):
            executor.caller.on_error = order.show
        if job.cells[cell].setup:
            executor.setups.hold(executor.prepare(cell))
        yield executor


class _Terminal(io.TextIOBase):
    """The standard streams of the process that started this one."""

    encoding = "utf-8"

    def __init__(self, orders: IO[bytes], replies: IO[bytes]) -> None:
        self._orders = orders
        self._replies = replies
        self._lock = threading.Lock()
        self._pid = os.getpid()

    def write(self, text: str) -> int:
        if os.getpid() != self._pid:  # A forked child would garble the messages.
            os.write(2, text.encode(errors="replace"))
        else:
            with self._lock:
                send(self._replies, Printed(text))
        return len(text)

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        with self._lock:
            send(self._replies, WantsLine())
            return pickle.load(self._orders)

    def fileno(self) -> int:
        return 2


def _ended(outcome: Any) -> Ended:
    """Pickle an outcome. The user's classes go by value, as the other process may lack them."""
    if isinstance(outcome, BaseException) and not isinstance(outcome, InputError):
        outcome.add_note("".join(traceback.format_tb(outcome.__traceback__)).rstrip())
    try:
        with by_value(filter(is_user_module, list(sys.modules.values()))):
            return Ended(Pickler().dumps(outcome))
    except Exception as error:
        return Ended(b"", error_text(error))


def main() -> None:
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    sys.stdin = sys.stdout = sys.stderr = _Terminal(orders, replies)
    library_generators.wait_for_use()
    packed, order = pickle.load(orders)
    try:
        with executor_for(packed, order) as executor:
            ended = _ended(order.carry_out(executor))
    except (Exception, SystemExit) as error:
        ended = _ended(error)
    send(replies, ended)
