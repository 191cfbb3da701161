"""Messages between a worker and its sandbox."""

import pickle
import queue
import threading
from collections.abc import Callable
from typing import IO, Any


def send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream, protocol=5)
    stream.flush()


def listen(stream: IO[bytes], on_end: Callable[[], object]) -> queue.Queue[Any]:
    """Read a pipe's messages in a thread, so that waiting for one can time out on any system."""
    inbox: queue.Queue[Any] = queue.Queue()

    def read() -> None:
        try:
            with stream:
                while True:
                    inbox.put(pickle.load(stream))
        except (EOFError, OSError, pickle.UnpicklingError):
            inbox.put(None)
            on_end()

    threading.Thread(target=read, daemon=True).start()
    return inbox
