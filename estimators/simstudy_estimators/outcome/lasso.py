"""The cross-fitted lasso: one λ path, solved for all folds together."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.inputs import column
from simstudy_estimators.outcome.residuals import held_out_errors, weighted_residuals
from simstudy_estimators.solvers.active_set import ActiveSets
from simstudy_estimators.solvers.matrix_products import (
    gather,
    largest_products,
    read_only,
)
from simstudy_estimators.solvers.quantised import QuantisedMatrix

Rule = Literal["1se", "min"]

PATH_LENGTH = 100
_LOOKAHEAD = 0.88  # A column joins the working set once its gradient is within this share of λ.
# λ falls by such a factor between checks of all columns.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.8, 0.3
_BATCH = 56  # This many columns may join early, to lengthen a stride.


@dataclass(frozen=True)
class LassoFit:
    """The fit at the chosen λ. Each row is predicted by the model that left out its fold."""

    fitted: Floats  # These are the regression's own fitted values.
    function: Floats  # This is [1, φ]·β, which any multiplier multiplies.
    constants: Floats  # Each fold has its coefficient of 1 in `function`.
    support: Ints  # These terms are in the working set.
    coefficients: Floats  # Each fold has a row of coefficients on `support`.
    penalties: Floats
    chosen: int
    fold_errors: Floats  # The axes are the steps solved × the folds.


class CrossFitLasso:
    """Lasso regressions on one basis (a row per term) with one set of folds."""

    def __init__(self, basis: Floats | QuantisedMatrix, folds: Ints) -> None:
        self.quantised = basis if isinstance(basis, QuantisedMatrix) else QuantisedMatrix(basis)
        self.basis = self.quantised.matrix
        self.folds = np.unique(folds, return_inverse=True)[1]
        # Rows are taken in order of fold, so that each fold is a slice.
        self.order = np.argsort(self.folds, kind="stable")
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(self.folds))])

    def fit(
        self,
        y: Floats,
        multiplier: Floats | None = None,
        rule: Rule = "1se",
        full_path: bool = False,
        depth: float | None = None,
    ) -> LassoFit:
        """Regress y on [1, φ], or on an intercept and multiplier·[1, φ].

        The path ends at `depth` times its first λ. With `full_path`, every λ is solved and
        checked against all columns. Otherwise the path stops once it plainly overfits, and
        all columns are checked every few steps and at the chosen λ.
        """
        path = _Path(self, y, multiplier, depth)
        while path.solved < len(path.penalties):
            path.advance(every_step=full_path)
            if not full_path and path.overfits():
                break
        while not path.is_checked(step := choose_step(path.errors, rule)):
            path.recheck(step)
        return path.result(step)


def choose_step(fold_errors: Floats, rule: Rule) -> int:
    """Return the step with the least mean error, or the first within one standard error of it."""
    means = fold_errors.mean(axis=1)
    best = int(means.argmin())
    if rule == "min":
        return best
    allowance = fold_errors[best].std(ddof=1) / np.sqrt(fold_errors.shape[1])
    return int(np.argmax(means <= means[best] + allowance))


def _stride_end_penalty(gradient: Floats, penalty: float) -> float:
    """Return the λ down to which a batch more columns probably suffice."""
    large = gradient[gradient > _LOOKAHEAD * _LONGEST_STRIDE * penalty]
    place = len(large) - 1 - min(_BATCH, len(gradient) - 1)
    penalty_reached = float(np.partition(large, place)[place]) / _LOOKAHEAD if place >= 0 else 0.0
    return min(max(penalty_reached, _LONGEST_STRIDE * penalty), _SHORTEST_STRIDE * penalty)


class _Path:
    """One regression's progress down the path. Row-wise arrays are in order of fold."""

    def __init__(
        self, lasso: CrossFitLasso, y: Floats, multiplier: Floats | None, depth: float | None
    ) -> None:
        self.lasso = lasso
        terms, n = lasso.basis.shape
        self.multiplier = np.ones(n) if multiplier is None else multiplier[lasso.order]
        free = np.array([np.ones(n)] + ([] if multiplier is None else [self.multiplier]))
        # Taking out the free columns' fit first keeps a large mean from costing precision.
        self.offset = np.linalg.lstsq(free.T, y[lasso.order], rcond=None)[0]
        self.y = y[lasso.order] - self.offset @ free
        self.y_offset = self.offset @ free
        self.training = np.arange(len(lasso.bounds) - 1)[:, None] != lasso.folds[lasso.order]
        self.training_rows = self.training.sum(axis=1)
        self.training_weights = self.training * self.multiplier / self.training_rows[:, None]
        self.training_y = self.training * self.y
        self.restore = np.argsort(lasso.order)

        self.support = np.empty(0, np.int64)
        self.gradient = self._gradients(
            (self.multiplier * self.y)[None, self.restore] / n, self.support
        )
        depth = depth or (0.01 if n < terms + len(free) - 1 else 0.0001)
        max_penalty = self.gradient.max(initial=0.0)
        is_fitted_exactly = np.abs(self.y).max() <= 1e-13 * np.abs(y).max()
        self.penalties = np.geomspace(1, depth, PATH_LENGTH) * max_penalty
        if is_fitted_exactly or max_penalty == 0:
            self.penalties = np.array([np.finfo(float).max / n / 2])

        self.sets = ActiveSets(n, terms + len(free), lasso.bounds, n_free=len(free))
        self.sets.make_room(len(free))[:] = free
        self.sets.add(self.training_y @ free.T)
        self.solved = 0
        self._errors = np.empty((PATH_LENGTH, len(self.training)))
        self.sizes = np.empty(PATH_LENGTH)
        self.coefficients: list[Floats] = []
        self.checked: set[int] = set()

    @property
    def errors(self) -> Floats:
        return self._errors[: self.solved]

    def advance(self, every_step: bool) -> None:
        """Solve a stride of the path on a working set that probably suffices, then check it."""
        first = self.solved
        last = first if every_step else self._stride_end(first)
        steps = slice(first, last + 1)
        while True:
            self._add_columns(self.gradient >= _LOOKAHEAD * self.penalties[last])
            self._solve(steps)
            if self._check(last):
                return

    def is_checked(self, step: int) -> bool:
        """Return whether the step's solution holds for all columns, checking it if need be."""
        return step in self.checked or self._check(step)

    def recheck(self, step: int) -> None:
        """Solve a step again, with the columns that its check found missing."""
        self._add_columns(self.gradient >= _LOOKAHEAD * self.penalties[step])
        self._solve(slice(step, step + 1))

    def overfits(self) -> bool:
        """Return whether the models are much larger than the best one, and worse in most folds.

        Counting steps since the best λ is not enough: the error curve has plateaus and spikes
        where few terms enter, and often falls again after them.
        """
        errors = self.errors
        best = int(errors.mean(axis=1).argmin())
        excess = errors[-1] - errors[best]
        return bool(
            self.sizes[self.solved - 1] >= 1.5 * self.sizes[best] + 20
            and np.count_nonzero(excess > 0) / len(excess) >= 0.7
            and np.median(excess) > min(0.01, 12 / len(self.y)) * errors[best].mean()
        )

    def result(self, step: int) -> LassoFit:
        n_free = self.sets.n_free
        coefficients = self.coefficients[step]
        columns = self.sets.columns[: coefficients.shape[1]]
        pieces = zip(coefficients, self.sets.held_out, strict=True)
        fitted = np.concatenate([beta @ columns[:, rows] for beta, rows in pieces])
        support = self.support[: coefficients.shape[1] - n_free]
        constants = coefficients[:, n_free - 1] + self.offset[-1]
        used = coefficients[:, n_free:].any(axis=0)
        support, coefficients = support[used], coefficients[:, n_free:][:, used]
        by_fold = coefficients @ self.lasso.basis[support] + constants[:, None]
        return LassoFit(
            fitted=(fitted + self.y_offset)[self.restore],
            function=by_fold[self.lasso.folds, np.arange(len(self.y))],
            constants=constants,
            support=support,
            coefficients=coefficients,
            penalties=self.penalties,
            chosen=step,
            fold_errors=self.errors,
        )

    def _stride_end(self, first: int) -> int:
        """Return the last step of the stride that starts at `first`."""
        end = _stride_end_penalty(self.gradient, self.penalties[max(first - 1, 0)])
        return max(int(np.count_nonzero(self.penalties >= 0.98 * end)) - 1, first)

    def _add_columns(self, wanted: np.ndarray) -> None:
        entering = np.flatnonzero(wanted)
        if len(entering):
            columns = self.sets.make_room(len(entering))
            gather(self.lasso.basis, entering, self.lasso.order, self.multiplier, columns)
            self.sets.add(self.training_y @ columns.T)
            self.support = np.concatenate([self.support, entering])
            self.gradient[entering] = 0

    def _solve(self, steps: slice) -> None:
        penalties = np.outer(self.penalties[steps], self.training_rows)
        coefficients, converged = self.sets.solve(penalties)
        if not converged:
            raise ArithmeticError("the lasso did not converge; the basis is too ill-conditioned")
        held_out_errors(
            coefficients, self.sets.columns, self.y, read_only(self.lasso.bounds),
            self._errors[steps], self.sizes[steps],
        )  # fmt: skip
        self.coefficients[steps] = coefficients
        self.solved = max(self.solved, steps.stop)

    def _gradients(
        self, vectors: Floats, in_working_set: Ints, penalty: float | None = None
    ) -> Floats:
        """Return each column's largest product with the vectors, or 0 for those `in_working_set`.

        It is exact if it could bear on the next stride, which starts from this λ, or by default
        from the first.
        """
        share = 0.97 * _LOOKAHEAD
        floor = share * _LONGEST_STRIDE * (penalty or 0.0)
        values, slack = self.lasso.quantised.largest_products(vectors, floor)
        lower_bounds = values - slack
        lower_bounds[self.support] = 0
        end = _stride_end_penalty(lower_bounds, penalty or lower_bounds.max())
        is_large = values + slack >= share * end
        is_large[in_working_set] = False
        values[in_working_set] = 0
        largest_products(read_only(self.lasso.basis), np.flatnonzero(is_large), vectors, values)
        return values

    def _check(self, step: int) -> bool:
        """Return whether the working set has every column that a fold needs at this step."""
        coefficients = self.coefficients[step]
        penalty = self.penalties[step]
        known = coefficients.shape[1]
        residuals = weighted_residuals(
            coefficients, self.sets.columns, self.y, self.training_weights, self.restore
        )
        in_working_set = self.support[: known - self.sets.n_free]
        gradient = self._gradients(residuals, in_working_set, penalty)
        passed = gradient.max(initial=0.0) < 0.999 * penalty
        gradient[self.support] = 0
        self.gradient = gradient
        if passed:
            self.checked.add(step)
        return bool(passed)


