"""Cross-fitted gradient boosting of small trees, for what the lasso leaves.

All folds advance together and stop at the best pooled held-out error. scikit-learn's boosting
cannot do that, and costs about a millisecond per tree, twenty times too much here.
"""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.classes.partitions import ranks
from simstudy_estimators.jit import helper, kernel

_BINS = 32
_DEPTH = 3
_LEARNING_RATE = 0.25
_MIN_LEAF = 10  # A leaf has this many rows, at an average multiplier.
_MAX_TREES = 300
_PATIENCE = 8


def bin_columns(x: Floats) -> np.ndarray:
    """Replace each column by its quantile bin, or by its level if it has few."""
    binned = np.empty(x.shape, np.uint8)
    for j, values in enumerate(np.round(x.T, 8)):
        levels, level = np.unique(values, return_inverse=True)
        binned[:, j] = level if len(levels) <= _BINS else ranks(values) * _BINS / (len(x) + 1)
    return binned


def boost(binned: np.ndarray, y: Floats, folds: Ints, multiplier: Floats | None = None) -> Floats:
    """Return out-of-fold values of f in y ≈ multiplier·f(x), which are zero if no tree helps."""
    u = np.ones(len(y)) if multiplier is None else multiplier
    scale = np.sqrt(np.mean(u**2))
    best = np.zeros(len(y))
    if scale > 0:
        _boost(
            np.array(binned, order="C"),
            y * u / scale,
            (u / scale) ** 2,
            np.array(folds, np.int64),
            np.arange(folds.max() + 1)[:, None] != folds,
            _DEPTH,
            _LEARNING_RATE,
            best,
        )
    return best / (scale or 1)


@helper
def _best_split(histogram: Floats) -> tuple[int, int]:
    """Return the feature and last low bin that reduce the loss most, or feature −1 if none does."""
    total = weight = 0.0
    for b in range(_BINS):
        total, weight = total + histogram[0, b, 0], weight + histogram[0, b, 1]
    best = total**2 / (weight + _MIN_LEAF)
    feature = -1
    cut = 0
    for j in range(len(histogram)):
        low = low_weight = 0.0
        for b in range(_BINS - 1):
            low, low_weight = low + histogram[j, b, 0], low_weight + histogram[j, b, 1]
            left, right = low_weight + _MIN_LEAF, weight - low_weight + _MIN_LEAF
            gain = low**2 * right + (total - low) ** 2 * left
            # The margins settle ties by order, not by rounding.
            if gain > best * (1 + 1e-7) * left * right and min(left, right) > 2 * _MIN_LEAF - 1e-6:
                best, feature, cut = gain / (left * right), j, b
    return feature, cut


@helper
def _fill_odd_histograms(
    binned: np.ndarray, target: Floats, weight: Floats, fitted: Floats, is_training: np.ndarray,
    node: np.ndarray, histograms: Floats,
) -> None:  # fmt: skip
    """Sum the gradients and the weights by feature and bin, for the rows in odd-numbered nodes."""
    n, p = binned.shape
    for i in range(n):
        if is_training[i] and node[i] & np.uint64(1):
            k = node[i]
            gradient, row_weight = target[i] - weight[i] * fitted[i], weight[i]
            for j in range(p):
                histograms[k, j, binned[i, j], 0] += gradient
                histograms[k, j, binned[i, j], 1] += row_weight


@helper
def _split_level(
    binned: np.ndarray, level: int, histograms: Floats, splits: Ints, node: np.ndarray
) -> None:
    """Split every node of a level, and move its rows to its children, 2k and 2k + 1."""
    for k in range(2**level, 2 ** (level + 1)):
        if k % 2 == 0:  # An even node's histogram is its parent's less its sibling's.
            histogram = histograms[k].ravel()
            parent, sibling = histograms[k // 2].ravel(), histograms[k + 1].ravel()
            for entry in range(len(histogram)):
                histogram[entry] = parent[entry] - sibling[entry]
        feature, cut = _best_split(histograms[k])
        splits[k, 0] = max(feature, 0)
        splits[k, 1] = cut if feature >= 0 else _BINS
    for i in range(len(node)):
        parent_node = node[i]
        is_high = binned[i, splits[parent_node, 0]] > splits[parent_node, 1]
        node[i] = parent_node + parent_node + np.uint64(is_high)


@helper
def _add_tree(
    target: Floats, weight: Floats, is_training: np.ndarray, node: np.ndarray, rate: float,
    leaves: Floats, fitted: Floats,
) -> float:  # fmt: skip
    """Add the leaves' shrunken means to `fitted`. Return the held-out loss, less that of 0."""
    leaves.fill(0.0)
    for i in range(len(node)):
        if is_training[i]:
            leaves[node[i], 0] += target[i] - weight[i] * fitted[i]
            leaves[node[i], 1] += weight[i]
    loss = 0.0
    for i in range(len(node)):
        fitted[i] += rate * leaves[node[i], 0] / (leaves[node[i], 1] + _MIN_LEAF)
        if not is_training[i]:
            loss += fitted[i] * (weight[i] * fitted[i] - 2 * target[i])
    return loss


@kernel
def _boost(
    binned: np.ndarray, target: Floats, weight: Floats, folds: Ints, is_training: np.ndarray,
    depth: int, rate: float, best: Floats,
) -> None:  # fmt: skip
    """Add a tree to every fold's model in turn, and keep the best held-out fit in `best`."""
    n, p = binned.shape
    fitted = np.zeros(is_training.shape)
    node = np.zeros(n, np.uint64)
    histograms = np.zeros((2**depth, p, _BINS, 2))
    splits = np.zeros((2**depth, 2), np.int64)
    leaves = np.zeros((2 ** (depth + 1), 2))
    best_loss = 0.0
    since_best = 0
    for _ in range(_MAX_TREES):
        loss = 0.0
        for fold in range(len(fitted)):
            rows = is_training[fold]
            histograms.fill(0.0)
            node.fill(1)
            for level in range(depth):
                _fill_odd_histograms(binned, target, weight, fitted[fold], rows, node, histograms)
                _split_level(binned, level, histograms, splits, node)
            loss += _add_tree(target, weight, rows, node, rate, leaves, fitted[fold])
        since_best += 1
        if loss < best_loss * (1 + 1e-9):
            best_loss = loss
            since_best = 0
            for i in range(n):
                best[i] = fitted[folds[i], i]
        if since_best >= _PATIENCE:
            break
