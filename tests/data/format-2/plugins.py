from pathlib import Path

import numpy as np

import simstudy as ss


def directions(rng, n):
    return rng.normal(size=(n, 2))


@ss.design(setup=directions, depends=["noise.txt"])
def slopes(rng, setup, n: int, signal: float):
    beta, noise = np.array([signal, 1.0]), float(Path("noise.txt").read_text())
    return ss.Sample((setup, setup @ beta + noise * rng.normal(size=n)), beta, null=[0, 1])


@ss.estimator
def marginal(data, ctx, shrinkage: float):
    x, y = data
    if ctx.rng.random() < 0.2:
        raise ValueError("unlucky")
    beta = shrinkage * (x * y[:, None]).mean(axis=0)
    p = np.exp(-np.abs(beta))
    return ss.Estimate(beta, ci=(beta - 1, beta + 1), level=0.9, p=p, extras={"size": len(y)})


@ss.score(better="low")
def worst(result, sample):
    return np.abs(result.value - sample.truth).max()
