"""What `aml_auto` estimates, as an average of the outcome model μ(x) + w·τ(x)."""

from typing import Literal, NamedTuple

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats
from simstudy_estimators.auto.prepared import PreparedSample

Estimand = Literal["ate", "att", "overlap", "treated_mean"]


class Target(NamedTuple):
    """The mean of share·(level·μ + slope·τ), where `share` has a mean of 1."""

    share: Floats
    level: float = 0.0
    slope: float = 1.0

    def of(self, mu: Floats | float, tau: Floats | float) -> Floats:
        """Return each row's term of the average."""
        return self.share * (self.level * mu + self.slope * tau)


def build_target(aim: Estimand, prepared: PreparedSample, treatment_mean: Floats) -> Target:
    w = prepared.w
    sampling_weights = prepared.sampling_weights
    if aim == "ate":
        return Target(sampling_weights)
    if aim == "overlap":
        # This share's mean is e(1 − e), and an error in the propensity enters only by its square.
        share = sampling_weights * (w - np.clip(treatment_mean, w.min(), w.max())) ** 2
        return Target(share / share.mean())
    if prepared.arm is None:
        raise InputError("the effect on the treated needs a treatment with two values, not a dose.")
    is_treated = w * prepared.w_unit > 0
    if aim == "att":
        return Target(sampling_weights * is_treated / np.mean(sampling_weights * is_treated))
    return Target(sampling_weights, 1.0, w[is_treated][0])
