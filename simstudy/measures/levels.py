"""Which estimators' intervals are at the chosen level, and saying so of the rest."""

import numpy as np
import pandas as pd

from simstudy.measures.intervals import ASSUMED_LEVEL
from simstudy.util.wording import percent


class IntervalLevels:
    """The estimators with intervals, by the level that those have.

    Attributes
    ----------
    having
        The estimators that have intervals.
    elsewhere
        Those of them whose own limits are not at the chosen level, with the level that they state.
    assumed
        Those whose own limits state no level, and are taken to be at the chosen one.
    """

    def __init__(self, summary: pd.DataFrame, level: float) -> None:
        self.level = level
        self.with_intervals = list(summary.loc[summary["reps_with_ci"] > 0, "estimator"].unique())
        self.at_other_levels: dict[str, float | None] = {}
        self.assumed: list[str] = []
        with_own_ci = summary[summary["reps_with_own_ci"] > 0]
        self._mixed = set(
            with_own_ci.loc[
                with_own_ci["reps_with_own_ci"] < with_own_ci["reps_with_ci"], "estimator"
            ]
        )
        for label, stated in with_own_ci.groupby("estimator", sort=False)["ci_level"]:
            if not np.isclose(stated.fillna(ASSUMED_LEVEL), level).all():
                is_one = stated.notna().all() and stated.nunique() == 1 and label not in self._mixed
                self.at_other_levels[str(label)] = stated.iloc[0] if is_one else None
            elif stated.isna().any():
                self.assumed.append(str(label))

    def remark(self, label: str) -> str:
        """Return the remark that follows an estimator's name."""
        if label not in self.at_other_levels:
            return ""
        level = self.at_other_levels[label]
        if label in self._mixed:
            return "some own intervals at another level"
        return f"own {percent(level)} intervals" if level else "own intervals"
