"""The four designs of Hirshberg and Wager (2021), as their program runs them."""

from typing import Annotated

import numpy as np
from annotated_types import Ge

import simstudy as ss
from simstudy_designs.common import Count, Floats, Rows, linear_outcome, logistic


def _check_k(p: int, k: int) -> None:
    if k > p:
        raise ValueError(f"k = {k} is more than p = {p}; k counts covariates, so make k ≤ p")


def _index(x: Floats, k: int) -> Floats:
    return x[:, :k].sum(axis=1) / np.sqrt(k)


@ss.design(check=_check_k)
def beta(rng: np.random.Generator, n: Rows, p: Count, k: Count) -> ss.Sample:
    """Setup 1: a beta-distributed treatment and a constant effect."""
    x = rng.standard_normal((n, p))
    zeta = _index(x, k)
    eta = np.sign(zeta) * zeta**2
    e = np.clip(logistic(eta), 0.05, 0.95)
    w = rng.beta(e, 1 - e)
    mu = eta + 0.2 * (e - 0.5)
    return linear_outcome(rng, x, w, mu, np.full(n, -0.2), psi=-0.2, e=e, v=e * (1 - e) / 2)


@ss.design(check=_check_k)
def scaled_gaussian(
    rng: np.random.Generator, n: Rows, p: Annotated[int, Ge(2)], k: Count, prose: bool = False
) -> ss.Sample:
    """Setup 2: a normal treatment whose spread equals its mean.

    `prose` scales the product of covariates by 2^(k−1), as the paper's text does, not 2^(k−2).
    """
    x = rng.standard_normal((n, p))
    q = 2.0 ** (k - 1 if prose else k - 2) * x[:, :k].prod(axis=1)
    mu = np.sign(q) * np.sqrt(np.abs(q))
    e = mu + 0.1 * np.sign(mu)
    w = rng.normal(e, np.abs(e))
    tau = np.maximum(x[:, 0] + x[:, 1], 0) / 2
    return linear_outcome(rng, x, w, mu, tau, psi=1 / (2 * np.sqrt(np.pi)), e=e, v=e**2)


@ss.design(check=_check_k)
def poisson(rng: np.random.Generator, n: Rows, p: Count, k: Count) -> ss.Sample:
    """Setup 3: a count treatment that is larger where its effect is."""
    x = rng.standard_normal((n, p))
    tau = np.cos(np.pi * x[:, :k] / 3).mean(axis=1)
    e = 0.2 + tau**2
    w = rng.poisson(e).astype(float)
    mu = 4 * x.mean(axis=1) + 2 * e
    return linear_outcome(rng, x, w, mu, tau, psi=np.exp(-(np.pi**2) / 18), e=e, v=e)


@ss.design(check=_check_k)
def lognormal(rng: np.random.Generator, n: Rows, p: Count, k: Count) -> ss.Sample:
    """Setup 4: a log-normal treatment and a rapidly oscillating effect."""
    x = rng.standard_normal((n, p))
    zeta = _index(x, k)
    location = logistic(np.sign(zeta) * zeta**2)
    w = rng.lognormal(location, 1 / 3)
    e = np.exp(location + 1 / 18)
    mu = np.maximum(0, 2 * zeta)
    tau = np.sin(2 * np.pi * x[:, 0])
    return linear_outcome(rng, x, w, mu, tau, psi=0.0, e=e, v=np.expm1(1 / 9) * e**2)
