"""What each replication contributes: the numbers of which measures are statistics."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.measures import extras
from simstudy.measures.intervals import ASSUMED_LEVEL, ConfidenceSets, Floats

KEYS = ["cell_id", "estimator", "estimand"]


class Replications:
    """A block of whole replications.

    Its rows have the keys, `rep`, the stored numbers, and three flags: `failed`, `warned`, and
    `ok`, which says that the row is to be used. `centres` has what a first pass found of each
    row's own group: its `bias`, its `mean_estimate` and its `reps`.
    """

    def __init__(
        self, rows: pd.DataFrame, level: float, centres: pd.DataFrame | None = None
    ) -> None:
        self.rows, self.level, self._centres = rows, level, centres

    def stored(self, column: str) -> Floats:
        return self.rows[column].to_numpy(float)

    def used(self, column: str) -> Floats:
        return self.where_used(self.stored(column))

    def where_used(self, values: Floats) -> Floats:
        return values if self._are_all_used else np.where(self.rows["ok"], values, np.nan)

    def centre(self, column: str) -> Floats:
        assert self._centres is not None
        return self._centres[column].to_numpy(float)

    @cached_property
    def error(self) -> Floats:
        return self.used("estimate") - self.stored("truth")

    @cached_property
    def sets(self) -> ConfidenceSets:
        return ConfidenceSets(self.rows, self.level)

    @cached_property
    def extras(self) -> pd.DataFrame:
        return extras.spread(self.rows["extras"])

    @cached_property
    def _are_all_used(self) -> bool:
        return bool(self.rows["ok"].all())


@dataclass(frozen=True)
class Quantity:
    """A number for each row, which is missing where the row has none."""

    name: str
    of: Callable[[Replications], Floats] = field(compare=False)
    _: KW_ONLY
    # How a replication's estimands are pooled: by their mean; by that only if none is missing; or,
    # for 0s and 1s, by whether all are 1 or any is.
    pooling: Literal["mean", "complete", "all", "any"] = "mean"
    counts_failures: bool = False  # whether a row that is not used has it too
    uses_intervals: bool = False
    uses_centres: bool = False
    uses_extras: bool = False


def _relative_error(block: Replications) -> Floats:
    return block.error / np.where((truth := block.stored("truth")) != 0, truth, np.nan)


def _spread(block: Replications) -> Floats:
    return block.used("estimate") - np.nan_to_num(block.stored("truth"))


def _squared_deviation(block: Replications) -> Floats:
    bias, reps = block.centre("bias"), block.centre("reps")
    centre = np.where(np.isnan(bias), block.centre("mean_estimate"), bias)
    return (_spread(block) - centre) ** 2 * reps / (reps - 1)


def _covers(block: Replications) -> Floats:
    return block.sets.covers(block.stored("truth"))


def _covers_centre(block: Replications) -> Floats:
    return block.sets.covers(block.stored("truth") + block.centre("bias"))


def _own_set(block: Replications) -> Floats:
    return block.where_used(np.where(block.sets.is_own, 1.0, np.nan))


TRUTH = Quantity("truth", lambda block: block.stored("truth"), counts_failures=True)
ESTIMATE = Quantity("estimate", lambda block: block.used("estimate"))
ERROR = Quantity("error", lambda block: block.error)
RELATIVE_ERROR = Quantity("relative error", _relative_error, pooling="complete")
SQUARED_ERROR = Quantity("squared error", lambda block: block.error**2)
ABSOLUTE_ERROR = Quantity("absolute error", lambda block: np.abs(block.error))
SPREAD = Quantity("error, or else estimate", _spread)
SQUARED_DEVIATION = Quantity("squared deviation", _squared_deviation, uses_centres=True)
VARIANCE = Quantity("squared se", lambda block: block.used("se") ** 2)
COVERED = Quantity("covered", _covers, uses_intervals=True)
ALL_COVERED = Quantity("all covered", _covers, pooling="all", uses_intervals=True)
CENTRE_COVERED = Quantity("centre covered", _covers_centre, uses_intervals=True, uses_centres=True)
WIDTH = Quantity("ci_width", lambda block: block.sets.size, uses_intervals=True)
P_VALUE = Quantity("p_value", lambda block: block.used("p_value"))
SECONDS = Quantity("seconds", lambda block: block.used("seconds"))
USED = Quantity("used", lambda block: block.stored("ok"), pooling="all", counts_failures=True)
FAILED = Quantity("failed", lambda b: b.stored("failed"), pooling="any", counts_failures=True)
WARNED = Quantity("warned", lambda b: b.stored("warned"), pooling="any", counts_failures=True)
OWN_SET = Quantity("own set", _own_set)
STATED_LEVEL = Quantity("stated level", lambda block: block.stored("ci_level"))


def rejected(alpha: float | None) -> Quantity:
    """With no `alpha`, the test is at one less the level of the intervals."""

    def rejects(block: Replications) -> Floats:
        size = round(1 - block.level, 12) if alpha is None else alpha
        sets = block.sets if alpha is None else ConfidenceSets(block.rows, 1 - alpha)
        by_set, p = 1 - sets.covers(np.nan_to_num(block.stored("null"))), block.used("p_value")
        if alpha is not None:  # An estimator's own limits say nothing of a test at another level.
            stated = np.nan_to_num(block.stored("ci_level"), nan=ASSUMED_LEVEL)
            by_set[sets.is_own & ~np.isclose(stated, 1 - alpha)] = np.nan
        return np.where(np.isnan(p), by_set, p <= size)

    return Quantity(f"rejected at {alpha}", rejects, uses_intervals=True)


def of_score(estimands: frozenset[str]) -> Quantity:
    """A score's values are stored as estimates, in rows of their own."""

    def values(block: Replications) -> Floats:
        is_own = block.rows["estimand"].isin(estimands) & block.rows["truth"].isna()
        return np.where(is_own, block.used("estimate"), np.nan)

    return Quantity(f"score {sorted(estimands)}", values)


def of_extra(name: str) -> Quantity:
    def values(block: Replications) -> Floats:
        own = block.extras.reindex(columns=[name])[name]
        if any(isinstance(each, str) for each in own.dropna().unique()):
            raise InputError(f"{name} holds text, which has no mean. It can be used in `where`.")
        return block.where_used(own.to_numpy(float))

    return Quantity(name, values, uses_extras=True)
