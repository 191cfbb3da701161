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
from simstudy_estimators.auto.unexplained import Unexplained
from simstudy_estimators.classes.adaptive import cosine_basis, non_binary

# A kernel multiplies each row by K = FᵀF, where F has the values of one kind's functions.
Kernel = Callable[[Floats], Floats]

# The test takes the best mix of w and y and the best of four kinds, so chance passes it in about
# one sample in fifty. A needless adjustment costs precision.
_LEVEL = 0.001
_SLOW_WAVES = 2  # In one kind with the fine waves, their size would overstate those.
_FLIPS = 16  # With so many flips, the statistic's error is a quarter of its spread by chance.
# The kinds overlap, so their shares of the treatment's variance may add up to more than all of it.
_LEAST_NOISE = 0.25


class _Component(NamedTuple):
    kernel: Kernel
    p_value: float
    excess: float  # This is the treatment's part of the statistic.


def diffuse_confounders(z: Floats, left: Unexplained, clusters: Ints | None) -> Floats:
    """Return each kind's part of the treatment's fit, or no rows if no kind passes.

    The kinds are the squares, slow waves, fine waves and pairwise products of the covariates `z`.
    One is enough to pass, since a curve that shows in one also lies partly in the others.
    """
    n, bending = z.shape[1], non_binary(z)
    units = np.arange(n) if clusters is None else clusters
    # The signs only stand in for an expectation, so every sample may have the same.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, units.max() + 1))[:, units]
    slow, fine = np.split(cosine_basis(bending), [_SLOW_WAVES * len(bending)])
    kinds = [*map(_of_functions, (bending**2, slow, fine)), _of_pairs(z)]
    found = [each for kind in kinds if (each := _component(kind, left, signs, units))]
    if not any(each.p_value < _LEVEL for each in found):
        return z[:0]
    sizes = _sizes(found, signs, units)

    def parts(dual: Floats) -> Floats:
        return sizes[:, None] * np.vstack([each.kernel(dual[None]) for each in found])

    system = LinearOperator((n, n), lambda dual: dual + parts(dual).sum(axis=0), dtype=float)
    dual, has_failed = cg(system, left.w, rtol=1e-10)
    if has_failed:
        raise ArithmeticError("the treatment's fit to many small curves did not converge.")
    return parts(dual)


def _of_functions(values: Floats) -> Kernel:
    return lambda rows: rows @ values.T @ values


def _of_pairs(z: Floats) -> Kernel:
    """The products are never formed, since there may be thousands."""
    apart = (1 - np.eye(len(z))) / 2
    return lambda rows: np.array(
        [np.einsum("cr,cr->r", (z * each @ z.T * apart) @ z, z) for each in rows]
    )


def _component(kind: Kernel, left: Unexplained, signs: Floats, units: Ints) -> _Component | None:
    """Measure the kind in the mix t of w and y that shows it most, if any shows it at all.

    The statistic is tᵀKt over pairs of different rows or clusters, so that unequal noise cannot
    raise it. Flipping their signs gives the rest of tᵀKt, and the statistic's variance by chance.
    """

    def kernel(rows: Floats) -> Floats:
        return left.of(kind(left.of(rows)))

    both = left.standardised
    flipped = signs * (both / np.sqrt(left.spare))[:, None]
    images = np.array([kernel(each) for each in flipped])
    within = np.tensordot(flipped, images, ((1, 2), (1, 2))) / len(signs)
    excess, mix = (each[..., -1] for each in np.linalg.eigh(kernel(both) @ both.T - within))
    mean = mix @ within @ mix
    products = np.tensordot(mix, flipped, 1) * np.tensordot(mix, images, 1)
    variance = 2 * _squares_between(products, units)
    if min(excess, mean, variance) < 1e-6:
        return None
    degrees = 2 * mean**2 / variance  # The χ² with this mean and variance is Satterthwaite's.
    p_value = chdtrc(degrees, degrees * (1 + excess / mean))
    return _Component(kernel, p_value, excess * mix[0] ** 2)


def _sizes(found: list[_Component], signs: Floats, units: Ints) -> Floats:
    """Return the variance of each kind's coefficients in the treatment, over that of its noise."""
    products = np.array([signs * each.kernel(signs) for each in found])
    squares = [_squares_between(each, units) for each in products]
    variances = np.array([each.excess for each in found]) / squares
    return variances / max(1 - variances @ products.mean(axis=(1, 2)), _LEAST_NOISE)


def _squares_between(products: Floats, units: Ints) -> float:
    """Return Σ A² over pairs of different units, from each flip's signs ∘ (A·signs)."""
    return float(np.var([np.bincount(units, each) for each in products], 0, ddof=1).sum())
