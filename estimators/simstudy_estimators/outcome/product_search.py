"""The compiled steps of the search for products of steps, hinges and lines; see `products.py`."""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.jit import helper, kernel

BINS = 32
LINE, ABOVE, BELOW, RISE, FALL = range(5)  # The shapes are z, z > t, z ≤ t, (z − t)₊ and (t − z)₊.
_TIE = 1 + 1e-7  # Ties are settled by order, not by rounding.
_MIN_GAIN = 1e-7  # A smaller fall in cost is rounding error.


@helper
def _multiply(column: Floats, z: Floats, shape: int, knot: float) -> None:
    """Multiply `column` in place by one factor."""
    if shape == LINE:
        for i in range(len(z)):
            column[i] *= z[i]
    elif shape == ABOVE:
        for i in range(len(z)):
            column[i] *= z[i] > knot
    elif shape == BELOW:
        for i in range(len(z)):
            column[i] *= z[i] <= knot
    else:
        sign = 1.0 if shape == RISE else -1.0
        for i in range(len(z)):
            column[i] *= max(sign * (z[i] - knot), 0.0)


@kernel
def evaluate(table: Floats, multipliers: Floats, z: Floats, out: Floats) -> None:
    """Set `out` to the terms' values.

    A row of `table` is a multiplier's number, then (covariate, shape, knot) for each factor.
    """
    for term in range(len(table)):
        multiplier = multipliers[int(table[term, 0])]
        for i in range(len(multiplier)):
            out[term, i] = multiplier[i]
        for start in range(1, table.shape[1], 3):
            if table[term, start] >= 0:
                values = z[int(table[term, start])]
                _multiply(out[term], values, int(table[term, start + 1]), table[term, start + 2])


@kernel
def scan(
    parents: Floats, residuals: Floats, binned: np.ndarray, centres: Floats, counts: Ints,
    gains: Floats, cuts: Ints,
) -> None:  # fmt: skip
    """Find the fall in squared error from a line, a step and a hinge, by parent and covariate.

    Each is judged beside the parent alone, and by bins, so it only proposes candidates.
    """
    n, p = binned.shape
    sums = np.zeros((p, BINS, 2))
    for k in range(len(parents)):
        sums.fill(0.0)
        for i in range(n):
            u = parents[k, i]
            if u != 0:
                product, weight = u * residuals[i], u * u
                for j in range(p):
                    sums[j, binned[i, j], 0] += product
                    sums[j, binned[i, j], 1] += weight
        for j in range(p):
            _best_shapes(sums[j], centres[j], counts[j], gains[k, j], cuts[k, j])


@helper
def _best_shapes(sums: Floats, centres: Floats, count: int, gains: Floats, cuts: Ints) -> None:
    """Fill in the gain and the cut of the best line, step and hinge in one covariate.

    `sums` has each bin's Σ parent·residual and Σ parent².
    """
    total = weight = mean = spread = slope = 0.0
    for b in range(count):
        total, weight = total + sums[b, 0], weight + sums[b, 1]
        mean += sums[b, 1] * centres[b]
    if weight <= 0:
        return
    mean = mean / weight
    level = total / weight
    for b in range(count):
        spread += sums[b, 1] * (centres[b] - mean) ** 2
        slope += sums[b, 0] * (centres[b] - mean)
    if spread <= 1e-9 * weight:
        return
    gains[0] = slope**2 / spread
    # rₖ and wₖ are the running sums of residual·zᵏ and weight·zᵏ over the bins so far.
    r0 = r1 = w0 = w1 = w2 = 0.0
    for b in range(count - 1):
        z = centres[b] - mean
        w = sums[b, 1]
        r = sums[b, 0] - level * w
        r0, r1, w0, w1, w2 = r0 + r, r1 + r * z, w0 + w, w1 + w * z, w2 + w * z * z
        if min(w0, weight - w0) <= 1e-9 * weight:
            continue
        step = r0**2 * weight / (w0 * (weight - w0))
        if step > gains[1] * _TIE:
            gains[1], cuts[1] = step, b
        # The hinge (z − x)₊, with the constant and the line taken out of it.
        size = z * w0 - w1
        along = z * w1 - w2
        norm = z * z * w0 - 2 * z * w1 + w2 - size**2 / weight - along**2 / spread
        if norm > 1e-7 * spread:
            hinge = gains[0] + (z * r0 - r1 - along * slope / spread) ** 2 / norm
            if hinge > gains[2] * _TIE:
                gains[2], cuts[2] = hinge, b


@helper
def _other_factors(row: Floats, omitted: int, multipliers: Floats, z: Floats, out: Floats) -> None:
    """Set `out` to a term's values without the factor that starts at row[omitted]."""
    for i in range(len(out)):
        out[i] = multipliers[int(row[0]), i]
    for start in range(1, len(row), 3):
        if start != omitted and row[start] >= 0:
            _multiply(out, z[int(row[start])], int(row[start + 1]), row[start + 2])


