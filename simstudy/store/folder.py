"""Reading a results folder."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.store.columns import ROWS
from simstudy.store.disk import TEMPORARY, read_with_retries
from simstudy.store.manifest import MANIFEST_FILE, Manifest
from simstudy.store.migrations import has_outdated_summary
from simstudy.store.parts import Index, Unit, add_to, check_intact, places_in, read_index, read_part
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.util.errors import InputError, path_of

REPLICATIONS = "replications.parquet"
# The rows are here in its place while `merge` or `summarize` writes them, where no reader looks.
UNFINISHED = ".unfinished"
SUMMARY = "summary.parquet"
# Under this key the footer has the measures' names, without the underscores of `free_name`.
SUMMARY_NAMES = b"simstudy.columns"
SET_ASIDE = "set-aside"
PYTHON_PLUGINS = "plugins.pickle"
_MOST_STRETCHES = 32


def is_unused(path: Path) -> bool:
    """Return whether a folder has only hidden files, such as a dead run's lock."""
    if not path.is_dir():
        return not path.exists()
    return all(
        member.name.startswith(TEMPORARY) or (member.name.startswith(".") and member.is_file())
        for member in path.iterdir()
    )


def read_parts(folder: Path) -> dict[Path, Index]:
    """Return the index of each file of rows, refusing a copy, which would count them twice."""
    for _ in range(3):  # A run may move a replication to a later file while these are read.
        files = sorted(folder.glob("[!._]*.parquet"))
        parts = {file: index for file in files if (index := read_index(file)) or file.exists()}
        if not (problem := _duplicate_problem(parts)):
            return parts
    raise InputError(
        f"{problem} It may be a copy that a file-syncing program left. Move it out of the folder; "
        "the next run computes whatever is then missing."
    )


def _duplicate_problem(parts: dict[Path, Index]) -> str | None:
    if misnamed := [file for file in parts if not re.fullmatch(r"part-\d+", file.stem)]:
        return f"{misnamed[0]} is not named as simstudy names its files of rows."
    seen: dict[Unit, RepSet] = {}
    for file, index in parts.items():
        for key, entry in index.items():
            if seen.get(key.unit, NO_REPS) & entry.stored:
                return f"{file} repeats replications that another file there holds."
            seen[key.unit] = seen.get(key.unit, NO_REPS) | entry.stored
    return None


class Folder:
    """A results folder's manifest, and the index of each of its files of rows."""

    def __init__(self, path: str | Path) -> None:
        self.path = path_of(getattr(path, "path", None) or path, "a results folder")
        if not self.path.exists():
            raise InputError(f"{path} does not exist. Name the folder that holds {MANIFEST_FILE}.")
        self.manifest = Manifest.read(self.path)
        self.parts = self._read_parts()
        self.index: Index = {}
        self._reindex()

    def _read_parts(self) -> dict[Path, Index]:
        parts = read_parts(self.path / REPLICATIONS)
        self.check_is_finished()
        return parts

    def check_is_finished(self) -> None:
        """Refuse a folder whose rows `merge` or `summarize` has not finished writing."""
        if (self.path / UNFINISHED).exists():
            command = "summarize" if self.manifest.is_from_elsewhere else "merge"
            raise InputError(
                f"{self.path} is unfinished: {command} was stopped while writing it, or is still "
                f"at work. Let it finish, or give the same {command} again."
            )

    def _reindex(self) -> None:
        self.index = {}
        for index in self.parts.values():
            add_to(self.index, index)

    def summary(self) -> pa.Table | None:
        """Return the stored summary without the parameters' columns, unless it is outdated."""
        if has_outdated_summary(self.manifest):
            return None
        table = read_with_retries(
            self.path / SUMMARY, partial(pq.read_table, page_checksum_verification=True)
        )
        names = json.loads((table.schema.metadata or {}).get(SUMMARY_NAMES, "null"))
        if not names:
            return None
        first = table.num_columns - len(names)
        return table.select(range(first, table.num_columns)).rename_columns(names)

    def check_intact(self) -> None:
        """Read every file of rows, and name any that is damaged."""
        for path in self.parts:
            check_intact(path)

    def set_aside(self, reason: str) -> dict[Path, Index]:
        files = sorted((self.path / SET_ASIDE).glob(f"{reason}-*.parquet"))
        return {file: read_index(file) for file in files}

    def rows(self, columns: list[str] = ROWS.names) -> Iterator[pa.Table]:
        """Yield all rows, a file at a time."""
        return (read_part(path, columns) for path in self.parts)

    def rows_between(
        self, spans: Mapping[str, tuple[int, int]], read: Callable[[Path], pa.Table]
    ) -> list[pa.Table]:
        """Return the rows of some cells, each within a half-open span of replications."""
        starts, stops = np.array([*spans.values(), (0, 0)]).T
        masks = {cell: RepSet.between(*span) for cell, span in spans.items()}
        pieces = []
        for path, index in self.parts.items():
            if any(entry.stored & masks.get(key.cell, NO_REPS) for key, entry in index.items()):
                rows = read(path)
                place = places_in(rows["cell_id"], spans)
                reps = rows["rep"].to_numpy()
                pieces += _pieces(rows, (reps >= starts[place]) & (reps < stops[place]))
        return pieces


def _pieces(rows: pa.Table, mask: np.ndarray) -> list[pa.Table]:
    """Return the masked rows. A few long stretches are sliced, which needs no copy."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    if len(edges) > _MOST_STRETCHES:
        return [rows.filter(mask)]
    return [rows.slice(start, stop - start) for start, stop in edges]
