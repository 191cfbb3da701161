"""Ending in good order on the signals that ask a process to stop."""

import os
import signal
import sys
import threading
from _thread import interrupt_main
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A closed terminal sends SIGHUP. At a job's time limit LSF sends SIGUSR2, and other queues SIGTERM.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGUSR2") if hasattr(signal, name)
]
_REPEAT_SECONDS = 0.05


@contextmanager
def raising_on_stop_signals(exception_for: Callable[[int], BaseException]) -> Iterator[None]:
    """Raise an exception on a signal that would end the process without cleaning up.

    A signal that has a handler, or is ignored as under nohup, is left as it is.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    taken = [number for number in STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    raised: list[tuple[BaseException, int]] = []
    earlier_hook = sys.unraisablehook

    def stop(number: int, frame: object) -> None:
        # The shell and the kernel each send SIGHUP, and the second must not stop the cleaning up.
        for other in set(taken) - {signal.SIGTERM}:
            signal.signal(other, signal.SIG_IGN)
        _discard_output_to_closed_terminal()
        raised.append((exception := exception_for(number), number))
        raise exception

    def stop_again(lost: "sys.UnraisableHookArgs") -> None:
        """Repeat a signal whose exception Python has dropped, as it does in a finalizer."""
        number = next((number for error, number in raised if error is lost.exc_value), None)
        if number is None:
            earlier_hook(lost)
            return
        signal.signal(number, stop)
        timer = threading.Timer(_REPEAT_SECONDS, interrupt_main, [number])
        timer.daemon = True
        timer.start()

    sys.unraisablehook = stop_again
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        sys.unraisablehook = earlier_hook


def _discard_output_to_closed_terminal() -> None:
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
