"""simstudy's messages, which go through the logger "simstudy" to standard error."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_logger = logging.getLogger("simstudy")


class _StandardError(logging.Handler):
    """A handler that follows `sys.stderr`, which notebooks and progress bars replace."""

    def emit(self, record: logging.LogRecord) -> None:
        with surviving_closed_terminal():
            print(self.format(record), file=sys.stderr, flush=True)


_logger.addHandler(_StandardError())
_logger.setLevel(logging.INFO)
_logger.propagate = False  # A handler on the root logger would print each message again.


def say(message: str, level: int = logging.INFO) -> None:
    """Log a message, even if a plugin has used `logging.disable` to silence its libraries."""
    if level >= _logger.getEffectiveLevel():
        _logger.callHandlers(_logger.makeRecord(_logger.name, level, "", 0, message, (), None))


def warn(message: str, heading: str = "Warning") -> None:
    """Log a warning. A Python warning could be filtered out, or become an error."""
    say(f"{heading}: {message}", logging.WARNING)


@contextmanager
def surviving_closed_terminal() -> Iterator[None]:
    """Go on if writing fails since the terminal is closed. SIGHUP may come later, or never."""
    try:
        yield
    except OSError:
        if not discard_output_to_closed_terminal():
            raise


def discard_output_to_closed_terminal() -> bool:
    """Send each standard stream whose terminal is closed to the null device. Say if any was."""
    was_closed = False
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
            was_closed = True
    return was_closed
