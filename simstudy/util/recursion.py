"""Room on the stack for pickling long chains of linked objects."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

# Python on Windows refuses a stack of 256 MB or more.
_STACK_BYTES = 255 * 2**20 if sys.platform == "win32" else 512 * 2**20
_MAX_DEPTH = 250_000 if sys.platform == "win32" else 500_000


def with_deep_stack(work: Callable[[], Result]) -> Result:
    """Do the work in a thread with a large stack, and with a high limit on recursion."""
    limit = sys.getrecursionlimit()
    size = threading.stack_size(_STACK_BYTES)
    sys.setrecursionlimit(_MAX_DEPTH)
    try:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()
    finally:
        threading.stack_size(size)
        sys.setrecursionlimit(limit)
