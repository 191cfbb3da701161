from pathlib import Path

import numpy as np

import simstudy as ss


@ss.design(batch=4)
def normal(rng, batch, mu: float):
    spread = float((Path(__file__).parent / "spread.txt").read_text())
    truth = {"mu": mu, "sign": "positive" if mu > 0 else "other"}
    return ss.Sample(rng.normal(mu, spread, (batch, 5)), truth)


@ss.estimator(batch=True)
def mean(y, ctx):
    """The mean, with a test's decision."""
    noisy = y.mean(axis=1) + ctx.rng.normal(size=len(y))
    return {"mu": ss.Estimate(noisy, reject=noisy > 1)}


@ss.estimator
def sign(y, ctx):
    region = [(-np.inf, y.min()), (y.max(), np.inf)]
    return {"mu": ss.Estimate(region=region), "sign": "positive" if y[0] > 0 else "other"}
