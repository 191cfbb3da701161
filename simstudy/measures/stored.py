"""The rows and the summary of a results folder, block by block in a fixed order."""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.measures.builtin import in_summary
from simstudy.measures.estimands import settle_estimands
from simstudy.measures.quantities import KEYS
from simstudy.measures.scores import is_dropped_score, scores_among, with_score_columns
from simstudy.measures.summary import Blocks, summarise
from simstudy.store.columns import ROWS
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.writer import Writer

NUMBERS = [
    each.name for each in ROWS if each.type == pa.float64() and each.name != "worker_seconds"
]
_TEXTS = ["region", "estimate_label", "truth_label"]
COLUMNS = [*KEYS, "rep", *NUMBERS, "reject", *_TEXTS, "status", "warnings"]
BLOCK_ROWS = 125_000


def measurable(rows: pa.Table, manifest: Manifest) -> pd.DataFrame:
    """Stored rows in the form that measures take, in an order that no run's timing affects."""
    rows = in_study_order(rows, manifest)
    frame = rows.select(["rep", *NUMBERS]).to_pandas(use_threads=False)
    for key in [*KEYS, "extras"] if "extras" in rows.column_names else KEYS:
        frame[key] = rows[key].combine_chunks().dictionary_encode().to_pandas()
    for name in _TEXTS:
        frame[name] = rows[name].combine_chunks().dictionary_encode().to_pandas()
    frame["reject"] = rows["reject"].cast(pa.float64()).to_numpy()
    frame["failed"] = pc.not_equal(rows["status"], "ok").to_numpy()
    # A score that does not apply has neither failed nor given anything to use.
    answers = frame[["estimate", "p_value", "reject", "region", "estimate_label"]]
    frame["ok"] = ~frame["failed"] & np.any([answers[e].notna() for e in answers], axis=0)
    frame["warned"] = rows["warnings"].is_valid().to_numpy()
    return frame


def in_study_order(rows: pa.Table, manifest: Manifest) -> pa.Table:
    """By cell, estimator and replication; estimands stay in the order of their replication."""
    places = {
        "cell": pc.index_in(rows["cell_id"], pa.array(list(manifest.cells))),
        "estimator": pc.index_in(rows["estimator"], pa.array(list(manifest.estimators))),
        "rep": rows["rep"],
    }
    return rows.take(pc.sort_indices(pa.table(places), [(name, "ascending") for name in places]))


def tables_of(
    folder: Folder,
    columns: list[str],
    cells: Collection[str],
    limits: Mapping[str, range] | None = None,
) -> Iterator[pa.Table]:
    """Blocks of whole replications; with `limits`, of only those in each cell."""
    ends, widths = dict.fromkeys(cells, 0), dict.fromkeys(cells, 0.0)
    for key, entry in folder.index.items():
        if key.cell in ends:
            ends[key.cell] = max(ends[key.cell], entry.stored.stop)
            widths[key.cell] += entry.rows / len(entry.stored)
    spans: dict[str, tuple[int, int]] = {}
    held = 0.0
    for cell in (each for each in folder.manifest.cells if each in ends):
        wanted = range(ends[cell]) if limits is None else limits.get(cell, range(0))
        step = max(int(BLOCK_ROWS / max(widths[cell], 1)), 1)
        for start in wanted[::step]:
            stop = min(start + step, wanted.stop)
            rows = (stop - start) * widths[cell]
            if cell in spans or (spans and held + rows > BLOCK_ROWS):
                yield folder.rows_between(spans, columns)
                spans, held = {}, 0.0
            spans[cell], held = (start, stop), held + rows
    yield folder.rows_between(spans, columns) if spans else ROWS.empty_table().select(columns)


def one_ahead(blocks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Arrow reads the next block on another core, while this one is summarised."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = reader.submit(next, blocks, None)
            yield block


def summary_of(blocks: Blocks, manifest: Manifest) -> pd.DataFrame:
    summary = settle_estimands(summarise(blocks, in_summary(), 0.95), manifest)
    return with_score_columns(summary, scores_among(summary, manifest))


def asked_for(summary: pd.DataFrame, manifest: Manifest) -> pd.Series:
    """Which rows belong to the latest study, as against what it has dropped."""
    pairs = zip(summary["cell_id"], summary["estimator"], strict=True)
    asked = pd.Series([manifest.asks_for(*pair) for pair in pairs], summary.index, bool)
    return asked & ~is_dropped_score(summary, manifest)


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """A frame keyed like the summary, with `cell_id` moved to the end."""
    names = [name for name in frame if name != "cell_id"] + ["cell_id"]
    arrays = [
        pa.array(frame[name].tolist(), pa.string()) if name in KEYS else pa.array(frame[name])
        for name in names
    ]
    return pa.table(arrays, names)


def write_summary(writer: Writer) -> None:
    def blocks() -> Iterator[pd.DataFrame]:
        tables = tables_of(writer, COLUMNS, writer.manifest.cells)
        return one_ahead(measurable(each, writer.manifest) for each in tables)

    writer.write_summary(to_arrow(summary_of(blocks, writer.manifest)))
