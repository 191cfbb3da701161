"""The trial of Morris, White and Crowther (2019), and three proportional hazards fits."""

import numpy as np
from scipy.optimize import brentq

import simstudy as ss


@ss.design
def trial(rng, gamma: float, n: int = 300, rate: float = 0.1, theta: float = -0.5):
    """Weibull survival times with log hazard ratio `theta`, censored at five years."""
    treated = rng.integers(0, 2, n)
    time = (rng.exponential(size=n) / (rate * np.exp(theta * treated))) ** (1 / gamma)
    return ss.Sample((np.minimum(time, 5), time <= 5, treated), truth=theta)


@ss.estimator
def exponential(data, ctx):
    time, died, treated = data
    deaths = np.bincount(treated, died)
    hazards = deaths / np.bincount(treated, time)
    return ss.Estimate(np.log(hazards[1] / hazards[0]), se=np.sqrt((1 / deaths).sum()))


@ss.estimator
def weibull(data, ctx):
    time, died, treated = data
    deaths, logs = np.bincount(treated, died), np.log(time)

    def score(shape):
        exposure = np.bincount(treated, time**shape)
        return (
            deaths.sum() / shape
            + died @ logs
            - deaths @ (np.bincount(treated, time**shape * logs) / exposure)
        )

    shape = brentq(score, 0.1, 10)
    hazards = deaths / np.bincount(treated, time**shape)
    x = np.column_stack([np.ones(len(time)), treated, logs])
    information = (x.T * hazards[treated] * time**shape) @ x
    information[2, 2] += deaths.sum() / shape**2
    return ss.Estimate(
        np.log(hazards[1] / hazards[0]), se=np.sqrt(np.linalg.inv(information)[1, 1])
    )


@ss.estimator
def cox(data, ctx):
    time, died, treated = data
    order = np.argsort(-time)
    died, treated = died[order], treated[order]
    at_risk = np.cumsum([1 - treated, treated], axis=1)[:, died]

    def chances(theta):
        """Return the chance that each death is in the treated arm."""
        return 1 / (1 + at_risk[0] / np.maximum(at_risk[1] * np.exp(theta), 1e-300))

    theta = brentq(lambda theta: (treated[died] - chances(theta)).sum(), -5, 5)
    return ss.Estimate(theta, se=(chances(theta) @ (1 - chances(theta))) ** -0.5)
