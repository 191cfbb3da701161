"""simstudy's messages, which go through the logger "simstudy" to standard error."""

import logging
import sys

_logger = logging.getLogger("simstudy")


class _StandardError(logging.Handler):
    """A handler that follows `sys.stderr`, which notebooks and progress bars replace."""

    def emit(self, record: logging.LogRecord) -> None:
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
