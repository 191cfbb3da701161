"""Checking what Parquet files would unpack to, before they are read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.readers import limits

_BATCH_ROWS = 65_536


def check_parquet_size(path: Path) -> None:
    """Refuse a file, or a folder of them, that is past a limit."""
    files = pq.ParquetDataset(path).files if path.is_dir() else [path]
    footers = {file: pq.read_metadata(file) for file in files}
    groups = [
        footer.row_group(at) for footer in footers.values() for at in range(footer.num_row_groups)
    ]
    width = max((footer.num_columns for footer in footers.values()), default=0)
    limits.check_shape(sum(group.num_rows for group in groups), width)
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    # A cell may hold a list of any length.
    limits.check_count(sum(chunk.num_values for chunk in chunks), limits.MAX_VALUES, "values")
    stored = sum(chunk.total_uncompressed_size for chunk in chunks)
    limits.check_unpacked(stored, limits.MAX_BINARY_BYTES)
    total = 0
    for file, footer in footers.items():
        for size in _text_sizes(file, footer):
            total += size
            limits.check_unpacked(total, limits.MAX_BINARY_BYTES)


def _text_sizes(file: Path | str, footer: Any) -> Iterator[int]:
    """Yield the bytes of a file's texts, part by part. The footer counts a repeated text once."""
    for position in range(footer.num_columns):
        column = footer.schema.column(position)
        chunks = [footer.row_group(at).column(position) for at in range(footer.num_row_groups)]
        if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
            yield column.length * sum(chunk.num_values for chunk in chunks)
        elif column.physical_type == "BYTE_ARRAY" and chunks:
            yield from _column_sizes(file, footer, position, chunks)


def _column_sizes(file: Path | str, footer: Any, position: int, chunks: list[Any]) -> Iterator[int]:
    encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
    stored = [chunk.total_uncompressed_size for chunk in chunks]
    if "DELTA_BYTE_ARRAY" in encodings:
        # Each text may repeat the one before, and none is longer than its chunk.
        rows, dictionaries = max(limits.MAX_BINARY_BYTES // (4 * max(*stored, 1)), 1), []
    elif any(encoding.endswith("DICTIONARY") for encoding in encodings):
        rows, dictionaries = _BATCH_ROWS, [position]
    else:
        yield sum(stored)
        return
    with pq.ParquetFile(file, metadata=footer, read_dictionary=dictionaries) as parquet:
        for group in range(footer.num_row_groups):
            for batch in parquet.reader.iter_batches(min(rows, _BATCH_ROWS), [group], [position]):
                yield _expanded_bytes(batch.column(0))


def _expanded_bytes(array: pa.Array) -> int:
    """Return an array's size, counting a dictionary's texts wherever they are used."""
    if isinstance(array, pa.ExtensionArray):
        return _expanded_bytes(array.storage)
    if pa.types.is_dictionary(array.type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices), min_count=0).as_py()
    if pa.types.is_struct(array.type):
        return sum(map(_expanded_bytes, array.flatten()))
    return _expanded_bytes(array.values) if pa.types.is_nested(array.type) else array.nbytes
