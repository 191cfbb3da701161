"""One design whose parameters span the ordinary problems of estimating a treatment's effect."""

from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Interval
from numpy.typing import NDArray
from scipy.special import expit, ndtr

import simstudy as ss

Floats = NDArray[np.float64]
Share = Annotated[float, Interval(ge=0, le=1)]
Shape = Literal["smooth", "stepped", "interacting", "many_curves", "many_steps", "many_products"]

_MIN_COLUMNS, _MAX_COLUMNS = 3, 100
_SIGNAL = 1.5  # This is the prognosis's standard deviation, beside noise of 1.


@ss.design
def ordinary(
    rng: np.random.Generator,
    n: Annotated[int, Ge(50)] = 500,
    width: Share = 0.3,
    categorical: Share = 0.0,
    density: Share = 0.5,
    shape: Shape = "smooth",
    bend: Share = 0.0,
    variation: Share = 0.0,
    alignment: Share = 0.5,
    selection: Annotated[float, Ge(0)] = 1.0,
    bound: Annotated[float, Interval(ge=0, le=0.5)] = 0.05,
    dose: bool = False,
) -> ss.Sample:
    """Confounding of many ordinary kinds, for `search` to look through. The effect is 1.

    Parameters
    ----------
    width
        The number of covariates, from 3 at 0 to n/5, or 100, at 1.
    categorical
        The share of those past the first three that are the levels of one category.
    density
        From coefficients that fall as 1/j² at 0, to equal ones at 1.
    shape, bend
        The part of the prognosis that is not linear, and its share of the variance. The last three
        shapes have a term for each covariate, whose coefficient follows `density`.
    variation
        The standard deviation of the effect. With no bend and no variation, least squares is right.
    alignment
        How closely the treatment follows the prognosis.
    selection, bound
        The standard deviation of the treatment's logit, or of a dose's mean; and the least
        propensity of either arm.
    """
    extra = round(width * (min(n // 5, _MAX_COLUMNS) - _MIN_COLUMNS))
    dummies = round(categorical * extra)
    x = rng.normal(size=(n, _MIN_COLUMNS + extra - dummies))
    coefficients = np.arange(1, x.shape[1] + 1) ** (2.0 * density - 2)
    signs = np.resize([1, -1], len(coefficients))
    index, other = (
        x @ (slopes / np.linalg.norm(slopes))
        for slopes in (coefficients, coefficients[::-1] * signs)
    )
    linear = index
    level = rng.integers(dummies + 1, size=n)
    if dummies:
        effects = np.linspace(-1, 1, dummies + 1)
        share = dummies / (dummies + x.shape[1])
        linear = _mix(effects[level] / effects.std(), index, share)
    prognosis = _mix(
        _nonlinear_prognosis(shape, x, coefficients / np.linalg.norm(coefficients)), linear, bend
    )
    treatment_index = selection * _mix(prognosis, other, alignment**2)
    if dose:
        w = treatment_index + rng.normal(size=n)
    else:
        w = (rng.random(n) < bound + (1 - 2 * bound) * expit(treatment_index)).astype(float)
    effect = 1 + variation * _mix(x[:, 0], np.sign(x[:, 2]), 0.5)
    y = _SIGNAL * prognosis + w * effect + rng.normal(size=n)
    columns = np.column_stack([x, level[:, None] == np.arange(1, dummies + 1)])
    return ss.Sample({"x": columns, "w": w, "y": y}, truth=1.0)


def _mix(one: Floats, other: Floats, share: float) -> Floats:
    """Mix two independent standardised variables, giving the first this share of the variance."""
    return np.sqrt(share) * one + np.sqrt(1 - share) * other


def _nonlinear_prognosis(shape: Shape, x: Floats, loadings: Floats) -> Floats:
    """Return a curved prognosis with a mean of 0, and a variance near 1."""
    if shape == "smooth":
        return np.sin(2 * (x @ loadings)) + (x[:, 1] ** 2 - 1) / 2
    if shape == "interacting":
        distance = 1.66 * (abs(x[:, 1]) - np.sqrt(2 / np.pi))
        return (x[:, 0] * x[:, 1] + x[:, 2] * distance) / np.sqrt(2)
    phases = np.arange(x.shape[1])  # Every covariate gets a different curve.
    if shape == "many_curves":
        return 1.5 * (np.sin(1.5 * x + phases) - np.sin(phases) * np.exp(-1.125)) @ loadings
    if shape == "many_steps":
        return 2.2 * ((x > np.sin(phases)) - ndtr(-np.sin(phases))) @ loadings
    if shape == "many_products":
        return (x * np.roll(x, -1, axis=1)) @ loadings
    corner = (x[:, 0] > 0) & (x[:, 1] > -0.5)
    return 1.5 * (corner - ndtr(0.5) / 2) + 1.5 * ((x[:, 2] > 0.5) - ndtr(-0.5))
