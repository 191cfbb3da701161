"""Drawing several figures at once. matplotlib holds the GIL, so it takes processes."""

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")

_inherited: list[Callable[[], Any]] = []


def in_parallel(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """In forks where that is safe, since a new process would spend longer on its imports."""
    is_safe = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    if is_safe and (count := min(cores, len(tasks))) > 1:
        context = multiprocessing.get_context("fork")
        with (
            suppress(OSError, BrokenExecutor),
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),  # of idle BLAS
            ProcessPoolExecutor(count, context, _inherited.extend, (tasks,)) as pool,
        ):
            # The last ones are the slowest.
            return list(pool.map(_call, reversed(range(len(tasks)))))[::-1]
    return [task() for task in tasks]


def _call(place: int) -> Any:
    return _inherited[place]()
