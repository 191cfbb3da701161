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
            out[j, np.uint64(high + side * (low - high))] = (
                row  # a branch here would be a coin toss
            )
            low, high = low + side, high + 1 - side


@kernel
def grow_tree(x: Floats, y: Floats, root: Rows) -> tuple[Rows, Ints]:
    """A least-squares tree. Returns its rows in leaf order, and each large node's span of them."""
    p, n = root.shape
    cells, spare, is_low = root.copy(), root.copy(), np.empty(n, np.int64)
    spans = np.empty((n, 2), np.int64)
    spans[0, 0], spans[0, 1] = 0, n
    visited, count = 0, int(n >= MIN_NODE)
    while visited < count:
        start, stop = spans[visited, 0], spans[visited, 1]
        visited += 1
        size, cell = stop - start, cells[:, start:stop]
        if size < MIN_NODE + MIN_LEAF:
            continue
        total = 0.0
        for i in range(size):
            total += y[cell[0, i]]
        best, feature, cut = 0.0, -1, 0
        for j in range(p):
            running = 0.0
            for i in range(1, size - MIN_LEAF + 1):
                running += y[cell[j, i - 1]] - total / size
                # The margin settles ties by feature order, not by rounding.
                improves = running**2 > best * (1 + 1e-9) * (i * (size - i))
                if improves and i >= MIN_LEAF and x[j, cell[j, i - 1]] < x[j, cell[j, i]]:
                    best, feature, cut = running**2 / (i * (size - i)), j, i
        if feature < 0 or best < 1e-24 * (total / size) ** 2:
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
    """How many of the ordered rows lie at or below their median."""
    cut = (len(rows) + 1) // 2
    while cut < len(rows) and values[rows[cut]] == values[rows[cut - 1]]:
        cut += 1
    return cut


@kernel
def split_at_medians(
    x: Floats, w: Floats, cells: Rows, sizes: Ints, last: bool
) -> tuple[Rows, Ints]:
    """The next level of dyadic cells, which lie side by side in `cells`.

    Each cell is split on every feature, or if `last` on the one that separates mean w most;
    the last level lists its rows once, not per feature.
    """
    p, total = cells.shape
    out = np.empty((1, total) if last else (p, total * p), np.int32)
    out_sizes, is_low = np.empty(2 * p * len(sizes), np.int64), np.empty(len(w), np.int64)
    start = filled = count = 0
    for size in sizes:
        cell = cells[:, start : start + size]
        start += size
        widest, chosen = -1.0, -1
        for j in range(p if last else 0):
            cut = _median_cut(x[j], cell[j])
            below = above = 0.0
            for i in range(cut):
                below += w[cell[j, i]]
            for i in range(cut, size):
                above += w[cell[j, i]]
            if cut < size and abs(below / cut - above / (size - cut)) > widest + 1e-12 * abs(
                widest
            ):
                widest, chosen = abs(below / cut - above / (size - cut)), j
        for j in range(p):
            cut = _median_cut(x[j], cell[j])
            if cut == size or (last and j != chosen):
                continue
            if last:
                for i in range(size):
                    out[0, filled + i] = cell[j, i]
            else:
                _partition(cell, j, cut, is_low, out[:, filled : filled + size])
            out_sizes[count], out_sizes[count + 1] = cut, size - cut
            filled, count = filled + size, count + 2
    return out[:, :filled], out_sizes[:count]
