"""Confounding by many curves or products, each too small to pass the screening.

Whole kinds of function are tested instead, as variance components. If one passes, the treatment is
fitted to them all by a ridge regression, and the weights balance each kind's part of that fit. With
fewer functions than rows, that is nearly the same as adjusting for every one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import chdtrc

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.residuals import Residuals
from simstudy_estimators.classes.adaptive import cosine_basis, non_binary

# A kernel multiplies each row by K = FᵀF, where F has the values of one kind's functions.
Kernel = Callable[[Floats], Floats]

# The test takes the best mix of w and y and the best of four kinds, so chance passes it in about
# one sample in fifty. A needless adjustment costs precision.
_SIGNIFICANCE = 0.001
_LOW_FREQUENCIES = 2  # These cosines are tested apart, as their coefficients are the largest.
_FLIPS = 16  # With so many flips, the statistic's error is a quarter of its spread by chance.
# The kinds overlap, so their shares of the treatment's variance may add up to more than all of it.
_MIN_NOISE_SHARE = 0.25


class _Component(NamedTuple):
    kernel: Kernel
    p_value: float
    excess: float  # This is the treatment's part of the statistic.


def treatment_components(z: Floats, residuals: Residuals, clusters: Ints | None) -> Floats:
    """Return each kind's part of the treatment's fit, or no rows if no kind passes.

    The kinds are the squares, low- and high-frequency cosines, and pairwise products of `z`.
    One is enough to pass, since a curve that shows in one also lies partly in the others.
    """
    n = z.shape[1]
    non_binary_rows = non_binary(z)
    units = np.arange(n) if clusters is None else clusters
    # The signs only stand in for an expectation, so every sample may have the same.
    signs = np.random.default_rng(0).choice(np.array([-1.0, 1.0]), (_FLIPS, units.max() + 1))[
        :, units
    ]
    low, high = np.split(cosine_basis(non_binary_rows), [_LOW_FREQUENCIES * len(non_binary_rows)])
    kinds = [*map(_linear_kernel, (non_binary_rows**2, low, high)), _pairwise_kernel(z)]
    components = [
        component for kind in kinds if (component := _test_component(kind, residuals, signs, units))
    ]
    if not any(component.p_value < _SIGNIFICANCE for component in components):
        return z[:0]
    variances = _prior_variances(components, signs, units)

    def parts(dual: Floats) -> Floats:
        return variances[:, None] * np.vstack(
            [component.kernel(dual[None]) for component in components]
        )

    system = LinearOperator((n, n), lambda dual: dual + parts(dual).sum(axis=0), dtype=float)
    dual, has_failed = cg(system, residuals.w, rtol=1e-10)
    if has_failed:
        raise ArithmeticError("the treatment's fit to many small curves did not converge.")
    return parts(dual)


def _linear_kernel(values: Floats) -> Kernel:
    return lambda rows: rows @ values.T @ values


def _pairwise_kernel(z: Floats) -> Kernel:
    """Return the kernel of all products of two covariates, without forming the products."""
    off_diagonal = (1 - np.eye(len(z))) / 2
    return lambda rows: np.array(
        [np.einsum("cr,cr->r", (z * row @ z.T * off_diagonal) @ z, z) for row in rows]
    )


def _test_component(
    kind: Kernel, residuals: Residuals, signs: Floats, units: Ints
) -> _Component | None:
    """Measure the kind in the mix t of w and y that shows it most, if any shows it at all.

    The statistic is tᵀKt over pairs of different rows or clusters, so that unequal noise cannot
    raise it. Flipping their signs gives the rest of tᵀKt, and the statistic's variance by chance.
    """

    def kernel(rows: Floats) -> Floats:
        return residuals.of(kind(residuals.of(rows)))

    both = residuals.standardised
    flipped = signs * (both / np.sqrt(residuals.noise_share))[:, None]
    images = np.array([kernel(flips) for flips in flipped])
    within = np.tensordot(flipped, images, ((1, 2), (1, 2))) / len(signs)
    excess, mix = (part[..., -1] for part in np.linalg.eigh(kernel(both) @ both.T - within))
    mean = mix @ within @ mix
    products = np.tensordot(mix, flipped, 1) * np.tensordot(mix, images, 1)
    variance = 2 * _squares_between(products, units)
    if np.min([excess, mean, variance]) < 1e-6:
        return None
    df = 2 * mean**2 / variance  # The χ² with this mean and variance is Satterthwaite's.
    p_value = chdtrc(df, df * (1 + excess / mean))
    return _Component(kernel, p_value, excess * mix[0] ** 2)


def _prior_variances(components: list[_Component], signs: Floats, units: Ints) -> Floats:
    """Return the variance of each kind's coefficients in the treatment, over that of its noise."""
    products = np.array([signs * component.kernel(signs) for component in components])
    squares = [_squares_between(kind_products, units) for kind_products in products]
    variances = np.array([component.excess for component in components]) / squares
    return variances / max(1 - variances @ products.mean(axis=(1, 2)), _MIN_NOISE_SHARE)


def _squares_between(products: Floats, units: Ints) -> float:
    """Return Σ A² over pairs of different units, from each flip's signs ∘ (A·signs)."""
    return float(np.var([np.bincount(units, flip) for flip in products], 0, ddof=1).sum())
