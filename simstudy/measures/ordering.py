"""The influences of what depends on the order of noisy figures: the least, and ranks.

These are not smooth, so each figure's influence is weighted by how much it would matter, on
average, if the figures were disturbed by noise like their own.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special

from simstudy.measures.influence import Figures, Influence
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure

_DISTURBANCES = 400
FAR = 6  # An order is sure past this many standard errors.
# The distance from the best is 0 for the winner, so it varies less than its influences say. This
# share of the noise, and this head start in standard errors, make its variance about right.
_BEST_NOISE, _HEAD_START = 0.45, 0.22


def loss_of(values: Floats, measure: NamedMeasure) -> Floats:
    """Turn values into losses, of which the least is the best."""
    if measure.best_value is not None:
        return np.abs(values - measure.best_value)
    return -values if measure.better == "high" else values


def loss_slopes(values: Floats, measure: NamedMeasure) -> Floats:
    if measure.best_value is not None:
        return np.where(values < measure.best_value, -1.0, 1.0)
    return np.full(values.shape, -1.0 if measure.better == "high" else 1.0)


def loss_covariance(figures: Figures, measure: NamedMeasure) -> Floats:
    count = figures.value.shape[1]
    slopes = np.where(np.isfinite(figures.value), loss_slopes(figures.value, measure), 0.0)
    covariance = np.nan_to_num((figures.influence * slopes).covariance(), posinf=0, neginf=0)
    return np.broadcast_to(covariance, (len(figures.value), count, count))


def chances_of_least(values: Floats, covariance: Floats, noise: float) -> Floats:
    """Return each value's chance of being the least, once this share of their noise is added."""
    near, disturbed = _disturbed(values, covariance, noise)
    return np.bincount(near[disturbed.argmin(axis=1)], minlength=len(values)) / _DISTURBANCES


def chances_against_each(values: Floats, covariance: Floats) -> Floats:
    """Return a matrix whose row j has each value's weight as the least, in the gap to value j."""
    near, disturbed = _disturbed(values, covariance, _BEST_NOISE)
    chances = np.zeros(covariance.shape)
    variances = covariance.diagonal()
    chances[:, near] = 1.0
    if len(near) > 1:
        gaps = np.sqrt((variances[:, None] + variances[near] - 2 * covariance[:, near]).clip(0))
        for gap, row in zip(gaps, chances, strict=True):
            winners = (disturbed + _HEAD_START * gap).argmin(axis=1)
            row[near] = np.bincount(winners, minlength=len(near)) / _DISTURBANCES
    return chances


def _disturbed(values: Floats, covariance: Floats, noise: float) -> tuple[np.ndarray, Floats]:
    """Return the places of the values that could be the least, and disturbed copies of them."""
    least = int(values.argmin())
    variance = covariance.diagonal() + covariance[least, least] - 2 * covariance[least]
    with np.errstate(invalid="ignore"):
        near = np.flatnonzero(values - values[least] <= FAR * np.sqrt(variance.clip(0)))
    if len(near) < 2:
        return np.array([least]), np.zeros((_DISTURBANCES, 1))
    sizes, directions = np.linalg.eigh(covariance[np.ix_(near, near)])
    root = directions * np.sqrt(sizes.clip(0)) @ directions.T
    return near, values[near] + noise * _normals(len(near)) @ root


@lru_cache(maxsize=16)
def _normals(count: int) -> Floats:
    half = np.random.default_rng(0).normal(size=(_DISTURBANCES // 2, count))
    return np.vstack([half, -half])


@np.errstate(all="ignore")
def ranked(cells: list[Figures], measure: NamedMeasure) -> list[Figures]:
    """Rank each cell's figures from 1 for the best. Equal figures share their ranks.

    A rank counts the rivals that are ahead. Each is so with the chance Φ(z), where z is the true
    gap in standard errors, and so adds an error of √(Φ(z)(1 − Φ(z))).
    """
    losses = np.array([loss_of(figures.value, measure) for figures in cells])
    covariances = np.array([loss_covariance(figures, measure) for figures in cells])
    variances = covariances.diagonal(axis1=-2, axis2=-1)
    errors = np.sqrt(variances[..., :, None] + variances[..., None, :] - 2 * covariances)
    errors[~(errors > 1e-6 * np.sqrt(variances)[..., :, None])] = np.nan
    one, other = losses[..., :, None], losses[..., None, :]
    ranks = (one > other).sum(-1) + (one == other).sum(-1) / 2 + 0.5
    chances = special.ndtr(_shrunk((one - other) / errors))
    weights = np.nan_to_num(np.sqrt(chances * (1 - chances)))
    return [
        replace(
            figures,
            value=np.where(np.isnan(losses[at]), np.nan, ranks[at]),
            influence=_rank_influence(figures, measure, weights[at], errors[at], covariances[at]),
        )
        for at, figures in enumerate(cells)
    ]


def _shrunk(z: Floats) -> Floats:
    """Shrink the cells' standardised gaps to their mean, until they vary as the true ones do."""
    is_near = np.abs(z) < FAR
    count = is_near.sum(axis=0)
    mean = z.sum(axis=0, where=is_near) / count
    variance = ((z - mean) ** 2).sum(axis=0, where=is_near) / (count - 1)
    share = np.sqrt(np.nan_to_num(1 - 1 / variance).clip(0))
    return np.where(is_near, mean + share * (z - mean), z)


def _rank_influence(
    figures: Figures, measure: NamedMeasure, weights: Floats, errors: Floats, covariance: Floats
) -> Influence:
    """Add up the standardised influences of each estimator's gaps, with these weights."""
    slopes = np.nan_to_num(weights / errors)
    mixing = np.eye(slopes.shape[-1]) * slopes.sum(-1, keepdims=True) - slopes
    for column in range(slopes.shape[-1]):
        # The signs of two normal gaps with the correlation ρ have the correlation 2 arcsin(ρ)/π.
        with_column, scale = covariance[:, column], errors[:, column]
        between = (
            with_column[:, [column], None]
            - with_column[:, None]
            - with_column[..., None]
            + covariance
        )
        rho = np.nan_to_num(between / (scale[:, None] * scale[..., None])).clip(-1, 1)
        products = weights[:, column, None] * weights[:, column, :, None]
        linear, signs = (
            (products * correlation).sum((1, 2))
            for correlation in (rho, 2 / np.pi * np.arcsin(rho))
        )
        mixing[:, column] *= np.sqrt(np.where(linear > 0, signs / linear, 1.0).clip(0))[:, None]
    sides = np.where(np.isfinite(figures.value), loss_slopes(figures.value, measure), 0.0)
    return (figures.influence * sides).changed(lambda values: mixing @ np.nan_to_num(values))
