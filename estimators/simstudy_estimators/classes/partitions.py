"""Indicators of strata, dyadic cells and tree nodes, as sparse matrices with a row per set."""

from math import ceil, log

import numpy as np
from scipy import sparse

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Rows
from simstudy_estimators.classes.splitting import grow_tree, split_at_medians

MAX_DYADIC_ENTRIES = 100_000_000


def indicators(members: np.ndarray, sizes: np.ndarray, n: int, value: float) -> sparse.csr_array:
    """Sets given by their members, one set after another, and their sizes."""
    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
    parts = (np.full(len(members), value), members.astype(np.int32, copy=False), starts)
    return sparse.csr_array(parts, shape=(len(sizes), n))


def ranks(values: Floats) -> Floats:
    """Ranks from 1, with ties averaged."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[inverse]


def strata(score: Floats, counts: tuple[int, ...] = (5, 10, 20)) -> sparse.csr_array:
    """Equal-count bins of a score at several resolutions, without the lowest bin of each."""
    position = ranks(score)
    bins = [np.ceil(position * count / (len(score) + 1)) for count in counts]
    masks = [
        each == k for each, count in zip(bins, counts, strict=True) for k in range(2, count + 1)
    ]
    return sparse.csr_array(np.array(masks, float))


def dyadic_cells(x: Floats, w: Floats) -> sparse.csr_array:
    """Median splits on every feature to depth ⌊log n / log 2p⌋, then one that best separates W."""
    n, p = x.shape
    depth = int(log(n) / log(2 * p) + 1e-12)
    if n * p ** (depth + 1) > MAX_DYADIC_ENTRIES:
        raise InputError(
            f"the dyadic cells of {n:,} rows and {p} covariates pass the limit of "
            f"{MAX_DYADIC_ENTRIES:,} entries. Use aml or aml_auto."
        )
    features, cells = _presort(x)
    w, sizes = np.array(w, float), np.array([n], np.int64)
    members, all_sizes = [], []
    for level in range(depth + 1):
        cells, sizes = split_at_medians(
            features, w, np.ascontiguousarray(cells), sizes, level == depth
        )
        members.append(cells[0].copy())
        all_sizes.append(sizes)
    return indicators(np.concatenate(members), np.concatenate(all_sizes), n, 0.5)


def forest_nodes(
    x: Floats, response: Floats, rng: np.random.Generator, trees: int = 5
) -> sparse.csr_array:
    """Nodes of 40 rows or more: from one tree on all features, and the rest on a random ¾."""
    n, p = x.shape
    features, order = _presort(x)
    subsets = [np.arange(p)] + [rng.choice(p, ceil(3 * p / 4), False) for _ in range(trees - 1)]
    nodes = []
    for subset in subsets:
        rows, spans = grow_tree(features[subset], np.array(response, float), order[subset])
        nodes += [rows[start:stop] for start, stop in spans]
    members = np.concatenate([np.empty(0, np.int64), *nodes])
    return indicators(members, np.array([len(node) for node in nodes]), n, 0.5)


def _presort(x: Floats) -> tuple[Floats, Rows]:
    features = np.array(x.T, float, order="C")
    return features, np.argsort(features, axis=1).astype(np.int32)
