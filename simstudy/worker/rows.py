"""The rows that running a replication yields, on their way to the store."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
    *("warnings", "seconds", "worker_seconds", "result_form"),
    *Answer._fields,
    *RowStatus._fields,
)


class Cycle(NamedTuple):
    """A column that repeats these values so many times."""

    values: tuple[Any, ...]
    times: int


# The keys are the stored names, and `slot`, which is the estimator's place in the job.
# Each column is a tuple, an array in which NaN is missing, or a Cycle.
Columns = dict[str, Any]


def columns_of(rows: Sequence[Row]) -> Columns:
    return dict(zip(_FIELDS, zip(*rows, strict=True), strict=True))
