"""Reading a results folder."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.errors import InputError, path_of
from simstudy.store.columns import ROWS
from simstudy.store.disk import TEMPORARY, read_patiently
from simstudy.store.manifest import FORMAT_VERSION, NAME, Manifest
from simstudy.store.parts import Index, add_to, read_index, read_part
from simstudy.store.repsets import NO_REPS, RepSet

REPLICATIONS = "replications.parquet"
SUMMARY = "summary.parquet"
SUMMARY_NAMES = b"simstudy.columns"  # in its footer: its measures' names before any yielded
SET_ASIDE = "set-aside"
PYTHON_PLUGINS = "plugins.pickle"


def is_unused(path: Path) -> bool:
    """Whether a run may start here: nothing but hidden files, such as a dead run's lock."""
    if not path.is_dir():
        return not path.exists()
    return all(
        each.name.startswith(TEMPORARY) or (each.name.startswith(".") and each.is_file())
        for each in path.iterdir()
    )


class Folder:
    """A results folder's manifest, and the index of each of its files of rows."""

    def __init__(self, path: str | Path) -> None:
        self.path = path_of(getattr(path, "path", None) or path, "a results folder")
        if not self.path.exists():
            raise InputError(f"{path} does not exist. Name the folder that holds {NAME}.")
        self.manifest = Manifest.read(self.path)
        files = sorted((self.path / REPLICATIONS).glob("[!._]*.parquet"))
        self.parts: dict[Path, Index] = {
            file: index for file in files if (index := read_index(file)) or file.exists()
        }
        self.index: Index = {}
        self._reindex()

    def _reindex(self) -> None:
        self.index = {}
        for index in self.parts.values():
            add_to(self.index, index)

    def summary(self) -> pa.Table | None:
        """As stored, without the parameters' columns. An older format's lacks some measures."""
        if self.manifest.format_version < FORMAT_VERSION:
            return None
        table = read_patiently(self.path / SUMMARY, pq.read_table)
        names = json.loads((table.schema.metadata or {}).get(SUMMARY_NAMES, "null"))
        if not names:
            return None
        first = table.num_columns - len(names)
        return table.select(range(first, table.num_columns)).rename_columns(names)

    def set_aside(self, reason: str) -> dict[Path, Index]:
        files = sorted((self.path / SET_ASIDE).glob(f"{reason}-*.parquet"))
        return {file: read_index(file) for file in files}

    def rows(self, columns: list[str] = ROWS.names) -> Iterator[pa.Table]:
        """All rows, a file at a time."""
        return (read_part(path, columns) for path in self.parts)

    def rows_between(self, spans: Mapping[str, tuple[int, int]], columns: list[str]) -> pa.Table:
        """The rows of some cells, each from one replication up to, not including, another."""
        cells = pa.array(list(spans), pa.string())
        starts, stops = (pa.array(each, pa.int64()) for each in zip(*spans.values(), strict=True))
        masks = {cell: RepSet.between(*span) for cell, span in spans.items()}
        found = [ROWS.empty_table().select(columns)]
        for path, index in self.parts.items():
            if any(entry.stored & masks.get(key.cell, NO_REPS) for key, entry in index.items()):
                rows = read_part(path, columns)
                place = pc.index_in(rows["cell_id"], cells)
                after = pc.greater_equal(rows["rep"], starts.take(place))
                found.append(rows.filter(pc.and_(after, pc.less(rows["rep"], stops.take(place)))))
        return pa.concat_tables(found)
