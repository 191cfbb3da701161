"""What the weights say about balance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy_estimators.arrays import Floats
from simstudy_estimators.realdata.columns import CheckedData
from simstudy_estimators.sampling import scaled_sampling_weights


@dataclass(frozen=True)
class WeightDiagnostics:
    balance: pd.DataFrame
    # This is the imbalance's standard deviation for a covariate unrelated to the weights.
    chance_imbalance: Floats
    effective_n: float
    efficiency: float  # This is the variance without adjusting, over that with it.


def weight_diagnostics(
    checked: CheckedData, after: Floats, before: Floats | None, targets: Floats | None
) -> WeightDiagnostics:
    """Return the balance and the effective sample size, from the weights before and after.

    Imbalances are standardised mean differences. For a dose, they are correlations with it.
    """
    x, w = checked.data["x"], checked.data.get("w")
    sampling_weights = scaled_sampling_weights(checked.data)
    unweighted = before
    if before is None or unweighted is None:
        before = _simple_weights(w, sampling_weights)
        unweighted = _simple_weights(w, np.ones(len(x)))
    scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    if w is not None:
        scale = scale / (np.ptp(w) if checked.is_binary else w.std())
    columns = {
        name: (weights @ x / len(x) - (0 if targets is None else targets)) / scale
        for name, weights in (("before", before), ("after", after))
    }
    chance = np.sqrt(after**2 @ (x - x.mean(axis=0)) ** 2) / len(x) / scale
    # The weights of a shift are a ratio less 1.
    if not np.abs(before).max() > 1e-9 * np.abs(after).max():
        before, unweighted, after = before + 1, unweighted + 1, after + 1
    used = np.count_nonzero(np.abs(before) > 1e-9 * np.abs(before).max())
    return WeightDiagnostics(
        pd.DataFrame(columns, pd.Index(checked.names, name="covariate")),
        chance,
        int(used) * min(float(unweighted @ unweighted / (after @ after)), 1),
        float((before @ before) / (after @ after)),
    )


def _simple_weights(w: Floats | None, sampling_weights: Floats) -> Floats:
    """Return the weights of a regression on the treatment alone, or else those of the mean."""
    if w is None:
        return sampling_weights
    centred = w - np.mean(sampling_weights * w)
    return sampling_weights * centred / np.mean(sampling_weights * centred**2)