def cross_fitted_lasso(
    basis: ArrayLike,
    y: ArrayLike,
    folds: ArrayLike,
    multiplier: ArrayLike | None = None,
    rule: Rule = "1se",
) -> Floats:
    """Return out-of-fold values of f in y ≈ multiplier·f, by the paper's lasso.

    Parameters
    ----------
    basis
        One row per unit. Columns are penalised as they are, without standardising.
    y, folds, multiplier
        One value per unit.
    rule
        "1se" for the one-standard-error rule, or "min".

    Returns
    -------
    One value per unit.

    Examples
    --------
    >>> import numpy as np
    >>> from simstudy_estimators import cross_fitted_lasso
    >>> x = np.random.default_rng(0).normal(size=(100, 5))
    >>> fitted = cross_fitted_lasso(x, 2 * x[:, 0], folds=np.arange(100) % 5)
    >>> np.allclose(fitted, 2 * x[:, 0], atol=0.01)
    True
    """
    given = {"basis": basis, "y": y, "folds": folds, "multiplier": multiplier}
    matrix = column(given, "basis", ndim=2)
    vectors = [column(given, name) for name in list(given)[1:] if given[name] is not None]
    if any(len(vector) != len(matrix) for vector in vectors) or len(np.unique(vectors[1])) < 2:
        raise InputError("y, folds and multiplier need a value per row of the basis, in 2+ folds.")
    lasso = CrossFitLasso(np.ascontiguousarray(matrix.T), vectors[1].astype(np.int64))
    return lasso.fit(vectors[0], None if multiplier is None else vectors[2], rule).function
