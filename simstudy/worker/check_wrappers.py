"""Wrappers through which `check` sees what a plugin does."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.hashing.fingerprint import fingerprint
from simstudy.plugins.api import Estimate, Sample
from simstudy.plugins.batching import check_samples, taken
from simstudy.plugins.truths import truths_of
from simstudy.worker.pickling import Pickler


class ChangedData(UserWarning):
    """The warning that an estimator has changed its data."""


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
    """A design whose samples are recorded and repeated, for testing estimators on it."""

    design: Callable[..., Any]
    folder: str

    def __call__(self, rng: np.random.Generator, /, **params: Any) -> Any:
        file = Path(self.folder, str(rng.bit_generator.state["state"]["state"]))
        if not file.exists():
            file.write_bytes(Pickler().dumps(self.design(rng, **params)))
        return pickle.loads(file.read_bytes())


@dataclass(frozen=True)
class Watched:
    """An estimator that warns if it changes its data."""

    estimator: Callable[..., Any]

    def __call__(self, data: Any, ctx: Any, /, **params: Any) -> Any:
        before = fingerprint([data])
        # A generator in the data is there to be drawn from.
        generators = [g.value for g in before.generators if not hasattr(g.value, "entropy")]
        states = [pickle.dumps(generator.__reduce__()[2]) for generator in generators]
        returned = self.estimator(data, ctx, **params)
        for generator, state in zip(generators, states, strict=True):
            generator.__setstate__(pickle.loads(state))
        if fingerprint([data]).exact != before.exact:
            with warnings.catch_warnings(action="always"):  # The plugins may have set any filter.
                warnings.warn("", ChangedData, stacklevel=1)
        return returned
