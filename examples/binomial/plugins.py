"""Three 95% intervals for a proportion, as in Brown, Cai and DasGupta (2001)."""

import simstudy as ss

Z = 1.959964


@ss.design
def binomial(rng, n: int, p: float) -> ss.Sample:
    """The successes in n trials."""
    return ss.Sample((int((rng.random(n) < p).sum()), n), truth=p)


@ss.estimator
def wald(data, ctx, added: float = 0.0) -> ss.Estimate:
    """With two successes and two failures `added`, it is Agresti and Coull's interval."""
    successes, n = data
    centre = (successes + added) / (n + 2 * added)
    reach = Z * (centre * (1 - centre) / (n + 2 * added)) ** 0.5
    return ss.Estimate(successes / n, ci=(centre - reach, centre + reach))


@ss.estimator
def wilson(data, ctx) -> ss.Estimate:
    """The values of p that the score test does not reject."""
    successes, n = data
    centre = (successes + Z**2 / 2) / (n + Z**2)
    reach = Z * (successes * (n - successes) / n + Z**2 / 4) ** 0.5 / (n + Z**2)
    return ss.Estimate(successes / n, ci=(centre - reach, centre + reach))
