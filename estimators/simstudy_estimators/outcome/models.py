"""Outcome models m̂(x, w) for any functional, from our regressions or scikit-learn's."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from simstudy_estimators.arrays import Floats
from simstudy_estimators.classes.hulls import standardiser
from simstudy_estimators.functionals import Function, as_function
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.outcome.products import BinnedCovariates
from simstudy_estimators.outcome.stacking import stacking_weights
from simstudy_estimators.setting import Dictionary, Setting

# A predictor maps inputs to the predictions of every fold's model, one row per fold.
Predictor = Callable[[Floats], Floats]


class Predictions(NamedTuple):
    """A regression's predictions in three forms, which differ only for the stacked learner."""

    held_out: Function  # The standard error uses these.
    # The estimate uses these. The products are averaged over the folds, because only a model that
    # has seen a row knows on which side of a nearby step it lies.
    averaged: Function
    products: Function  # The products are also balanced alone, since stacking smooths their jumps.


class Learner(Protocol):
    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Predictions:
        """Fit f in y ≈ multiplier·f(inputs), on the rows of a mask."""
        ...


class LassoLearner:
    """The lasso, with λ chosen at the least cross-validated error."""

    def __init__(self, setting: Setting, dictionary: Dictionary) -> None:
        self.folds = setting.folds
        self.dictionary = dictionary

    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Predictions:
        basis = (
            self.dictionary.values if rows.all() else self.dictionary.values.compress(rows, axis=1)
        )
        fit = CrossFitLasso(basis, self.folds[rows]).fit(y[rows], multiplier, rule="min")
        # A fold with none of these rows was left out of every model, so any may serve it.
        present = np.unique(self.folds[rows])
        model = np.searchsorted(present, np.arange(self.folds.max() + 1)) % len(present)
        coefficients, constants = fit.coefficients[model], fit.constants[model, None]
        return _same_predictions(
            lambda points: coefficients @ self.dictionary(points)[fit.support] + constants
        )


class StackedLearner:
    """The lasso blended with products of steps, hinges and lines, by their held-out errors."""

    def __init__(self, setting: Setting, dictionary: Dictionary) -> None:
        self.setting = setting
        self.lasso = LassoLearner(setting, dictionary)
        self.scale = standardiser(setting.inputs)
        self.covariates = BinnedCovariates(self.scale(setting.inputs).T)

    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Predictions:
        folds = self.setting.folds
        lasso = self.lasso.fit(y, rows, multiplier).held_out
        full_multiplier = np.ones(len(y)) if multiplier is None else multiplier
        intercept = y[rows].mean() if multiplier is None else 0.0
        # The other arm's rows also help to locate the steps.
        uses_both_arms = self.setting.functional.form == "arms"
        multipliers, used = (
            (np.array([full_multiplier, rows]), full_multiplier > 0)
            if uses_both_arms
            else (full_multiplier[None], rows)
        )
        fits = [
            self.covariates.fit(y - intercept, multipliers, used & (folds != fold))
            for fold in range(folds.max() + 1)
        ]

        def evaluate(points: Floats) -> Floats:
            z = self.scale(points).T
            return intercept + np.array([fit(z).sum(axis=0) for fit in fits])

        products = Dictionary(evaluate, self.setting.inputs, evaluate(self.setting.inputs))
        held_out = [
            predictor(self.setting.inputs)[folds, np.arange(len(y))]
            for predictor in (lasso, products)
        ]
        product_weight = stacking_weights((y - full_multiplier * np.array(held_out))[:, rows])[1]

        def averaged(points: Floats) -> Floats:
            return np.broadcast_to(products(points).mean(axis=0), (len(fits), len(points)))

        def blended(part: Predictor) -> Predictor:
            return lambda points: (
                (1 - product_weight) * lasso(points) + product_weight * part(points)
            )

        return Predictions(blended(products), blended(averaged), averaged)


class SklearnLearner:
    """A scikit-learn regressor, cloned for each fold, with each unset `random_state` seeded."""

    def __init__(self, setting: Setting, regressor: Any) -> None:
        self.setting = setting
        self.regressor = regressor

    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Predictions:
        from sklearn.dummy import DummyRegressor

        regressor = self.regressor
        keyword = None
        weights = np.ones(len(y))
        if multiplier is not None:  # A weighted regression has the same loss.
            rows = rows & (multiplier != 0)
            y = y / np.where(rows, multiplier, 1)
            weights = multiplier**2 / np.mean(multiplier**2)
            if not (keyword := _weight_keyword(regressor)):
                warnings.warn(
                    "the regressor takes no sample_weight, so τ̂ is a constant", stacklevel=2
                )
                regressor = DummyRegressor()
                keyword = "sample_weight"
        models = []
        for fold in range(self.setting.folds.max() + 1):
            training = rows & (self.setting.folds != fold)
            options = {keyword: weights[training]} if keyword else {}
            models.append(self._clone(regressor))
            models[-1].fit(self.setting.inputs[training], y[training], **options)
        return _same_predictions(
            lambda points: np.array([np.ravel(model.predict(points)) for model in models], float)
        )

    def _clone(self, regressor: Any) -> Any:
        from sklearn.base import clone

        model = clone(regressor)
        unset = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        return model.set_params(**{name: int(self.setting.rng.integers(2**31)) for name in unset})


def _same_predictions(predictor: Predictor) -> Predictions:
    return Predictions(predictor, predictor, predictor)


def _weight_keyword(regressor: Any) -> str | None:
    """Return the argument by which the regressor takes sample weights, if it does."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(regressor, "steps"):  # A pipeline passes the weights to its last step.
        name, last = regressor.steps[-1]
        return (keyword := _weight_keyword(last)) and f"{name}__{keyword}"
    return "sample_weight" if has_fit_parameter(regressor, "sample_weight") else None


def fit_outcome(setting: Setting, learner: Learner) -> Predictions:
    """Fit m(x, w) in the functional's form.

    At n points, point i is predicted without row i's fold. Elsewhere the folds are averaged.
    """
    y = setting.y
    form = setting.form
    all_rows = np.ones(len(y), bool)

    def held_out(predictor: Predictor, points: Floats) -> Floats:
        by_fold = predictor(points)
        return (
            by_fold[setting.folds, np.arange(len(y))]
            if len(points) == len(y)
            else by_fold.mean(axis=0)
        )

    def r_learner(r: Predictor, tau: Predictor) -> Function:
        return as_function(lambda x, w: held_out(r, x) + (w - held_out(e, x)) * held_out(tau, x))

    def summed(*predictors: Predictor) -> Function:
        def predict(x: Floats, w: Floats) -> Floats:
            pairs = zip(form.multipliers(w), predictors, strict=True)
            parts = [u * held_out(f, form.inputs(x, w)) for u, f in pairs if u.any()]
            return sum(parts, np.zeros(len(x)))

        return as_function(predict)

    if setting.functional.form == "linear":
        x, w, _ = setting.z
        r = learner.fit(y, all_rows)
        e = learner.fit(w, all_rows).held_out
        tau = learner.fit(y - held_out(r.held_out, x), all_rows, multiplier=w - held_out(e, x))
        return Predictions(*map(r_learner, r, tau))
    return Predictions(
        *map(summed, *(learner.fit(y, multiplier != 0) for multiplier in setting.multipliers))
    )
