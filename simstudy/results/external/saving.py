"""Saving results made elsewhere as a results folder."""

from pathlib import Path

import pyarrow as pa

from simstudy.measures.source import write_summary
from simstudy.store.manifest import Manifest
from simstudy.store.writer import PART_ROWS, Writer, open_for_writing
from simstudy.util.errors import InputError


def save(manifest: Manifest, rows: pa.Table, path: Path) -> None:
    """Write a results folder, in place of any that an earlier `summarize` saved there."""
    with open_for_writing(path, manifest) as writer:
        if not writer.manifest.is_from_elsewhere:
            raise InputError(f"{path} holds the results of a study. Name a new folder.")
        with writer.all_or_nothing():
            writer.clear()
            writer.update(manifest)
            _add_in_parts(writer, rows)
        write_summary(writer)


def _add_in_parts(writer: Writer, rows: pa.Table) -> None:
    # A replication's estimands must arrive together, or the later ones count as stored.
    rows = rows.sort_by([("rep", "ascending")])
    reps = rows["rep"].to_numpy()
    start = 0
    while start < len(rows):
        stop = int(reps.searchsorted(reps[min(start + PART_ROWS, len(rows)) - 1], side="right"))
        writer.add(rows.slice(start, stop - start))
        start = stop
