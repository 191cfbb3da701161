"""Each replication's confidence set."""

import json
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from simstudy.measures.missing import NO_INTERVAL
from simstudy.util.errors import InputError

Floats = NDArray[np.float64]
# An estimator's own limits or decision have this level unless it states another.
ASSUMED_LEVEL = 0.95


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level = {level!r}; give a number between 0 and 1, such as 0.95.")


class ConfidenceSets:
    """An estimator's own region or limits; else a t interval if it gave df; else a normal one.

    No interval is built where the estimator's own is missing.

    Attributes
    ----------
    low, high
        Its least and greatest points. They are missing for the empty set, and in an unused row.
    is_own, exists
        Whether the estimator gave the set itself, and whether there is one to use.
    """

    def __init__(self, rows: pd.DataFrame, level: float) -> None:
        estimate, se, df, low, high = (
            rows[name].to_numpy(float)
            for name in ("estimate", "se", "estimate_df", "ci_low", "ci_high")
        )
        quantile = np.full(len(rows), special.ndtri((1 + level) / 2))
        if (has_df := np.isfinite(df)).any():
            distinct, which = np.unique(df[has_df], return_inverse=True)
            quantile[has_df] = special.stdtrit(distinct, (1 + level) / 2)[which]
        self.is_reported = ~np.isnan(low) & ~np.isnan(high)
        quantile[rows[NO_INTERVAL].to_numpy()] = np.nan
        is_used = rows["ok"].to_numpy()
        self.low = np.where(
            is_used, np.where(self.is_reported, low, estimate - quantile * se), np.nan
        )
        self.high = np.where(
            is_used, np.where(self.is_reported, high, estimate + quantile * se), np.nan
        )
        self.exists = ~np.isnan(self.low) & ~np.isnan(self.high)
        self._regions = np.flatnonzero(rows["region"].notna().to_numpy() & is_used)
        regions = json.loads(f"[{','.join(rows['region'].iloc[self._regions])}]")
        self._owners = np.repeat(self._regions, list(map(len, regions))).astype(int)
        self._pieces = np.array([piece for region in regions for piece in region], float).reshape(
            -1, 2
        )
        self.is_reported[self._regions] = self.exists[self._regions] = True
        self.low[self._regions] = [region[0][0] if region else np.nan for region in regions]
        self.high[self._regions] = [region[-1][1] if region else np.nan for region in regions]

    def covers(self, value: Floats) -> Floats:
        holds = (self.low <= value) & (value <= self.high)
        tested = value[self._owners]
        holds[self._regions] = False
        holds[self._owners[(self._pieces[:, 0] <= tested) & (tested <= self._pieces[:, 1])]] = True
        return self.indicator(holds, value)

    def indicator(self, holds: NDArray[np.bool_], value: Floats) -> Floats:
        """Return 1 or 0, and NaN where there is no set or no value."""
        return np.where(self.exists & ~np.isnan(value), holds, np.nan)

    @property
    def size(self) -> Floats:
        with np.errstate(invalid="ignore"):
            size = self.high - self.low
            size[self._regions] = 0.0
            np.add.at(size, self._owners, self._pieces[:, 1] - self._pieces[:, 0])
        return size
