"""Compilation with numba, cached wherever a cache can be written."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums and fused multiply-adds let loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    numba checks its cache against the function's own file only, so a kernel and its helpers
    must share a file. Each kernel is called with one set of types: that makes it safe for
    several processes to write the cache at once.
    """
    compiled: Any = numba.njit(**_OPTIONS)(function)
    # No folder may be writable, or numba may have changed. It then compiles in every process.
    with suppress(Exception):
        from simstudy_estimators.jit_cache import Cache

        compiled._cache = Cache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call; it is cached as part of them."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options)(function))
