"""Vectorised plugins; run as a script, with the number of replications and a folder."""

import sys

import numpy as np

import simstudy as ss

BATCH = 10_000


@ss.design(batch=BATCH)
def normal(rng, batch, n: int):
    return ss.Sample(rng.normal(size=(batch, n)), truth=0.0)


@ss.estimator(batch=True)
def mean(y, ctx):
    return ss.Estimate(y.mean(axis=1), se=y.std(axis=1, ddof=1) / y.shape[1] ** 0.5)


@ss.estimator(batch=True)
def median(y, ctx):
    return np.median(y, axis=1)


def bare_loop(reps):
    rng = np.random.default_rng(0)
    for _ in range(reps // BATCH):
        y = normal(rng, BATCH, 100).data
        mean(y, None), median(y, None)


if __name__ == "__main__":
    grid = {"design": normal, "n": 100}
    study = ss.Study(grid=grid, estimators=[mean, median], reps=int(sys.argv[1]))
    print(ss.table(ss.run(study, sys.argv[2], workers=2, progress=False)), file=sys.stderr)
