"""The estimate on one draw of the folds: the outcome model, and weights for what it misses."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.blend import Blend, blend_of
from simstudy_estimators.auto.learners import Fits, fits_of
from simstudy_estimators.auto.prepared import Prepared
from simstudy_estimators.auto.targets import Aim, Target, target_of
from simstudy_estimators.classes.adaptive import hat_basis, standardise
from simstudy_estimators.outcome.ridge import Ridge
from simstudy_estimators.sampling import design_effect
from simstudy_estimators.solvers.ridge import EXACT, Family, RidgeWeights

# The model is taken to miss at least this much of each family, as a variance in units of the
# noise's. Residuals cannot show a small error along the treatment, which is just the one that
# biases.
_LINEAR, _PROPENSITY, _OUTCOME = 1.0, 0.6, 0.03
_EFFECT, _EFFECT_ON_SPREAD = 0.002, 0.3
# No learner fits many small curves, so the weights must take out all of their confounding.
_DIFFUSE = 30.0
_SHRINKAGE_DEGREES = 35  # The learners shrink a curved fit as if it had p + so many parameters.


class Draw(NamedTuple):
    """The result of one draw, in the units of `Prepared`. Fields by row enter by their mean."""

    value: float
    gamma: Floats
    noise: Floats  # This is each row's weighted error.
    heterogeneity: Floats
    bias_variance: float
    treatment_mean: Floats
    gap: float


def draw_of(prepared: Prepared, folds: Ints, aim: Aim) -> Draw:
    w, y, clusters, n = prepared.w, prepared.y, prepared.clusters, len(prepared.y)
    fits = fits_of(prepared, folds)
    target, blend = target_of(aim, prepared, fits.treatment_mean), blend_of(prepared, fits)
    # With many covariates, the screened terms stand in for those that least squares would fit.
    free = np.vstack([np.ones(n), w, *([] if prepared.is_narrow else [prepared.terms])])
    plain = Ridge(prepared.linear, free, prepared.sampling_weights).fit(y, not prepared.is_narrow)
    families = _families(
        prepared, fits, blend, target, _LINEAR if prepared.is_narrow else plain.prior_variance
    )
    balanced = RidgeWeights(
        families, prepared.sampling_weights, y - blend.held_out[0] - w * blend.held_out[1],
        1.0 if clusters is None else design_effect(blend.errors, clusters),
    )  # fmt: skip
    mu, tau = blend.averaged
    value = float(target.of(mu, tau).mean() + balanced.weights @ (y - mu - w * tau))

    # The last family has seen the rows, so errors are too small with it and too large without.
    unseen = balanced.unexplained + balanced.coefficients[-1] * families[-1].values[0]
    least, most = (balanced.held_out(each, clusters) for each in (balanced.unexplained, unseen))
    errors = np.sign(most) * np.sqrt(np.abs(least * most))
    parts = target.of(*blend.held_out)

    # Shrinking leaves a share of the bias that the curved fit takes out of a linear one.
    signal = n * max(np.mean(plain.errors**2) / (np.mean(blend.errors**2) + 1e-12) - 1, 0)
    slope = plain.free[1]
    moved = value - target.of(plain.free @ free + plain.linear - slope * w, slope).mean()
    degrees = _SHRINKAGE_DEGREES + len(prepared.linear)
    unlearnt, gamma = moved * degrees / (degrees + signal), n * balanced.weights
    return Draw(
        value, gamma, gamma * errors, parts - target.share * parts.mean(),
        balanced.bias_variance + unlearnt**2, fits.treatment_mean, balanced.gap,
    )  # fmt: skip


def _families(
    prepared: Prepared, fits: Fits, blend: Blend, target: Target, linear_size: float
) -> list[Family]:
    """Return the functions that the weights balance. Those of the effect go with w − e(x)."""
    w, e, n = prepared.w, fits.treatment_mean, len(prepared.w)

    def shared(values: Floats, min_variance: float) -> Family:
        return Family(values, values @ target.of(1, 0) / n, min_variance)

    def of_effect(values: Floats, min_variance: float) -> Family:
        return Family(values * (w - e), values @ target.of(-e, 1) / n, min_variance)

    mu, tau = blend.held_out
    level = mu + e * (tau - tau.mean())
    propensity = e.std() * np.vstack([hat_basis(e), _scores(e)])
    prognosis = np.vstack(
        [_scores(level, tau), *(hat_basis(s) for s in (level, *prepared.indices))]
    )
    # Least squares averages a dose's effect by the dose's variance, which often follows its mean.
    spreads = [] if fits.treatment_variance is None else [[e, fits.treatment_variance]]
    return [
        shared(np.ones((1, n)), EXACT),
        Family(w[None], np.array([target.of(0, 1).mean()]), EXACT),
        shared(prepared.linear, linear_size),
        shared(prepared.terms, _OUTCOME),
        shared(prepared.diffuse, _DIFFUSE),
        shared(propensity, _PROPENSITY),
        shared(prognosis, _OUTCOME),
        of_effect(prepared.terms, _EFFECT),
        of_effect(prognosis, _EFFECT),
        *(of_effect(_scores(*spread), _EFFECT_ON_SPREAD) for spread in spreads),
        shared(np.round(blend.blurred[None] / (blend.errors.std() + 1e-6), 8), 1.0),
    ]


def _scores(*fitted: Floats) -> Floats:
    """Rounding keeps a constant that differs only by rounding error from being blown up."""
    return standardise(np.round(fitted, 8).T).T
