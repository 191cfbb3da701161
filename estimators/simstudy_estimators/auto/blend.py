"""One outcome model from the learners', each completed by a linear regression."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats
from simstudy_estimators.auto.learners import Fits
from simstudy_estimators.auto.prepared import Prepared
from simstudy_estimators.classes.adaptive import hat_basis
from simstudy_estimators.outcome.ridge import Ridge
from simstudy_estimators.outcome.stacking import stacking_weights

# Where the covariates explain this share of the treatment's variance, an arm is a proxy for them.
_PROXY = 0.5
# Below that, flattening fades by this power. A little of a strongly varying effect is still large.
_FADING = 4


class Blend(NamedTuple):
    """The blended outcome model. Its μ and τ in y ≈ μ(x) + w·τ(x) are two rows."""

    held_out: Floats
    averaged: Floats
    # These are the held-out model's errors, with the linear part leaving each row out.
    errors: Floats
    blurred: Floats  # This is what the products have and the blend lacks, such as a jump's edge.


def blend_of(prepared: Prepared, fits: Fits) -> Blend:
    w, y, e = prepared.w, prepared.y, fits.treatment_mean
    nothing = np.zeros((1, 2, len(y)))  # A model of zero is completed to least squares.
    held_out, averaged = (
        np.concatenate([[_flattened(each[0], e, w)], each[1:], nothing])
        for each in (fits.held_out, fits.averaged)
    )
    ridge = Ridge(prepared.adjusted, np.array([np.ones(len(w)), w]), prepared.sampling_weights)
    rests = [ridge.fit(y - mu - w * tau, not prepared.is_narrow) for mu, tau in held_out]
    added = np.array(
        [[each.free[0] + each.linear, np.full(len(w), each.free[1])] for each in rests]
    )
    held_out, averaged = held_out + added, averaged + added
    errors = np.array([each.errors for each in rests])
    shares = stacking_weights(errors * np.sqrt(prepared.sampling_weights))
    blended, smoothed = (np.tensordot(shares, each, 1) for each in (held_out, averaged))
    mu, tau = (averaged[0] - smoothed) * shares[0] ** 2
    return Blend(blended, smoothed, shares @ errors, mu + e * tau)


def _flattened(model: Floats, e: Floats, w: Floats) -> Floats:
    """Return the model without the part of its effect that goes with the propensity.

    Where overlap is poor, a stepwise search takes the outcome's own curve along the propensity for
    an effect of the treatment. The weights put back as much as the residuals support.
    """
    mu, tau = model
    strata = hat_basis(e)[1:]
    along = np.linalg.lstsq(strata.T, tau - tau.mean(), rcond=1e-8)[0] @ strata
    along *= min(e.var() / _PROXY, 1) ** _FADING
    return np.array([mu + along * np.clip(e, w.min(), w.max()), tau - along])
