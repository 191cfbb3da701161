"""Minimax weights from the dual, on a growing set of constraints.

Write g = g₀ + h, where g₀ is the shortest vector that meets the equalities and h is orthogonal
to them. A constraint is a signed function ±(aᵀg − target) ≤ t of one block. With multipliers
α ≥ 0, h = −Σ α ã / σ², where ã is ±a less its projection on the equalities, and the dual is

    maximise  σ²‖g₀‖² + 2 Σ α·±(aᵀg₀ − target) − σ²‖h‖² − Σ_blocks (Σ α)².
"""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.solvers.active_set import ActiveSets
from simstudy_estimators.solvers.problem import WeightProblem, Weights, eliminate

_BATCH = 24  # constraints added per block and round, at least
_MAX_ROUNDS = 500


def solve_by_working_set(problem: WeightProblem) -> Weights:
    """The weights and their duality gap, which the caller must check."""
    blocks, sigma = problem.blocks, problem.sigma
    equalities, shortest = eliminate(problem.exact, problem.exact_target)
    n = len(shortest)
    # One extra coordinate per block carries its (Σ α)² term; no rows are held out.
    dual = ActiveSets(n + len(blocks), 2 * sum(len(b.features) for b in blocks), one_sided=True)
    included = [np.zeros((2, len(block.features)), bool) for block in blocks]
    g, bounds = shortest, np.zeros(len(blocks))
    gains = alpha = np.empty(0)
    imbalances = initial = problem.imbalances(g)
    for _ in range(_MAX_ROUNDS):
        batch = _BATCH + int(np.count_nonzero(alpha)) // 8
        size = dual.size
        for b, block in enumerate(blocks):
            entering = _most_violated(imbalances[b], bounds[b], included[b], batch)
            if not len(entering):
                continue
            signs = np.sign(imbalances[b][entering])
            columns = dual.make_room(len(entering))
            rows = block.features.rows(entering)
            rows *= block.multiplier / sigma
            rows *= signs[:, None]
            np.subtract(rows, rows @ equalities.T @ equalities, out=columns[:, :n])
            columns[:, n:] = np.arange(len(blocks)) == b
            gains = np.concatenate([gains, signs * initial[b][entering]])
            dual.add(gains[None, dual.size :])
        if dual.size == size:
            break
        alpha = dual.solve(np.zeros((1, 1)))[0][0, 0]
        combination = alpha @ dual.columns
        g, bounds = shortest - combination[:n] / sigma, combination[n:]
        imbalances = problem.imbalances(g)

    primal = problem.objective(g, imbalances)
    h = g - shortest
    lower = sigma**2 * (shortest @ shortest - h @ h) + 2 * gains @ alpha - bounds @ bounds
    gap = abs(primal - lower) / primal if primal else 0.0
    return Weights(n * g, float(gap), "fast")


def _most_violated(imbalance: Floats, bound: float, included: np.ndarray, batch: int) -> Ints:
    """Pick constraints that are not yet in `included` (one row per sign), and mark them."""
    side = (imbalance > 0).astype(np.int64)
    size = np.abs(imbalance)
    size[np.where(side, included[1], included[0])] = 0
    violated = np.flatnonzero(size > bound * (1 + 1e-10))
    entering = violated[np.argsort(-size[violated], kind="stable")[:batch]]
    included[side[entering], entering] = True
    return entering
