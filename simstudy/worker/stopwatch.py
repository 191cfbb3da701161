"""Timing a sandbox's calls, without the time for which they were suspended."""

from time import perf_counter

from simstudy.worker.job import IDLE, CallNote

_LEEWAY_SECONDS = 0.25  # A busy machine reads late.


class Stopwatch:
    """A watch that is read every `interval` seconds, so that a longer gap means a suspension."""

    def __init__(self, interval: float) -> None:
        self._longest_gap = interval + _LEEWAY_SECONDS
        self._read_at = perf_counter()
        self._call: tuple[int, int] | None = None
        self._suspended = 0.0

    def seconds_in(self, note: CallNote, is_stopped: bool) -> float:
        """Return a call's time so far. `is_stopped` says that the sandbox alone is suspended."""
        now = perf_counter()
        gap = now - self._read_at
        self._read_at = now
        if (note.rep, note.slot) != self._call:
            self._call = (note.rep, note.slot)
            self._suspended = 0.0
        if is_stopped or gap > self._longest_gap:
            self._suspended += min(gap, now - note.started)
        return 0.0 if note.slot == IDLE else now - note.started - self._suspended
