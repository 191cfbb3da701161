"""Changing a results folder, so that it is whole and free of duplicates at every moment.

Every change replaces one file atomically. New rows go into the last file, which is rewritten
until it is full; so files stay few without a compaction step that a crash could interrupt.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.store.columns import ROWS
from simstudy.store.disk import (
    TEMPORARY,
    read_with_retries,
    remove,
    retry_while_blocked,
    write_atomically,
)
from simstudy.store.folder import (
    REPLICATIONS,
    SET_ASIDE,
    SUMMARY,
    SUMMARY_NAMES,
    UNFINISHED,
    Folder,
    is_unused,
    read_parts,
)
from simstudy.store.labelling import Labelling, have_same_labels
from simstudy.store.lock import Lease, locked
from simstudy.store.manifest import Manifest
from simstudy.store.migrations import has_outdated_summary
from simstudy.store.parts import (
    Index,
    IndexEntry,
    Key,
    add_to,
    index_of,
    read_part,
    renamed,
    rows_in,
    write_part,
)
from simstudy.store.records import RunRecord, SetAsideNote
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.util.errors import InputError

PART_ROWS = 100_000
_PART_BYTES = 64_000_000


@contextmanager
def open_for_writing(path: Path, manifest: Manifest) -> Iterator["Writer"]:
    """Lock a folder, starting it with this manifest if it is new."""
    if not is_unused(path):
        Manifest.read(path)  # This refuses a foreign folder before anything is written to it.
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the folder {path} cannot be made: {error.strerror}.") from error
    with locked(path) as lease:
        if is_unused(path):
            manifest.write(path, lease.staging)
        yield Writer(path, lease)


class Writer(Folder):
    """A locked folder. Rows given to `add` are on disk after `flush`."""

    def __init__(self, path: Path, lease: Lease) -> None:
        self._rows_folder = path / (UNFINISHED if (path / UNFINISHED).exists() else REPLICATIONS)
        super().__init__(path)
        self._lease = lease
        for place in (self._rows_folder, path / SET_ASIDE):  # A kill may have left these.
            (place / TEMPORARY).unlink(missing_ok=True)
        self._rows_folder.mkdir(exist_ok=True)
        self._labelling = Labelling(self.manifest)
        self.has_unsaved_evidence = False
        self._pending: list[pa.Table] = []
        self._pending_index: Index = {}
        self._tail: tuple[Path, pa.Table] | None = None

    def _read_parts(self) -> dict[Path, Index]:
        return read_parts(self._rows_folder)

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Hide the rows from every reader until this block has ended without an error."""
        self._discard_summary()
        self._move_rows(self.path / UNFINISHED)
        yield
        self.flush()
        self._move_rows(self.path / REPLICATIONS)

    def _move_rows(self, folder: Path) -> None:
        self._lease.check()
        if folder != self._rows_folder:
            retry_while_blocked(lambda: os.rename(self._rows_folder, folder))
        self.parts = {folder / path.name: index for path, index in self.parts.items()}
        self._rows_folder = folder
        self._tail = None

    def update(self, manifest: Manifest) -> None:
        """Write a manifest under which all rows are fresh, and give them its columns."""
        self._labelling = Labelling(manifest)
        is_alike = have_same_labels(self.manifest, manifest)
        schema = self._labelling.in_front_of(ROWS.empty_table()).schema
        for path, index in list(self.parts.items()):
            if not is_alike or read_with_retries(path, pq.read_schema).remove_metadata() != schema:
                self._replace(path, read_part(path), index)
        if manifest != self.manifest:
            self._discard_summary()
            manifest.write(self.path, self.staging)
        self.manifest = manifest
        if not self.parts:
            self._replace(self._new_path(), ROWS.empty_table(), {})

    def clear(self) -> None:
        """Delete every row."""
        self._discard_summary()
        for path in self.parts:
            remove(path, self.staging)
        self.parts = {}
        self.index = {}
        self._tail = None

    def restore_failures(self) -> None:
        """Bring back failures that were set aside for a retry which never came."""
        files = self.set_aside("retrying")
        keys = {
            key: key for index in files.values() for key in index if self.manifest.is_fresh(key)
        }
        self.bring_back(files, keys)
        for path in files:  # Now they are history, and must not return after some later change.
            self._lease.check()
            path.replace(path.with_name(path.name.replace("retrying", "retried")))

    def add(self, rows: pa.Table) -> Index:
        """Take the rows that are not stored yet, and return their index."""
        index = index_of(rows)
        if any(entry.stored & self._stored_reps(key) for key, entry in index.items()):
            rows = rows.filter(~rows_in(rows, {key: self._stored_reps(key) for key in index}))
            index = index_of(rows)
        if len(rows):
            self._pending.append(rows)
            add_to(self._pending_index, index)
        if sum(map(len, self._pending)) >= PART_ROWS:
            self.flush()
        return index

    def flush(self) -> None:
        """Write the rows that have been added."""
        if self.has_unsaved_evidence:  # The evidence goes first, since the rows rest on it.
            self.save_manifest()
        if not self._pending:
            return
        if self._tail is None:
            last = max(self.parts)
            self._tail = last, read_part(last)
        path, rows = self._tail
        if len(rows) >= PART_ROWS or rows.nbytes >= _PART_BYTES:
            path = self._new_path()
            rows = ROWS.empty_table()
        # They are taken first, so that a second flush after Ctrl-C cannot write them again.
        pending, added = self._pending, self._pending_index
        self._pending = []
        self._pending_index = {}
        rows = pa.concat_tables([rows, *pending])
        # A file that is not full will be added to.
        rows = rows.combine_chunks() if len(rows) < PART_ROWS else rows
        index = dict(self.parts.get(path, {}))
        add_to(index, added)
        self._replace(path, rows, index)
        self._tail = path, rows
        add_to(self.index, added)

    def move_aside(
        self, reason: str, chosen: Mapping[Key, RepSet], note: SetAsideNote | None = None
    ) -> None:
        """Move the chosen replications to set-aside/, in files that are named for the reason."""
        for path, index in list(self.parts.items()):
            leaving = {key: chosen.get(key, NO_REPS) & entry.stored for key, entry in index.items()}
            if not any(leaving.values()):
                continue
            rows = read_part(path)
            mask = rows_in(rows, leaving)
            aside = rows.filter(mask)
            kept = rows.filter(~mask)
            # The file is named by its content, so doing this again after a crash makes no second
            # copy.
            content = aside["worker_seconds"].to_numpy().tobytes() + repr(list(leaving)).encode()
            name = f"{reason}-{hashlib.blake2b(content, digest_size=6).hexdigest()}.parquet"
            self._lease.check()
            (self.path / SET_ASIDE).mkdir(exist_ok=True)
            write_part(
                self.path / SET_ASIDE / name,
                self._labelling.in_front_of(aside),
                index_of(aside),
                self.staging,
                note,
            )
            self._replace(path, kept, index_of(kept))
            if not len(kept) and len(self.parts) > 1:
                remove(path, self.staging)
                del self.parts[path]
        self._reindex()

    def rename(self, keys: dict[Key, Key]) -> None:
        """Give the rows with these keys their new labels and fingerprints."""
        for path, index in list(self.parts.items()):
            if keys.keys() & index.keys():
                rows = renamed(read_part(path), keys)
                self._replace(path, rows, index_of(rows))
        self._reindex()

    def bring_back(self, files: Mapping[Path, Index], keys: Mapping[Key, Key]) -> None:
        """Restore the rows of these files in set-aside/ that are lacking, under their new keys."""
        for path, index in files.items():
            lacking = {
                key: entry.stored - self._stored_reps(keys[key])
                for key, entry in index.items()
                if key in keys
            }
            if any(lacking.values()):
                rows = read_part(path)
                self.add(renamed(rows.filter(rows_in(rows, lacking)), keys))
        self.flush()

    def discard(self, path: Path) -> None:
        """Delete a file in set-aside/ whose rows have all come back."""
        remove(path, self.staging)

    def record_run(self, run: RunRecord) -> None:
        self.manifest.runs.append(run)
        self.save_manifest()

    def save_manifest(self) -> None:
        """Save a change to the manifest that leaves the rows and their summary as they are."""
        if has_outdated_summary(self.manifest):  # Its summary would pass for a new one.
            self._discard_summary()
        self.manifest.write(self.path, self.staging)
        self.has_unsaved_evidence = False

    def save(self, name: str, write: Callable[[BinaryIO], object]) -> None:
        write_atomically(self.path / name, write, self.staging)

    def write_summary(self, summary: pa.Table, labelling: Labelling) -> None:
        table = labelled_summary(summary, labelling)
        self.save(SUMMARY, lambda file: pq.write_table(table, file, write_page_checksum=True))

    @property
    def staging(self) -> Path:
        self._lease.check()
        return self._lease.staging

    def _stored_reps(self, key: Key) -> RepSet:
        return (
            self.index.get(key, IndexEntry()).stored
            | self._pending_index.get(key, IndexEntry()).stored
        )

    def _new_path(self) -> Path:
        number = max((int(path.stem.removeprefix("part-")) for path in self.parts), default=-1) + 1
        return self._rows_folder / f"part-{number:06}.parquet"

    def _discard_summary(self) -> None:
        """Delete the summary before every change, so that it can never disagree with the rows."""
        remove(self.path / SUMMARY, self.staging)

    def _replace(self, path: Path, rows: pa.Table, index: Index) -> None:
        self._discard_summary()
        self._tail = None
        write_part(path, self._labelling.in_front_of(rows), index, self.staging)
        self.parts[path] = index


def labelled_summary(summary: pa.Table, labelling: Labelling) -> pa.Table:
    """Return the summary as it is stored: with the parameters, and its own names in the footer."""
    footer = {SUMMARY_NAMES: json.dumps(summary.column_names)}
    return labelling.in_front_of(summary).replace_schema_metadata(footer)
