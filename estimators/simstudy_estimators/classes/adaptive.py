"""The basis of `aml_auto`: free of units, and stable on skewed or discrete covariates."""

from math import isqrt

import numpy as np
from scipy.special import ndtri

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.classes.hermite import HermiteBasis, all_terms
from simstudy_estimators.classes.partitions import ranks

_MAX_ENTRIES = 50_000_000  # This limits rows × interaction terms.
_MAX_COVARIATES_BY_DEGREE = {
    3: 12,
    4: 6,
}  # Products of each degree exist up to this many covariates.
_SHARPNESS = 5.0  # The soft sign is tanh(5·(z − median)).
COSINES = 12  # Higher frequencies than these hold a few hundredths of a step's variance.


def standardise(values: Floats) -> Floats:
    """Return columns with mean 0 and variance 1; a constant one becomes 0."""
    varies = np.ptp(values, axis=0) > 1e-13 * np.abs(values).max(axis=0)
    centred = values - values.mean(axis=0)
    centred /= np.where(varies, centred.std(axis=0), np.inf)
    return centred


def orientation(standardised: Floats) -> Floats:
    """Return a sign that flips with each column, so that a scale's direction cannot matter."""
    first = np.argmax(np.abs(standardised) > 0.1, axis=0)
    return np.where(np.take_along_axis(standardised, first[None], axis=0)[0] < 0, -1.0, 1.0)


def normalise_skewed(x: Floats) -> tuple[Floats, np.ndarray]:
    """Give skewed or heavy-tailed columns their normal scores, and say which those are."""
    squares = x * x
    is_skewed = (np.abs(np.mean(squares * x, axis=0)) > 0.6) | (np.mean(squares**2, axis=0) > 4.5)
    is_skewed &= _count_levels(x) > 2
    z = x.copy()
    for j in np.flatnonzero(is_skewed):
        z[:, j] = standardise(ndtri(ranks(x[:, j]) / (len(x) + 1)))
    return z, is_skewed


def hat_basis(score: Floats, intervals: int = 8) -> Floats:
    """Return centred hat functions (a linear spline basis) on the ranks of a fitted score."""
    # Rounding keeps values that differ only by rounding error tied.
    position = intervals * ranks(np.round(score, 8)) / (len(score) + 1)
    hats = np.maximum(1 - np.abs(position - np.arange(intervals + 1)[:, None]), 0)
    return hats - hats.mean(axis=1, keepdims=True)


def non_binary(rows: Floats) -> Floats:
    """Return the rows with more than two values, since only those can be nonlinear."""
    return rows[_count_levels(rows.T) > 2]


def cosine_basis(rows: Floats) -> Floats:
    """Return cos(kπ·rank)/k by k, then row. They fall off with k as a step's coefficients do."""
    n = rows.shape[1]
    doubled = np.array([2 * ranks(np.round(row, 8)) - 1 for row in rows], np.int64)
    k = np.arange(1, COSINES + 1)[:, None]
    angles = np.pi * np.arange(2 * n) / (2 * n)
    return np.take(np.cos(k * angles) / k, doubled, axis=1).reshape(-1, n)


def polynomial_basis(z: Floats, order: Ints) -> list[Floats]:
    """Return Hermite terms to degree 4, and soft signs with their pairwise products.

    Where not all covariates can interact, the first in `order` do.
    """
    n, p = z.shape
    levels = _count_levels(z)
    max_interacting = isqrt(_MAX_ENTRIES // n)
    powers = [degree * np.eye(p, dtype=np.int64) for degree in (1, 2, 3, 4)]
    products = [_products(order[: min(max_interacting, np.clip(n // 30, 12, 30))], 2, p)]
    products += [
        _products(order[: int(max_interacting ** (2 / degree))], degree, p)
        for degree, limit in _MAX_COVARIATES_BY_DEGREE.items()
        if p <= limit
    ]
    signs = np.tanh(_SHARPNESS * (z - np.median(z, axis=0)))
    is_smooth = levels > 2  # A binary column is its own sign.
    sign_terms = [terms[terms @ is_smooth > 0] for terms in (powers[0], products[0])]
    rows = []
    for values, groups, shift in ((z, powers + products, 0), (signs, sign_terms, 1)):
        # A column with L levels has only L − 1 independent powers.
        if groups := [kept for terms in groups if len(kept := terms[(terms < levels).all(axis=1)])]:
            scales = [
                np.full(len(g), _scale(max(g[0].sum(), 1 + shift), len(g), p)) for g in groups
            ]
            rows.append(
                HermiteBasis.fit(values, np.concatenate(groups), np.concatenate(scales)).values
            )
    return rows


def _scale(degree: int, terms: int, p: int) -> float:
    """Return the square root of the paper's decay, relative to a linear term."""
    return float((degree * np.sqrt(max(terms / p, 1))) ** -0.5)


def _count_levels(x: Floats) -> Ints:
    return 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)


def order_by_relevance(z: Floats, targets: list[Floats]) -> Ints:
    """Order the covariates by their correlation with the targets, squares included."""
    target_matrix = np.column_stack(targets)
    strength = sum((standardise(z**power).T @ target_matrix) ** 2 for power in (1, 2))
    return np.argsort(-np.round(np.sum(strength, axis=1) / len(z), 6), kind="stable")


def _products(covariates: Ints, degree: int, p: int) -> Ints:
    """Return the terms of one degree that involve two or more of these covariates."""
    terms = all_terms(len(covariates), degree)
    terms = terms[(terms.sum(axis=1) == degree) & (terms.max(axis=1) < degree)]
    out = np.zeros((len(terms), p), np.int64)
    out[:, np.sort(covariates)] = terms
    return out
