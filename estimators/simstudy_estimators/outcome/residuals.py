"""Residuals of each fold's sparse model. Columns are in rows, and units in order of fold."""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.jit import helper, kernel

_BLOCK = 512  # The columns of this many units stay in the cache while all folds use them.


@helper
def _residuals(
    beta: Floats, columns: Floats, y: Floats, first: int, last: int, used: Ints, out: Floats
) -> int:
    """Set out ← y − β·columns from `first` up to `last`, and return the size of β."""
    start, stop = np.uint64(first), np.uint64(last)
    size = 0
    for j in range(len(beta)):
        used[size] = j
        size += beta[j] != 0
    for i in range(start, stop):
        out[i] = y[i]
    for k in range(0, size - 3, 4):
        p, q, r, s = used[k], used[k + 1], used[k + 2], used[k + 3]
        a, b, c, d = beta[p], beta[q], beta[r], beta[s]
        for i in range(start, stop):
            out[i] -= a * columns[p, i] + b * columns[q, i] + c * columns[r, i] + d * columns[s, i]
    for k in range(size - size % 4, size):
        p, a = used[k], beta[used[k]]
        for i in range(start, stop):
            out[i] -= a * columns[p, i]
    return size


@kernel
def held_out_errors(
    coefficients: Floats, columns: Floats, y: Floats, bounds: Ints, errors: Floats, sizes: Floats
) -> None:
    """Fill in the mean squared error by step and fold, and the mean size by step."""
    steps, folds, count = coefficients.shape
    used = np.empty(count, np.int64)
    residuals = np.empty(len(y))
    sizes[:] = 0.0
    for fold in range(folds):
        start, stop = bounds[fold], bounds[fold + 1]
        for step in range(steps):
            beta = coefficients[step, fold]
            squares = 0.0
            sizes[step] += _residuals(beta, columns, y, start, stop, used, residuals)
            for i in range(np.uint64(start), np.uint64(stop)):
                squares += residuals[i] ** 2
            errors[step, fold] = squares / (stop - start)
    for step in range(steps):
        sizes[step] /= folds


@kernel
def weighted_residuals(
    coefficients: Floats, columns: Floats, y: Floats, weights: Floats, restore: Ints
) -> Floats:
    """Return a row of residuals for each fold, with the units back in their own order."""
    used = np.empty(coefficients.shape[1], np.int64)
    residuals = np.empty(weights.shape)
    for start in range(0, len(y), _BLOCK):
        stop = min(start + _BLOCK, len(y))
        for fold, beta in enumerate(coefficients):
            _residuals(beta, columns, y, start, stop, used, residuals[fold])
    out = np.empty(weights.shape)
    for fold in range(len(out)):
        for i in range(len(y)):
            place = np.uint64(restore[i])
            out[fold, i] = residuals[fold, place] * weights[fold, place]
    return out
