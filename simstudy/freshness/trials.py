"""Wrappers through which `check` sees what a plugin does."""

import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.freshness.fingerprint import fingerprint
from simstudy.plugins.api import Estimate, Sample
from simstudy.plugins.batching import arrays_in, check_samples, checked_results, taken, with_arrays
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.seeds import restore_globals, save_globals
from simstudy.plugins.truths import truths_of
from simstudy.running.pickling import Pickler


class ChangedData(UserWarning):
    pass


class MixedSamples(UserWarning):
    pass


def digest(data: Any, ctx: Any) -> Estimate:
    """An estimator whose answer changes whenever the sample does."""
    return Estimate(float(int(fingerprint([data, ctx.oracle]).digest, 16)))


@dataclass(frozen=True)
class OneTruth:
    """The design with its truths folded into its oracle, where `digest` sees them."""

    design: Callable[..., Any]
    is_scored: bool
    is_batched: bool

    def __call__(self, rng: np.random.Generator, /, **params: Any) -> Sample:
        sample = self.design(rng, **params)
        if self.is_batched:
            check_samples(sample, params["batch"])
        truths_of(taken(sample, 0) if self.is_batched else sample, self.is_scored)
        return Sample(sample.data, 0.0, (sample.truth, sample.null, sample.oracle))


@dataclass(frozen=True)
class Recorded:
    """An unsteady design made steady, so that estimators are not blamed for it."""

    design: Callable[..., Any]
    folder: str

    def __call__(self, rng: np.random.Generator, /, **params: Any) -> Any:
        file = Path(self.folder, str(rng.bit_generator.state["state"]["state"]))
        if not file.exists():
            file.write_bytes(Pickler().dumps(self.design(rng, **params)))
        return pickle.loads(file.read_bytes())


@dataclass(frozen=True)
class Watched:
    estimator: Callable[..., Any]

    def __call__(self, data: Any, ctx: Any, /, **params: Any) -> Any:
        before = fingerprint([data])
        # A generator in the data is there to be drawn from.
        generators = [g.value for g in before.generators if not hasattr(g.value, "entropy")]
        states = [pickle.dumps(each.__reduce__()[2]) for each in generators]
        returned = self.estimator(data, ctx, **params)
        for each, state in zip(generators, states, strict=True):
            each.__setstate__(pickle.loads(state))
        if fingerprint([data]).exact != before.exact:
            _report(ChangedData)
        return returned


@dataclass(frozen=True)
class InOtherCompany:
    """An estimator that takes batches is called again, with some of the samples replaced.

    It has the same random numbers, so the results of the other samples should stay as they were.
    """

    estimator: Callable[..., Any]

    def __call__(self, data: Any, ctx: Context, /, **params: Any) -> Any:
        states, workspace = save_globals(), ctx._workspace
        oracle = private_copy(ctx.oracle) if hasattr(ctx, "oracle") else ctx._oracle
        returned = self.estimator(data, ctx, **params)
        with suppress(Exception):  # If it fails in other company, nothing can be told.
            size, drawn = len(arrays_in(workspace.data)[0]), _random_state(ctx)
            is_kept = np.random.default_rng(0).permutation(size) < size // 3 + 1
            places = np.where(is_kept, np.arange(size), is_kept.argmin())
            other, oracle = with_arrays((workspace.data, oracle), partial(_at, places))
            again = Context(
                Workspace(other, workspace.stream, workspace.rep, workspace.observer),
                ctx._stream,
                oracle,
            )
            restore_globals(states)
            results = returned, self.estimator(private_copy(other), again, **params)
            pairs = zip(
                *(arrays_in(_without_extras(checked_results(each, size))) for each in results),
                strict=True,
            )
            if drawn == _random_state(again) and any(_differ(a, b, is_kept) for a, b in pairs):
                _report(MixedSamples)
        return returned


def _random_state(ctx: Context) -> str:
    """If the number of draws depends on the data, the two calls cannot be compared."""
    return repr((ctx.rng.bit_generator.state, save_globals()[:2]))


def _at(places: np.ndarray, array: Any) -> Any:
    return (
        [array[at] for at in places]
        if isinstance(array, list)
        else getattr(array, "iloc", array)[places]
    )


def _without_extras(returned: Any) -> Any:
    """Drop the extras, which may well be about the whole batch, as a count of iterations is."""
    if isinstance(returned, dict):
        return {key: _without_extras(each) for key, each in returned.items()}
    return replace(returned, extras=None) if isinstance(returned, Estimate) else returned


def _differ(one: Any, other: Any, is_kept: np.ndarray) -> bool:
    """Iterating until the whole batch has converged may move the last digits."""
    one, other = np.asarray(one), np.asarray(other)
    if one.dtype.kind != "f":
        return one.dtype.kind != "O" and bool((one != other)[is_kept].any())
    slack = 1e-4 * np.median(abs(np.nan_to_num(one - np.nanmedian(one, axis=0))))
    return not np.allclose(one[is_kept], other[is_kept], 1e-6, slack, equal_nan=True)


def _report(finding: type[Warning]) -> None:
    with warnings.catch_warnings(action="always"):  # The plugins may have set any filter.
        warnings.warn("", finding, stacklevel=1)
