"""Compiled recursive splitting: regression trees and dyadic cells.

A cell is a (features × rows) array that lists its rows in the order of each feature, so
nothing is sorted twice. `x` has one row per feature. Sets are written one after another into
`members`, with their sizes in `sizes`.
"""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints, Rows
from simstudy_estimators.jit import helper, kernel

MIN_LEAF = 7
MIN_NODE = 40


@helper
def _partition(cell: Rows, feature: int, cut: int, is_low: Ints, out: Rows) -> None:
    """Move the first `cut` rows by one feature to the front, keeping every feature's order."""
    size = cell.shape[1]
    for i in range(size):
        is_low[cell[feature, i]] = i < cut
    for j in range(len(cell)):
        low, high = 0, cut
        for i in range(size):
            row = cell[j, i]
            side = is_low[np.uint32(row)]
            # Arithmetic replaces a branch, which the processor could not predict.
            out[j, np.uint64(high + side * (low - high))] = row
            low, high = low + side, high + 1 - side


@helper
def _best_split(x: Floats, y: Floats, cell: Rows) -> tuple[int, int]:
    """Return the feature and the count of low rows that reduce the squared error most.

    The feature is −1 if no split reduces it.
    """
    p, size = cell.shape
    total = 0.0
    for i in range(size):
        total += y[cell[0, i]]
    best = 0.0
    feature, cut = -1, 0
    for j in range(p):
        running = 0.0
        for i in range(1, size - MIN_LEAF + 1):
            running += y[cell[j, i - 1]] - total / size
            # The margin settles ties by feature order, not by rounding.
            improves = running**2 > best * (1 + 1e-9) * (i * (size - i))
            if improves and i >= MIN_LEAF and x[j, cell[j, i - 1]] < x[j, cell[j, i]]:
                best = running**2 / (i * (size - i))
                feature, cut = j, i
    if best < 1e-24 * (total / size) ** 2:
        feature = -1
    return feature, cut


@kernel
def grow_tree(x: Floats, y: Floats, root: Rows) -> tuple[Rows, Ints]:
    """Grow a least-squares tree. Return its rows in leaf order, and each large node's span."""
    p, n = root.shape
    cells, spare = root.copy(), root.copy()
    is_low = np.empty(n, np.int64)
    spans = np.empty((n, 2), np.int64)
    spans[0, 0], spans[0, 1] = 0, n
    visited = 0
    count = int(n >= MIN_NODE)
    while visited < count:
        start, stop = spans[visited, 0], spans[visited, 1]
        visited += 1
        cell = cells[:, start:stop]
        if stop - start < MIN_NODE + MIN_LEAF:
            continue
        feature, cut = _best_split(x, y, cell)
        if feature < 0:
            continue
        _partition(cell, feature, cut, is_low, spare[:, start:stop])
        for j in range(p):
            for i in range(start, stop):
                cells[j, i] = spare[j, i]
        for first, last in ((start, start + cut), (start + cut, stop)):
            if last - first >= MIN_NODE:
                spans[count, 0], spans[count, 1] = first, last
                count += 1
    return cells[0], spans[:count]


@helper
def _median_cut(values: Floats, rows: Rows) -> int:
    """Return how many of the ordered rows lie at or below their median."""
    cut = (len(rows) + 1) // 2
    while cut < len(rows) and values[rows[cut]] == values[rows[cut - 1]]:
        cut += 1
    return cut


@helper
def _halve(x: Floats, w: Floats, cell: Rows, out: Rows) -> int:
    """List the rows by the feature whose median separates mean w most, and give that cut."""
    p, size = cell.shape
    widest = -1.0
    chosen = -1
    chosen_cut = 0
    for j in range(p):
        cut = _median_cut(x[j], cell[j])
        below = above = 0.0
        for i in range(cut):
            below += w[np.uint32(cell[j, i])]
        for i in range(np.uint64(cut), np.uint64(size)):
            above += w[np.uint32(cell[j, i])]
        gap = abs(below / cut - above / (size - cut))
        if cut < size and gap > widest + 1e-12 * abs(widest):
            widest, chosen, chosen_cut = gap, j, cut
    for i in range(size if chosen >= 0 else 0):
        out[i] = cell[chosen, i]
    return chosen_cut


@kernel
def split_dyadically(x: Floats, w: Floats, root: Rows, depth: int) -> tuple[Rows, Ints]:
    """Split on every feature down to `depth`, and then once more on the best one.

    It goes depth first, so that the current cells stay in the cache.
    """
    p, n = root.shape
    members = np.empty(n * (np.sum(p ** np.arange(1, depth + 1)) + p**depth), np.int32)
    sizes = np.empty(np.sum((2 * p) ** np.arange(1, depth + 1)) + 2 * (2 * p) ** depth, np.int64)
    cells = np.empty((depth + 1, p, n), np.int32)
    is_low = np.empty(n, np.int64)
    cells[0] = root
    # For each level: the edges of its two halves in `cells`, the current half, the next feature.
    edges = np.zeros((depth + 1, 3), np.int64)
    half = np.zeros(depth + 1, np.int64)
    feature = np.zeros(depth + 1, np.int64)
    edges[0, 2] = n
    half[0] = 1
    level = filled = count = 0
    while level >= 0:
        if half[level] == 2:
            level -= 1
            continue
        cell = cells[level, :, edges[level, half[level]] : edges[level, half[level] + 1]]
        j = feature[level]
        size = cell.shape[1]
        if level == depth:
            cut = _halve(x, w, cell, members[filled:])
        else:
            cut = _median_cut(x[j], cell[j]) % size
        feature[level] = 0 if level == depth else (j + 1) % p
        half[level] += feature[level] == 0
        if cut == 0:  # All of the cell's rows are tied.
            continue
        if level < depth:
            level += 1
            _partition(cell, j, cut, is_low, cells[level, :, :size])
            for i in range(size):
                members[filled + i] = cell[j, i]
            edges[level, 1] = cut
            edges[level, 2] = size
            half[level] = 0
        sizes[count], sizes[count + 1] = cut, size - cut
        filled = filled + size
        count = count + 2
    return members[:filled], sizes[:count]
