"""Designs unlike the paper's, for its estimand: ψ = E τ(X), where Y = μ(X) + W·τ(X) + noise."""

from typing import Annotated

import numpy as np
from annotated_types import Ge
from scipy.special import ndtr

import simstudy as ss
from simstudy_designs.common import Floats, Rows, linear_outcome, logistic

Covariates = Annotated[int, Ge(5)]


def _autoregressive(rng: np.random.Generator, n: int, p: int, rho: float) -> Floats:
    """Return standard normal columns with correlation rho^|j − k|."""
    z = rng.standard_normal((n, p))
    for j in range(1, p):
        z[:, j] = rho * z[:, j - 1] + np.sqrt(1 - rho**2) * z[:, j]
    return z


def _binary(rng: np.random.Generator, e: Floats) -> Floats:
    return (rng.random(len(e)) < e).astype(float)


@ss.design
def limited_overlap(rng: np.random.Generator, n: Rows, p: Covariates = 8) -> ss.Sample:
    """A binary treatment whose probability is outside [0.1, 0.9] for about a quarter of rows."""
    x = rng.standard_normal((n, p))
    e = logistic(1.5 * x[:, 0] + x[:, 1] + 0.5 * (x[:, 2] ** 2 - 1))
    mu = x[:, 0] + np.sin(x[:, 1]) + 0.5 * x[:, 2] ** 2 + 0.5 * x[:, 0] * x[:, 3]
    tau = 1 + 0.5 * x[:, 0]
    return linear_outcome(rng, x, _binary(rng, e), mu, tau, psi=1.0, e=e, v=e * (1 - e))


@ss.design
def kang_schafer(rng: np.random.Generator, n: Rows) -> ss.Sample:
    """Kang and Schafer (2007): only distorted covariates are seen. The treatment adds 10."""
    z = rng.standard_normal((n, 4))
    z1, z2, z3, z4 = z.T
    seen = [
        np.exp(z1 / 2),
        z2 / (1 + np.exp(z1)) + 10,
        (z1 * z3 / 25 + 0.6) ** 3,
        (z2 + z4 + 20) ** 2,
    ]
    e = logistic(z @ [-1, 0.5, -0.25, -0.1])
    mu = 210 + z @ [27.4, 13.7, 13.7, 13.7]
    x = np.column_stack(seen)
    w = _binary(rng, e)
    return linear_outcome(rng, x, w, mu, np.full(n, 10.0), psi=10.0, e=e, v=e * (1 - e))


@ss.design
def skewed_covariates(rng: np.random.Generator, n: Rows, p: Covariates = 10) -> ss.Sample:
    """Correlated log-normal, binary, ordinal and uniform covariates, and a gamma treatment."""
    z = _autoregressive(rng, n, p, 0.6)
    x = np.empty((n, p))
    x[:, 0::4] = 1000 * np.exp(z[:, 0::4])
    x[:, 1::4] = z[:, 1::4] > 0
    x[:, 2::4] = np.floor(5 * ndtr(z[:, 2::4]))
    x[:, 3::4] = ndtr(z[:, 3::4])
    e = np.exp(0.3 * z[:, 0] + 0.4 * x[:, 1] - 0.1 * x[:, 2])
    w = rng.gamma(3, e / 3)
    mu = np.sqrt(x[:, 0] / 1000) + x[:, 1] * x[:, 3] + 0.3 * (x[:, 2] - 2) ** 2 + 0.5 * z[:, 4]
    tau = 0.5 * x[:, 1] + x[:, 3]
    return linear_outcome(rng, x, w, mu, tau, psi=0.75, e=e, v=e**2 / 3)


@ss.design
def heteroskedastic(rng: np.random.Generator, n: Rows, p: Covariates = 6) -> ss.Sample:
    """Heavy-tailed noise whose spread grows with a covariate and with an unusual treatment."""
    x = rng.uniform(-2, 2, (n, p))
    e = np.sin(x[:, 0]) + 0.5 * np.abs(x[:, 1])
    spread = 0.5 + logistic(2 * x[:, 2])
    shock = rng.standard_normal(n)
    mu = x[:, 0] * x[:, 1] + 2 * np.cos(x[:, 1]) + x[:, 0]
    tau = 1 + 0.5 * x[:, 2]
    noise = 0.5 * np.exp(0.4 * x[:, 0]) * (1 + np.abs(shock)) * rng.standard_t(5, n)
    w = e + spread * shock
    return linear_outcome(rng, x, w, mu, tau, psi=1.0, e=e, v=spread**2, noise=noise)


@ss.design
def many_covariates(rng: np.random.Generator, n: Rows, p: Covariates = 50) -> ss.Sample:
    """Many correlated confounders, with effects that decay."""
    x = _autoregressive(rng, n, p, 0.5)
    decay = 1 / np.arange(1, p + 1)
    e = x @ decay**2 + 0.25 * np.tanh(x[:, 2])
    w = rng.normal(e, 1)
    mu = x @ decay + logistic(2 * x[:, 0])
    tau = 0.5 + 0.25 * x[:, 1]
    return linear_outcome(rng, x, w, mu, tau, psi=0.5, e=e, v=np.ones(n))


@ss.design
def thresholds(rng: np.random.Generator, n: Rows, p: Covariates = 8) -> ss.Sample:
    """A count treatment, with means and effects that jump at thresholds."""
    x = rng.random((n, p))
    corner = (x[:, 0] > 0.4) & (x[:, 1] > 0.3)
    band = np.abs(x[:, 2] - 0.5) < 0.2
    e = 0.5 + 1.5 * corner + band
    w = rng.poisson(e).astype(float)
    mu = 2.0 * corner - band + x[:, 3]
    tau = 0.5 * (x[:, 0] > 0.4) + 0.2
    return linear_outcome(rng, x, w, mu, tau, psi=0.5, e=e, v=e)


@ss.design
def jump(rng: np.random.Generator, n: Rows, p: Covariates = 10) -> ss.Sample:
    """A binary treatment. It and the outcome both jump on a region that three covariates cut."""
    x = rng.standard_normal((n, p))
    region = (x[:, 0] > -0.4) & (x[:, 1] < 0.5) & (x[:, 2] > -0.6)
    e = 0.25 + 0.5 * region
    mu = 6.0 * region + 0.5 * x[:, 3]
    tau = 1 + 0.25 * x[:, 4]
    return linear_outcome(rng, x, _binary(rng, e), mu, tau, psi=1.0, e=e, v=e * (1 - e))
