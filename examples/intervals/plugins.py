"""Three 95% intervals for the mean of skewed data."""

import numpy as np

import simstudy as ss


@ss.design
def skewed(rng, n: int, sigma: float = 1.0) -> ss.Sample:
    """Log-normal data."""
    return ss.Sample(data=rng.lognormal(0, sigma, n), truth=np.exp(sigma**2 / 2))


def standard_error(y):
    return y.std(axis=-1, ddof=1) / np.sqrt(y.shape[-1])


def resamples(y, ctx, count):
    """Both bootstrap intervals see the same resamples, which sharpens their comparison."""
    return ctx.rng.choice(y, (count, len(y)))


@ss.estimator
def t(y, ctx) -> ss.Estimate:
    """Student's interval."""
    return ss.Estimate(y.mean(), se=standard_error(y), df=len(y) - 1)


@ss.estimator
def percentile(y, ctx, count: int = 499) -> ss.Estimate:
    """The percentile bootstrap."""
    means = ctx.shared(resamples, count=count).mean(axis=1)
    return ss.Estimate(y.mean(), ci=np.quantile(means, [0.025, 0.975]))


@ss.estimator
def bootstrap_t(y, ctx, count: int = 499) -> ss.Estimate:
    """The studentised bootstrap."""
    drawn = ctx.shared(resamples, count=count)
    pivots = (drawn.mean(axis=1) - y.mean()) / standard_error(drawn)
    return ss.Estimate(
        y.mean(), ci=y.mean() - standard_error(y) * np.quantile(pivots, [0.975, 0.025])
    )
