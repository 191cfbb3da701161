"""What a run can take from earlier ones: results that only lack a score, and kept values."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from simstudy.plugins.fields import Answer
from simstudy.plugins.forms import FAILED
from simstudy.staleness.classify_rows import RowGroup
from simstudy.staleness.evidence import Changes
from simstudy.staleness.row_keys import accepted, lacks_only_scores, relabelled
from simstudy.store.columns import RESULT_FORM
from simstudy.store.failures import timeout_message
from simstudy.store.folder import Folder
from simstudy.store.kept import KeptStore
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key, Unit, groups, read_note, read_part
from simstudy.store.records import Evidence, KeptValue, Provenance, digest_of
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.worker.job import Chunk, Known, StoredResult
from simstudy.worker.rows import OK, RowStatus

_CACHED_FILES = 16
_MOST_BYTES = 200_000_000  # This much of the kept values is sent with one chunk.
_COLUMNS = ["rep", "estimand", RESULT_FORM, "warnings", "seconds", *Answer._fields]
_COLUMNS += RowStatus._fields


@dataclass
class Unscored:
    """One cell and estimator's rows in set-aside/ that are fresh but for their scores."""

    key: Key
    group: RowGroup
    files: dict[Path, RepSet] = field(default_factory=dict)
    reps: RepSet = NO_REPS


def unscored_rows(
    folder: Folder, manifest: Manifest, now: Evidence, accepting: Collection[str]
) -> dict[Unit, Unscored]:
    """Find the rows that only lack today's scores.

    Rows that were set aside at different times may disagree, so each unit has those of one time.
    """
    by_note: dict[str, RowGroup] = {}
    candidates: dict[tuple[Unit, Key, str], Unscored] = {}
    files = folder.set_aside("stale") if manifest.study.scores else {}
    for path in sorted(files, key=lambda path: path.stat().st_mtime):
        if (note := read_note(path)).held_under is None:
            continue
        changes = Changes(note.held_under, now, manifest)
        group = by_note.setdefault(repr(note), RowGroup(changes, note.environments))
        for key, holding in files[path].items():
            if unit := _unit_lacking_scores(key, group.changes, accepting):
                rows = candidates.setdefault((unit, key, note.group), Unscored(key, group))
                rows.files[path] = holding.stored
                rows.reps |= holding.stored
    by_size = sorted(candidates.items(), key=lambda pair: len(pair[1].reps))
    return {unit: rows for (unit, _, _), rows in by_size}


def _unit_lacking_scores(key: Key, changes: Changes, accepting: Collection[str]) -> Unit | None:
    manifest = changes.manifest
    if not manifest.knows(named := relabelled(key, manifest)) or not manifest.asks_for(*named.unit):
        return None
    accepted_plugins = [
        plugin
        for plugin in manifest.plugin_keys(*named.unit)
        if plugin in accepting and key.fingerprint in manifest.plugins[plugin].superseded
    ]
    edited = changes.edited_files(named.unit).keys() & manifest.plugin_keys(*named.unit)
    is_usable = not edited and lacks_only_scores(
        accepted(named, manifest, accepted_plugins), manifest
    )
    return named.unit if is_usable else None


