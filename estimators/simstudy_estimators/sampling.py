"""Samples whose rows come in clusters, or carry sampling weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from simstudy import Context, InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.inputs import Data, column, folds

CLUSTER_IDS = "cluster_ids"
SAMPLING_WEIGHTS = "sampling_weights"
OTHER_ARMS = "in_other_arms"  # This key marks the rows that are in neither of the arms compared.
MIN_CLUSTERS = 5


@dataclass(frozen=True)
class Variance:
    value: float
    df: float | None  # None stands for a normal interval.


def cluster_numbers(data: Data) -> Ints | None:
    """Return each row's cluster, numbered from 0."""
    if not isinstance(data, Mapping) or data.get(CLUSTER_IDS) is None:
        return None
    labels, numbers = np.unique(data[CLUSTER_IDS], return_inverse=True)
    if numbers.shape != np.shape(data["y"]) or len(labels) < MIN_CLUSTERS:
        raise InputError(f"clusters need a label for each row, and {MIN_CLUSTERS} or more labels.")
    return numbers


def scaled_sampling_weights(data: Data) -> Floats:
    """Return the sampling weights, scaled to a mean of 1."""
    if data.get(SAMPLING_WEIGHTS) is None:
        return np.ones(len(data["y"]))
    weights = column(data, SAMPLING_WEIGHTS)
    if len(weights) != len(data["y"]) or weights.min() <= 0:
        raise InputError("sampling weights need a positive number for each row.")
    return weights / weights.mean()


def stratified_folds(strata: Ints, clusters: Ints | None, count: int, shuffle_keys: Floats) -> Ints:
    """Assign folds that share out each stratum evenly, and keep clusters whole.

    `shuffle_keys` has a number for each row, by which the rows are shuffled.
    """
    units = np.arange(len(strata)) if clusters is None else clusters
    stratum = np.round(np.bincount(units, strata) / np.bincount(units))
    unit_folds = np.empty(len(stratum), np.int64)
    unit_folds[np.lexsort((shuffle_keys[: len(stratum)], stratum))] = (
        np.arange(len(stratum)) % count
    )
    return unit_folds[units]


def cluster_folds(data: Data, ctx: Context) -> Ints:
    """Choosing the folds"""
    if data.get("folds") is not None:
        return folds(data, ctx)
    n = len(data["y"])
    is_treated = np.asarray(data.get("w", np.zeros(n))) == 1
    return stratified_folds(
        is_treated.astype(np.int64), cluster_numbers(data), 10, ctx.rng.random(n)
    )


def clustered_variance(influence: Floats, weights: Floats, clusters: Ints) -> Variance:
    """Return the variance of the mean of the influence values.

    The degrees of freedom are Satterthwaite's: they fall when a few clusters carry most weight.
    """
    totals = np.bincount(clusters, influence - influence.mean()) / len(influence)
    squared_weights = np.bincount(clusters, np.abs(weights)) ** 2
    effective_clusters = max(
        float(squared_weights.sum() ** 2 / (squared_weights @ squared_weights)), 3.0
    )
    return Variance(
        float(totals @ totals * effective_clusters / (effective_clusters - 1)),
        effective_clusters - 1,
    )


def design_effect(errors: Floats, clusters: Ints) -> float:
    """Return the variance of the errors' mean, over what it would be if they were independent."""
    centred = errors - errors.mean()
    totals = np.bincount(clusters, centred)
    return max(float(totals @ totals / (centred @ centred + 1e-300)), 1.0)
