"""The cross-fitted lasso: one λ path, solved for all folds together."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.inputs import column
from simstudy_estimators.solvers.active_set import ActiveSets
from simstudy_estimators.solvers.products import gather, largest_products, read_only

Rule = Literal["1se", "min"]

PATH_LENGTH = 100
_LOOKAHEAD = 0.88  # a column joins the working set once its gradient is within this share of λ
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.8, 0.3  # the fall in λ between checks of all columns
_BATCH = 56  # columns that may join early, to lengthen a stride


@dataclass(frozen=True)
class LassoFit:
    """The fit at the chosen λ. Each row is predicted by the model that left out its fold."""

    fitted: Floats  # the regression's own fitted values
    function: Floats  # [1, φ]·β: the same without a multiplier, else what it multiplies
    constants: Floats  # per fold, the coefficient of 1 in `function`
    support: Ints  # the terms in the working set
    coefficients: Floats  # per fold, on `support`
    penalties: Floats  # the whole path
    chosen: int
    fold_errors: Floats  # per step solved and fold


class CrossFitLasso:
    """Lasso regressions on one basis (a row per term) with one set of folds."""

    def __init__(self, basis: Floats, folds: Ints) -> None:
        self.basis = basis
        self.folds = np.unique(folds, return_inverse=True)[1]
        # Rows are taken in order of fold, so that each fold is a slice.
        self.order = np.argsort(self.folds, kind="stable")
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(self.folds))])
        # Single precision only nominates columns, with a margin; all solving is in double.
        self.screen = basis.astype(np.float32, order="C")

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
        while len(path.errors) < len(path.penalties):
            path.advance(every_step=full_path)
            if not full_path and path.overfits():
                break
        while not path.is_checked(step := choose_step(np.array(path.errors), rule)):
            path.recheck(step)
        return path.result(step)


def choose_step(fold_errors: Floats, rule: Rule) -> int:
    """The step with the least mean error, or the first within one standard error of it."""
    means = fold_errors.mean(axis=1)
    best = int(means.argmin())
    if rule == "min":
        return best
    allowance = fold_errors[best].std(ddof=1) / np.sqrt(fold_errors.shape[1])
    return int(np.argmax(means <= means[best] + allowance))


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
        self.training_y = self.training * self.y
        self.restore = np.argsort(lasso.order)

        self.gradient = np.abs(lasso.basis @ (self.multiplier * self.y)[self.restore]) / n
        depth = depth or (0.01 if n < terms + len(free) - 1 else 0.0001)
        top = self.gradient.max(initial=0.0)
        explained = np.abs(self.y).max() <= 1e-13 * np.abs(y).max()
        self.penalties = np.geomspace(1, depth, PATH_LENGTH) * top
        if explained or top == 0:
            self.penalties = np.array([np.finfo(float).max / n / 2])

        self.sets = ActiveSets(n, terms + len(free), lasso.bounds, n_free=len(free))
        self.sets.make_room(len(free))[:] = free
        self.sets.add(self.training_y @ free.T)
        self.support = np.empty(0, np.int64)
        self.errors: list[Floats] = []
        self.sizes: list[float] = []
        self.coefficients: list[Floats] = []
        self.fitted: list[Floats] = []
        self.checked: set[int] = set()

    def advance(self, every_step: bool) -> None:
        """Solve a stride of the path on a working set that probably suffices, then check it."""
        first = len(self.errors)
        last = first if every_step else self._stride_end(first)
        steps = slice(first, last + 1)
        while True:
            self._admit(self.gradient >= _LOOKAHEAD * self.penalties[last])
            self._solve(steps)
            if self._check(last):
                return

    def is_checked(self, step: int) -> bool:
        return step in self.checked or self._check(step)

    def recheck(self, step: int) -> None:
        self._admit(self.gradient >= _LOOKAHEAD * self.penalties[step])
        self._solve(slice(step, step + 1))

    def overfits(self) -> bool:
        """Whether the models have grown well past the best one, and most folds pay for it.

        Counting steps since the best λ is not enough: the error curve has plateaus and spikes
        where few terms enter, and often falls again after them.
        """
        errors = np.array(self.errors)
        best = int(errors.mean(axis=1).argmin())
        excess = errors[-1] - errors[best]
        return bool(
            self.sizes[-1] >= 1.5 * self.sizes[best] + 20
            and np.mean(excess > 0) >= 0.7
            and np.median(excess) > min(0.01, 12 / len(self.y)) * errors[best].mean()
        )

    def result(self, step: int) -> LassoFit:
        n_free = self.sets.n_free
        coefficients = self.coefficients[step]
        support = self.support[: coefficients.shape[1] - n_free]
        constants = coefficients[:, n_free - 1] + self.offset[-1]
        used = coefficients[:, n_free:].any(axis=0)
        support, coefficients = support[used], coefficients[:, n_free:][:, used]
        by_fold = coefficients @ self.lasso.basis[support] + constants[:, None]
        return LassoFit(
            fitted=(self.fitted[step] + self.y_offset)[self.restore],
            function=by_fold[self.lasso.folds, np.arange(len(self.y))],
            constants=constants,
            support=support,
            coefficients=coefficients,
            penalties=self.penalties,
            chosen=step,
            fold_errors=np.array(self.errors),
        )

    def _stride_end(self, first: int) -> int:
        batch = min(_BATCH, len(self.gradient) - 1)
        next_out = -np.partition(-self.gradient, batch)[batch]
        here = self.penalties[max(first - 1, 0)]
        end = np.clip(next_out / _LOOKAHEAD, _LONGEST_STRIDE * here, _SHORTEST_STRIDE * here)
        return max(int(np.count_nonzero(self.penalties >= 0.98 * end)) - 1, first)

    def _admit(self, wanted: np.ndarray) -> None:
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
        bounds, columns = self.lasso.bounds, self.sets.columns
        pieces = enumerate(self.sets.held_out)
        fitted = np.hstack([coefficients[:, fold] @ columns[:, rows] for fold, rows in pieces])
        squares = np.add.reduceat((fitted - self.y) ** 2, bounds[:-1], axis=1)
        self.errors[steps] = squares / np.diff(bounds)
        self.sizes[steps] = np.count_nonzero(coefficients, axis=2).mean(axis=1)
        self.coefficients[steps] = coefficients
        self.fitted[steps] = fitted

    def _check(self, step: int) -> bool:
        """Whether no column outside the working set belongs in any fold's model at this step."""
        coefficients = self.coefficients[step]
        known = coefficients.shape[1]
        residuals = self.y - coefficients @ self.sets.columns[:known]
        residuals *= self.training * self.multiplier / self.training_rows[:, None]
        residuals /= self.penalties[step]  # keeps single precision in range, whatever the units
        scaled = residuals.take(self.restore, axis=1).astype(np.float32)
        ratios = np.empty(len(self.gradient))
        largest_products(read_only(self.lasso.screen), scaled, ratios)
        ratios[self.support[: known - self.sets.n_free]] = 0
        passed = ratios.max(initial=0.0) < 0.999
        ratios[self.support] = 0
        self.gradient = ratios * self.penalties[step]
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
    """Out-of-fold values of f in y ≈ multiplier·f, by the lasso of the paper's estimators.

    Parameters
    ----------
    basis
        One row per unit. Columns are penalised as they are, without standardising.
    y, folds, multiplier
        One value per unit.
    rule
        "1se" for the one-standard-error rule, or "min".
    """
    given = {"basis": basis, "y": y, "folds": folds, "multiplier": multiplier}
    matrix = column(given, "basis", ndim=2)
    vectors = [column(given, name) for name in list(given)[1:] if given[name] is not None]
    if any(len(each) != len(matrix) for each in vectors) or len(np.unique(vectors[1])) < 2:
        raise InputError("y, folds and multiplier need a value per row of the basis, in 2+ folds.")
    lasso = CrossFitLasso(np.ascontiguousarray(matrix.T), vectors[1].astype(np.int64))
    return lasso.fit(vectors[0], None if multiplier is None else vectors[2], rule).function
