"""Minimax weights from cvxpy: slow, but independent of the working-set solver."""

from typing import Any

import numpy as np

from simstudy_estimators.solvers.problem import WeightProblem, Weights, eliminate

MAX_ENTRIES = 20_000_000  # Past this, the cone program takes hours.


def solve_by_cvxpy(problem: WeightProblem, solver: str | None = None, **options: Any) -> Weights:
    """Return the weights, with the gap to the dual bound that the solver's multipliers give.

    The solver is ECOS, or Clarabel on a machine that lacks it.
    """
    import cvxpy as cp

    solver = solver or ("ECOS" if "ECOS" in cp.installed_solvers() else "CLARABEL")
    equalities, shortest = eliminate(problem.exact, problem.exact_target)
    n = len(shortest)
    if n * sum(len(block.features) for block in problem.blocks) > MAX_ENTRIES:
        raise ArithmeticError(f"{solver} is limited to {MAX_ENTRIES:,} rows × constraints")
    g: Any  # cvxpy declares that any variable's value may be a scalar, and this one is a vector.
    g = cp.Variable(n)
    bounds = cp.Variable(len(problem.blocks))
    pairs = []
    for b, block in enumerate(problem.blocks):
        matrix = block.features.rows(np.arange(len(block.features))) * block.multiplier
        imbalance = matrix @ g - block.target
        pairs.append((matrix, imbalance <= bounds[b], -imbalance <= bounds[b]))
    constraints = [constraint for _, *both in pairs for constraint in both]
    if len(equalities):
        constraints.append(equalities @ g == equalities @ shortest)
    # The norm has the same minimiser as its square, and is far better scaled for a cone solver.
    program = cp.Problem(cp.Minimize(cp.norm(cp.hstack([problem.sigma * g, bounds]))), constraints)
    try:
        program.solve(solver=solver, **options)
    except cp.SolverError as error:
        raise ArithmeticError(f"{solver} failed on the weight problem") from error
    if g.value is None:
        raise ArithmeticError(f"{solver} reports that the weight problem is {program.status}")

    direction = np.zeros(n)
    gain = 0.0
    penalty = 0.0
    for block, (matrix, upper, lower) in zip(problem.blocks, pairs, strict=True):
        alpha = program.value * (upper.dual_value - lower.dual_value)
        direction += alpha @ matrix
        gain += alpha @ block.imbalance(shortest)
        penalty += np.abs(alpha).sum() ** 2
    direction -= equalities @ direction @ equalities
    variance = problem.sigma**2
    bound = variance * shortest @ shortest + 2 * gain - direction @ direction / variance - penalty
    imbalances = problem.imbalances(g.value)
    primal = problem.objective(g.value, imbalances)
    gap = abs(primal - bound) / primal if primal else 0.0
    return Weights(n * g.value, float(gap), solver.lower())
