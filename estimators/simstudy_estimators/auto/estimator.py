"""From draws of the folds to an estimate and its standard error."""

from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge

import simstudy as ss
from simstudy_estimators import inputs
from simstudy_estimators.arrays import Floats
from simstudy_estimators.augmented import WeightedEstimate
from simstudy_estimators.auto.draw import Draw, estimate_on_folds
from simstudy_estimators.auto.prepared import PreparedSample, prepare
from simstudy_estimators.auto.targets import Estimand
from simstudy_estimators.inputs import Data
from simstudy_estimators.sampling import OTHER_ARMS, Variance, clustered_variance

_MIN_DRAWS = 4  # It takes this many draws to judge their spread.
# Draws end once another seed would move the estimate by this share of its standard error.
_SEED_TOLERANCE = 0.05


# The names of these two shared steps, and of their parameters, seed the folds.
def prepared_sample(data: Data, ctx: ss.Context, arm_of_row: int | None) -> PreparedSample:
    """Building the basis"""
    if arm_of_row is None:
        return prepare(data)
    arm = np.where(data[OTHER_ARMS], np.nan, data["w"])
    return prepare({**data, "w": arm == arm[arm_of_row]})


def fitted_draw(
    data: Data, ctx: ss.Context, aim: Estimand, arm_of_row: int | None, number: int
) -> Draw:
    """Fitting the regressions and the weights"""
    prepared = ctx.shared(prepared_sample, arm_of_row=arm_of_row)
    folds = prepared.folds(ctx.rng) if data.get("folds") is None else inputs.folds(data, ctx)
    return estimate_on_folds(prepared, folds, aim)


@ss.estimator
def aml_auto(
    data: Data,
    ctx: ss.Context,
    estimand: Literal["ate", "att", "overlap"] = "ate",
    in_sample: bool = False,
    max_draws: Annotated[int, Ge(1)] = 1,
) -> ss.Estimate:
    """The recommended estimator of an average effect: in all, on the treated, or by overlap."""

    def average_draws(
        aim: Estimand, arm_of_row: int | None = None
    ) -> tuple[PreparedSample, Draw, int]:
        """Average draws of the folds until they agree, and also return their number."""
        draws = []
        for number in range(max_draws if data.get("folds") is None else 1):
            draws.append(ctx.shared(fitted_draw, aim=aim, arm_of_row=arm_of_row, number=number))
            mean = Draw._make(np.mean(field, axis=0) for field in zip(*draws, strict=True))
            allowed = _SEED_TOLERANCE**2 * number * np.mean(mean.noise**2) / len(mean.noise)
            if len(draws) >= _MIN_DRAWS and np.var([draw.value for draw in draws]) <= allowed:
                break
        prepared = ctx.shared(prepared_sample, arm_of_row=arm_of_row)
        return prepared, _in_users_units(prepared, mean, aim), len(draws)

    if not isinstance(data, Mapping) or data.get(OTHER_ARMS) is None:
        estimate = _estimate(*average_draws(estimand), in_sample)
    else:
        # An arm's mean does not depend on the arm that it is compared with, so contrasts add up.
        w = np.where(data[OTHER_ARMS], np.nan, data["w"])
        prepared, treated, draws = average_draws("treated_mean", int(np.argmax(w == 1)))
        _, control, _ = average_draws("treated_mean", int(np.argmax(w == 0)))
        estimate = _estimate(prepared, _difference(treated, control), draws, in_sample)
        arms = np.array([w == 1, w == 0]) * prepared.sampling_weights
        estimate.unadjusted_weights = np.array([1, -1]) / arms.mean(axis=1) @ arms
    estimate.estimand = estimand
    return estimate


def _in_users_units(prepared: PreparedSample, draw: Draw, aim: Estimand) -> Draw:
    """Rescale a draw to the user's units. The outcome's origin drops out of every effect."""
    w_unit = 1.0 if aim == "treated_mean" else prepared.w_unit
    unit = prepared.y_unit / w_unit
    propensity = (draw.treatment_mean - prepared.w.min()) / np.ptp(prepared.w)
    return Draw(
        draw.value * unit, draw.gamma / w_unit, draw.noise * unit, draw.heterogeneity * unit,
        (draw.bias_variance + _pseudo_event_variance(prepared, draw.gamma)) * unit**2,
        np.clip(propensity if prepared.w_unit > 0 else 1 - propensity, 1e-3, 1 - 1e-3), draw.gap,
    )  # fmt: skip


def _difference(one: Draw, other: Draw) -> Draw:
    return Draw(
        one.value - other.value, one.gamma - other.gamma, one.noise - other.noise,
        one.heterogeneity - other.heterogeneity, one.bias_variance + other.bias_variance,
        one.treatment_mean, max(one.gap, other.gap),
    )  # fmt: skip


def _estimate(
    prepared: PreparedSample, draw: Draw, draws: int, in_sample: bool
) -> WeightedEstimate:
    """Return the estimate with its standard error and degrees of freedom."""
    gamma = draw.gamma
    heterogeneity = draw.heterogeneity * (not in_sample)
    if prepared.clusters is None:
        satterthwaite = max(float(np.sum(gamma**2) ** 2 / np.sum(gamma**4)) - 1, 2.0)
        variance = Variance(np.mean(draw.noise**2 + heterogeneity**2) / len(gamma), satterthwaite)
    else:
        variance = clustered_variance(draw.noise + heterogeneity, gamma, prepared.clusters)
    total = variance.value + draw.bias_variance
    extras: dict[str, float | str] = {
        "gap": float(draw.gap),
        "solver": "fast",
        "allowance": float(np.sqrt(total / variance.value)) if variance.value else 1.0,
        "draws": draws,
    }
    return WeightedEstimate(
        float(draw.value), float(np.sqrt(total)), df=variance.df, extras=extras, weights=gamma,
        influence=draw.noise + heterogeneity,
        propensity=None if prepared.arm is None else draw.treatment_mean,
    )  # fmt: skip


def _pseudo_event_variance(prepared: PreparedSample, gamma: Floats) -> float:
    """Return the variance of two more events in each arm of a 0/1 outcome (Agresti and Caffo).

    An arm with hardly any events has tiny residuals just when its rate is most understated.
    """
    if prepared.arm is None or len(np.unique(prepared.y)) != 2:
        return 0.0
    squares = np.bincount(prepared.arm, (gamma / len(gamma)) ** 2) / np.bincount(prepared.arm)
    return float(2 * squares.sum() * np.ptp(prepared.y) ** 2)
