"""kept/: the values of estimators and shared steps that the study key `keep` names.

A value is in kept/<name>-<code>/<cell>-<samples>/, where each part is a digest. So an edit to its
function or its design leaves it where no run looks for it. Losing a value only costs time.
"""

import shutil
import uuid
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.store.disk import write_atomically
from simstudy.store.folder import Folder
from simstudy.store.records import KeptValue, digest_of

KEPT = "kept"
MAX_KEPT_BYTES = 20 * 10**9

_SCHEMA = pa.schema(
    [
        ("name", pa.string()),
        ("code", pa.string()),
        ("key", pa.string()),
        ("rep", pa.int64()),
        ("pickled", pa.large_binary()),
        ("warnings", pa.list_(pa.string())),
        ("seconds", pa.float64()),
    ]
)


class _File(NamedTuple):
    path: Path
    reps: frozenset[int]
    size: int


class KeptStore:
    """The kept values of a folder, as they were when each cell was first asked for."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._root = folder.path / KEPT
        self._files: dict[str, list[_File]] = {}
        self._written: set[Path] = set()
        self._bytes: int | None = None

    def reps_of(self, cell: str) -> set[int]:
        return {rep for file in self._files_of(cell) for rep in file.reps}

    def bytes_per_rep(self, cell: str) -> float:
        return sum(file.size for file in self._files_of(cell)) / max(len(self.reps_of(cell)), 1)

    def read(self, cell: str, reps: Collection[int]) -> list[KeptValue]:
        values: list[KeptValue] = []
        for file in self._files_of(cell):
            if wanted := file.reps.intersection(reps):
                with suppress(OSError, pa.ArrowException):
                    rows = pq.read_table(
                        file.path, filters=[("rep", "in", wanted)], page_checksum_verification=True
                    )
                    values += (KeptValue(**row) for row in rows.to_pylist())
        return values

    def add(self, cell: str, values: Iterable[KeptValue], staging: Path) -> bool:
        """Store values, and say whether there was room for them."""
        if self._bytes is None:
            self._bytes = sum(path.stat().st_size for path in self._root.rglob("*.parquet"))
        if self._bytes >= MAX_KEPT_BYTES:
            return False
        by_folder: dict[Path, list[KeptValue]] = {}
        for value in values:
            folder = self._root / f"{digest_of(value.name)}-{value.code}" / self._place_of(cell)
            by_folder.setdefault(folder, []).append(value)
        for folder, members in by_folder.items():
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{uuid.uuid4().hex[:12]}.parquet"
            _write(path, members, staging)
            self._written.add(folder)
            self._bytes += path.stat().st_size
        return True

    def discard_replaced(self) -> None:
        """Delete the values that an edit has made stale, where new ones have been written."""
        functions = {folder.parent for folder in self._written}
        for current in (*functions, *self._written):
            for other in current.parent.glob(f"{current.name.partition('-')[0]}-*"):
                if other not in functions and other not in self._written:
                    shutil.rmtree(other, ignore_errors=True)

    def discard(self, cells: Collection[str] | None = None) -> None:
        """Delete the values of these cells, or of all."""
        for folder in list(self._root.glob("*/*")):
            if cells is None or folder.name.partition("-")[0] in cells:
                shutil.rmtree(folder)
        self._files, self._bytes = {}, None

    def _place_of(self, cell: str) -> str:
        record = self._folder.manifest.cells[cell]
        design = self._folder.manifest.plugins[f"design {record.design}"].fingerprint
        return f"{cell}-{digest_of([design, record.inputs, record.stream])}"

    def _files_of(self, cell: str) -> list[_File]:
        if cell not in self._files:
            self._files[cell] = []
            for path in sorted(self._root.glob(f"*/{self._place_of(cell)}/*.parquet")):
                with suppress(OSError, pa.ArrowException):
                    groups = (metadata := pq.read_metadata(path)).num_row_groups
                    size = sum(metadata.row_group(at).total_byte_size for at in range(groups))
                    reps = pq.read_table(path, columns=["rep"])["rep"].to_pylist()
                    self._files[cell].append(_File(path, frozenset(reps), size))
        return self._files[cell]


def _write(path: Path, values: list[KeptValue], staging: Path) -> None:
    table = pa.Table.from_pylist([value._asdict() for value in values], _SCHEMA)
    options = {"compression": "zstd", "write_statistics": ["rep"], "write_page_checksum": True}
    write_atomically(path, lambda file: pq.write_table(table, file, **options), staging)


def copy_kept(shard: Path, merged: Path) -> None:
    """Add a shard's kept values to those of the merged folder."""
    if (shard / KEPT).is_dir():
        shutil.copytree(shard / KEPT, merged / KEPT, dirs_exist_ok=True)
