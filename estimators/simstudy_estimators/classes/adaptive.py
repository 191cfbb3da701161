"""The basis of `aml_auto`: free of units, and tame on skewed or discrete covariates."""

from math import isqrt

import numpy as np
from scipy.special import ndtri

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.classes.hermite import HermiteBasis, all_terms
from simstudy_estimators.classes.partitions import ranks

_ENTRIES = 50_000_000  # This limits rows × interaction terms.
_ALL_INTERACT = {3: 12, 4: 6}  # Products of each degree exist up to this many covariates.
_SHARPNESS = 5.0  # The soft sign is tanh(5·(z − median)).
WAVES = 12  # Finer waves than these hold a few hundredths of a step's variance.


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


def tamed(x: Floats) -> tuple[Floats, np.ndarray]:
    """Give skewed or heavy-tailed columns their normal scores, and say which those are."""
    squares = x * x
    wild = (np.abs(np.mean(squares * x, axis=0)) > 0.6) | (np.mean(squares**2, axis=0) > 4.5)
    wild &= _levels(x) > 2
    z = x.copy()
    for j in np.flatnonzero(wild):
        z[:, j] = standardise(ndtri(ranks(x[:, j]) / (len(x) + 1)))
    return z, wild


def hats(score: Floats, intervals: int = 8) -> Floats:
    """Return soft strata, which are piecewise-linear bumps on the ranks of a fitted score."""
    # Rounding keeps values that differ only by rounding error tied.
    position = intervals * ranks(np.round(score, 8)) / (len(score) + 1)
    bumps = np.maximum(1 - np.abs(position - np.arange(intervals + 1)[:, None]), 0)
    return bumps - bumps.mean(axis=1, keepdims=True)


def graded(rows: Floats) -> Floats:
    """Return the rows with more than two values, since only those can bend."""
    return rows[_levels(rows.T) > 2]


def waves(rows: Floats) -> Floats:
    """Return cos(kπ·rank)/k by k, then row. They fall off with k as a step's coefficients do."""
    n = rows.shape[1]
    doubled = np.array([2 * ranks(np.round(each, 8)) - 1 for each in rows], np.int64)
    k, angles = np.arange(1, WAVES + 1)[:, None], np.pi * np.arange(2 * n) / (2 * n)
    return np.take(np.cos(k * angles) / k, doubled, axis=1).reshape(-1, n)


def polynomial_rows(z: Floats, order: Ints) -> list[Floats]:
    """Return hermite terms to degree 4, and soft signs with their pairwise products.

    Where not all covariates can interact, the first in `order` do.
    """
    n, p = z.shape
    levels, most = _levels(z), isqrt(_ENTRIES // n)
    powers = [degree * np.eye(p, dtype=np.int64) for degree in (1, 2, 3, 4)]
    products = [_products(order[: min(most, np.clip(n // 30, 12, 30))], 2, p)]
    products += [
        _products(order[: int(most ** (2 / degree))], degree, p)
        for degree, limit in _ALL_INTERACT.items()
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


def _levels(x: Floats) -> Ints:
    return 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)


def by_relevance(z: Floats, targets: list[Floats]) -> Ints:
    """Order the covariates by their correlation with the targets, squares included."""
    both = np.column_stack(targets)
    strength = sum((standardise(z**power).T @ both) ** 2 for power in (1, 2))
    return np.argsort(-np.round(np.sum(strength, axis=1) / len(z), 6), kind="stable")


def _products(covariates: Ints, degree: int, p: int) -> Ints:
    """Return the terms of one degree that involve two or more of these covariates."""
    terms = all_terms(len(covariates), degree)
    terms = terms[(terms.sum(axis=1) == degree) & (terms.max(axis=1) < degree)]
    out = np.zeros((len(terms), p), np.int64)
    out[:, np.sort(covariates)] = terms
    return out
