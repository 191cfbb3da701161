"""What matters: an analysis of variance of a measure between cells, net of Monte Carlo noise."""

from collections.abc import Iterator
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from simstudy.measures.intervals import Floats
from simstudy.reporting.overview.criteria import Comparison
from simstudy.reporting.overview.regions import Factor, Mask
from simstudy.store.factors import DESIGN

_ALPHA = 0.025  # This is the chance that any term gets a share from noise alone.
_MOST_LEVELS = 50  # A numeric factor with more levels, or too few cells at each, gets a curve.
_DEGREE = 4
_MOST_COLUMNS = 200  # An interaction with more columns is left out.


class Share(NamedTuple):
    """The share of one estimator's variation between cells that a term explains."""

    label: str
    term: str
    share: float
    # The trend is 1 if the measure rises along a numeric factor, −1 if it falls, and else 0.
    trend: int


class _Term(NamedTuple):
    """A main effect, or an interaction of two factors."""

    factors: tuple[Factor, ...]
    basis: Floats  # The basis is orthonormal, and orthogonal to the earlier terms.


class _Noise(NamedTuple):
    """The Monte Carlo noise in one estimator's figures."""

    covariance: sparse.csr_array
    margin: float  # A test takes the noise to be this many times as great.
    df: float


def shares(comparison: Comparison, comparisons: int) -> Iterator[Share]:
    """Yield each term's share, which is 0 if noise could explain it.

    A measure that is compared by ratios is analysed on the log scale.
    """
    matrix = comparison.matrix
    factors = comparison.region_search.factors
    values = matrix.loss() if matrix.is_ratio_scale else matrix.value
    slopes = matrix.slopes if matrix.is_ratio_scale else np.ones(values.shape)
    known = np.isfinite(values) & matrix.has_errors
    for cells in np.unique(known, axis=1).T:
        columns = np.flatnonzero((cells == known.T).all(axis=1))
        if cells.sum() < 2:
            continue
        centred = values[cells][:, columns] - values[cells][:, columns].mean(axis=0)
        terms = _terms(factors, cells, centred / (np.linalg.norm(centred, axis=0) + 1e-300))
        is_crossed = _is_crossed(factors, cells)
        alpha = _ALPHA / max(len(terms) * len(matrix.labels) * comparisons, 1)
        for column, deviations in zip(columns.tolist(), centred.T, strict=True):
            scale = sparse.diags_array(slopes[:, column]).tocsr()[cells]
            noise = scale @ matrix.between_cells(column) @ scale.T
            # A short run understates the variance of its noise.
            margin = 1.2 + 2 * cells.sum() / (matrix.reps[cells, column] - 1).sum()
            df = matrix.degrees_of_freedom(column, slopes[:, column] * cells)
            net = _net_shares(deviations, terms, _Noise(noise, margin, df), is_crossed, alpha)
            for term, share in zip(terms, net, strict=True):
                name = ":".join(factor.name for factor in term.factors)
                yield Share(matrix.labels[column], name, share, _trend(term, cells, deviations))


def _is_crossed(factors: list[Factor], cells: Mask) -> bool:
    """Return whether each design has a good part of the combinations of its own parameters."""
    designs = next(
        (factor.codes for factor in factors if factor.name == DESIGN), np.zeros(len(cells))
    )
    blocks = (cells & (designs == design) for design in np.unique(designs[cells]))
    return all(
        prod(len(set(factor.codes[block])) for factor in factors) <= 3 * block.sum()
        for block in blocks
    )


