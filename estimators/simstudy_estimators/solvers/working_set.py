"""Minimax weights from the dual, on a growing set of constraints.

Write g = g₀ + h, where g₀ is the shortest vector that meets the equalities and h is orthogonal
to them. A constraint is a signed function ±(aᵀg − target) ≤ t of one block. With multipliers
α ≥ 0, h = −Σ α ã / σ², where ã is ±a less its projection on the equalities, and the dual is

    maximise  σ²‖g₀‖² + 2 Σ α·±(aᵀg₀ − target) − σ²‖h‖² − Σ_blocks (Σ α)².
"""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.jit import kernel
from simstudy_estimators.solvers.active_set import ActiveSets
from simstudy_estimators.solvers.matrix_products import read_only
from simstudy_estimators.solvers.problem import Block, WeightProblem, Weights, eliminate
from simstudy_estimators.solvers.quantised import BoundedProducts

_BATCH = 24  # At least this many constraints are added per block and round.
_MAX_ROUNDS = 500


def solve_by_working_set(problem: WeightProblem) -> Weights:
    """Return the weights and their duality gap, which the caller must check."""
    blocks = problem.blocks
    sigma = problem.sigma
    equalities, shortest = eliminate(problem.exact, problem.exact_target)
    n = len(shortest)
    # One extra coordinate per block carries its (Σ α)² term; no rows are held out.
    dual = ActiveSets(n + len(blocks), 2 * sum(len(b.features) for b in blocks), one_sided=True)
    included = [np.zeros((2, len(block.features)), bool) for block in blocks]
    g = shortest
    bounds = np.zeros(len(blocks))
    gains = alpha = np.empty(0)
    imbalances = problem.approximate_imbalances(g)
    for _ in range(_MAX_ROUNDS):
        batch = _BATCH + int(np.count_nonzero(alpha)) // 8
        picked = [
            _most_violated(*arguments, g, batch)
            for arguments in zip(blocks, imbalances, bounds, included, strict=True)
        ]
        columns = dual.make_room(sum(len(entering) for entering, _ in picked))
        if not len(columns):
            break
        for b, (block, (entering, signs)) in enumerate(zip(blocks, picked, strict=True)):
            new_columns, columns = columns[: len(entering)], columns[len(entering) :]
            rows = block.features.rows(entering)
            initial = rows @ (block.multiplier * shortest) - block.target[entering]
            _project(
                rows, signs / sigma, read_only(block.multiplier), read_only(equalities), new_columns
            )
            new_columns[:, n:] = np.arange(len(blocks)) == b
            gains = np.concatenate([gains, signs * initial])
        dual.add(gains[None, dual.size :])
        alpha = dual.solve(np.zeros((1, 1)))[0][0, 0]
        combination = alpha @ dual.columns
        g = shortest - combination[:n] / sigma
        bounds = combination[n:]
        imbalances = problem.approximate_imbalances(g)

    largest = [_largest(*pair, g) for pair in zip(blocks, imbalances, strict=True)]
    primal = problem.objective(g, largest)
    h = g - shortest
    lower = sigma**2 * (shortest @ shortest - h @ h) + 2 * gains @ alpha - bounds @ bounds
    gap = abs(primal - lower) / primal if primal else 0.0
    return Weights(n * g, float(gap), "fast")


def _most_violated(
    block: Block,
    imbalance: BoundedProducts,
    bound: float,
    included: np.ndarray,
    g: Floats,
    batch: int,
) -> tuple[Ints, Floats]:
    """Pick, mark and return the constraints that may be violated and are not yet `included`."""
    values, slack = imbalance
    sizes = np.concatenate([slack - values, slack + values])
    limit = bound * (1 + 1e-10)
    violated = np.flatnonzero((sizes > limit) & ~included.ravel())
    # With many rows the slack can pass the bound itself, and would let every constraint in.
    doubtful = np.count_nonzero(sizes[violated] - 2 * slack[violated % len(slack)] <= limit)
    if doubtful > batch / 2 and len(violated) - doubtful < batch:
        values = block.imbalance(g)
        sizes = np.concatenate([-values, values])
        violated = np.flatnonzero((sizes > limit) & ~included.ravel())
    if len(violated) > batch:
        violated = np.sort(violated[np.argpartition(-sizes[violated], batch)[:batch]])
    side, entering = np.divmod(violated, len(values))
    included[side, entering] = True
    return entering, 2.0 * side - 1


def _largest(block: Block, imbalance: BoundedProducts, g: Floats) -> Floats:
    """Return the exact imbalances of those functions that may have the largest."""
    sizes, slack = np.abs(imbalance.values), imbalance.slack
    doubtful = np.flatnonzero((slack > 0) & ~(sizes + slack < (sizes - slack).max()))
    exact = block.features.rows(doubtful) @ (block.multiplier * g) - block.target[doubtful]
    return np.concatenate([exact, sizes[slack == 0]])


@kernel
def _project(
    rows: Floats, scales: Floats, multiplier: Floats, equalities: Floats, out: Floats
) -> None:
    """Set out[j] ← scales[j]·multiplier·rows[j], less its projection on the equalities."""
    n = rows.shape[1]
    for j in range(len(rows)):
        for i in range(n):
            out[j, i] = scales[j] * multiplier[i] * rows[j, i]
        for k in range(len(equalities)):
            projection = 0.0
            for i in range(n):
                projection += out[j, i] * equalities[k, i]
            for i in range(n):
                out[j, i] -= projection * equalities[k, i]
