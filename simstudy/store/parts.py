"""One Parquet file of rows. Its footer lists what it holds, so planning reads no rows."""

import json
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import TypeAdapter

from simstudy.store.columns import ROWS
from simstudy.store.disk import read_with_retries, write_atomically
from simstudy.store.migrations import read_format_1_part, row_count
from simstudy.store.records import SetAsideNote
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.util.errors import InputError

_INDEX_KEY = b"simstudy.index"
_ROW_COUNTS_KEY = b"simstudy.rows"
# Under this key a file names each column of ROWS.
_COLUMNS_KEY = b"simstudy.columns"
_NOTE_KEY = b"simstudy.set_aside"
_LONG_STRETCH = 1000


Unit = tuple[str, str]


class Key(NamedTuple):
    """The cell and the estimator of some rows, and the fingerprint of what computed them."""

    cell: str
    estimator: str
    fingerprint: str

    @property
    def unit(self) -> Unit:
        """What the rows are of, whichever code computed them."""
        return self.cell, self.estimator


@dataclass(frozen=True)
class IndexEntry:
    """The replications stored under one key, those that failed, and the time they took."""

    stored: RepSet = NO_REPS
    failed: RepSet = NO_REPS
    seconds: float = 0.0
    rows: int = 0  # A replication has a row for each estimand.

    def __or__(self, other: "IndexEntry") -> "IndexEntry":
        return IndexEntry(
            self.stored | other.stored,
            self.failed | other.failed,
            self.seconds + other.seconds,
            self.rows + other.rows,
        )


Index = dict[Key, IndexEntry]


def add_to(index: Index, more: Index) -> None:
    for key, entry in more.items():
        index[key] = index.get(key, IndexEntry()) | entry


def groups(rows: pa.Table) -> Iterator[tuple[Key, np.ndarray]]:
    """Yield each key in a table, with the positions of its rows."""
    names = ["cell_id", "estimator", "fingerprint"]
    if stretches := _long_stretches(rows.select(names)):
        yield from ((key, np.concatenate(arrays)) for key, arrays in stretches.items())
        return
    numbered = rows.select(names).append_column("at", pa.array(np.arange(len(rows))))
    grouped = numbered.group_by(names, use_threads=False).aggregate([("at", "list")])
    keys = zip(*(grouped[name].to_pylist() for name in names), strict=True)
    for key, positions in zip(keys, grouped["at_list"], strict=True):
        yield Key(*key), positions.values.to_numpy()


def _long_stretches(keys: pa.Table) -> dict[Key, list[np.ndarray]]:
    """Return each key's rows if they lie in long stretches, as batches do; and else nothing.

    Finding such stretches is quicker than grouping the rows.
    """
    edges = np.zeros(max(len(keys) - 1, 0), bool)
    for column in keys.columns:
        edges |= pc.not_equal(column[1:], column[:-1]).to_numpy().astype(bool)
        if (edges.sum() + 1) * _LONG_STRETCH > len(keys):
            return {}
    stretches: dict[Key, list[np.ndarray]] = {}
    for start, stop in pairwise([0, *(np.flatnonzero(edges) + 1), len(keys)]):
        key = Key(*(column[start].as_py() for column in keys.columns))
        stretches.setdefault(key, []).append(np.arange(start, stop))
    return stretches


def index_of(rows: pa.Table) -> Index:
    reps = rows["rep"].to_numpy()
    seconds = rows["worker_seconds"].to_numpy()
    failed = pc.not_equal(rows["status"], "ok").to_numpy()
    return {
        key: IndexEntry(
            RepSet.of(reps[at]),
            RepSet.of(reps[at][failed[at]]),
            float(seconds[at].sum()),
            len(at),
        )
        for key, at in groups(rows)
    }


def rows_in(rows: pa.Table, chosen: Mapping[Key, RepSet]) -> np.ndarray:
    """Return a mask of the rows whose replication is in the set chosen for their key."""
    reps = rows["rep"].to_numpy()
    mask = np.zeros(len(rows), bool)
    for key, at in groups(rows):
        mask[at] = chosen.get(key, NO_REPS).contains(reps[at])
    return mask


def write_part(
    path: Path, rows: pa.Table, index: Index, staging: Path, note: SetAsideNote | None = None
) -> None:
    """Write a file of rows, with their index in its footer."""
    listing = [
        [*key, entry.stored.encode(), entry.failed.encode(), entry.seconds]
        for key, entry in index.items()
    ]
    footer = {
        _INDEX_KEY: listing,
        _ROW_COUNTS_KEY: [entry.rows for entry in index.values()],
        _COLUMNS_KEY: dict(zip(ROWS.names, rows.column_names[-len(ROWS) :], strict=True)),
    }
    if note:
        footer[_NOTE_KEY] = asdict(note)
    floats = {field.name for field in rows.schema if pa.types.is_floating(field.type)}
    repetitive = [name for name in rows.column_names if name not in floats and name != "rep"]

    def write(file: BinaryIO) -> None:
        pq.write_table(
            rows.replace_schema_metadata(
                {key: json.dumps(content) for key, content in footer.items()}
            ),
            file,
            compression="zstd",
            use_dictionary=repetitive,
            write_statistics=["rep"],
            write_batch_size=16_384,
            write_page_checksum=True,  # Without it, damaged numbers may be read as others.
        )

    write_atomically(path, write, staging)


