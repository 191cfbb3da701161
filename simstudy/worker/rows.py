"""The rows that running a replication yields, on their way to the store."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.fields import Answer


class RowStatus(NamedTuple):
    status: str = "ok"
    failed_in: str | None = None
    message: str | None = None


OK = RowStatus()


# A row is a plain tuple, since building records would take a tenth of a quick replication.
Row = tuple[Any, ...]
TRUTH_COLUMNS = ("truth", "truth_label", "truth_se", "null")
NO_TRUTH = (None,) * len(TRUTH_COLUMNS)
_FIELDS = (
    *("slot", "rep", "estimand"),
    *TRUTH_COLUMNS,
    *("warnings", "seconds", "worker_seconds", "result_form", "sample_extras"),
    *Answer._fields,
    *RowStatus._fields,
)
_ALWAYS_GIVEN = {"slot": np.int32, "rep": np.int64, "worker_seconds": np.float64}


class Cycle(NamedTuple):
    """A column that repeats these values so many times."""

    values: tuple[Any, ...]
    times: int


# The keys are the stored names, and `slot`, which is the estimator's place in the job.
# Each column is a tuple, an array in which NaN is missing, or a Cycle.
Columns = dict[str, Any]


def columns_of(rows: Sequence[Row]) -> Columns:
    return dict(zip(_FIELDS, zip(*rows, strict=True), strict=True))


def compact_columns(rows: Sequence[Row]) -> Columns:
    """Return the columns in the forms that are the quickest to send and to convert."""
    return {name: _compact(name, values) for name, values in columns_of(rows).items()}


def _compact(name: str, values: tuple[Any, ...]) -> Any:
    if name in _ALWAYS_GIVEN:
        return np.fromiter(values, _ALWAYS_GIVEN[name], len(values))
    first = values[0]
    # Equal floats may differ in their sign, as 0.0 and -0.0 do.
    if not isinstance(first, float) and first == values[-1] and values.count(first) == len(values):
        return Cycle((first,), len(values))
    return values
