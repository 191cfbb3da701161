"""An exact active-set method for  min ½βᵀHβ − cᵀβ + λ‖β‖₁,  warm-started by Cholesky updates.

A lasso fold and the dual of the weight problem both have this form, with H a Gram matrix.
"""

from itertools import pairwise

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.jit import helper, kernel

_DEPENDENT = 1e-11  # A column with less than this share of its square norm left is dependent.
_SLACK = 1e-10  # A gradient may pass λ by this share of the problem's scale.
_MAX_ROUNDS = 2000
_LARGE_BATCH = 300_000


class ActiveSets:
    """A growing working set of at most `max_columns` columns, and one problem per fold on it.

    Fold f leaves out rows bounds[f]:bounds[f + 1]; without bounds, one problem has all rows.
    The first `n_free` columns added carry no penalty. With `one_sided`, the other coefficients
    may not be negative.
    """

    def __init__(
        self,
        n: int,
        max_columns: int,
        bounds: Ints | None = None,
        n_free: int = 0,
        one_sided: bool = False,
    ) -> None:
        self.held_out = [] if bounds is None else [slice(*pair) for pair in pairwise(bounds)]
        self.max_columns = max_columns
        self.n_free = n_free
        self.one_sided = one_sided
        folds = max(len(self.held_out), 1)
        self.size = 0
        self.counts = np.zeros(folds, np.int64)
        self._columns = np.empty((0, n))
        self._grams = np.empty((folds, 0, 0))
        self._linear = np.empty((folds, 0))
        self._factors = np.empty((folds, 0, 0))
        self._active = np.empty((folds, 0), np.int64)
        self._signs = np.empty((folds, 0))
        self._values = np.empty((folds, 0))

    @property
    def columns(self) -> Floats:
        """The working set, one column of the problem per row."""
        return self._columns[: self.size]

    def make_room(self, count: int) -> Floats:
        """Return the place to write so many new columns, one per row, before calling `add`."""
        needed = self.size + count
        n = self._columns.shape[1]
        if needed > len(self._columns):
            # Growing copies the columns, and memory that is never written costs nothing. So
            # long columns get a large allocation at once.
            at_least = 320 if n < 5000 else min(300_000_000 // n, 4000)
            self._columns = _grown(
                self.columns, (min(max(2 * needed, at_least), self.max_columns), n)
            )
        if needed > self._grams.shape[1]:
            self._reserve(min(max(3 * needed // 2, 320), self.max_columns))
        return self._columns[self.size : self.size + count]

    def add(self, linear: Floats) -> None:
        """Take in the columns just written, with their entries of c (one row per fold)."""
        old, new = self.size, self.size + linear.shape[1]
        self._linear[:, old:new] = linear
        entering, columns = self._columns[old:new], self._columns[:new]
        products = np.empty((len(self.counts), new - old, new))
        for part, rows in zip(products, self.held_out or [slice(None)], strict=True):
            # Given the new columns' block by itself, BLAS can use its symmetry.
            if entering.size >= _LARGE_BATCH:
                np.matmul(entering[:, rows], columns[:old, rows].T, out=part[:, :old])
                part[:, old:] = entering[:, rows] @ entering[:, rows].T
            else:
                np.matmul(entering[:, rows], columns[:, rows].T, out=part)
        _store_products(products, bool(self.held_out), self._grams)
        self.size = new

    def solve(self, penalties: Floats) -> tuple[Floats, bool]:
        """Return coefficients[step, fold] for penalties[step, fold], and whether all converged."""
        room = min(self.size, int(self.counts.max()) + 64)
        while True:
            if room > self._factors.shape[1]:
                self._reserve_factors(room + room // 2)
            coefficients = np.zeros((len(penalties), len(self.counts), self.size))
            status = _solve_path(
                self._grams, self._linear, penalties, self.n_free, self.one_sided, self._factors,
                self._active, self._signs, self._values, self.counts, coefficients,
            )  # fmt: skip
            if status != _NEEDS_ROOM:
                return coefficients, status == _CONVERGED
            room = self._factors.shape[1] + 1

    def _reserve(self, capacity: int) -> None:
        folds = len(self.counts)
        size = self.size
        self._grams = _grown(self._grams[:, :size, :size], (folds, capacity, capacity | 8))
        self._linear = _grown(self._linear, (folds, capacity))
        self._active = _grown(self._active, (folds, capacity))
        self._signs = _grown(self._signs, (folds, capacity))
        self._values = _grown(self._values, (folds, capacity))

    def _reserve_factors(self, capacity: int) -> None:
        used = self.counts.max()
        side = capacity | 8  # A power of two would map a whole column to one cache set.
        self._factors = _grown(self._factors[:, :used, :used], (len(self.counts), side, side))


def _grown(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    grown = np.empty(shape, array.dtype)
    grown[tuple(slice(extent) for extent in array.shape)] = array
    return grown


_CONVERGED, _STALLED, _NEEDS_ROOM = 0, 1, 2
# Unsigned indices spare numba the check for negative ones, which would stop vectorisation.
_index = np.uint64


@kernel
def _store_products(products: Floats, has_folds: bool, grams: Floats) -> None:
    """Fill the newest rows and columns. A fold's are the whole sample's less its own rows'."""
    folds, count, new = products.shape
    total = np.empty(new)
    old = new - count
    for j in range(count):
        for k in range(new):
            total[k] = products[0, j, k]
        for fold in range(1, folds):
            for k in range(new):
                total[k] += products[fold, j, k]
        for fold in range(folds):
            for k in range(new):
                grams[fold, old + j, k] = total[k] - has_folds * products[fold, j, k]
    for fold in range(folds):
        for k in range(old):
            for j in range(_index(old), _index(new)):
                grams[fold, k, j] = grams[fold, j, k]


@helper
def _inverse(pivot: float) -> float:
    """Return 1/pivot. Multiplying by it, unlike dividing, need not wait for the last result."""
    return 1 / pivot


@helper
def _forward(factor: Floats, count: int, vector: Floats) -> None:
    """Set vector ← R⁻ᵀ vector, four rows of R at a time."""
    blocked = count - count % 4
    for i in range(0, blocked, 4):
        a = vector[i] * _inverse(factor[i, i])
        b = (vector[i + 1] - a * factor[i, i + 1]) * _inverse(factor[i + 1, i + 1])
        c = vector[i + 2] - a * factor[i, i + 2] - b * factor[i + 1, i + 2]
        c *= _inverse(factor[i + 2, i + 2])
        d = vector[i + 3] - a * factor[i, i + 3] - b * factor[i + 1, i + 3]
        d = (d - c * factor[i + 2, i + 3]) * _inverse(factor[i + 3, i + 3])
        vector[i], vector[i + 1], vector[i + 2], vector[i + 3] = a, b, c, d
        for k in range(_index(i + 4), _index(count)):
            vector[k] -= (
                a * factor[i, k]
                + b * factor[i + 1, k]
                + c * factor[i + 2, k]
                + d * factor[i + 3, k]
            )
    for i in range(blocked, count):
        vector[i] *= _inverse(factor[i, i])
        for j in range(i + 1, count):
            vector[j] -= vector[i] * factor[i, j]


@helper
def _backward(factor: Floats, count: int, vector: Floats) -> None:
    """Set vector ← R⁻¹ vector, four rows of R at a time."""
    blocked = count - count % 4
    for i in range(count - 1, blocked - 1, -1):
        for j in range(i + 1, count):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] *= _inverse(factor[i, i])
    for i in range(blocked - 4, -1, -4):
        a, b, c, d = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for k in range(_index(i + 4), _index(count)):
            a -= factor[i, k] * vector[k]
            b -= factor[i + 1, k] * vector[k]
            c -= factor[i + 2, k] * vector[k]
            d -= factor[i + 3, k] * vector[k]
        d *= _inverse(factor[i + 3, i + 3])
        c = (c - d * factor[i + 2, i + 3]) * _inverse(factor[i + 2, i + 2])
        b = (b - c * factor[i + 1, i + 2] - d * factor[i + 1, i + 3]) * _inverse(
            factor[i + 1, i + 1]
        )
        a -= b * factor[i, i + 1] + c * factor[i, i + 2] + d * factor[i, i + 3]
        vector[i], vector[i + 1], vector[i + 2], vector[i + 3] = a * _inverse(factor[i, i]), b, c, d


@helper
def _update_gradient(
    gram: Floats, linear: Floats, active: Ints, values: Floats, count: int, gradient: Floats
) -> None:
    """Set gradient ← c − Hβ, four rows of H at a time."""
    for k in range(len(gradient)):
        gradient[k] = linear[k]
    blocked = count - count % 4
    for i in range(0, blocked, 4):
        p, q, r, s = active[i], active[i + 1], active[i + 2], active[i + 3]
        a, b, c, d = values[i], values[i + 1], values[i + 2], values[i + 3]
        for k in range(len(gradient)):
            gradient[k] -= a * gram[p, k] + b * gram[q, k] + c * gram[r, k] + d * gram[s, k]
    for i in range(blocked, count):
        p, a = active[i], values[i]
        for k in range(len(gradient)):
            gradient[k] -= a * gram[p, k]


@helper
def _extend_factor(
    gram: Floats, factor: Floats, active: Ints, count: int, force: bool, work: Floats
) -> bool:
    """Append column active[count] to R. A dependent one is refused, unless forced.

    A forced one gets a tiny pivot: the next step then runs along the null direction until
    another column leaves, which is the exchange that a singular problem needs.
    """
    entering = active[count]
    for i in range(count + 1):
        work[i] = gram[entering, active[i]]
    _forward(factor, count, work)
    pivot = work[count]
    for i in range(count):
        pivot -= work[i] * work[i]
        factor[i, count] = work[i]
    floor = _DEPENDENT * gram[entering, entering]
    if pivot <= floor and not (force and floor > 0):
        return False
    factor[count, count] = np.sqrt(max(pivot, floor))
    return True


@helper
def _shrink_factor(factor: Floats, count: int, leaving: int, work: Floats) -> None:
    """Delete a column of R, and restore its triangle by Givens rotations."""
    one = _index(1)
    last = _index(count - 1)
    for i in range(leaving + 1):
        for k in range(_index(leaving), last):
            work[k] = factor[i, k + one]
        for k in range(_index(leaving), last):
            factor[i, k] = work[k]
    for i in range(leaving, count - 1):
        norm = np.sqrt(work[i] ** 2 + factor[i + 1, i + 1] ** 2)
        cos, sin = work[i] / norm, factor[i + 1, i + 1] / norm
        upper, lower = factor[i], factor[i + 1]
        for k in range(_index(i), last):
            above, below = work[k], lower[k + one]
            upper[k] = cos * above + sin * below
            work[k] = cos * below - sin * above


@helper
def _step_length(signs: Floats, values: Floats, step: Floats, count: int) -> tuple[float, int]:
    """Return the share of the step that keeps all signs, and the coefficient that limits it."""
    length, blocking = 1.0, -1
    for i in range(count):
        if signs[i] * (values[i] + length * step[i]) < 0:
            length, blocking = max(-values[i] / step[i], 0.0), i
    return length, blocking


@helper
def _descend(
    factor: Floats, active: Ints, signs: Floats, values: Floats, count: int,
    residual: Floats, step: Floats, work: Floats,
) -> int:  # fmt: skip
    """Take Newton steps, dropping each coefficient that reaches zero, until a full one fits."""
    while True:
        for i in range(count):
            step[i] = residual[i]
        _forward(factor, count, step)
        _backward(factor, count, step)
        length, blocking = _step_length(signs, values, step, count)
        for i in range(count):
            values[i] += length * step[i]
            residual[i] *= 1 - length
            if signs[i] * values[i] < 0:
                values[i] = 0.0
        if blocking < 0:
            return count
        for i in range(count - 1, -1, -1):
            if i == blocking or (values[i] == 0 and signs[i] * step[i] < 0):
                _shrink_factor(factor, count, i, work)
                count -= 1
                for j in range(i, count):
                    active[j], signs[j] = active[j + 1], signs[j + 1]
                    values[j], residual[j] = values[j + 1], residual[j + 1]


@helper
def _rank_violators(
    gradient: Floats, active: Ints, count: int, limit: float, n_free: int, one_sided: bool,
    excess: Floats, ranked: Ints,
) -> int:  # fmt: skip
    """List the inactive penalised columns whose gradient passes the limit, worst first."""
    for j in range(len(gradient)):
        excess[j] = (gradient[j] if one_sided else abs(gradient[j])) - limit
    for i in range(count):
        excess[active[i]] = 0.0
    found = 0
    for j in range(n_free, len(gradient)):
        if excess[j] > 0:
            place = found
            while place > 0 and excess[ranked[place - 1]] < excess[j]:
                ranked[place] = ranked[place - 1]
                place -= 1
            ranked[place] = j
            found += 1
    return found


@helper
def _solve_at_penalty(
    gram: Floats, linear: Floats, penalty: float, tolerance: float, n_free: int, one_sided: bool,
    factor: Floats, active: Ints, signs: Floats, values: Floats, count: int, gradient: Floats,
    forecast: Floats, residual: Floats, step: Floats, work: Floats, ranked: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Add violators and descend until none is left. Return the active count and the status.

    The first round picks its violators by `forecast`, and the later ones by the gradient.
    """
    for round_ in range(_MAX_ROUNDS + 1):
        guide = gradient if round_ else forecast
        violators = _rank_violators(
            guide, active, count, penalty + tolerance, n_free, one_sided, work, ranked
        )
        if round_ and not violators:
            return count, _CONVERGED
        if round_ == _MAX_ROUNDS:
            break
        for rank in range(min(violators, 8 + count // 4)):
            if count == len(factor):
                return count, _NEEDS_ROOM
            j = ranked[rank]
            active[count], signs[count], values[count] = j, np.sign(guide[j]), 0.0
            force = round_ > 0 and rank == 0
            if _extend_factor(gram, factor, active, count, force, work):
                count += 1
        for i in range(count):
            residual[i] = gradient[active[i]] - penalty * signs[i]
        count = _descend(factor, active, signs, values, count, residual, step, work)
        _update_gradient(gram, linear, active, values, count, gradient)
    return count, _STALLED


@kernel
def _solve_path(
    grams: Floats, all_linear: Floats, penalties: Floats, n_free: int, one_sided: bool,
    factors: Floats, all_active: Ints, all_signs: Floats, all_values: Floats, counts: Ints,
    coefficients: Floats,
) -> int:  # fmt: skip
    """Fill in coefficients[step, fold], each from the one before, and return the status."""
    size = coefficients.shape[2]
    gradient, previous, forecast = np.empty(size), np.empty(size), np.empty(size)
    residual, step, work = np.empty(size), np.empty(size), np.empty(size)
    ranked = np.empty(size, np.int64)
    worst_status = _CONVERGED
    for fold in range(len(counts)):
        gram = grams[fold]
        count = counts[fold]
        factor, active, linear = factors[fold], all_active[fold], all_linear[fold]
        signs, values = all_signs[fold], all_values[fold]
        for j in range(n_free if count == 0 else 0):
            active[count], signs[count], values[count] = j, 0.0, 0.0
            # For a literal False in place of j < 0, numba would compile the helper a second time.
            if _extend_factor(gram, factor, active, count, j < 0, work):
                count += 1
        scale = 0.0
        for j in range(n_free, size):
            scale = max(scale, abs(linear[j]))
        _update_gradient(gram, linear, active, values, count, gradient)
        for position in range(len(penalties)):
            penalty = penalties[position, fold]
            # Gradients are piecewise linear in λ, so the last move forecasts what enters next.
            trend = penalty / penalties[position - 1, fold] if position > 1 else 0.0
            for j in range(size):
                forecast[j] = gradient[j] + (trend * (gradient[j] - previous[j]) if trend else 0.0)
                previous[j] = gradient[j]
            count, status = _solve_at_penalty(
                gram, linear, penalty, _SLACK * scale, n_free, one_sided, factor, active, signs,
                values, count, gradient, forecast, residual, step, work, ranked,
            )  # fmt: skip
            counts[fold] = count
            if status == _NEEDS_ROOM:
                return status
            worst_status = max(worst_status, status)
            for i in range(count):
                coefficients[position, fold, active[i]] = values[i]
    return worst_status
