"""What the data show before any adjustment, for the summary to set beside the estimate."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.realdata.columns import CheckedData
from simstudy_estimators.sampling import scaled_sampling_weights


class Arm(NamedTuple):
    level: str
    rows: int
    mean: float


class Unadjusted(NamedTuple):
    """The unadjusted figures, which use any sampling weights."""

    arms: dict[str, Arm]  # The keys are "treated" and "control". A dose has none.
    effect: float  # This is the slope of the outcome on the treatment.


def unadjusted(checked: CheckedData) -> Unadjusted:
    compared = ~checked.in_other_arms
    w, y, sampling_weights = (
        values[compared]
        for values in (checked.data["w"], checked.data["y"], scaled_sampling_weights(checked.data))
    )
    centred = sampling_weights * (w - np.average(w, weights=sampling_weights))
    arms = {}
    if checked.is_binary:
        for role, value in (("treated", w.max()), ("control", w.min())):
            level = f"{value:g}" if checked.arms is None else getattr(checked.arms, role)
            mean = float(np.average(y, weights=sampling_weights * (w == value)))
            arms[role] = Arm(level, int(np.sum(w == value)), mean)
    return Unadjusted(arms, float(centred @ y / (centred @ w)))
