"""The regressions that `aml_auto` stacks, all on one draw of the folds."""

from typing import NamedTuple

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.prepared import PreparedSample
from simstudy_estimators.outcome.boosting import bin_columns, boost
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.outcome.products import QUICK, THOROUGH, BinnedCovariates, SearchBudget
from simstudy_estimators.outcome.ridge import Ridge
from simstudy_estimators.outcome.stacking import stacking_weights

# With more terms than rows the paper's path ends at 0.01 of its first λ. A strong fit needs less.
_PATH_DEPTH = 3e-3
# With more covariates than rows, the ridge fit may leave the treatment no noise. So its degrees
# of freedom are at most this share of the rows.
_MAX_DF_SHARE = 0.25


class LearnerFits(NamedTuple):
    """Each learner's μ and τ in y ≈ μ(x) + w·τ(x): learners × 2 × rows.

    A few products hardly overfit, and only models that have seen a row can tell which side of a
    nearby step it is on. So `averaged` has their mean over all the folds.
    """

    held_out: Floats
    averaged: Floats
    treatment_mean: Floats
    treatment_variance: Floats | None


def fit_learners(prepared: PreparedSample, folds: Ints) -> LearnerFits:
    learners = _Learners(prepared, folds)
    return learners.for_dose() if prepared.arm is None else learners.for_arms(prepared.arm)


class _Learners:
    """Learners of f in target ≈ multiplier·f(x), which predict each row without its fold."""

    def __init__(self, prepared: PreparedSample, folds: Ints) -> None:
        self.prepared = prepared
        self.folds = folds
        # A weighted regression is one with this multiplier.
        self.sqrt_weights = np.sqrt(prepared.sampling_weights)
        self.is_weighted = bool(np.ptp(self.sqrt_weights) > 0)
        self._lasso = CrossFitLasso(prepared.basis, folds)
        self._binned = prepared.binned
        self._inputs = np.vstack([prepared.linear, *prepared.indices])
        self.e = self._treatment_mean()

    def for_arms(self, arm: Ints) -> LearnerFits:
        """Fit the products, a lasso within each arm, and a lasso and trees with one effect."""
        w, y = self.prepared.w, self.prepared.y
        products = self.products(np.array([np.ones(len(y)), 1 - arm, arm]), THOROUGH)
        held_out, averaged = (parts[0] + parts[1:] for parts in products)
        shift = np.array(
            [[0.0], [np.mean(self.prepared.sampling_weights * (averaged[1] - averaged[0]))]]
        )
        untreated = y - shift[arm, 0]
        others = [
            np.array([self.lasso_within(arm == number) for number in (0, 1)]),
            self.lasso(untreated) + shift,
            self.trees(untreated) + shift,
        ]
        # This maps the two arms' outcomes to the intercept and slope of the line through them.
        to_mu_and_tau = np.array([[w.max(), -w.min()], [-1, 1]]) / np.ptp(w)
        return LearnerFits(
            to_mu_and_tau @ np.array([held_out, *others]),
            to_mu_and_tau @ np.array([averaged, *others]),
            self.e,
            None,
        )

    def for_dose(self) -> LearnerFits:
        """Fit the products, and an R-learner of lassos and trees."""
        w, y, e = self.prepared.w, self.prepared.y, self.e
        tau = self.lasso_and_trees(y - self.lasso(y), w - e)
        # With the treatment's part taken out, the rest is fitted again under less noise.
        mu = self.lasso_and_trees(y - (w - e) * tau - e * tau.mean()) + e * (tau.mean() - tau)
        held_out, averaged = self.products(np.array([np.ones(len(w)), w]), QUICK)
        return LearnerFits(
            np.array([held_out, [mu, tau]]),
            np.array([averaged, [mu, tau]]),
            e,
            self.lasso((w - e) ** 2),
        )

    def lasso(self, target: Floats, multiplier: Floats | None = None) -> Floats:
        weighted = self._weighted(target, multiplier)
        return self._lasso.fit(*weighted, rule="min", depth=_PATH_DEPTH).function

    def lasso_within(self, rows: np.ndarray) -> Floats:
        """Fit the outcome's lasso to these rows only."""
        basis = self.prepared.basis
        y, multiplier = self._weighted(self.prepared.y, None)
        present, row_folds = np.unique(self.folds[rows], return_inverse=True)
        if len(present) < 2:
            raise InputError("one group lies in a single fold; give folds that share it out.")
        fit = CrossFitLasso(basis.compress(rows, axis=1), row_folds).fit(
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
        residuals = target - first * (1 if multiplier is None else multiplier)
        y, multiplier = self._weighted(residuals, multiplier)
        return first + boost(binned, y, self.folds, multiplier)

    def products(self, multipliers: Floats, budget: SearchBudget) -> tuple[Floats, Floats]:
        """Fit each f_k in y ≈ Σ multipliers[k]·f_k(x), held out and averaged over the folds."""
        covariates = BinnedCovariates(self._inputs)
        y = self.prepared.y
        weighted = multipliers * self.sqrt_weights
        by_fold = np.array(
            [
                covariates.fit(y * self.sqrt_weights, weighted, self.folds != fold, budget)(
                    covariates.z
                )
                for fold in range(self.folds.max() + 1)
            ]
        )
        held_out = by_fold[self.folds, :, np.arange(len(y))].T
        # Steps can overfit one cluster's shared error, so clusters get held-out fits.
        return held_out, by_fold.mean(axis=0) if self.prepared.clusters is None else held_out

    def _treatment_mean(self) -> Floats:
        """Stack a lasso with trees and a linear regression, to estimate E(w | x)."""
        w = self.prepared.w
        fits = np.array([self.lasso_and_trees(w), 0 * w])
        ridge = Ridge(
            self.prepared.regressors, np.ones((1, len(w))), self.prepared.sampling_weights
        )
        errors = np.array(
            [ridge.fit(w - fit, not self.prepared.has_few_covariates).errors for fit in fits]
        )
        stacking = stacking_weights(errors * self.sqrt_weights)
        completion = ridge.fit(w - stacking @ fits, max_df=_MAX_DF_SHARE * len(w))
        e = stacking @ fits + completion.free[0] + completion.linear
        if np.mean((stacking @ errors) ** 2) < 1e-4:
            raise InputError(
                "the covariates determine the treatment, so its effect cannot be told from theirs. "
                "Leave out the covariates that it is computed from."
            )
        return e

    def _weighted(self, target: Floats, multiplier: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the target and the multiplier that apply the sampling weights."""
        if not self.is_weighted:
            return target, multiplier
        return target * self.sqrt_weights, self.sqrt_weights * (
            1 if multiplier is None else multiplier
        )
