"""The regressions that `aml_auto` blends, all on one draw of the folds."""

from typing import NamedTuple

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.prepared import Prepared
from simstudy_estimators.outcome.boosting import bin_columns, boost
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.outcome.products import QUICK, THOROUGH, BinnedCovariates, SearchBudget
from simstudy_estimators.outcome.ridge import Ridge
from simstudy_estimators.outcome.stacking import stacking_weights

# With more terms than rows the paper's path ends at 0.01 of its first λ, which blunts a strong fit.
_PATH_DEPTH = 3e-3
# With more covariates than rows, the likeliest fit may leave the treatment no noise. So its degrees
# of freedom are at most this share of the rows.
_MOST_DEGREES = 0.25


class Fits(NamedTuple):
    """Each learner's μ and τ in y ≈ μ(x) + w·τ(x): learners × 2 × rows.

    A few products hardly overfit, and only models that have seen a row can tell which side of a
    nearby step it is on. So `averaged` has their mean over all the folds.
    """

    held_out: Floats
    averaged: Floats
    treatment_mean: Floats
    treatment_variance: Floats | None


def fits_of(prepared: Prepared, folds: Ints) -> Fits:
    learners = _Learners(prepared, folds)
    return learners.for_dose() if prepared.arm is None else learners.for_arms(prepared.arm)


class _Learners:
    """Learners of f in target ≈ multiplier·f(x), which predict each row without its fold."""

    def __init__(self, prepared: Prepared, folds: Ints) -> None:
        self.prepared, self.folds = prepared, folds
        self.root = np.sqrt(
            prepared.sampling_weights
        )  # A weighted regression is one with this multiplier.
        self.is_weighted = bool(np.ptp(self.root) > 0)
        self._lasso = CrossFitLasso(prepared.basis, folds)
        self._binned, self._inputs = (
            prepared.binned,
            np.vstack([prepared.linear, *prepared.indices]),
        )
        self.e = self._treatment_mean()

    def for_arms(self, arm: Ints) -> Fits:
        w, y = self.prepared.w, self.prepared.y
        products = self.products(np.array([np.ones(len(y)), 1 - arm, arm]), THOROUGH)
        own, pooled = (each[0] + each[1:] for each in products)
        shift = np.array(
            [[0.0], [np.mean(self.prepared.sampling_weights * (pooled[1] - pooled[0]))]]
        )
        untreated = y - shift[arm, 0]
        others = [
            np.array([self.lasso_within(arm == each) for each in (0, 1)]),
            self.trees(untreated) + shift,
        ]
        # These lines pass through the two arms' outcomes.
        lines = np.array([[w.max(), -w.min()], [-1, 1]]) / np.ptp(w)
        return Fits(
            lines @ np.array([own, *others]), lines @ np.array([pooled, *others]), self.e, None
        )

    def for_dose(self) -> Fits:
        w, y, e = self.prepared.w, self.prepared.y, self.e
        tau = self.lasso_and_trees(y - self.lasso(y), w - e)
        # With the treatment's part taken out, the rest is fitted again under less noise.
        mu = self.lasso_and_trees(y - (w - e) * tau - e * tau.mean()) + e * (tau.mean() - tau)
        own, pooled = self.products(np.array([np.ones(len(w)), w]), QUICK)
        return Fits(
            np.array([own, [mu, tau]]), np.array([pooled, [mu, tau]]), e, self.lasso((w - e) ** 2)
        )

    def lasso(self, target: Floats, multiplier: Floats | None = None) -> Floats:
        weighted = self._weighted(target, multiplier)
        return self._lasso.fit(*weighted, rule="min", depth=_PATH_DEPTH).function

    def lasso_within(self, rows: np.ndarray) -> Floats:
        """Fit the outcome's lasso to these rows only."""
        basis, (y, multiplier) = self.prepared.basis, self._weighted(self.prepared.y, None)
        present, own = np.unique(self.folds[rows], return_inverse=True)
        if len(present) < 2:
            raise InputError("one group lies in a single fold; give folds that share it out.")
        fit = CrossFitLasso(basis.compress(rows, axis=1), own).fit(
            y[rows], None if multiplier is None else multiplier[rows], "min", depth=_PATH_DEPTH
        )
        by_fold = fit.coefficients @ basis[fit.support] + fit.constants[:, None]
        # A fold with none of these rows was left out of every model, so any may serve it.
        return by_fold[np.searchsorted(present, self.folds) % len(present), np.arange(len(y))]

    def trees(self, target: Floats) -> Floats:
        level = np.mean(self.prepared.sampling_weights * target)
        y, multiplier = self._weighted(target - level, None)
        return level + boost(self._binned, y, self.folds, multiplier)

    def lasso_and_trees(self, target: Floats, multiplier: Floats | None = None) -> Floats:
        """Fit the lasso, and then boosted trees on what it leaves."""
        first = self.lasso(target, multiplier)
        binned = np.column_stack([self._binned, bin_columns(first[:, None])])
        left = target - first * (1 if multiplier is None else multiplier)
        y, multiplier = self._weighted(left, multiplier)
        return first + boost(binned, y, self.folds, multiplier)

    def products(self, roots: Floats, effort: SearchBudget) -> tuple[Floats, Floats]:
        """Fit each f_k in y ≈ Σ roots[k]·f_k(x), held out and also averaged over the folds."""
        covariates, y, weighted = BinnedCovariates(self._inputs), self.prepared.y, roots * self.root
        by_fold = np.array(
            [
                covariates.fit(y * self.root, weighted, self.folds != fold, effort)(covariates.z)
                for fold in range(self.folds.max() + 1)
            ]
        )
        held_out = by_fold[self.folds, :, np.arange(len(y))].T
        # Steps can single out a cluster, and so do overfit its shared error.
        return held_out, by_fold.mean(axis=0) if self.prepared.clusters is None else held_out

    def _treatment_mean(self) -> Floats:
        w = self.prepared.w
        fits = np.array([self.lasso_and_trees(w), 0 * w])
        ridge = Ridge(self.prepared.adjusted, np.ones((1, len(w))), self.prepared.sampling_weights)
        errors = np.array(
            [ridge.fit(w - each, not self.prepared.is_narrow).errors for each in fits]
        )
        shares = stacking_weights(errors * self.root)
        rest = ridge.fit(w - shares @ fits, max_df=_MOST_DEGREES * len(w))
        e = shares @ fits + rest.free[0] + rest.linear
        if np.mean((shares @ errors) ** 2) < 1e-4:
            raise InputError(
                "the covariates determine the treatment, so its effect cannot be told from theirs. "
                "Leave out the covariates that it is computed from."
            )
        return e

    def _weighted(self, target: Floats, multiplier: Floats | None) -> tuple[Floats, Floats | None]:
        if not self.is_weighted:
            return target, multiplier
        return target * self.root, self.root * (1 if multiplier is None else multiplier)
