"""The heteroskedasticity-robust t tests HC0 to HC3, in the design of MacKinnon (2013)."""

import numpy as np

import simstudy as ss


@ss.design
def heteroskedastic_line(rng, n: int, gamma: float, beta: float) -> ss.Sample:
    """Four log-normal regressors; the noise grows with the mean as its power `gamma`."""
    x = np.column_stack([np.ones(n), rng.lognormal(size=(n, 4))])
    spread = x[:, :4].sum(axis=1) ** gamma
    noise = rng.normal(size=n) * spread / np.sqrt(np.mean(spread**2))
    return ss.Sample((x, x @ [1, 1, 1, 1, beta] + noise), truth=beta)


@ss.estimator
def robust_t(data, ctx, kind: int) -> ss.Estimate:
    """The last coefficient, with the sandwich standard error of this kind."""
    x, y = data
    inverse, (n, p) = np.linalg.pinv(x), x.shape
    residuals, leverage = y - x @ inverse @ y, np.sum(x * inverse.T, axis=1)
    inflation = [1, n / (n - p), 1 / (1 - leverage), 1 / (1 - leverage) ** 2][kind]
    variance = np.sum(inflation * (inverse[-1] * residuals) ** 2)
    return ss.Estimate(inverse[-1] @ y, se=np.sqrt(variance))
