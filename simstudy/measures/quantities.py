"""What each replication contributes: the numbers of which measures are statistics."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from simstudy.measures import extras
from simstudy.measures.intervals import ASSUMED_LEVEL, ConfidenceSets, Floats
from simstudy.measures.kinds import is_score
from simstudy.measures.missing import NO_DECISION, NO_P_VALUE
from simstudy.measures.options import Alternative
from simstudy.store.columns import SAMPLE
from simstudy.util.errors import InputError

UNIT = ["cell_id", "estimator"]
KEYS = [*UNIT, "estimand"]
OTHER_SAMPLE = "other_sample"  # This column of the rows is true where `where` left the sample out.


class Replications:
    """A block of whole replications.

    Its rows have the keys, `rep`, the stored numbers, and three flags: `failed`, `warned`, and
    `ok`, which says that the row is to be used. `centres` has what a first pass found of each
    row's own group: its `bias`, its `mean_estimate` and its `reps`.
    """

    def __init__(
        self, rows: pd.DataFrame, level: float, centres: pd.DataFrame | None = None
    ) -> None:
        self.rows = rows
        self.level = level
        self._centres = centres

    def stored(self, column: str) -> Floats:
        return self.rows[column].to_numpy(float)

    def used(self, column: str) -> Floats:
        return self.where_used(self.stored(column))

    def where_used(self, values: Floats) -> Floats:
        return values if self._are_all_used else np.where(self.rows["ok"], values, np.nan)

    def centre(self, column: str) -> Floats:
        assert self._centres is not None
        return self._centres[column].to_numpy(float)

    def with_truth_moved(self, steps: int) -> "Replications":
        """Return the block with each simulated truth moved by so many of its standard errors."""
        truth = self.stored("truth") + steps * np.nan_to_num(self.stored("truth_se"))
        return Replications(self.rows.assign(truth=truth), self.level, self._centres)

    @cached_property
    def error(self) -> Floats:
        return self.used("estimate") - self.stored("truth")

    @cached_property
    def sets(self) -> ConfidenceSets:
        return ConfidenceSets(self.rows, self.level)

    def extra(self, name: str) -> pd.Series:
        """Return an extra's values. An estimator's are missing in the rows that are not used."""
        values = self._extras.reindex(columns=[name])[name]
        return values if name.startswith(SAMPLE) else values.where(self.rows["ok"])

    @cached_property
    def _extras(self) -> pd.DataFrame:
        return extras.as_columns(self.rows)

    @cached_property
    def _are_all_used(self) -> bool:
        return bool(self.rows["ok"].all())


@dataclass(frozen=True)
class Quantity:
    """A number for each row, which is missing where the row has none."""

    name: str
    of: Callable[[Replications], Floats] = field(compare=False)
    needs: str = "a value of it"
    _: KW_ONLY
    # A replication's estimands are pooled by their mean, or by that only if none is missing. For 0s
    # and 1s they may be pooled by whether all are 1, or any is.
    pooling: Literal["mean", "complete", "all", "any"] = "mean"
    counts_failures: bool = False  # A row that is not used still has such a quantity.
    uses_intervals: bool = False
    uses_centres: bool = False
    uses_extras: bool = False
    is_of_sample: bool = False  # Such a quantity is the same for every estimator.
    uses_truth: bool = False  # Such a quantity changes if every truth moves by the same amount.

    def with_truth_moved(self, steps: int) -> "Quantity":
        """Return the quantity if each simulated truth were so many standard errors greater."""
        return replace(
            self,
            name=f"{self.name}, with the truth moved by {steps}",
            of=lambda block: self.of(block.with_truth_moved(steps)),
        )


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


def _is_below(block: Replications) -> Floats:
    return block.sets.indicator(block.sets.high < (truth := block.stored("truth")), truth)


def _is_above(block: Replications) -> Floats:
    return block.sets.indicator(block.sets.low > (truth := block.stored("truth")), truth)


def _is_correct(block: Replications) -> Floats:
    chosen, true = (block.rows[name].astype(object) for name in ("estimate_label", "truth_label"))
    by_label = np.where(chosen.notna() & true.notna(), chosen == true, np.nan)
    by_number = np.where(np.isnan(block.error), np.nan, block.error == 0)
    return block.where_used(np.where(np.isnan(by_label), by_number, by_label))


def _failed(block: Replications) -> Floats:
    return np.where(block.rows.get(OTHER_SAMPLE, False), np.nan, block.stored("failed"))


def failed_in(rows: pd.DataFrame, *kinds: str) -> pd.Series:
    """Return which rows failed in a plugin of these kinds, such as "score"."""
    places = [place for place in rows["failed_in"].cat.categories if place.startswith(kinds)]
    return rows["failed"] & rows["failed_in"].isin(places)


def failed_in_design(rows: pd.DataFrame) -> pd.Series:
    """Return which rows lack a sample or a truth, through no fault of their estimator."""
    return failed_in(rows, "design", "setup")


def _own_failure(block: Replications) -> Floats:
    return np.where(failed_in_design(block.rows), np.nan, _failed(block))


def _own_set(block: Replications) -> Floats:
    return block.where_used(np.where(block.sets.is_reported, 1.0, np.nan))


_TRUTH = "a true value"
_ERROR = "estimates and their true values"
_SET = "intervals and true values"
_SE = "standard errors"

TRUTH = Quantity(
    "truth", lambda block: block.stored("truth"), _TRUTH, counts_failures=True, uses_truth=True
)
TRUTH_SE = Quantity("se of the truth", lambda block: block.stored("truth_se"), counts_failures=True)
ESTIMATE = Quantity("estimate", lambda block: block.used("estimate"), "estimates")
ERROR = Quantity("error", lambda block: block.error, _ERROR, uses_truth=True)
RELATIVE_ERROR = Quantity(
    "relative error",
    _relative_error,
    "true values other than 0",
    pooling="complete",
    uses_truth=True,
)
SQUARED_ERROR = Quantity("squared error", lambda block: block.error**2, _ERROR, uses_truth=True)
ABSOLUTE_ERROR = Quantity(
    "absolute error", lambda block: np.abs(block.error), _ERROR, uses_truth=True
)
SPREAD = Quantity("error, or else estimate", _spread, "estimates")
SQUARED_DEVIATION = Quantity(
    "squared deviation", _squared_deviation, "estimates", uses_centres=True
)
VARIANCE = Quantity("squared se", lambda block: block.used("se") ** 2, _SE)
COVERED = Quantity("covered", _covers, _SET, uses_intervals=True, uses_truth=True)
ALL_COVERED = replace(COVERED, name="all covered", pooling="all")
CENTRE_COVERED = Quantity(
    "centre covered", _covers_centre, _SET, uses_intervals=True, uses_centres=True
)
BELOW = Quantity("below", _is_below, _SET, uses_intervals=True, uses_truth=True)
ABOVE = Quantity("above", _is_above, _SET, uses_intervals=True, uses_truth=True)
CORRECT = Quantity("correct", _is_correct, _ERROR)
SE = Quantity("se", lambda block: block.used("se"), _SE)
WIDTH = Quantity("ci_width", lambda block: block.sets.size, "intervals", uses_intervals=True)
P_VALUE = Quantity("p_value", lambda block: block.used("p_value"), "p-values")
TESTED = Quantity("tested", lambda block: np.fmin(block.used("p_value"), block.used("reject")))
SECONDS = Quantity("seconds", lambda block: block.used("seconds"))
USED = Quantity("used", lambda block: block.stored("ok"), pooling="all", counts_failures=True)
FAILED = Quantity("failed", _failed, pooling="any", counts_failures=True)
OWN_FAILURE = Quantity("own failure", _own_failure, pooling="any", counts_failures=True)
WARNED = Quantity(
    "warned", lambda block: block.stored("warned"), pooling="any", counts_failures=True
)
OWN_SET = Quantity("own set", _own_set)
STATED_LEVEL = Quantity("stated level", lambda block: block.stored("ci_level"))


def rejected(alpha: float | None, alternative: Alternative = "two-sided") -> Quantity:
    """Return a test's decision. Without `alpha`, its size is one less the intervals' level.

    It is the estimator's own decision, or else its p-value's, or else its interval's. One that is
    missing is not replaced by the next.
    """

    def rejects(block: Replications) -> Floats:
        size = round(1 - block.level, 12) if alpha is None else alpha
        decision, p = block.used("reject"), block.used("p_value")
        decides = ~np.isnan(decision) | block.rows[NO_DECISION].to_numpy()
        has_p = ~np.isnan(p) | block.rows[NO_P_VALUE].to_numpy()
        by_p = np.where(np.isnan(p), np.nan, p <= size)
        by_set = _excludes_null(block, alpha, alternative)
        if alpha is not None:
            # An estimator's own set or decision says nothing of a test at another level.
            stated = np.nan_to_num(block.stored("ci_level"), nan=ASSUMED_LEVEL)
            is_off = ~np.isclose(stated, 1 - alpha)
            by_set[block.sets.is_reported & is_off] = np.nan
            decision = np.where(is_off, by_p, decision)
        return np.where(decides, decision, np.where(has_p, by_p, by_set))

    return Quantity(
        f"rejected at {alpha}, {alternative}",
        rejects,
        "p-values, or intervals or decisions at its level",
        uses_intervals=True,
    )


def _excludes_null(block: Replications, alpha: float | None, alternative: Alternative) -> Floats:
    """Return whether each interval excludes the null value.

    Only an interval that is built from a standard error can be made one-sided.
    """
    null = np.nan_to_num(block.stored("null"))
    sets = block.sets if alpha is None else ConfidenceSets(block.rows, 1 - alpha)
    two_sided = 1 - sets.covers(null)
    if alternative == "two-sided":
        return two_sided
    bounds = ConfidenceSets(block.rows, 1 - 2 * (1 - block.level if alpha is None else alpha))
    is_beyond = bounds.low > null if alternative == "greater" else bounds.high < null
    return np.where(sets.is_reported, two_sided, bounds.indicator(is_beyond, null))


def of_score(estimands: frozenset[str]) -> Quantity:
    """Return a score's quantity. Its values are stored as estimates, in rows of their own."""

    def values(block: Replications) -> Floats:
        is_this_score = block.rows["estimand"].isin(estimands) & is_score(block.rows)
        return np.where(is_this_score, block.used("estimate"), np.nan)

    return Quantity(f"score {sorted(estimands)}", values)


def of_extra(name: str) -> Quantity:
    """Return the quantity of a numeric extra. A sample's counts also where an estimator failed."""
    is_of_sample = name.startswith(SAMPLE)

    def values(block: Replications) -> Floats:
        extra = block.extra(name)
        if any(isinstance(value, str) for value in extra.dropna().unique()):
            raise InputError(
                f"{name} holds text. It can be used in `where`, and in shares({name})."
            )
        return extra.to_numpy(float)

    return Quantity(
        name, values, uses_extras=True, counts_failures=is_of_sample, is_of_sample=is_of_sample
    )
