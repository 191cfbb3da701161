"""Blending regressions by their held-out errors."""

import numpy as np

from simstudy_estimators.arrays import Floats

# With this ridge, regressions that predict alike share the weight rather than compete.
_RIDGE = 1e-3


def stacking_shares(errors: Floats) -> Floats:
    """Return the non-negative shares of these rows of errors that have the least squared error."""
    from scipy import linalg, optimize

    gram = errors @ errors.T
    sizes = np.diag(gram)
    if not sizes.min() > 1e-20 * sizes.max():
        return np.eye(len(gram))[sizes.argmin()]
    lower = np.linalg.cholesky(gram / sizes.min() + _RIDGE * np.diag(sizes / sizes.min()))
    wanted = linalg.solve_triangular(lower, np.ones(len(gram)), lower=True)
    shares, _ = optimize.nnls(lower.T, wanted)
    return shares / shares.sum()
