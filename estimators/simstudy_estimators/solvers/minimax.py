"""Minimax weights, checked by their duality gap."""

import warnings
from typing import Literal

from simstudy_estimators.solvers.conic import solve_by_cvxpy
from simstudy_estimators.solvers.problem import WeightProblem, Weights
from simstudy_estimators.solvers.working_set import solve_by_working_set

Solver = Literal["fast", "ecos"]

FAST_GAP = 1e-7
ECOS_GAP = 1e-5


def minimax_weights(problem: WeightProblem, solver: Solver = "fast") -> Weights:
    """Solve the problem, falling back to cvxpy. Raise an error if the gap stays too large."""
    if solver == "fast":
        weights = solve_by_working_set(problem)
        if weights.gap <= FAST_GAP:
            return weights
        warnings.warn(
            "the fast weight solver could not certify its answer; using cvxpy", stacklevel=2
        )
    weights = solve_by_cvxpy(problem)
    if not weights.gap <= ECOS_GAP:
        raise ArithmeticError(
            f"the weights could not be certified (relative duality gap {weights.gap:.1e}); "
            "put the treatment and the covariates on a moderate scale"
        )
    return weights
