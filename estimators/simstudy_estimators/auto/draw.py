"""The estimate on one draw of the folds: the outcome model, and weights for what it misses."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.learners import LearnerFits, fit_learners
from simstudy_estimators.auto.outcome_model import OutcomeModel, stack_outcome_models
from simstudy_estimators.auto.prepared import PreparedSample
from simstudy_estimators.auto.targets import Estimand, Target, build_target
from simstudy_estimators.classes.adaptive import hat_basis, standardise
from simstudy_estimators.outcome.ridge import Ridge, RidgeFit
from simstudy_estimators.sampling import design_effect
from simstudy_estimators.solvers.ridge import EXACT, Family, RidgeWeights

# The families' least prior variances, in units of the noise's. They need floors because residuals
# cannot show a small error along the treatment, and that is the error that causes bias.
_LINEAR_FLOOR = 1.0
_PROPENSITY_FLOOR = 0.6
_OUTCOME_FLOOR = 0.03
_LINEAR_EFFECT_FLOOR = 0.0003
_PROGNOSIS_EFFECT_FLOOR = 0.002
_DOSE_EFFECT_FLOOR = 0.3
# No learner fits many small curves, so the weights must take out all of their confounding.
_COMPONENT_FLOOR = 30.0
_SHRINKAGE_DF = 35  # The learners shrink a curved fit as if it had p + so many parameters.


class Draw(NamedTuple):
    """One draw's result, in the units of `PreparedSample`. Fields by row enter by their mean."""

    value: float
    gamma: Floats
    noise: Floats  # This is each row's weighted error.
    heterogeneity: Floats
    bias_variance: float
    treatment_mean: Floats
    gap: float


def estimate_on_folds(prepared: PreparedSample, folds: Ints, aim: Estimand) -> Draw:
    """Fit the outcome model and the weights on one draw of the folds, and combine them."""
    w, y = prepared.w, prepared.y
    clusters = prepared.clusters
    fits = fit_learners(prepared, folds)
    target = build_target(aim, prepared, fits.treatment_mean)
    model = stack_outcome_models(prepared, fits)
    linear_fit, linear_estimate = _linear_regression(prepared, target)

    linear_variance = _LINEAR_FLOOR if prepared.has_few_covariates else linear_fit.prior_variance
    families = _families(prepared, fits, model, target, linear_variance)
    balanced = RidgeWeights(
        families, prepared.sampling_weights, y - model.held_out[0] - w * model.held_out[1],
        1.0 if clusters is None else design_effect(model.errors, clusters),
    )  # fmt: skip
    mu, tau = model.averaged
    value = float(target.of(mu, tau).mean() + balanced.weights @ (y - mu - w * tau))

    gamma = len(y) * balanced.weights
    plug_in = target.of(*model.held_out)
    bias = _shrinkage_bias(prepared, value - linear_estimate, linear_fit.errors, model.errors)
    return Draw(
        value=value,
        gamma=gamma,
        noise=gamma * _held_out_errors(balanced, families[-1], clusters),
        heterogeneity=plug_in - target.share * plug_in.mean(),
        bias_variance=balanced.bias_variance + bias**2,
        treatment_mean=fits.treatment_mean,
        gap=balanced.gap,
    )


def _linear_regression(prepared: PreparedSample, target: Target) -> tuple[RidgeFit, float]:
    """Return the regression of y on w and the covariates, and its estimate of the target."""
    w = prepared.w
    is_penalised = not prepared.has_few_covariates
    # With many covariates, the screened terms stand in for those that least squares would fit.
    free = np.vstack([np.ones(len(w)), w, *([prepared.terms] if is_penalised else [])])
    fit = Ridge(prepared.linear, free, prepared.sampling_weights).fit(prepared.y, is_penalised)
    slope = fit.free[1]
    return fit, target.of(fit.free @ free + fit.linear - slope * w, slope).mean()


def _shrinkage_bias(
    prepared: PreparedSample, adjustment: float, linear_errors: Floats, errors: Floats
) -> float:
    """Return the bias that may be left because the learners shrink their nonlinear fit.

    It is a share of `adjustment`, the estimate less that of the linear regression. The share
    falls as the outcome model's errors fall below the linear regression's.
    """
    signal = len(errors) * max(np.mean(linear_errors**2) / (np.mean(errors**2) + 1e-12) - 1, 0)
    df = _SHRINKAGE_DF + len(prepared.linear)
    return adjustment * df / (df + signal)


def _held_out_errors(balanced: RidgeWeights, products: Family, clusters: Ints | None) -> Floats:
    """Return each row's error with its row or cluster left out.

    The last family, `products`, was fitted to all rows. So the errors are too small with it and
    too large without it, and their geometric mean is taken.
    """
    without_products = balanced.unexplained + balanced.coefficients[-1] * products.values[0]
    too_small = balanced.held_out(balanced.unexplained, clusters)
    too_large = balanced.held_out(without_products, clusters)
    return np.sign(too_large) * np.sqrt(np.abs(too_small * too_large))


def _families(
    prepared: PreparedSample,
    fits: LearnerFits,
    model: OutcomeModel,
    target: Target,
    linear_variance: float,
) -> list[Family]:
    """Return the functions that the weights balance. Those of the effect go with w − e(x)."""
    w = prepared.w
    e = fits.treatment_mean
    n = len(w)

    def baseline_family(values: Floats, min_variance: float) -> Family:
        return Family(values, values @ target.of(1, 0) / n, min_variance)

    def effect_family(values: Floats, min_variance: float) -> Family:
        return Family(values * (w - e), values @ target.of(-e, 1) / n, min_variance)

    mu, tau = model.held_out
    level = mu + e * (tau - tau.mean())
    propensity = e.std() * np.vstack([hat_basis(e), _scores(e)])
    prognosis = np.vstack(
        [_scores(level, tau), *(hat_basis(s) for s in (level, *prepared.indices))]
    )
    # Least squares averages a dose's effect by the dose's variance, which often follows its mean.
    moments = [] if fits.treatment_variance is None else [[e, fits.treatment_variance]]
    return [
        baseline_family(np.ones((1, n)), EXACT),
        Family(w[None], np.array([target.of(0, 1).mean()]), EXACT),
        baseline_family(prepared.linear, linear_variance),
        baseline_family(prepared.terms, _OUTCOME_FLOOR),
        baseline_family(prepared.components, _COMPONENT_FLOOR),
        baseline_family(propensity, _PROPENSITY_FLOOR),
        baseline_family(prognosis, _OUTCOME_FLOOR),
        effect_family(prepared.linear, _LINEAR_EFFECT_FLOOR),
        effect_family(prognosis, _PROGNOSIS_EFFECT_FLOOR),
        *(
            effect_family(_scores(*fitted_moments), _DOSE_EFFECT_FLOOR)
            for fitted_moments in moments
        ),
        baseline_family(
            np.round(model.unstacked_products[None] / (model.errors.std() + 1e-6), 8), 1.0
        ),
    ]


def _scores(*fitted: Floats) -> Floats:
    """Standardise fitted values, after rounding so that a constant stays a constant."""
    return standardise(np.round(fitted, 8).T).T
