"""Stacking regressions by their held-out errors."""

import numpy as np

from simstudy_estimators.arrays import Floats

# With this ridge, regressions that predict alike share the weight rather than compete.
_RIDGE = 1e-3


def stacking_weights(errors: Floats) -> Floats:
    """Return the convex combination of these rows of errors with the least squared error."""
    from scipy import linalg, optimize

    gram = errors @ errors.T
    squared_errors = np.diag(gram)
    if not squared_errors.min() > 1e-20 * squared_errors.max():
        return np.eye(len(gram))[squared_errors.argmin()]
    lower = np.linalg.cholesky(
        gram / squared_errors.min() + _RIDGE * np.diag(squared_errors / squared_errors.min())
    )
    right_side = linalg.solve_triangular(lower, np.ones(len(gram)), lower=True)
    weights, _ = optimize.nnls(lower.T, right_side)
    return weights / weights.sum()
