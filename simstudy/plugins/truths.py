"""A sample's estimands, with their true and their null values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.api import Sample
from simstudy.plugins.values import (
    MAX_ESTIMANDS,
    BadReturn,
    Misfit,
    aligned,
    estimand_name,
    finite,
    index_names,
    is_vector,
    kind_of,
    label_of,
    positions,
    vector,
)

SOLE_ESTIMAND = "value"


class Truths(NamedTuple):
    values: dict[str, float | None]  # A sample without a truth has no values.
    # This holds the names of each vector's elements. A bare vector's key is "".
    vectors: dict[str, tuple[str, ...]]
    null: float
    nulls: dict[str, float]  # Only estimands with a null value of their own are listed.
    labels: Mapping[str, str] = {}  # These estimands have a label as their truth.

    @property
    def charged(self) -> list[str]:
        """The estimands under which a failed call is stored."""
        return [SOLE_ESTIMAND] if self.vectors or not self.values else list(self.values)


def element_names(key: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{key}[{name}]" for name in names) if key else names


def truths_of(sample: Any, is_scored: bool = False) -> Truths:
    """A truth that makes no estimands may still be of use to the scores."""
    if not isinstance(sample, Sample):
        raise BadReturn(f"returned {kind_of(sample)}, not a simstudy.Sample")
    truth: Any = sample.truth
    if type(truth) is float:
        truths = Truths({SOLE_ESTIMAND: finite(truth, "truth")}, {}, 0.0, {})
    elif truth is None:
        truths = Truths({}, {}, 0.0, {})
    else:
        try:
            key = "" if is_vector(truth) else SOLE_ESTIMAND
            truths = _several(truth if isinstance(truth, Mapping) else {key: truth})
        except Misfit:
            if not is_scored:
                raise
            truths = Truths({}, {}, 0.0, {})
    if type(sample.null) is float and sample.null == 0:
        return truths
    return _with_null(truths, sample.null)


def _several(truth: Mapping[Any, Any]) -> Truths:
    if not truth:
        raise Misfit("a mapping given as the truth needs one or more keys")
    values: dict[str, float | None] = {}
    vectors, labels, count = {}, {}, 0
    for key, each in ((estimand_name(key), each) for key, each in truth.items()):
        what = "truth" if key in ("", SOLE_ESTIMAND) else f"truth of {key!r}"
        if label := label_of(each):
            values[key], labels[key], count = None, label, count + 1
        elif not is_vector(each):
            values[key], count = finite(each, what), count + 1
        else:
            if not np.isfinite(array := vector(each, what)).all():
                raise BadReturn(f"the {what} has an element that is NaN or infinite")
            vectors[key] = index_names(each, what) or positions(len(array))
            count = count + len(array)
            values.update(zip(element_names(key, vectors[key]), array.tolist(), strict=True))
    if len(values) < count:
        raise BadReturn("the truth has two estimands of the same name")
    if vectors and count > MAX_ESTIMANDS:
        raise Misfit(f"the truth has {count:,} elements; the limit is {MAX_ESTIMANDS:,}")
    return Truths(values, vectors, 0.0, {}, labels)


def _with_null(truths: Truths, null: Any) -> Truths:
    if not (isinstance(null, Mapping) or is_vector(null)):
        return truths._replace(null=finite(null, "null"))
    nulls: dict[str, float] = {}
    for key, each in null.items() if isinstance(null, Mapping) else [("", null)]:
        key = estimand_name(key)
        known = truths.vectors.get(key) or (() if key else tuple(truths.values))
        if is_vector(each):
            own = index_names(each, "null") or positions(len(vector(each, "null")))
            names, elements = aligned(each, known or own, "null")
        else:
            names, elements = known, [each] * len(known)
        pairs = zip(element_names(key, names), elements, strict=True) if names else [(key, each)]
        nulls |= {name: finite(value, "null") for name, value in pairs}
    if truths.values and (strangers := [name for name in nulls if name not in truths.values]):
        raise BadReturn(f"the null names {strangers[0]!r}, which the truth does not")
    return truths._replace(nulls=nulls)
