"""Simulation designs after other people's papers, on which the default estimator is compared.

Each keeps the form of the design that it names, but not always its constants. The truth is the
average effect in the population.
"""

from typing import Literal

import numpy as np
from scipy.special import expit
from scipy.stats import beta

import simstudy as ss
from simstudy_designs.common import Floats


def _sample(x: Floats, w: Floats, y: Floats, truth: float) -> ss.Sample:
    return ss.Sample({"x": x, "w": w, "y": y}, float(truth))


def _assign(rng: np.random.Generator, propensity: Floats) -> Floats:
    return (rng.random(len(propensity)) < propensity).astype(float)


def _autoregressive(rng: np.random.Generator, n: int, p: int, correlation: float) -> Floats:
    """Draw normal covariates whose correlation falls geometrically with their distance."""
    lags = abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(correlation**lags).T


@ss.design
def powers(
    rng: np.random.Generator,
    n: int = 1000,
    p: int = 20,
    baseline: Literal["steps", "linear", "quadratic"] = "steps",
) -> ss.Sample:
    """After Powers et al. (2018): the treatment follows the baseline, less half of the effect."""
    x = rng.normal(size=(n, p))
    x[:, 1::2] = x[:, 1::2] > 0
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x[:, :9].T
    cells = 8 - 4 * x2 - 2 * x4 - x6
    linear = x1 + x3 + x5 + x7 + x8 + x9 - 2
    steps = 4 * (x1 > 1) * (x3 > 0) + 4 * (x5 > 1) * (x7 > 0) + 2 * x8 * x9
    quadratic = (x1**2 + x2 + x3**2 + x4 + x5**2 + x6 + x7**2 + x8 + x9**2 - 11) / 2
    mu, tau, truth = {
        "steps": (steps, (cells + linear) / np.sqrt(2), 3 / np.sqrt(2)),
        "linear": (linear, quadratic, -2.0),
        "quadratic": (quadratic, steps, 4 * 0.15865525393145707),  # That is 4·P(x > 1).
    }[baseline]
    w = _assign(rng, expit(mu - tau / 2))
    return _sample(x, w, mu + (w - 0.5) * tau + 2 * rng.normal(size=n), truth)


@ss.design
def nie_wager(
    rng: np.random.Generator, n: int = 500, p: int = 6, setup: Literal["A", "B", "C", "D"] = "A"
) -> ss.Sample:
    """After the four setups of Nie and Wager (2021)."""
    x = rng.random((n, p)) if setup == "A" else rng.normal(size=(n, p))
    x1, x2, x3, x4, x5 = x[:, :5].T
    if setup == "A":
        wave = np.sin(np.pi * x1 * x2)
        mu = wave + 2 * (x3 - 0.5) ** 2 + x4 + x5 / 2
        propensity, tau, truth = np.clip(wave, 0.1, 0.9), (x1 + x2) / 2, 0.5
    elif setup == "B":
        mu = np.maximum(np.maximum(x1 + x2, x3), 0) + np.maximum(x4 + x5, 0)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        truth = np.logaddexp(0, nodes) @ weights / weights.sum()
        propensity, tau = np.full(n, 0.5), x1 + np.logaddexp(0, x2)
    elif setup == "C":
        mu = 2 * np.logaddexp(0, x1 + x2 + x3)
        propensity, tau, truth = expit(-x2 - x3), np.ones(n), 1.0
    else:
        first, second = np.maximum(x1 + x2 + x3, 0), np.maximum(x4 + x5, 0)
        mu = (first + second) / 2
        truth = (np.sqrt(3) - np.sqrt(2)) / np.sqrt(2 * np.pi)
        propensity, tau = 1 / (1 + np.exp(-x1) + np.exp(-x2)), first - second
    w = _assign(rng, propensity)
    return _sample(x, w, mu + (w - 0.5) * tau + rng.normal(size=n), truth)


@ss.design
def hahn(rng: np.random.Generator, n: int = 500) -> ss.Sample:
    """After Hahn, Murray and Carvalho (2020): the treatment is aimed at a curved prognosis."""
    x1, x2, x3 = rng.normal(size=(3, n))
    x4, level = rng.integers(2, size=n), rng.integers(3, size=n)
    mu = -6 + np.array([2, -1, -4])[level] + 6 * abs(x3 - 1)
    propensity = 0.8 * expit(1.7 * (3 * mu / mu.std() - x1 / 2)) + 0.05 + rng.random(n) / 10
    w = _assign(rng, propensity)
    x = np.column_stack([x1, x2, x3, x4, level == 1, level == 2])
    return _sample(x, w, mu + w * (1 + 2 * x2 * x4) + rng.normal(size=n), 1.0)


@ss.design
def wager_athey(rng: np.random.Generator, n: int = 500, p: int = 10) -> ss.Sample:
    """After Wager and Athey (2018), with their confounding and their varying effect together."""
    x = rng.random((n, p))
    factor_mean = 1 + (np.logaddexp(0, 40 / 3) - np.logaddexp(0, -20 / 3)) / 20
    tau = np.prod(1 + expit(20 * (x[:, :2] - 1 / 3)), axis=1)
    w = _assign(rng, (1 + beta.pdf(x[:, 0], 2, 4)) / 4)
    return _sample(x, w, 2 * x[:, 0] - 1 + (w - 0.5) * tau + rng.normal(size=n), factor_mean**2)


