"""Resampling a population from a CSV file. The other estimators are in R."""

from pathlib import Path

import pandas as pd

import simstudy as ss


def population(rng, file):
    return pd.read_csv(file)["income"].to_numpy()


@ss.design(setup=population)
def resample(rng, setup, file: Path, n: int):
    return ss.Sample(rng.choice(setup, n), truth=setup.mean())


@ss.estimator
def textbook(y, ctx):
    return ss.Estimate(y.mean(), se=y.std(ddof=1) / len(y) ** 0.5, df=len(y) - 1)
