"""State of the whole process that plugins can change: the environment, and libraries' settings."""

import decimal
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from typing import Any

import numpy as np

_NUMPY_DEFAULTS: Any = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_EVERYDAY_WARNINGS = ("Warning", "UserWarning", "RuntimeWarning", "ConvergenceWarning")

# This holds each variable's value before plugins were imported, and the value that they gave it.
_set_by_plugins: dict[str, tuple[str | None, str | None]] = {}


def _variable_set_by(setter: Callable[[], Any]) -> ContextVar[Any]:
    (context := Context()).run(setter)
    return next(iter(context))


# Watching this variable costs a tenth of what np.errstate does.
_NUMPY_SETTINGS = _variable_set_by(lambda: np.seterr(all="ignore"))


@contextmanager
def importing_plugins() -> Iterator[None]:
    """Keep from the driver what plugin files set, which is meant for the sandboxes."""
    before = dict(os.environ)
    original = original_environment()
    try:
        with warnings.catch_warnings(), np.errstate(), decimal.localcontext():
            yield
    finally:
        for name in before.keys() | os.environ.keys():
            if before.get(name) != os.environ.get(name):
                _set_by_plugins[name] = original.get(name), os.environ.get(name)


def original_environment() -> dict[str, str]:
    """Return the environment from before plugins were imported. rpy2's can break Python."""
    environment: dict[str, str | None] = dict(os.environ)
    for name, (before, after) in _set_by_plugins.items():
        if environment.get(name) == after:
            environment[name] = before
    return {name: value for name, value in environment.items() if value is not None}


def unusual_settings() -> dict[str, str]:
    """Return this process's settings that change results, and that a new one would lack."""
    context = decimal.getcontext()
    usual = decimal.DefaultContext
    raising: list[Any] = (
        [] if sys.warnoptions else [rule for rule in warnings.filters if _raises(rule)]
    )
    settings = {
        "a warning filter": sorted(
            {f"{rule[2].__name__} {getattr(rule[1], 'pattern', '')}" for rule in raising}
        ),
        "numpy.seterr": [name for name, action in np.geterr().items() if action == "raise"],
        "decimal's precision": context.prec != usual.prec and context.prec,
        "decimal's rounding": context.rounding != usual.rounding and context.rounding,
    }
    return {name: repr(value) for name, value in settings.items() if value}


@contextmanager
def default_settings() -> Iterator[None]:
    """Apply the settings that a new process has."""
    with (
        warnings.catch_warnings(),
        np.errstate(**_NUMPY_DEFAULTS),
        decimal.localcontext(decimal.DefaultContext),
    ):
        _set_filters([rule for rule in warnings.filters if not _raises(rule)])
        yield


def isolated(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Make an estimator's call, and undo the settings that it leaves behind."""
    filters = list(warnings.filters)
    modules = len(sys.modules)
    context = decimal.getcontext()
    precision, rounding = context.prec, context.rounding
    numpy_settings = _NUMPY_SETTINGS.get()
    try:
        return call(*args, **kwargs)
    finally:
        if _NUMPY_SETTINGS.get() is not numpy_settings:
            _NUMPY_SETTINGS.set(numpy_settings)
        context.prec = precision
        context.rounding = rounding
        if decimal.getcontext() is not context:
            decimal.setcontext(context)
        if warnings.filters != filters:
            # A library that has just been imported keeps its own filters.
            has_imported = len(sys.modules) > modules
            new = [rule for rule in warnings.filters if rule not in filters and not _raises(rule)]
            _set_filters([*new, *filters] if has_imported else filters)


def _raises(entry: tuple[Any, ...]) -> bool:
    action, _, category, module, _ = entry
    return action == "error" and module is None and category.__name__ in _EVERYDAY_WARNINGS


def _set_filters(filters: list[Any]) -> None:
    warnings.resetwarnings()
    warnings.filters.extend(filters)  # type: ignore[attr-defined]
