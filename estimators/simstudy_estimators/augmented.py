"""From weights and regressions to an estimate."""

from dataclasses import dataclass

import numpy as np

from simstudy import Estimate
from simstudy_estimators.arrays import Floats
from simstudy_estimators.solvers.problem import Weights


@dataclass(slots=True)
class WeightedEstimate(Estimate):
    """An `Estimate` with what `simstudy.estimate` needs for its diagnostics.

    Parameters
    ----------
    weights
        Each row's γ, scaled so that the outcomes enter the estimate as mean(γ·y).
    influence
        Each row's influence on the estimate.
    unadjusted_weights
        What γ would be without covariates; by default, that of a regression on the treatment.
    covariate_targets
        What mean(γ·x) should be for each column of x; by default 0.
    estimand
        "ate", "att", "overlap", or your own words for it. Overlap is judged for this estimand.
    propensity
        Each row's estimated chance of being treated.

    Examples
    --------
    >>> from simstudy_estimators import WeightedEstimate
    >>> WeightedEstimate(0.5, se=0.1, estimand="att").estimand
    'att'
    """

    weights: Floats | None = None
    influence: Floats | None = None
    unadjusted_weights: Floats | None = None
    covariate_targets: Floats | None = None
    estimand: str | None = None
    propensity: Floats | None = None


def weighting_estimate(weights: Weights, y: Floats) -> WeightedEstimate:
    """Return mean(γY). It has no standard error, since its bias need not be negligible."""
    value = float(np.mean(weights.gamma * y))
    return WeightedEstimate(
        value, extras=_diagnostics(weights), weights=weights.gamma, estimand="ate"
    )


def augmented_estimate(
    plug_in: Floats,
    weights: Weights | Floats,
    residuals: Floats,
    share: Floats | float = 1.0,
    held_out: Floats | None = None,
) -> WeightedEstimate:
    """Return mean(h(Z, m̂) + γ(Y − m̂)), where `plug_in` is h(Z, m̂).

    `share` is each row's part in the average that defines the estimand, with a mean of 1.
    `held_out` are the residuals for the standard error, if m̂ has seen the rows.
    """
    gamma = weights.gamma if isinstance(weights, Weights) else weights
    value = float(np.mean(plug_in + gamma * residuals))
    heterogeneity = plug_in - value * share
    noise = gamma * (residuals if held_out is None else held_out)
    se = float(np.sqrt(np.mean(heterogeneity**2 + noise**2) / len(gamma)))
    extras = _diagnostics(weights) if isinstance(weights, Weights) else None
    return WeightedEstimate(
        value, se, extras=extras, weights=gamma, influence=heterogeneity + noise, estimand="ate"
    )


def _diagnostics(weights: Weights) -> dict[str, float | str]:
    return {"gap": weights.gap, "solver": weights.solver}
