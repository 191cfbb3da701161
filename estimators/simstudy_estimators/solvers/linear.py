"""Minimax weights over a Hilbert ball, from one linear system."""

import numpy as np
from scipy import linalg

from simstudy import InputError
from simstudy_estimators.arrays import Floats
from simstudy_estimators.solvers.minimax import FAST_GAP
from simstudy_estimators.solvers.problem import Weights, eliminate


def kernel_weights(
    gram: Floats, target: Floats, exact: Floats, exact_target: Floats, sigma: float
) -> Weights:
    """Minimise gᵀ(K + σ²I)g − 2·targetᵀg subject to the equalities. `gram` is overwritten."""
    equalities, shortest = eliminate(exact, exact_target)
    gram[np.diag_indices_from(gram)] += sigma**2
    try:
        solved = linalg.cho_solve(linalg.cho_factor(gram), np.column_stack([target, equalities.T]))
    except (linalg.LinAlgError, ValueError) as error:
        raise InputError("the kernel must be finite and positive semi-definite.") from error
    unconstrained, corrections = solved[:, 0], solved[:, 1:]
    g = unconstrained + corrections @ np.linalg.solve(
        equalities @ corrections, equalities @ (shortest - unconstrained)
    )
    gradient = gram @ g - target
    gradient -= equalities @ gradient @ equalities
    # The objective is σ²-strongly convex and at least σ²‖g‖², which bounds the relative gap.
    gap = float(gradient @ gradient / (sigma**4 * g @ g)) if g.any() else 0.0
    if not gap <= FAST_GAP:
        raise ArithmeticError(f"the kernel weights could not be certified (relative gap {gap:.1e})")
    return Weights(len(g) * g, gap, "linear")
