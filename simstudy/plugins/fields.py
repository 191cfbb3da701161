"""The fields of `Estimate`: what each may hold, where it is stored, and what a missing value means.

Single results, vectors, batches, R and `summarize` all follow this table. A field that is None is
not given. One that is NaN or NA is missing: it is counted, and nothing takes its place.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np


class Field(NamedTuple):
    """A numeric field of `Estimate`, or one limit of its `ci`."""

    name: str
    column: str
    noun: str
    # This tests a number, or each element of an array, that is not missing.
    allows: Callable[[Any], Any] = lambda value: value == value
    rule: str = ""
    # Such a field is a result by itself, and has one value for each estimand.
    stands_alone: bool = False
    # If such a field is not given, a default or another field serves instead. So the stored row
    # must say when it is missing.
    has_substitute: bool = True


class Answer(NamedTuple):
    """What an estimator said of one estimand, under the names of the stored columns."""

    estimate: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    estimate_df: float | None = None
    extras: str | None = None
    ci_level: float | None = None
    p_value: float | None = None
    reject: bool | None = None
    region: str | None = None
    estimate_label: str | None = None
    missing_fields: str | None = None


NO_ANSWER = Answer()

ESTIMATE = Field(
    "value",
    "estimate",
    "estimate",
    lambda value: abs(value) < np.inf,
    "is infinite",
    stands_alone=True,
)
SE = Field("se", "se", "standard error", lambda se: se >= 0, "is negative", has_substitute=False)
LOWER_LIMIT = Field("ci", "ci_low", "lower limit")
UPPER_LIMIT = Field("ci", "ci_high", "upper limit")
DF = Field("df", "estimate_df", "df", lambda df: df > 0, "is not positive")
P_VALUE = Field(
    "p",
    "p_value",
    "p-value",
    lambda p: (p >= 0) & (p <= 1),
    "is outside [0, 1]",
    stands_alone=True,
)
DECISION = Field(
    "reject",
    "reject",
    "decision",
    lambda reject: (reject == 0) | (reject == 1),
    "to reject is neither true nor false",
    stands_alone=True,
)
NUMERIC_FIELDS = {
    field.column: field for field in (ESTIMATE, SE, LOWER_LIMIT, UPPER_LIMIT, DF, P_VALUE, DECISION)
}
REGION = "region"
# An `Estimate` needs one of these.
RESULT_FIELDS = (*(field.name for field in NUMERIC_FIELDS.values() if field.stands_alone), REGION)
_SINGLE_FIELDS = [(f.name, f.column) for f in NUMERIC_FIELDS.values() if f.name != "ci"]


def given_numbers(estimate: Any, limits: tuple[Any, Any] | None) -> dict[str, Any]:
    """Return the numeric fields that an `Estimate` gives, by column, with its `ci` as `limits`."""
    numbers = {
        column: value
        for name, column in _SINGLE_FIELDS
        if (value := getattr(estimate, name)) is not None
    }
    if limits is not None:
        low, high = limits
        numbers[LOWER_LIMIT.column] = np.nan if low is None else low
        numbers[UPPER_LIMIT.column] = np.nan if high is None else high
    return numbers


def missing_text(names: Collection[str]) -> str | None:
    """Return the column `missing_fields` of a row in which these fields are missing."""
    return ",".join(sorted(set(names))) or None
