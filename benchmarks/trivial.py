"""Plugins so quick that the runner's own cost shows, and a bare loop to hold them against."""

import sys

import numpy as np

import simstudy as ss


@ss.design
def normal(rng, n: int = 100):
    return ss.Sample({"y": rng.normal(0, 1, n)}, 0.0)


@ss.estimator
def mean(data, ctx):
    return np.mean(data["y"])


@ss.estimator
def median(data, ctx):
    return np.median(data["y"])


def bare_loop(reps):
    estimates = np.empty((reps, 2))
    for rep in range(reps):
        y = np.random.default_rng([1, rep]).normal(0, 1, 100)
        estimates[rep] = np.mean(y), np.median(y)


if __name__ == "__main__":
    study = ss.Study(grid={"design": normal}, estimators=[mean, median], reps=int(sys.argv[1]))
    print(ss.table(ss.run(study, sys.argv[2], workers=2)))