class Reuse:
    """The source of what is known of each chunk, and the store of what is kept.

    Attributes
    ----------
    unscored
        By cell and estimator, the stored results that only lack scores.
    distrusted
        The estimators whose stored and kept results are not to be used.
    """

    def __init__(
        self,
        folder: Folder,
        unscored: dict[Unit, Unscored],
        keep: Collection[str],
        retry_failed: bool,
    ) -> None:
        self.unscored = unscored
        self.distrusted: set[str] = set()
        self.store = KeptStore(folder)
        self._folder = folder
        self._keep = keep
        self._retry_failed = retry_failed
        self._read = lru_cache(_CACHED_FILES)(_rows_by_key)

    @property
    def _manifest(self) -> Manifest:
        return self._folder.manifest  # `solve` and `search` replace it as they add cells.

    def kept_reps(self, cell: str) -> RepSet:
        reps = sorted(self.store.reps_of(cell)) if self._keep else []
        return RepSet.of(np.array(reps, np.int64))

    def most_reps(self, cell: str) -> int | None:
        """Return how many replications' kept values fit in a chunk, if there are any."""
        size = self.store.bytes_per_rep(cell) if self._keep else 0
        return max(int(_MOST_BYTES / size), 1) if size else None

    def with_known(self, chunk: Chunk) -> Chunk:
        if not (self.unscored or self._keep):
            return chunk
        results: dict[tuple[int, int], StoredResult] = {}
        for slot, label in enumerate(self._manifest.study.estimators):
            if label not in self.distrusted and (rows := self.unscored.get((chunk.cell, label))):
                reps = RepSet.of(chunk.reps[chunk.wanted[:, slot]])
                stored = self.results(rows, (chunk.cell, label), reps)
                results |= {(rep, slot): result for rep, result in stored}
        values = self.store.read(chunk.cell, chunk.reps.tolist()) if self._keep else []
        kept = [known for value in values for known in self._as_sent(value)]
        return replace(chunk, known=Known(results, kept)) if results or kept else chunk

    def results(
        self, unscored: Unscored, unit: Unit, reps: RepSet
    ) -> Iterator[tuple[int, StoredResult]]:
        """Yield those of these replications' results that can be taken from their rows."""
        was = Provenance.parse(unscored.key.fingerprint)
        now = self._manifest.provenance(*unit)
        # A row does not say which of its warnings came from a score that has since changed.
        may_have_warnings = was.by_score.items() <= now.by_score.items()
        for path in (path for path, held in unscored.files.items() if held & reps):
            table = self._read(path)[unscored.key]
            rows = table.filter(reps.contains(table["rep"].to_numpy())).to_pylist() if table else []
            for rep, of_call in groupby(rows, lambda row: row["rep"]):
                result = _stored_result(list(of_call))
                if self._is_usable(result) and (may_have_warnings or not result.warnings):
                    yield rep, result

    def keep(self, cell: str, values: Collection[KeptValue], staging: Path) -> bool:
        """Store what a chunk has kept, and say whether there was room."""
        named = (
            value if value.code else value._replace(**self._stored_as(value.name))
            for value in values
        )
        return self.store.add(cell, named, staging)

    def _is_usable(self, result: StoredResult) -> bool:
        if result.form != FAILED:
            return result.status == OK
        same_timeout = timeout_message(self._manifest.study.timeout or 0)
        is_outdated = result.status.status == "timeout" and result.status.message != same_timeout
        return not (self._retry_failed or is_outdated)

    def _stored_as(self, label: str) -> dict[str, Any]:
        """Return the name, code and key of an estimator's values, which outlast a new label."""
        record = self._manifest.estimators[label]
        return {
            "name": f"estimator {record.name}",
            "code": self._manifest.plugins[f"estimator {record.name}"].fingerprint,
            "key": digest_of([record.settings, record.inputs]),
        }

    def _as_sent(self, value: KeptValue) -> Iterator[KeptValue]:
        """Yield a value as a sandbox knows it: a step's as it is, and an estimator's by label."""
        if value.name in self._keep:
            yield value
        for label in self._manifest.study.estimators:
            is_its = tuple(self._stored_as(label).values()) == value[:3]
            if is_its and label in self._keep and label not in self.distrusted:
                yield value._replace(name=label, code="", key="")


def _rows_by_key(path: Path) -> dict[Key, pa.Table]:
    """Read the rows of a file that have a form, which leaves out those of scores."""
    rows = read_part(path)
    by_key = {key: rows.select(_COLUMNS).take(places) for key, places in groups(rows)}
    return {
        key: table.filter(table[RESULT_FORM].is_valid()).sort_by("rep")
        for key, table in by_key.items()
    }


def _stored_result(rows: list[dict[str, Any]]) -> StoredResult:
    statuses = (RowStatus(*(row[name] for name in RowStatus._fields)) for row in rows)
    return StoredResult(
        rows[0][RESULT_FORM],
        [row["estimand"] for row in rows],
        [Answer(*(row[name] for name in Answer._fields)) for row in rows],
        next((status for status in statuses if status != OK), OK),
        rows[0]["warnings"].split("\n") if rows[0]["warnings"] else [],
        rows[0]["seconds"] or 0.0,
    )
