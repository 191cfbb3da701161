"""Estimating the first of many normal means."""

import simstudy as ss


@ss.design
def many_means(rng, count: int = 10, spread: float = 1.0) -> ss.Sample:
    """One noisy reading of each of several means."""
    means = rng.normal(0, spread, count)
    return ss.Sample(rng.normal(means), truth=means[0])


@ss.estimator
def james_stein(readings, ctx, strength: float = 1.0) -> float:
    """The positive-part James-Stein estimate; strength 0 leaves the reading as it is."""
    return readings[0] * max(0.0, 1 - strength * (len(readings) - 2) / (readings @ readings))
