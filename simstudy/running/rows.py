"""The rows that running a replication yields, on their way to the store."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from simstudy.plugins.returns import Answer


class Status(NamedTuple):
    status: str = "ok"
    failed_in: str | None = None
    message: str | None = None


OK = Status()


# A plain tuple of these: building records would take a tenth of a quick replication.
Row = tuple[Any, ...]
_FIELDS = (
    *(
        "slot",
        "rep",
        "estimand",
        "truth",
        "truth_label",
        "null",
        "warnings",
        "seconds",
        "worker_seconds",
    ),
    *Answer._fields,
    *Status._fields,
)
Columns = dict[str, Sequence[Any]]  # by stored name, and `slot`: the estimator's place in the job


def columns_of(rows: Sequence[Row]) -> Columns:
    return dict(zip(_FIELDS, zip(*rows, strict=True), strict=True))
