"""A sample's estimands, with their true and their null values."""

from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple

from simstudy.plugins.api import Sample, Truth
from simstudy.plugins.values import (
    MAX_ESTIMANDS,
    BadReturn,
    WrongKind,
    aligned,
    estimand_name,
    extras_text,
    finite,
    index_names,
    is_vector,
    kind_of,
    label_of,
    number,
    positions,
    vector,
)

SOLE_ESTIMAND = "value"


class Truths(NamedTuple):
    # A sample without a truth has no values. A label, or an undefined truth, has the value None.
    values: dict[str, float | None]
    # This holds the names of each vector's elements. A bare vector's key is "".
    vectors: dict[str, tuple[str, ...]]
    null: float
    nulls: dict[str, float]  # Only estimands with a null value of their own are listed.
    labels: Mapping[str, str] = {}  # These estimands have a label as their truth.
    errors: Mapping[str, float] = {}  # These are the standard errors of simulated truths.
    undefined: frozenset[str] = frozenset()  # These estimands' truths are NaN or infinite.
    extras: str | None = None  # These are the sample's extras, as they are stored.

    @property
    def is_one_number(self) -> bool:
        """Whether the truth is one exact number, with one null value."""
        is_sole = len(self.values) == 1 and self.values.get(SOLE_ESTIMAND) is not None
        return is_sole and not (self.vectors or self.errors or self.nulls)

    @property
    def failure_estimands(self) -> list[str]:
        """The estimands under which a failed call is stored."""
        return [SOLE_ESTIMAND] if self.vectors or not self.values else list(self.values)


def element_names(key: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{key}[{name}]" for name in names) if key else names


def truths_of(sample: Any, is_scored: bool = False) -> Truths:
    """Check a sample's truth, null and extras. A truth that makes no estimands may serve scores."""
    if not isinstance(sample, Sample):
        raise BadReturn(f"returned {kind_of(sample)}, not a simstudy.Sample")
    if type(sample.truth) is float and isfinite(sample.truth):
        truths = Truths({SOLE_ESTIMAND: sample.truth}, {}, 0.0, {})
    elif sample.truth is None:
        truths = Truths({}, {}, 0.0, {})
    else:
        truth, errors = split_truth(sample.truth)
        try:
            key = "" if is_vector(truth) else SOLE_ESTIMAND
            truths = _several(truth if isinstance(truth, Mapping) else {key: truth})
        except WrongKind:
            if not is_scored or errors is not None:
                raise
            truths = Truths({}, {}, 0.0, {})
        if errors is not None:
            truths = _with_errors(truths, errors)
    if sample.extras is not None:
        truths = truths._replace(extras=extras_text(sample.extras))
    if type(sample.null) is float and sample.null == 0:
        return truths
    return _with_null(truths, sample.null)


def split_truth(truth: Any) -> tuple[Any, Any]:
    """Return a truth without any `Truth` in it, and its standard errors or else None."""
    if isinstance(truth, Truth):
        if truth.se is None:
            raise BadReturn("the se of a Truth is None. Give a number, or the value by itself")
        return truth.value, truth.se
    if not isinstance(truth, Mapping) or not any(isinstance(v, Truth) for v in truth.values()):
        return truth, None
    pairs = {key: split_truth(value) for key, value in truth.items()}
    values = {key: value for key, (value, _) in pairs.items()}
    return values, {key: error for key, (_, error) in pairs.items() if error is not None}


def with_plain_truth(sample: Sample) -> Sample:
    """Return the sample as a score gets it, with the bare value in place of each `Truth`."""
    truth, errors = split_truth(sample.truth)
    return sample if errors is None else replace(sample, truth=truth)


def _several(truth: Mapping[Any, Any]) -> Truths:
    if not truth:
        raise WrongKind("a mapping given as the truth needs one or more keys")
    values: dict[str, float | None] = {}
    vectors = {}
    labels = {}
    count = 0
    for key, value in ((estimand_name(key), value) for key, value in truth.items()):
        what = "truth" if key in ("", SOLE_ESTIMAND) else f"truth of {key!r}"
        if label := label_of(value):
            values[key] = None
            labels[key] = label
            count = count + 1
        elif not is_vector(value):
            values[key] = number(value, what)
            count = count + 1
        else:
            array = vector(value, what)
            vectors[key] = index_names(value, what) or positions(len(array))
            count = count + len(array)
            values.update(zip(element_names(key, vectors[key]), array.tolist(), strict=True))
    if len(values) < count:
        raise BadReturn("the truth has two estimands of the same name")
    if vectors and count > MAX_ESTIMANDS:
        raise WrongKind(f"the truth has {count:,} elements; the limit is {MAX_ESTIMANDS:,}")
    undefined = [name for name, value in values.items() if value and not isfinite(value)]
    values |= dict.fromkeys(undefined)
    return Truths(values, vectors, 0.0, {}, labels, {}, frozenset(undefined))


def _with_null(truths: Truths, null: Any) -> Truths:
    if not (isinstance(null, Mapping) or is_vector(null)):
        return truths._replace(null=finite(null, "null"))
    return truths._replace(nulls=_by_estimand(truths, null, "null"))


def _with_errors(truths: Truths, given: Any) -> Truths:
    errors = _by_estimand(truths, given, "se of the truth")
    if any(error < 0 for error in errors.values()):
        raise BadReturn("the se of the truth is negative")
    return truths._replace(errors=errors)


def _by_estimand(truths: Truths, given: Any, what: str) -> dict[str, float]:
    """Spread a number, a vector or a mapping of these over the estimands that are defined."""
    by_name: dict[str, Any] = {}
    for key, value in given.items() if isinstance(given, Mapping) else [("", given)]:
        key = estimand_name(key)
        known = truths.vectors.get(key) or (() if key else tuple(truths.values))
        if is_vector(value):
            index = index_names(value, what) or positions(len(vector(value, what)))
            names, elements = aligned(value, known or index, what)
        else:
            names = known
            elements = [value] * len(known)
        by_name |= (
            zip(element_names(key, names), elements, strict=True) if names else [(key, value)]
        )
    if truths.values and (unknown_names := [name for name in by_name if name not in truths.values]):
        raise BadReturn(f"the {what} names {unknown_names[0]!r}, which the truth does not")
    return {
        name: finite(value, what) for name, value in by_name.items() if name not in truths.undefined
    }
