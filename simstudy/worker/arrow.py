"""A sandbox's rows as Arrow data, in which form they reach the driver."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from simstudy.store.columns import ROWS
from simstudy.worker.file_tracker import FileUse
from simstudy.worker.rows import Columns, Cycle

_USES = b"simstudy.uses"


def in_arrow(
    columns: Columns, cell: str, labels: list[str], fingerprints: list[str]
) -> pa.RecordBatch:
    slots = pa.array(columns["slot"], pa.int32())
    added = {
        "estimator": pa.array(labels).take(slots),
        "cell_id": pa.repeat(cell, len(slots)),
        "fingerprint": pa.array(fingerprints).take(slots),
    }
    arrays = [
        added[field.name] if field.name in added else _array(columns[field.name], field.type)
        for field in ROWS
    ]
    return pa.record_batch(arrays, schema=ROWS)


def _array(values: Any, kind: pa.DataType) -> pa.Array:
    if isinstance(values, np.ndarray):
        return pa.array(values, from_pandas=True).cast(kind)
    if isinstance(values, Cycle):
        width = len(values.values)
        if len(set(values.values)) == 1:
            return pa.repeat(pa.scalar(values.values[0], kind), width * values.times)
        return pa.array(values.values, kind).take(np.tile(np.arange(width), values.times))
    return pa.array(values, kind)


def serialise(
    pieces: list[Columns],
    cell: str,
    labels: list[str],
    fingerprints: list[str],
    uses: Sequence[FileUse],
    compression: str | None = None,
) -> bytes:
    """Serialise rows with the files that were used, so that no row is stored without them."""
    sink = pa.BufferOutputStream()
    schema = ROWS.with_metadata({_USES: json.dumps(uses)})
    with pa.ipc.new_stream(
        sink, schema, options=pa.ipc.IpcWriteOptions(compression=compression)
    ) as writer:
        for piece in pieces:
            writer.write_batch(in_arrow(piece, cell, labels, fingerprints))
    return sink.getvalue().to_pybytes()


def deserialise(rows: bytes) -> pa.Table:
    return pa.ipc.open_stream(rows, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()


def uses_in(rows: pa.Table) -> list[FileUse]:
    return [FileUse(*fields) for fields in json.loads(rows.schema.metadata[_USES])]
