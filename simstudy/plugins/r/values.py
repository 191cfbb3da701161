"""What R's plugins return. It goes on to R untouched, and to Python as Python's own types."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from simstudy.plugins.api import Estimate, Sample, Truth
from simstudy.plugins.fields import RESULT_FIELDS
from simstudy.plugins.r.decoding import NotPlain, decoded
from simstudy.plugins.r.encoding import encoded
from simstudy.plugins.r.process import current
from simstudy.plugins.values import is_missing

ESTIMATE_FIELDS = {field.name for field in fields(Estimate)}


@dataclass(frozen=True)
class RValue:
    """A value in R's binary form. Any copy of it, such as a Python plugin gets, is decoded."""

    packed: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return in_python, (self.packed,)


@dataclass(slots=True)
class RSample(Sample):
    packed_truth: bytes = b""  # This is the truth, the null and the extras, as R has them.


def in_python(packed: bytes, with_labels: bool = False) -> Any:
    try:
        return decoded(packed, with_labels)
    except NotPlain:
        return decoded(current().ask("simplified", packed), with_labels)


def packed_for_r(value: Any) -> bytes:
    return value.packed if isinstance(value, RValue) else encoded(value)


def sample_from(data: bytes, oracle: bytes, packed_truth: bytes) -> RSample:
    fields_in_r = in_python(packed_truth, with_labels=True)
    truth, null = _dropped(fields_in_r["truth"]), _dropped(fields_in_r["null"])
    if "truth_se" in fields_in_r:
        truth = Truth(truth, _dropped(fields_in_r["truth_se"]))
    extras = _extras(fields_in_r.get("extras"))
    return RSample(RValue(data), truth, RValue(oracle), null, packed_truth, extras=extras)


def in_python_types(sample: Sample) -> Sample:
    if not isinstance(sample, RSample):
        return sample
    data, oracle = (in_python(part.packed) for part in (sample.data, sample.oracle))
    return Sample(data, sample.truth, oracle, sample.null, extras=sample.extras)


def result_from(value: RValue, estimands: Collection[str]) -> Any:
    """Decode an estimator's result. Fields of `Estimate` make one, unless they name estimands."""
    return _result(in_python(value.packed, with_labels=True), estimands)


def score_from(packed: bytes) -> Any:
    value = in_python(packed, with_labels=True)
    return _numbers(_by_column(value) if _is_one_row(value) else value, ())


def _is_one_row(value: Any) -> bool:
    return hasattr(value, "columns") and len(value) == 1 and value.shape[1] > 1


def _by_column(frame: Any) -> dict[str, Any]:
    """Return a data frame as the list that it is. Rows that are only counted have no names."""
    has_names = frame.index.inferred_type == "string" and len(frame) > 1
    return {name: column if has_names else column.to_numpy() for name, column in frame.items()}


def _result(value: Any, estimands: Collection[str]) -> Any:
    if hasattr(value, "columns"):
        columns = set(value.columns)
        if columns <= ESTIMATE_FIELDS or (_is_one_row(value) and columns <= set(estimands)):
            value = _by_column(value)
    is_named = isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 1)
    names = set(value.keys()) if is_named else set()
    if (
        names <= ESTIMATE_FIELDS
        and names.intersection(RESULT_FIELDS)
        and not all(name in estimands for name in names)
    ):
        return _estimate(dict(value), estimands)
    if isinstance(value, Mapping):
        return {name: _result(result, ()) for name, result in value.items()}
    return _numbers(value, estimands)


def _estimate(given: dict[str, Any], estimands: Collection[str]) -> Estimate:
    ci, region, extras = (given.pop(name, None) for name in ("ci", "region", "extras"))
    given = {name: _numbers(entry, estimands) for name, entry in given.items()}
    if isinstance(ci, Mapping | list):
        ci = [
            _numbers(limit, estimands) for limit in (ci.values() if isinstance(ci, Mapping) else ci)
        ]
    elif np.ndim(ci) == 2 and np.shape(ci)[1] == 2:  # confint() has a row for each estimand.
        table: Any = ci
        columns = getattr(table, "iloc", table)
        ci = [_numbers(columns[:, side], estimands) for side in (0, 1)]
    if region is not None and not isinstance(region, list) and not is_missing(region):
        region = np.reshape(region, (-1, 2))
    return Estimate(**given, ci=ci, region=region, extras=_extras(extras))


def _extras(given: Any) -> Any:
    """Return the extras in a list, a named vector or a data frame of one row."""
    if hasattr(given, "columns") and len(given) == 1:
        given = _by_column(given)
    if hasattr(given, "keys"):
        return {name: _numbers(extra, ()) for name, extra in given.items()}
    return None if np.size(given) == 0 else given


def _numbers(value: Any, estimands: Collection[str]) -> Any:
    """Drop the name or the shape of a matrix that R's single numbers often keep."""
    value = _dropped(value)
    if isinstance(value, Mapping):
        return {name: _numbers(entry, ()) for name, entry in value.items()}
    if getattr(value, "shape", None) != (1,):
        return value
    is_one_of_several = (
        hasattr(value, "iloc") and value.index[0] in estimands and len(estimands) > 1
    )
    return value if is_one_of_several else value.tolist()[0]


def _dropped(value: Any) -> Any:
    """Return a matrix of one column as a vector."""
    if getattr(value, "ndim", 0) == 2 and value.shape[1] == 1:
        return value.iloc[:, 0] if hasattr(value, "iloc") else value[:, 0]
    return value