@contextmanager
def _named_if_damaged(path: Path) -> Iterator[None]:
    """Turn an error in reading a file into one that names it as damaged."""
    try:
        yield
    except (FileNotFoundError, InputError):
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError, zlib.error) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{path} is damaged, or was not written by simstudy. Move it out of the folder; "
            "the next run computes whatever is then missing."
        ) from error


def read_index(path: Path) -> Index:
    """Read the index in a file's footer. It is empty if the file is gone."""
    index: Index = {}
    # A run may just have emptied and removed the file.
    with suppress(FileNotFoundError), _named_if_damaged(path):
        footer = read_with_retries(path, pq.read_schema).metadata
        listing = json.loads(footer[_INDEX_KEY])
        counts = json.loads(footer.get(_ROW_COUNTS_KEY, "[]"))
        for (*key, stored, failed, seconds), rows in zip_longest(listing, counts):
            reps = RepSet.decode(stored)
            index[Key(*key)] = IndexEntry(
                reps, RepSet.decode(failed), seconds, row_count(rows, len(reps))
            )
    return index


def read_note(path: Path) -> SetAsideNote:
    with _named_if_damaged(path):
        footer = read_with_retries(path, pq.read_schema).metadata
        return TypeAdapter(SetAsideNote).validate_json(footer.get(_NOTE_KEY, "{}"))


def check_intact(path: Path) -> None:
    """Read a whole file, and name it if any of it is damaged."""

    def read(path: Path) -> None:
        texts = [field.name for field in pq.read_schema(path) if field.type == pa.string()]
        with pq.ParquetFile(path, read_dictionary=texts, page_checksum_verification=True) as file:
            file.read(use_threads=False)

    with suppress(FileNotFoundError), _named_if_damaged(path):
        read_with_retries(path, read)


def read_part(path: Path, columns: list[str] = ROWS.names, coded: Collection[str] = ()) -> pa.Table:
    """Read these columns of ROWS. Those that the file lacks are missing.

    Those that are `coded` come as dictionaries, which is quicker where few texts recur.
    """
    with _named_if_damaged(path):
        return read_with_retries(path, lambda path: _read_part(path, columns, list(coded)))


def places_in(column: pa.ChunkedArray, known: Iterable[str]) -> np.ndarray:
    """Return each text's place among those known, or else their number. It may be coded."""
    texts = pa.array(list(known), pa.string())
    pieces = [np.zeros(0, np.int32)]
    for chunk in column.chunks:
        places = (
            pc.index_in(getattr(chunk, "dictionary", chunk), texts).fill_null(len(texts)).to_numpy()
        )
        pieces.append(places[chunk.indices.to_numpy()] if hasattr(chunk, "indices") else places)
    return np.concatenate(pieces)


def _read_part(path: Path, columns: list[str], coded: list[str]) -> pa.Table:
    with pq.ParquetFile(path, read_dictionary=coded, page_checksum_verification=True) as file:
        count = file.metadata.num_rows
        if names := json.loads(file.schema_arrow.metadata.get(_COLUMNS_KEY, "null")):
            stored = [name for name in columns if name in names]
            rows = file.read([names[name] for name in stored], use_threads=False)
            by_name = {name: rows[names[name]] for name in stored}
        else:
            by_name = read_format_1_part(file, columns)
    arrays = [
        by_name[name] if name in by_name else pa.nulls(count, ROWS.field(name).type)
        for name in columns
    ]
    return pa.table(arrays, columns)


def renamed(rows: pa.Table, keys: Mapping[Key, Key]) -> pa.Table:
    """Return the rows, with the labels and fingerprints of their new keys."""
    names = [
        name for name in ("estimator", "fingerprint", "failed_in") if name in rows.column_names
    ]
    columns = {name: rows[name].to_numpy().copy() for name in names}
    for key, at in groups(rows):
        new = keys.get(key, key)
        columns["estimator"][at] = new.estimator
        columns["fingerprint"][at] = new.fingerprint
        if "failed_in" in columns and new.estimator != key.estimator:
            is_blamed = columns["failed_in"][at] == f"estimator {key.estimator}"
            columns["failed_in"][at[is_blamed]] = f"estimator {new.estimator}"
    for name, values in columns.items():
        rows = rows.set_column(
            rows.schema.get_field_index(name), name, pa.array(values, pa.string())
        )
    return rows
