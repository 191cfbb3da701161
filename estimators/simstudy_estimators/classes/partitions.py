"""Indicators of strata, dyadic cells and tree nodes, as lists of their members."""

from math import ceil, log

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Rows
from simstudy_estimators.classes.splitting import grow_tree, split_dyadically
from simstudy_estimators.solvers.features import Indicators

MAX_DYADIC_ENTRIES = 100_000_000


def ranks(values: Floats) -> Floats:
    """Return ranks from 1, with ties averaged."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[inverse]


def strata(score: Floats, counts: tuple[int, ...] = (5, 10, 20)) -> Indicators:
    """Return equal-count bins of a score at several resolutions, less the lowest of each."""
    position = ranks(score)
    bins = [np.ceil(position * count / (len(score) + 1)) for count in counts]
    masks = [
        bin_numbers == k
        for bin_numbers, count in zip(bins, counts, strict=True)
        for k in range(2, count + 1)
    ]
    return Indicators.of(np.nonzero(masks)[1], np.sum(masks, axis=1), len(score), 1.0)


def dyadic_cells(x: Floats, w: Floats) -> Indicators:
    """Split at every feature's median to depth ⌊log n / log 2p⌋, then once to separate W best."""
    n, p = x.shape
    depth = int(log(n) / log(2 * p) + 1e-12)
    if n * p ** (depth + 1) > MAX_DYADIC_ENTRIES:
        raise InputError(
            f"the dyadic cells of {n:,} rows and {p} covariates pass the limit of "
            f"{MAX_DYADIC_ENTRIES:,} entries. Use aml or aml_auto."
        )
    features, order = _presort(x)
    return Indicators.of(*split_dyadically(features, np.array(w, float), order, depth), n, 0.5)


def forest_nodes(
    x: Floats, response: Floats, rng: np.random.Generator, trees: int = 5
) -> Indicators:
    """Return the nodes of 40 rows or more, from a tree on all features and others on a random ¾."""
    n, p = x.shape
    features, order = _presort(x)
    subsets = [np.arange(p)] + [rng.choice(p, ceil(3 * p / 4), False) for _ in range(trees - 1)]
    nodes = []
    for subset in subsets:
        rows, spans = grow_tree(features[subset], np.array(response, float), order[subset])
        nodes += [rows[start:stop] for start, stop in spans]
    members = np.concatenate([np.empty(0, np.int64), *nodes])
    return Indicators.of(members, np.array([len(node) for node in nodes]), n, 0.5)


def _presort(x: Floats) -> tuple[Floats, Rows]:
    features = np.array(x.T, float, order="C")
    return features, np.argsort(features, axis=1).astype(np.int32)
