"""Minimax weights for one arm over an ellipsoid of functions, whose size the residuals choose."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from simstudy_estimators.arrays import Floats

# The last digits of np.geomspace differ between processors, which would make results stale.
_SIZES = np.array([10 ** (k / 8) for k in range(17)])
_EXACT = 1e9  # times its usual size, a function is as good as balanced exactly
_CHEAP = 1.1  # exact balance may raise the weights' squares by this factor


class RidgeWeights(NamedTuple):
    weights: Floats  # they add up to 1
    bias_variance: float
    gap: float  # the distance from the optimality conditions, relative to the problem's size


def ridge_weights(
    functions: Floats, target: Floats, mass: Floats, residuals: Floats, favoured: int = 0
) -> RidgeWeights:
    """Minimise Σ g²/mass + size·‖functions·g − target‖², subject to Σg = 1.

    If the residuals are noise plus a random sum of the functions, with variances in the ratio
    `size`, these weights give the least squared error. So `size` is the likeliest such ratio, or 1
    if that is more. The first `favoured` functions are balanced exactly where that costs little.
    """
    mass, even = mass / mass.mean(), mass / mass.sum()
    centre = functions @ even
    scaled, wanted = (functions - centre[:, None]) * np.sqrt(mass), target - centre
    errors = (residuals - residuals @ even) * np.sqrt(mass)
    gram = scaled @ scaled.T
    size = _likeliest_size(gram, scaled @ errors, errors)

    def solved(sizes: Floats) -> RidgeWeights:
        system = gram + np.diag(1 / sizes)
        pulls = linalg.cho_solve(linalg.cho_factor(system), wanted)
        left = pulls / sizes  # the imbalance
        gap = np.abs(system @ pulls - wanted).max() / (1 + np.abs(wanted).max())
        weights = even + np.sqrt(mass) * (pulls @ scaled)
        return RidgeWeights(weights, float(size * left @ left * np.mean(errors**2)), float(gap))

    usual = solved(np.full(len(gram), size))
    try:
        exact = solved(np.where(np.arange(len(gram)) < favoured, _EXACT, size))
    except linalg.LinAlgError:
        return usual
    is_cheap = exact.weights**2 @ (1 / mass) <= _CHEAP * usual.weights**2 @ (1 / mass)
    return exact if is_cheap and exact.gap < 1e-9 else usual


def against_leverage(functions: Floats, mass: Floats) -> Floats:
    """Balancing takes weight from the heaviest rows, which is a bias if their outcomes made them
    heavy. This gives it to them in advance.
    """
    scaled = (functions - (functions @ mass)[:, None] / mass.sum()) * np.sqrt(mass / mass.mean())
    pulled = linalg.solve(scaled @ scaled.T + np.eye(len(scaled)), scaled, assume_a="pos")
    leverage = np.sum(scaled * pulled, axis=0) + mass / mass.sum()
    return mass / (1 - np.minimum(leverage, 0.5))


def _likeliest_size(gram: Floats, products: Floats, errors: Floats) -> float:
    values, vectors = np.linalg.eigh(gram)
    values, squares = np.maximum(values, 0), (products @ vectors) ** 2
    unexplained = errors @ errors - (squares / (values + 1 / _SIZES[:, None])).sum(axis=1)
    deviance = (len(errors) - 1) * np.log(np.maximum(unexplained, 1e-300))
    return float(_SIZES[np.argmin(deviance + np.log1p(_SIZES[:, None] * values).sum(axis=1))])