def _terms(factors: list[Factor], cells: Mask, values: Floats) -> list[_Term]:
    """Return the main effects and the interactions, each orthogonal to those before it.

    What correlated factors explain together is credited to the one that explains more.
    """
    bases = {factor.name: _basis(factor, cells, len(factors)) for factor in factors}
    fitted = np.full((cells.sum(), 1), cells.sum() ** -0.5)
    terms = []
    left = list(factors)
    while left:
        new = [_orthogonal_part(bases[factor.name], fitted) for factor in left]
        residual_variance = ((values - fitted @ (fitted.T @ values)) ** 2).sum() / max(
            len(fitted) - fitted.shape[1], 1
        )
        gains = [
            ((basis.T @ values) ** 2).sum() - residual_variance * basis.shape[1] for basis in new
        ]
        best = int(np.argmax(np.round(gains, 9)))
        terms.append(_Term((left.pop(best),), new[best]))
        fitted = np.hstack([fitted, new[best]])
    is_sampled = any(
        bases[factor.name].shape[1] < len(set(factor.codes[cells])) - 1 for factor in factors
    )
    for pair in combinations(factors, 2):
        one, other = (
            bases[factor.name][:, : 2 if is_sampled and factor.is_ordered else None]
            for factor in pair
        )
        count = one.shape[1] * other.shape[1]
        if count <= _MOST_COLUMNS and not (
            is_sampled and fitted.shape[1] + count > len(fitted) / 2
        ):
            products = (one[:, :, None] * other[:, None, :]).reshape(len(one), -1)
            terms.append(_Term(pair, _orthogonal_part(products, fitted)))
            fitted = np.hstack([fitted, terms[-1].basis])
    return [term for term in terms if term.basis.shape[1]]


def _basis(factor: Factor, cells: Mask, factors: int) -> Floats:
    """Return a factor's columns: indicators, or if it is numeric, cosines of rising frequency."""
    levels, codes = np.unique(factor.codes[cells], return_inverse=True)
    is_repeated = len(levels) <= max(len(codes) / 2, 2) or factors == 1
    if not factor.is_ordered:
        return (codes[:, None] == np.arange(1, min(len(levels), 10 * _MOST_LEVELS))).astype(float)
    degree = (
        len(levels) - 1
        if is_repeated and len(levels) <= _MOST_LEVELS
        else min(_DEGREE, max(len(codes) // (3 * factors), 1))
    )
    return np.cos(np.outer((codes + 0.5) / len(levels) * np.pi, np.arange(1, degree + 1)))


def _orthogonal_part(columns: Floats, fitted: Floats) -> Floats:
    left, sizes, _ = np.linalg.svd(columns - fitted @ (fitted.T @ columns), full_matrices=False)
    return left[:, sizes > 1e-7]


def _net_shares(
    values: Floats,
    terms: list[_Term],
    noise: _Noise,
    is_crossed: bool,
    alpha: float,
) -> Floats:
    """Return each term's share of the variance, less what noise would give it.

    Unless the factors are crossed, what the earlier terms leave unexplained counts as noise too.
    """
    squares = np.array([((term.basis.T @ values) ** 2).sum() for term in terms])
    left = len(values) - 1
    residuals = values
    net = np.zeros(len(terms))
    for at, term in enumerate(terms):
        left = left - term.basis.shape[1]
        residuals = residuals - term.basis @ (term.basis.T @ values)
        unexplained = residuals**2 * (0 if is_crossed or left < 3 else len(values) / left)
        projected = term.basis.T @ (noise.covariance @ term.basis)
        expected = max(projected.trace(), 0.0)
        df = (expected**2 / ((projected**2).sum() or 1) or 1, noise.df)
        if (parts := unexplained * (term.basis**2).sum(axis=1)).sum() > expected:
            expected = parts.sum()
            df = (term.basis.shape[1], min(left, 2 * expected**2 / (parts**2).sum()))
        is_real = squares[at] > 1e-20 * (values @ values) and (
            not expected or special.fdtrc(*df, squares[at] / (noise.margin * expected)) < alpha
        )
        net[at] = squares[at] - expected if is_real else 0.0
    total = values @ values - noise.covariance.trace() + noise.covariance.sum() / len(values)
    return net / (max(total, net.sum()) or 1)


def _trend(term: _Term, cells: Mask, values: Floats) -> int:
    """Return 1 if the values rise along a numeric factor, −1 if they fall, and else 0."""
    if len(term.factors) > 1 or not term.factors[0].is_ordered:
        return 0
    fitted = term.basis @ (term.basis.T @ values)
    codes = term.factors[0].codes[cells]
    if np.ptp(fitted[codes >= 0]) < 1e-12 or np.ptp(codes[codes >= 0]) == 0:
        return 0
    correlation = stats.spearmanr(codes[codes >= 0], fitted[codes >= 0].round(10)).statistic
    return int(np.sign(correlation)) if abs(correlation) > 0.85 else 0
