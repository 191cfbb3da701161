"""Confidence sets with one weak instrument, as in Staiger and Stock (1997)."""

import numpy as np
from scipy import stats

import simstudy as ss


@ss.design
def weak(rng, strength: float, n: int = 100, rho: float = 0.99) -> ss.Sample:
    """`strength` is the concentration parameter, and `rho` the correlation of the two errors."""
    z = np.resize([-1.0, 1.0], n)
    u, v = rng.normal(size=(2, n))
    x = np.sqrt(strength / n) * z + rho * u + np.sqrt(1 - rho**2) * v
    return ss.Sample((z, x, x + u), truth=1.0)


@ss.estimator
def two_stage(data, ctx) -> ss.Estimate:
    """Two-stage least squares, with its usual standard error."""
    z, x, y = data
    slope = z @ y / (z @ x)
    return ss.Estimate(slope, se=np.std(y - slope * x) * np.sqrt(z @ z) / abs(z @ x))


@ss.estimator
def anderson_rubin(data, ctx) -> ss.Estimate:
    """The b for which an F test finds no effect of z on y − bx: a quadratic in b is negative."""
    z, x, y = data
    both, spare = np.column_stack([y, x]), len(z) - 1
    explained = np.outer(z @ both, z @ both) / (z @ z)
    form = explained - stats.f.ppf(0.95, 1, spare) * (both.T @ both - explained) / spare
    roots = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    if np.iscomplexobj(roots):
        return ss.Estimate(region=[(-np.inf, np.inf)])
    if form[1, 1] > 0:
        return ss.Estimate(region=[tuple(roots)])
    return ss.Estimate(region=[(-np.inf, roots[0]), (roots[1], np.inf)])
