"""Ending in good order on the signals that ask a process to stop."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A closed terminal sends SIGHUP. At a job's time limit LSF sends SIGUSR2, and other queues SIGTERM.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGUSR2") if hasattr(signal, name)
]


@contextmanager
def raising_on_stop_signals(exception_for: Callable[[int], BaseException]) -> Iterator[None]:
    """Raise an exception on a signal that would end the process without cleaning up.

    A signal that has a handler, or is ignored as under nohup, is left as it is.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in STOP_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL
    ]

    def stop(number: int, frame: object) -> None:
        # The shell and the kernel each send SIGHUP, and the second must not stop the cleaning up.
        for other in set(taken) - {signal.SIGTERM}:
            signal.signal(other, signal.SIG_IGN)
        _discard_output_to_closed_terminal()
        raise exception_for(number)

    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _discard_output_to_closed_terminal() -> None:
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
