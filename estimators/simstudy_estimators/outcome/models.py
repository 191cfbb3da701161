"""Outcome models m̂(x, w) for any functional, from our regressions or scikit-learn's."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from simstudy_estimators.arrays import Floats
from simstudy_estimators.classes.hulls import standardiser
from simstudy_estimators.functionals import Function, as_function
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.outcome.products import Covariates
from simstudy_estimators.outcome.stacking import stacking_shares
from simstudy_estimators.setting import Dictionary, Setting

# A predictor maps inputs to the predictions of every fold's model, one row per fold.
Predictor = Callable[[Floats], Floats]


class Views(NamedTuple):
    """Three views of a regression, which differ only where products of steps are blended in."""

    held_out: Function  # The standard error uses this view.
    # The estimate uses this view, as only models that have seen a row know its side of a close
    # step.
    bagged: Function
    sharp: Function  # The products are also balanced alone, since blending blurs their jumps.


class Learner(Protocol):
    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Views:
        """Fit f in y ≈ multiplier·f(inputs), on the rows of a mask."""
        ...


class LassoLearner:
    """The lasso, with λ chosen at the least cross-validated error."""

    def __init__(self, setting: Setting, dictionary: Dictionary) -> None:
        self.folds, self.dictionary = setting.folds, dictionary

    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Views:
        basis = (
            self.dictionary.values if rows.all() else self.dictionary.values.compress(rows, axis=1)
        )
        fit = CrossFitLasso(basis, self.folds[rows]).fit(y[rows], multiplier, rule="min")
        # A fold with none of these rows was left out of every model, so any may serve it.
        present = np.unique(self.folds[rows])
        model = np.searchsorted(present, np.arange(self.folds.max() + 1)) % len(present)
        coefficients, constants = fit.coefficients[model], fit.constants[model, None]
        return _alike(lambda at: coefficients @ self.dictionary(at)[fit.support] + constants)


class StackedLearner:
    """The lasso blended with products of steps, hinges and lines, by their held-out errors."""

    def __init__(self, setting: Setting, dictionary: Dictionary) -> None:
        self.setting, self.lasso = setting, LassoLearner(setting, dictionary)
        self.scale = standardiser(setting.inputs)
        self.covariates = Covariates(self.scale(setting.inputs).T)

    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Views:
        folds, lasso = self.setting.folds, self.lasso.fit(y, rows, multiplier).held_out
        root = np.ones(len(y)) if multiplier is None else multiplier
        level = y[rows].mean() if multiplier is None else 0.0
        # The other arm tells where steps lie, too.
        is_shared = self.setting.functional.form == "arms"
        roots, used = (np.array([root, rows]), root > 0) if is_shared else (root[None], rows)
        fits = [
            self.covariates.fit(y - level, roots, used & (folds != fold))
            for fold in range(folds.max() + 1)
        ]

        def evaluate(at: Floats) -> Floats:
            z = self.scale(at).T
            return level + np.array([fit(z).sum(axis=0) for fit in fits])

        products = Dictionary(evaluate, self.setting.inputs, evaluate(self.setting.inputs))
        held_out = [
            each(self.setting.inputs)[folds, np.arange(len(y))] for each in (lasso, products)
        ]
        share = stacking_shares((y - root * np.array(held_out))[:, rows])[1]

        def bagged(at: Floats) -> Floats:
            return np.broadcast_to(products(at).mean(axis=0), (len(fits), len(at)))

        def blended(part: Predictor) -> Predictor:
            return lambda at: (1 - share) * lasso(at) + share * part(at)

        return Views(blended(products), blended(bagged), bagged)


class SklearnLearner:
    """A scikit-learn regressor, cloned for each fold, with each unset `random_state` seeded."""

    def __init__(self, setting: Setting, regressor: Any) -> None:
        self.setting, self.regressor = setting, regressor

    def fit(self, y: Floats, rows: np.ndarray, multiplier: Floats | None = None) -> Views:
        from sklearn.dummy import DummyRegressor

        regressor, keyword, weights = self.regressor, None, np.ones(len(y))
        if multiplier is not None:  # A weighted regression has the same loss.
            rows = rows & (multiplier != 0)
            y, weights = y / np.where(rows, multiplier, 1), multiplier**2 / np.mean(multiplier**2)
            if not (keyword := _weight_keyword(regressor)):
                warnings.warn(
                    "the regressor takes no sample_weight, so τ̂ is a constant", stacklevel=2
                )
                regressor, keyword = DummyRegressor(), "sample_weight"
        models = []
        for fold in range(self.setting.folds.max() + 1):
            training = rows & (self.setting.folds != fold)
            options = {keyword: weights[training]} if keyword else {}
            models.append(self._clone(regressor))
            models[-1].fit(self.setting.inputs[training], y[training], **options)
        return _alike(lambda at: np.array([np.ravel(each.predict(at)) for each in models], float))

    def _clone(self, regressor: Any) -> Any:
        from sklearn.base import clone

        model = clone(regressor)
        unset = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        return model.set_params(**{name: int(self.setting.rng.integers(2**31)) for name in unset})


def _alike(predictor: Predictor) -> Views:
    return Views(predictor, predictor, predictor)


def _weight_keyword(regressor: Any) -> str | None:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(regressor, "steps"):  # A pipeline passes the weights to its last step.
        name, last = regressor.steps[-1]
        return (keyword := _weight_keyword(last)) and f"{name}__{keyword}"
    return "sample_weight" if has_fit_parameter(regressor, "sample_weight") else None


def fit_outcome(setting: Setting, learner: Learner) -> Views:
    """At n points, point i is predicted without row i's fold; elsewhere the folds are averaged."""
    y, form, everyone = setting.y, setting.form, np.ones(len(setting.y), bool)

    def held_out(predictor: Predictor, at: Floats) -> Floats:
        by_fold = predictor(at)
        return (
            by_fold[setting.folds, np.arange(len(y))] if len(at) == len(y) else by_fold.mean(axis=0)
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
        r, e = learner.fit(y, everyone), learner.fit(w, everyone).held_out
        tau = learner.fit(y - held_out(r.held_out, x), everyone, multiplier=w - held_out(e, x))
        return Views(*map(r_learner, r, tau))
    return Views(*map(summed, *(learner.fit(y, each != 0) for each in setting.multipliers)))
