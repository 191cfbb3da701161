"""One outcome model from the learners', each completed by a linear regression."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats
from simstudy_estimators.auto.learners import LearnerFits
from simstudy_estimators.auto.prepared import PreparedSample
from simstudy_estimators.classes.adaptive import hat_basis
from simstudy_estimators.outcome.ridge import Ridge
from simstudy_estimators.outcome.stacking import stacking_weights

# Flattening is complete where the covariates explain this share of the treatment's variance.
_FULL_FLATTENING_R2 = 0.5
# Below that it falls by this power, since a small part of a strongly varying effect is large.
_FLATTENING_POWER = 4


class OutcomeModel(NamedTuple):
    """The stacked outcome model. Its μ and τ in y ≈ μ(x) + w·τ(x) are two rows."""

    held_out: Floats
    averaged: Floats
    # These are the held-out model's errors, with the linear part leaving each row out.
    errors: Floats
    # This is the products' fit less the stacked one, such as a jump's edge that stacking smooths.
    unstacked_products: Floats


def stack_outcome_models(prepared: PreparedSample, fits: LearnerFits) -> OutcomeModel:
    """Add a linear regression of its residuals to each learner's fit, and stack the results."""
    w, y = prepared.w, prepared.y
    e = fits.treatment_mean
    zero_model = np.zeros((1, 2, len(y)))  # A model of zero is completed to least squares.
    held_out, averaged = (
        np.concatenate([[_flatten_effect(models[0], e, w)], models[1:], zero_model])
        for models in (fits.held_out, fits.averaged)
    )
    ridge = Ridge(prepared.regressors, np.array([np.ones(len(w)), w]), prepared.sampling_weights)
    completions = [
        ridge.fit(y - mu - w * tau, not prepared.has_few_covariates) for mu, tau in held_out
    ]
    added = np.array(
        [[fit.free[0] + fit.linear, np.full(len(w), fit.free[1])] for fit in completions]
    )
    held_out, averaged = held_out + added, averaged + added
    errors = np.array([fit.errors for fit in completions])
    stacking = stacking_weights(errors * np.sqrt(prepared.sampling_weights))
    stacked_held_out, stacked_averaged = (
        np.tensordot(stacking, models, 1) for models in (held_out, averaged)
    )
    mu, tau = (averaged[0] - stacked_averaged) * stacking[0] ** 2
    return OutcomeModel(stacked_held_out, stacked_averaged, stacking @ errors, mu + e * tau)


def _flatten_effect(model: Floats, e: Floats, w: Floats) -> Floats:
    """Return the model without the part of its effect that goes with the propensity.

    Where overlap is poor, a stepwise search takes the outcome's own curve along the propensity for
    an effect of the treatment. The weights put back as much as the residuals support.
    """
    mu, tau = model
    strata = hat_basis(e)[1:]
    trend = np.linalg.lstsq(strata.T, tau - tau.mean(), rcond=1e-8)[0] @ strata
    trend *= min(e.var() / _FULL_FLATTENING_R2, 1) ** _FLATTENING_POWER
    return np.array([mu + trend * np.clip(e, w.min(), w.max()), tau - trend])