@ss.design
def lunceford(rng: np.random.Generator, n: int = 500) -> ss.Sample:
    """After Lunceford and Davidian (2004): a linear outcome, so least squares is correct."""
    x3 = rng.random(n) < 0.2
    v3 = rng.random(n) < np.where(x3, 0.75, 0.25)
    covariance = np.kron([[1, -0.5], [-0.5, 1]], [[1, 0.5], [0.5, 1]])
    normal = rng.normal(size=(n, 4)) @ np.linalg.cholesky(covariance).T
    x1, v1, x2, v2 = (normal + np.outer(2.0 * x3 - 1, [1, 1, -1, -1])).T
    w = _assign(rng, expit(0.6 * (x1 - x2 + x3)))
    y = -x1 + x2 - x3 + 2 * w - v1 + v2 + v3 + rng.normal(size=n)
    return _sample(np.column_stack([x1, x2, x3, v1, v2, v3]), w, y, 2.0)


@ss.design
def setoguchi(rng: np.random.Generator, n: int = 1000) -> ss.Sample:
    """After Setoguchi et al. (2008): a propensity with squares and products; a linear outcome."""
    x = rng.normal(size=(n, 10))
    for first, second, correlation in [(0, 4, 0.2), (1, 5, 0.9), (2, 7, 0.2), (3, 8, 0.9)]:
        x[:, second] = correlation * x[:, first] + np.sqrt(1 - correlation**2) * x[:, second]
    x[:, [0, 2, 4, 5, 7, 8]] = x[:, [0, 2, 4, 5, 7, 8]] > 0
    slopes = np.array([0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7])
    logit = x[:, :7] @ slopes + x[:, [1, 3, 6]] ** 2 @ slopes[[1, 3, 6]]
    for first, second in [(0, 2), (1, 3), (2, 4), (3, 5), (4, 6), (0, 5), (1, 2), (2, 3)]:
        logit += 0.6 * slopes[first] * x[:, first] * x[:, second]
    w = _assign(rng, expit(logit))
    mu = x @ [0.3, -0.36, -0.73, -0.2, 0, 0, 0, 0.71, -0.19, 0.26]
    return _sample(x, w, mu - 0.4 * w + rng.normal(size=n) / 2, -0.4)


@ss.design
def hainmueller(rng: np.random.Generator, n: int = 600) -> ss.Sample:
    """After Hainmueller (2012): mixed covariates, and the square of a sum as the outcome."""
    covariance = [[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]]
    normal = rng.normal(size=(n, 3)) @ np.linalg.cholesky(covariance).T
    x = np.column_stack([normal, rng.uniform(-3, 3, n), rng.chisquare(1, n), rng.random(n) < 0.5])
    w = (x @ [1, 2, -2, -1, -0.5, 1] + np.sqrt(30) * rng.normal(size=n) > 0).astype(float)
    return _sample(x, w, (x[:, 0] + x[:, 1] + x[:, 4]) ** 2 + rng.normal(size=n), 0.0)


@ss.design
def friedman(rng: np.random.Generator, n: int = 500, p: int = 10) -> ss.Sample:
    """Friedman's (1991) function as the baseline, which the treatment and the effect follow."""
    x = rng.random((n, p))
    x1, x2, x3, x4, x5 = x[:, :5].T
    mu = 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5
    w = _assign(rng, expit((mu - 14.4) / 3))
    return _sample(x, w, mu + w * (4 * x4 + 2 * x5) + 2 * rng.normal(size=n), 3.0)


@ss.design
def belloni(rng: np.random.Generator, n: int = 200, p: int = 100) -> ss.Sample:
    """After Belloni, Chernozhukov and Hansen (2014): a dose, and many decaying confounders."""
    x = _autoregressive(rng, n, p, 0.5)
    index = x @ (1 / np.arange(1, p + 1) ** 2)
    w = index + rng.normal(size=n)
    return _sample(x, w, w / 2 + index + rng.normal(size=n), 0.5)


@ss.design
def chernozhukov(rng: np.random.Generator, n: int = 500, p: int = 20) -> ss.Sample:
    """After Chernozhukov et al. (2018): a partially linear model of a dose."""
    x = _autoregressive(rng, n, p, 0.7)
    w = x[:, 0] + expit(x[:, 2]) / 4 + rng.normal(size=n)
    return _sample(x, w, w / 2 + expit(x[:, 0]) + x[:, 2] / 4 + rng.normal(size=n), 0.5)


@ss.design
def athey(rng: np.random.Generator, n: int = 300, p: int = 150) -> ss.Sample:
    """After Athey, Imbens and Wager (2018): two clusters of units, and a sparse outcome."""
    cluster = rng.random(n) < 0.5
    x = rng.normal(size=(n, p)) + np.outer(cluster, np.full(p, 4 / np.sqrt(n)))
    w = _assign(rng, np.where(cluster, 0.8, 0.2))
    slopes = 1 / np.arange(1, p + 1)
    return _sample(x, w, x @ slopes * 2 / np.linalg.norm(slopes) + w + rng.normal(size=n), 1.0)
