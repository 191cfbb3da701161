"""The rows of a results folder, block by block in a fixed order."""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.measures import missing
from simstudy.measures.kinds import KIND, kinds_of
from simstudy.measures.quantities import KEYS
from simstudy.store.columns import EXTRAS_PREFIXES, ROWS
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import places_in, read_part

NUMBERS = [
    field.name for field in ROWS if field.type == pa.float64() and field.name != "worker_seconds"
]
_TEXTS = ["region", "estimate_label", "truth_label", "failed_in", "warnings"]
COLUMNS = [*KEYS, "rep", *NUMBERS, "reject", *_TEXTS, "status", "missing_fields"]
CODED = [*KEYS, "status"]
BLOCK_ROWS = 125_000
_RESULT_COLUMNS = ["estimate", "p_value", "reject", "region", "estimate_label"]
_NO_TEXTS = pd.Index([], dtype=str)


def measurable(rows: pa.Table, manifest: Manifest) -> pd.DataFrame:
    """Put stored rows in the form that measures take, in an order that timing cannot affect."""
    order = _study_order(rows, manifest)
    blank = np.full(len(rows), np.nan)

    def numbers(name: str) -> np.ndarray:
        if rows[name].null_count == len(rows):
            return blank
        return rows[name].cast(pa.float64()).to_numpy()[order]

    def texts(name: str) -> pd.Categorical:
        if rows[name].null_count == len(rows):
            return pd.Categorical.from_codes(np.full(len(rows), -1, np.int8), _NO_TEXTS)
        coded = rows[name].dictionary_encode().unify_dictionaries().combine_chunks()
        return coded.take(order).to_pandas().array

    columns: dict[str, Any] = {"rep": rows["rep"].to_numpy()[order]}
    columns |= {name: numbers(name) for name in [*NUMBERS, "reject"]}
    columns |= {
        name: texts(name)
        for name in [*KEYS, *EXTRAS_PREFIXES, *_TEXTS]
        if name in rows.schema.names
    }
    columns["failed"] = places_in(rows["status"], ["ok"])[order] > 0
    # A score that does not apply has neither failed nor given anything to use.
    result_columns = (name for name in _RESULT_COLUMNS if rows[name].null_count < len(rows))
    columns["ok"] = ~columns["failed"] & np.any(
        [pd.notna(columns[name]) for name in result_columns], axis=0
    )
    columns["warned"] = rows["warnings"].is_valid().to_numpy()[order]
    columns |= missing.stored_flags(texts("missing_fields"))
    frame = pd.DataFrame(columns, copy=False)
    frame[KIND] = kinds_of(frame, manifest.scores)
    return frame


def in_study_order(rows: pa.Table, manifest: Manifest) -> pa.Table:
    return rows.take(_study_order(rows, manifest))


def _study_order(rows: pa.Table, manifest: Manifest) -> np.ndarray:
    """Order by cell, estimator and replication. Estimands keep their order within each."""
    cells = places_in(rows["cell_id"], manifest.cells).astype(np.int64)
    units = cells * (len(manifest.estimators) + 1) + places_in(
        rows["estimator"], manifest.estimators
    )
    reps = rows["rep"].to_numpy()
    return np.argsort(units * (reps.max(initial=0) + 1) + reps, kind="stable")


def tables_of(
    folder: Folder,
    columns: list[str],
    cells: Collection[str],
    limits: Mapping[str, range] | None = None,
    coded: Collection[str] = (),
) -> Iterator[pa.Table]:
    """Yield blocks of whole replications, within each cell's `limits` if there are any."""
    ends, widths = dict.fromkeys(cells, 0), dict.fromkeys(cells, 0.0)
    for key, entry in folder.index.items():
        if key.cell in ends:
            ends[key.cell] = max(ends[key.cell], entry.stored.stop)
            widths[key.cell] += entry.rows / len(entry.stored)
    spans: dict[str, tuple[int, int]] = {}
    row_count = 0.0
    # A file often has rows of two blocks in a row.
    recent = lru_cache(3)(lambda path: read_part(path, columns, coded))

    def block() -> pa.Table:
        pieces = folder.rows_between(spans, recent)
        return pa.concat_tables(pieces or [ROWS.empty_table().select(columns)])

    for cell in folder.manifest.cells:
        if cell not in ends:
            continue
        wanted = range(ends[cell]) if limits is None else limits.get(cell, range(0))
        step = max(int(BLOCK_ROWS / max(widths[cell], 1)), 1)
        for start in wanted[::step]:
            stop = min(start + step, wanted.stop)
            rows = (stop - start) * widths[cell]
            if cell in spans or (spans and row_count + rows > BLOCK_ROWS):
                yield block()
                spans = {}
                row_count = 0.0
            spans[cell] = (start, stop)
            row_count = row_count + rows
    yield block()


def blocks_of(tables: Iterator[pa.Table], manifest: Manifest) -> Iterator[pd.DataFrame]:
    """Yield the tables in the form that measures take.

    One block is read and the next is put in order, while the caller works on a third.
    """
    return _one_ahead(measurable(table, manifest) for table in _one_ahead(tables))


def _one_ahead(blocks: Iterator[Any]) -> Iterator[Any]:
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = reader.submit(next, blocks, None)
            yield block


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """Convert a frame that is keyed like the summary, with `cell_id` moved to the end."""
    names = [name for name in frame if name not in ("cell_id", KIND)] + ["cell_id"]
    arrays = [
        pa.array(frame[name].tolist(), pa.string()) if name in KEYS else pa.array(frame[name])
        for name in names
    ]
    return pa.table(arrays, names)
