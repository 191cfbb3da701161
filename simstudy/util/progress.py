"""Progress on standard error: a bar on a terminal, occasional plain lines in a log."""

import math
import sys
import time
from typing import Any

from simstudy.util import log
from simstudy.util.wording import counted, duration

_NO_WORKERS_SECONDS = 10
_STALLED_SECONDS = 45


class Progress:
    """The progress of a run, and its messages. Unless `shown`, only warnings are given."""

    def __init__(self, shown: bool = True) -> None:
        self.shown = shown
        self.total = self.done = self.failed = 0
        self._started = self._seen_workers = self._last_result = time.monotonic()
        self._next_line = 5.0
        self._logged: set[str] = set()
        self._bar: Any = None

    def say(self, message: str) -> None:
        if self.shown:
            log.say(message)

    def say_once(self, message: str) -> None:
        if message not in self._logged:
            self._logged.add(message)
            self.say(message)

    def warn(self, message: str, heading: str = "Warning") -> None:
        """Give a warning once, even if progress is not shown."""
        if message not in self._logged:
            self._logged.add(message)
            log.warn(message, heading)

    def extend(self, results: int) -> None:
        """Add results to the total, and start the bar if there is a terminal."""
        self.total += results
        if self.shown and self._bar is None and sys.stderr.isatty():
            from rich import progress as rich
            from rich.console import Console

            columns = rich.BarColumn(), rich.TextColumn("{task.description}", markup=False)
            self._bar = rich.Progress(
                *columns,
                console=Console(stderr=True, soft_wrap=True),
                transient=True,
                refresh_per_second=2,
            )
            self._bar.add_task("starting workers")
            with log.surviving_closed_terminal():
                self._bar.start()

    def advance(self, results: int, failed: int) -> None:
        self._last_result = time.monotonic()
        self.done += results
        self.failed += failed

    def wait(self, workers: int, waiting_for: str) -> None:
        """Say what is awaited, once there have been no workers for a while."""
        now = time.monotonic()
        if workers:
            self._seen_workers = now
        elif now - self._seen_workers > (_NO_WORKERS_SECONDS if self.shown else _STALLED_SECONDS):
            log.say(f"Waiting for {waiting_for}.")
            # Nothing more is said until workers have come and gone again.
            self._seen_workers = math.inf

    def tick(self, workers: int, seconds_left: float | None, waiting_for: str) -> None:
        """Update the bar, or write a line if one is due."""
        self.wait(workers, waiting_for)
        now = time.monotonic()
        line = f"{self.done:,} of {self.total:,} results"
        if self.failed:
            line += f", {self.failed:,} failed"
        line += f", {counted(workers, 'worker')}"
        if workers and seconds_left:
            line += f", about {duration(seconds_left / workers)} left"
        if now - self._last_result > (_STALLED_SECONDS if workers else _NO_WORKERS_SECONDS):
            line += f"; waiting for {waiting_for}"
        if self._bar:
            self._bar.update(
                self._bar.task_ids[0], description=line, completed=self.done, total=self.total
            )
        elif (elapsed := now - self._started) >= self._next_line:
            self._next_line = elapsed + min(max(elapsed / 2, 10), 300)
            self.say(line)

    def close(self) -> None:
        if self._bar:
            with log.surviving_closed_terminal():
                self._bar.stop()
            self._bar = None
