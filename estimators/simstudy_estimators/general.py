"""The general estimator: functional × function class × outcome model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Gt

import simstudy as ss
from simstudy_estimators.arrays import Floats
from simstudy_estimators.augmented import augmented_estimate, weighting_estimate
from simstudy_estimators.classes.hulls import Hermite, Hull, Raw
from simstudy_estimators.classes.kernel import Kernel
from simstudy_estimators.functionals import (
    FORMS,
    FUNCTIONALS,
    FormName,
    Function,
    Functional,
    Z,
    as_function,
)
from simstudy_estimators.inputs import Data, folds
from simstudy_estimators.outcome.models import (
    LassoLearner,
    Learner,
    Predictions,
    SklearnLearner,
    StackedLearner,
    fit_outcome,
)
from simstudy_estimators.sampling import cluster_folds, cluster_numbers, clustered_variance
from simstudy_estimators.setting import Extension, Setting


@dataclass(frozen=True)
class Extended:
    """A class that also balances cross-fitted regressions of the outcome.

    Parameters
    ----------
    base
        The class to extend.
    regressors
        "lasso", "stacked" or scikit-learn regressors. The outcome model is always included.

    Examples
    --------
    >>> from simstudy_estimators import Extended, Raw, minimax_estimator
    >>> estimator = minimax_estimator("ate", Extended(Raw()))
    """

    base: Hull | Kernel = Hermite()
    regressors: Sequence[Any] = ()


FunctionClass = Hull | Kernel | Extended
_LEARNERS: dict[str, Callable[..., Learner]] = {"lasso": LassoLearner, "stacked": StackedLearner}


def minimax_estimator(
    functional: str | Callable[[Z, Function], Any],
    function_class: FunctionClass | None = None,
    outcome_model: Any = "lasso",
    *,
    sigma: float = 1.0,
    form: FormName | None = None,
    name: str = "minimax",
) -> Callable[..., ss.Estimate]:
    """Build an estimator plugin, for a study or for `simstudy.estimate`.

    Parameters
    ----------
    functional
        "missing_mean", "ate", "att", "partial_effect", "average_derivative" or "shift"; or
        ``h(z, f)``, linear in f, giving one value per row from ``z.x``, ``z.w`` and ``f(x, w)``.
    function_class
        `Hermite` (the default), `Raw`, `Matrix`, `Kernel` or `Extended`.
    outcome_model
        "lasso"; "stacked", which also handles steps and interactions; a scikit-learn regressor; or
        None for weighting alone, with no standard error.
    sigma
        The price of the weights' variance, against their imbalance.
    form
        How m depends on w: "joint" (freely; the default for your own h), "linear", "arms" (w is
        0/1), "observed" (y is seen where w is 1) or "covariates" (there is no w).
    name
        The estimator's name, which is its default label and seeds its folds.

    Returns
    -------
    The estimator.

    Examples
    --------
    >>> import simstudy as ss
    >>> from simstudy_estimators import Raw, minimax_estimator
    >>> sample = ss.draw("binary_treatment", n=400)
    >>> found = ss.apply(minimax_estimator("ate", Raw()), sample)
    >>> bool(abs(found.value - sample.truth) < 3 * found.se)
    True
    """
    if not callable(functional) and functional not in FUNCTIONALS:
        raise ss.InputError(
            f"unknown functional {functional!r}. Choose from: {', '.join(FUNCTIONALS)}."
        )
    if form is not None and form not in FORMS:
        raise ss.InputError(f"unknown form {form!r}. Choose from: {', '.join(FORMS)}.")
    chosen = Functional(functional, "joint") if callable(functional) else FUNCTIONALS[functional]
    chosen = replace(chosen, form=form or chosen.form)
    chosen_class = function_class or Hermite()
    if not isinstance(chosen_class, FunctionClass):
        raise ss.InputError(
            f"{chosen_class!r} is not a function class, such as Hermite() or Kernel()."
        )
    if not sigma > 0:
        raise ss.InputError(f"sigma = {sigma}; it must be positive.")
    for model in [outcome_model, *getattr(chosen_class, "regressors", ())]:
        if model not in (None, *_LEARNERS) and not hasattr(model, "get_params"):
            raise ss.InputError(
                f'{model!r} is neither "lasso", "stacked" nor a scikit-learn regressor.'
            )

    def estimator(data: Data, ctx: ss.Context) -> ss.Estimate:
        return estimate(data, ctx, chosen, chosen_class, outcome_model, sigma)

    estimator.__name__ = estimator.__qualname__ = name
    return ss.estimator(treatment=FORMS[chosen.form].treatment)(estimator)


def estimate(
    data: Data,
    ctx: ss.Context,
    functional: Functional,
    function_class: FunctionClass,
    model: Any,
    sigma: float,
) -> ss.Estimate:
    """Fit the outcome model and the minimax weights, and combine them."""
    clusters = cluster_numbers(data)
    setting = Setting(
        data, functional, ctx.shared(folds if clusters is None else cluster_folds), ctx.rng
    )
    z, y = setting.z, setting.y
    base = function_class.base if isinstance(function_class, Extended) else function_class
    if isinstance(base, Kernel):
        base._check_size(len(y), len(y))
    basis = base if isinstance(base, Hull) else Hermite()

    def fit(model: Any) -> Predictions:
        if isinstance(model, str):
            return fit_outcome(setting, _LEARNERS[model](setting, basis._dictionary(setting)))
        return fit_outcome(setting, SklearnLearner(setting, model))

    predictions = None if model is None else fit(model)
    # Steps can single out a cluster and overfit its shared error, so clusters get held-out fits.
    is_averaged = model == "stacked" and clusters is None
    balanced = [predictions.products] if predictions and is_averaged else []
    if isinstance(function_class, Extended):
        balanced += [
            model_fit.held_out
            for model_fit in filter(None, [predictions, *map(fit, function_class.regressors)])
        ]
    weights = base._weights(setting, sigma, _extension(setting, balanced))
    if predictions is None:
        result = weighting_estimate(weights, y)
    else:
        fitted = predictions.averaged if is_averaged else predictions.held_out
        residuals = y - fitted(z.x, z.w)
        errors = y - predictions.held_out(z.x, z.w) if is_averaged else residuals
        result = augmented_estimate(
            functional.at(z, fitted), weights, residuals, functional.share(z), errors
        )
        if clusters is not None:
            assert result.influence is not None
            variance = clustered_variance(result.influence, weights.gamma, clusters)
            result.se, result.df = np.sqrt(variance.value), variance.df
        result.se = float(
            np.hypot(result.se or 0.0, np.sqrt(functional.outside_variance(z, fitted)))
        )
    result.unadjusted_weights = setting.unadjusted_weights()
    result.estimand = functional.estimand
    result.covariate_targets = np.array(
        [setting.mean_of(_covariate(j)) for j in range(z.x.shape[1])]
    )
    return result


def _covariate(j: int) -> Function:
    return as_function(lambda x, w: x[:, j])


def _extension(setting: Setting, regressions: list[Function]) -> Extension | None:
    """Return the regressions as further functions to balance.

    Each is scaled by its residual spread, which is what σ = 1 stands for.
    """
    if not regressions:
        return None
    values: Floats = np.array([f(setting.z.x, setting.z.w) for f in regressions])
    used = np.any(setting.multipliers, axis=0)
    spread = np.maximum((setting.y - values)[:, used].std(axis=1), 1e-3 * setting.y.std() or 1.0)
    return Extension(values / spread[:, None], [setting.mean_of(f) for f in regressions] / spread)


def _builtin_estimator(name: str, functional: str, description: str) -> Callable[..., ss.Estimate]:
    def estimator(
        data: Data,
        ctx: ss.Context,
        function_class: Literal["hermite", "raw", "kernel"] = "hermite",
        extended: bool = False,
        sigma: Annotated[float, Gt(0)] = 1.0,
        outcome_model: Literal["stacked", "lasso"] = "stacked",
    ) -> ss.Estimate:
        classes: dict[str, Hull | Kernel] = {"hermite": Hermite(), "raw": Raw(), "kernel": Kernel()}
        chosen_class = Extended(classes[function_class]) if extended else classes[function_class]
        return estimate(data, ctx, FUNCTIONALS[functional], chosen_class, outcome_model, sigma)

    estimator.__name__ = estimator.__qualname__ = name
    estimator.__doc__ = description
    return ss.estimator(treatment=FORMS[FUNCTIONALS[functional].form].treatment)(estimator)


aml_mean = _builtin_estimator(
    "aml_mean", "missing_mean", "The mean of an outcome missing at random."
)
aml_ate = _builtin_estimator("aml_ate", "ate", "The average effect of a 0/1 treatment.")
aml_att = _builtin_estimator(
    "aml_att", "att", "The average effect of a 0/1 treatment on the treated."
)
aml_partial = _builtin_estimator(
    "aml_partial", "partial_effect", "The average partial effect, for an outcome linear in w."
)
aml_derivative = _builtin_estimator(
    "aml_derivative", "average_derivative", "The average derivative of the outcome in w."
)
aml_shift = _builtin_estimator(
    "aml_shift", "shift", "The change in the mean outcome if covariates followed a target sample."
)
