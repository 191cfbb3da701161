"""The critical values of the Dickey-Fuller test, which Fuller (1976) tabulated."""

import numpy as np

import simstudy as ss


@ss.design
def random_walk(rng, T: int) -> ss.Sample:
    """T steps from 0."""
    return ss.Sample(np.append(0, rng.normal(size=T).cumsum()))


@ss.estimator
def tau(y, ctx) -> float:
    """The t statistic of the lagged level, in a regression of the change on it and a constant."""
    r = np.corrcoef(y[:-1], np.diff(y))[0, 1]
    return r * np.sqrt((len(y) - 3) / (1 - r**2))
