"""Ending in good order on Ctrl-C and the other signals that ask a process to stop.

An exception from a signal handler can arise anywhere, and the code there may drop it, as a
finalizer does, or turn it into another. So the request is also recorded, and raised again.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from simstudy.util.errors import RunError
from simstudy.util.log import discard_output_to_closed_terminal

# A closed terminal sends SIGHUP. At a job's time limit LSF sends SIGUSR2, and other queues SIGTERM.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGUSR2") if hasattr(signal, name)
]
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


@dataclass
class _StopRequest(threading.local):
    """The request to stop. Only the main thread ever has one, since handlers run there."""

    exception: BaseException | None = None
    is_deferred: bool = False


_request = _StopRequest()


@contextmanager
def raising_on_stop_signals(exception_for: Callable[[int], BaseException]) -> Iterator[None]:
    """Raise an exception on a signal that would end the process without cleaning up.

    A signal that has a handler, or is ignored as under nohup, is left as it is.
    """
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, *STOP_SIGNALS)}
    taken = {number: old for number, old in handlers.items() if old in _DEFAULT_HANDLERS}
    if not taken or threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, frame: object) -> None:
        discard_output_to_closed_terminal()
        is_ctrl_c = number == signal.SIGINT
        if _request.exception is None:
            _request.exception = KeyboardInterrupt() if is_ctrl_c else exception_for(number)
            if not _request.is_deferred:
                raise_if_stopped()
        elif is_ctrl_c:  # Other signals often come twice, which must not stop the cleaning up.
            raise KeyboardInterrupt

    try:
        for number in taken:
            signal.signal(number, stop)
        yield
        raise_if_stopped()
    except RunError:  # The user has to learn of results that could not be stored.
        raise
    except Exception:
        raise_if_stopped()
        raise
    finally:
        for number, old in taken.items():
            signal.signal(number, old)
        _request.exception = None


@contextmanager
def deferring_stop() -> Iterator[None]:
    """Defer a stop until `raise_if_stopped` or the block's end. A second Ctrl-C acts at once."""
    raise_if_stopped()
    was_deferred, _request.is_deferred = _request.is_deferred, True
    try:
        yield
    finally:
        _request.is_deferred = was_deferred
    raise_if_stopped()


def raise_if_stopped() -> None:
    """Raise the exception of a stop signal that has come. Every loop that waits calls this."""
    if _request.exception is not None:
        raise _request.exception
