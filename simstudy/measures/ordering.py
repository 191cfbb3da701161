"""The influences of what depends on the order of noisy figures: the least, and ranks.

These are not smooth, so each figure's influence is weighted by how much it would matter, on
average, if the figures were disturbed by noise like their own.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from simstudy.measures.influence import Figures
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure

_DISTURBANCES = 400
FAR = 6  # An order is sure past this many standard errors.
# With this share of the noise, the variance of a rank is about right both for equal estimators and
# on average over the gaps between unequal ones.
_RANK_NOISE = 0.46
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
    """Row j has the weight of each value as the least, in the distance of value j from it."""
    near, disturbed = _disturbed(values, covariance, _BEST_NOISE)
    chances, variances = np.zeros(covariance.shape), covariance.diagonal()
    chances[:, near] = 1.0
    if len(near) > 1:
        gaps = np.sqrt((variances[:, None] + variances[near] - 2 * covariance[:, near]).clip(0))
        for own, row in zip(gaps, chances, strict=True):
            winners = (disturbed + _HEAD_START * own).argmin(axis=1)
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
def ranked(figures: Figures, measure: NamedMeasure) -> Figures:
    """Rank the figures from 1 for the best. Equal figures share their ranks."""
    loss, covariance = loss_of(figures.value, measure), loss_covariance(figures, measure)
    own, other = loss[:, :, None], loss[:, None, :]
    rank = (own > other).sum(-1) + (own == other).sum(-1) / 2 + 0.5
    variances = covariance.diagonal(axis1=1, axis2=2)
    spread = _RANK_NOISE * np.sqrt(variances[:, :, None] + variances[:, None, :] - 2 * covariance)
    density = np.exp(-(((own - other) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    density = np.where(
        np.isfinite(density) & (spread > 1e-9 * np.sqrt(variances)[:, :, None]), density, 0.0
    )
    mixing = np.eye(loss.shape[1]) * density.sum(-1, keepdims=True) - density
    slopes = np.where(np.isfinite(loss), loss_slopes(figures.value, measure), 0.0)
    influence = (figures.influence * slopes).changed(lambda values: mixing @ np.nan_to_num(values))
    return replace(figures, value=np.where(np.isnan(loss), np.nan, rank), influence=influence)