@helper
def _best_knot(
    values: Floats, ranked: Ints, is_above: bool, rest: Floats, beta: float, residuals: Floats,
    knot: float,
) -> float:  # fmt: skip
    """Return the knot at which beta·rest·step fits the residuals best, or `knot` if none helps."""
    n = len(residuals)
    gain = best = last = 0.0
    for position in range(n):
        i = ranked[n - 1 - position] if is_above else ranked[position]
        if rest[i] != 0:
            if gain > best * _TIE and values[i] != last:
                best = gain
                knot = (last + values[i]) / 2
            gain += beta * rest[i] * (2 * residuals[i] - beta * rest[i])
            last = values[i]
    return knot


@kernel
def move_steps(
    table: Floats,
    coefficients: Floats,
    multipliers: Floats,
    z: Floats,
    order: Ints,
    residuals: Floats,
) -> None:
    """Put each step midway between the two values where it fits best, and update the residuals."""
    n = len(residuals)
    rest = np.empty(n)
    for term in range(len(table)):
        row = table[term]
        beta = coefficients[term]
        for start in range(1, len(row), 3):
            if row[start] < 0 or (row[start + 1] != ABOVE and row[start + 1] != BELOW):
                continue
            _other_factors(row, start, multipliers, z, rest)
            values, ranked = z[int(row[start])], order[int(row[start])]
            is_above = row[start + 1] == ABOVE
            knot = row[start + 2]
            for i in range(n):
                residuals[i] += beta * rest[i] * ((values[i] > knot) == is_above)
            knot = _best_knot(values, ranked, is_above, rest, beta, residuals, knot)
            for i in range(n):
                residuals[i] -= beta * rest[i] * ((values[i] > knot) == is_above)
            row[start + 2] = knot


@helper
def _sweep(matrix: Floats, k: int, is_selected: np.ndarray) -> None:
    """Apply the sweep operator, which moves term k into the regression or out of it."""
    pivot = matrix[k, k]
    row = matrix[k].copy()
    for i in range(len(matrix)):
        factor = row[i] / pivot
        for j in range(len(matrix)):
            matrix[i, j] -= factor * row[j]
    sign = -1.0 if is_selected[k] else 1.0
    for i in range(len(matrix)):
        matrix[i, k] = matrix[k, i] = sign * row[i] / pivot
    matrix[k, k] = -1 / pivot
    is_selected[k] = not is_selected[k]


@helper
def _best_toggle(matrix: Floats, penalties: Floats, max_terms: int, is_selected: np.ndarray) -> int:
    """Return the term whose entry or removal lowers the cost most, or −1 if none does."""
    y = len(penalties)
    error = matrix[y, y]
    size = 0
    for k in range(y):
        size += is_selected[k]
    best_gain, best_term = _MIN_GAIN, -1
    for k in range(y):
        after = error - matrix[k, y] ** 2 / matrix[k, k]
        if is_selected[k]:
            gain = penalties[k] - np.log(after / error) if penalties[k] > 0 else 0.0
        elif size < max_terms and matrix[k, k] > 1e-5 and after > 0:
            gain = np.log(error / after) - penalties[k]
        else:
            continue
        if gain > best_gain * _TIE:
            best_gain, best_term = gain, k
    return best_term


@helper
def _best_swap(matrix: Floats, penalties: Floats, is_selected: np.ndarray) -> tuple[int, int]:
    """Return the entering and leaving terms that lower the cost most, or −1 if no pair does."""
    y = len(penalties)
    error = matrix[y, y]
    best_gain = _MIN_GAIN
    entering = leaving = -1
    for j in range(y):
        if not is_selected[j] or penalties[j] == 0:
            continue
        for k in range(y):
            if is_selected[k]:
                continue
            ratio = matrix[k, j] / matrix[j, j]
            norm = matrix[k, k] - ratio * matrix[k, j]
            if norm > 1e-5:
                after = error - matrix[j, y] ** 2 / matrix[j, j]
                after -= (matrix[k, y] - ratio * matrix[j, y]) ** 2 / norm
                gain = (error - after) / error + penalties[j] - penalties[k]
                if after > 0 and gain > best_gain * _TIE + 1e-4 * penalties[k]:
                    best_gain = gain
                    entering, leaving = k, j
    return entering, leaving


@kernel
def select(
    matrix: Floats, penalties: Floats, n_initial: int, max_terms: int, is_selected: np.ndarray
) -> None:
    """Add, drop and swap terms while log(squared error) + their penalties falls.

    `matrix` has the products of the unit-length terms, and last the outcome's. It is swept in
    place, so that its last column ends as the coefficients. The first `n_initial` terms start
    selected, and those without a penalty stay so.
    """
    for k in range(n_initial):
        if matrix[k, k] > 1e-6:
            _sweep(matrix, k, is_selected)
    for _ in range(4 * len(penalties)):
        term = _best_toggle(matrix, penalties, max_terms, is_selected)
        if term < 0:
            term, leaving = _best_swap(matrix, penalties, is_selected)
            if term < 0:
                return
            _sweep(matrix, leaving, is_selected)
        _sweep(matrix, term, is_selected)
