"""What has changed, of all that a plugin may rest on without its fingerprint showing it."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simstudy.hashing.files import project_name, watched_digest
from simstudy.staleness import watchlist
from simstudy.staleness.inspection import Inspection
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Unit
from simstudy.store.records import ABSENT, Evidence
from simstudy.store.writer import Writer
from simstudy.util.errors import InputError
from simstudy.util.wording import listed
from simstudy.worker.file_tracker import FileUse

MAX_FILES = 10_000
_MAX_WRITTEN = 1_000


class Project:
    """The user's files and data, as they are when a run first looks at them."""

    def __init__(self, inspection: Inspection, results: Path) -> None:
        self._inspection = inspection
        self.root = inspection.study.root
        self._results = results.resolve()
        self._digests: dict[str, str] = {}
        self._declared = watchlist.declared(inspection)
        self.has_too_many_files = False

    def evidence(self, earlier: Evidence | None) -> Evidence:
        """Return today's digests, including those of the files that earlier runs saw in use."""
        now = Evidence(states=watchlist.states(self._inspection))
        written = earlier.written if earlier else []
        paths = watchlist.files(self._inspection)
        names = (project_name(str(path), str(self.root)) for path in sorted(paths))
        for name in [*filter(None, names), *(earlier.files if earlier else ())]:
            if name not in written:
                self._watch(now, name)
        # After an edit, a plugin may only read what it used to write.
        changed = differing(earlier.digests, now.digests) if earlier else []
        if not any(name in now.states or name.endswith(".py") for name in changed):
            now.written = list(written)
        return now

    def note(self, uses: Iterable[FileUse], writer: Writer) -> None:
        """Add what a sandbox has seen to the folder's evidence."""
        manifest = writer.manifest
        evidence = writer.manifest.evidence
        is_new = False
        assert evidence
        for use in uses:
            if use.how == "written":
                is_new |= bool(evidence.files.pop(use.file, None))
                evidence.readers.pop(use.file, None)
                if use.file not in evidence.written and len(evidence.written) < _MAX_WRITTEN:
                    evidence.written.append(use.file)
            elif use.file not in evidence.written and not self._is_declared(use, manifest):
                is_new |= use.file not in evidence.files and self._watch(evidence, use.file)
                if use.how == "read" and use.file in evidence.files:
                    readers = evidence.readers.setdefault(use.file, {}).setdefault(use.function, [])
                    if use.reader not in readers:
                        readers.append(use.reader)
                        is_new = True
        writer.has_unsaved_evidence |= is_new

    def changed_since(self, evidence: Evidence | None) -> list[Path]:
        """Return the input files that are no longer as they were when the run first read them."""
        read = evidence.readers if evidence else {}
        changed = (
            name for name in read if watched_digest(self.root / name) != self._digests.get(name)
        )
        return [*self._inspection.files.changed(), *(self.root / name for name in changed)]

    def _watch(self, evidence: Evidence, name: str) -> bool:
        path = (self.root / name).resolve()
        if path.is_relative_to(self._results) or self._results.is_relative_to(path):
            return False
        if len(evidence.files) >= MAX_FILES:
            self.has_too_many_files = True
            return False
        if name not in self._digests:
            self._digests[name] = watched_digest(self.root / name)
        evidence.files[name] = self._digests[name]
        return True

    def _is_declared(self, use: FileUse, manifest: Manifest) -> bool:
        """Return whether the rows' fingerprints already cover the file."""
        cell = manifest.cells.get(use.reader)
        declared = self._declared.get(f"design {cell.design}" if cell else use.reader)
        path = (self.root / use.file).resolve()
        return bool(declared and declared.intersection([path, *path.parents]))


@dataclass(frozen=True)
class Changes:
    """The difference between the evidence under which some rows held and that of today."""

    then: Evidence | None
    now: Evidence
    manifest: Manifest

    @cached_property
    def names(self) -> list[str]:
        return differing(self.then.digests, self.now.digests) if self.then else []

    def edited_files(self, unit: Unit) -> dict[str, list[str]]:
        """Return, by plugin, the files that were read for these rows and are now different."""
        plugins = self.manifest.plugins_of(*unit)
        readers = zip(plugins, [unit[0], *plugins[1:]], strict=True)
        return {key: self._edited[reader] for key, reader in readers if reader in self._edited}

    @cached_property
    def _edited(self) -> dict[str, list[str]]:
        """The edited files by their reader. One that has come or gone may be just a cache."""
        if (then := self.then) is None:
            return {}
        files = {n for n in self.names if ABSENT not in (then.digests[n], self.now.digests[n])}
        edited: dict[str, list[str]] = {}
        for file, _, readers in _dependents(then, files, self.manifest):
            for reader in readers:
                edited.setdefault(reader, []).append(file)
        return edited


def differing(then: dict[str, str], now: dict[str, str]) -> list[str]:
    """Return the names whose digests differ, of those that both have."""
    return [name for name, digest in then.items() if now.get(name, digest) != digest]


def carry_readers(
    earlier: Evidence, now: Evidence, units: Collection[Unit], manifest: Manifest
) -> None:
    """Keep on record the files that were read for the rows of these units."""
    owners = {reader for unit in units for reader in (unit[0], *manifest.plugins_of(*unit)[1:])}
    for file, function, readers in _dependents(earlier, now.files, manifest):
        if readers & owners:
            known = now.readers.setdefault(file, {}).setdefault(function, [])
            seen = [
                reader
                for reader in earlier.readers[file][function]
                if reader in owners or not reader
            ]
            known[:] = dict.fromkeys(known + seen)


def _dependents(
    evidence: Evidence, files: Collection[str], manifest: Manifest
) -> Iterator[tuple[str, str, set[str]]]:
    """Yield each of these files, each function that read it, and whose results rest on that.

    A function may remember what it has read. So whoever can call it, and was never seen to read
    anything through it, counts as having read all of its files.
    """
    seen: dict[str, set[str]] = {}
    for by_function in evidence.readers.values():
        for function, readers in by_function.items():
            seen.setdefault(function, set()).update(readers)
    unseen = {}
    for function, readers_seen in seen.items():
        callers = {
            key
            for key, plugin in manifest.plugins.items()
            if any(part.partition(".<locals>")[0] == function for part in plugin.parts)
        }
        callers |= {
            id_ for id_, cell in manifest.cells.items() if f"design {cell.design}" in callers
        }
        unseen[function] = callers if "" in readers_seen else callers - readers_seen
    for file in evidence.readers.keys() & files:
        for function, readers in evidence.readers[file].items():
            yield file, function, unseen[function].union(readers)


def joint_evidence(
    shards: list[tuple[str, Evidence | None]], warn: Callable[[str], None]
) -> Evidence | None:
    """Return the evidence for the rows of all these named shards; none if one of them has none."""
    whole = Evidence()
    owners = dict[str, str]()
    for shard, evidence in shards:
        if evidence is None:
            return None
        unlike = differing(whole.digests, evidence.digests)
        if read := [name for name in unlike if name in whole.readers and name in evidence.readers]:
            raise InputError(
                f"mismatched studies: {owners[read[0]]} and {shard} read different versions of "
                f"{read[0]}. Run every shard from the same study and files."
            )
        if unlike:
            warn(
                f"{owners[unlike[0]]} and {shard} differ in {listed(unlike)}, which may bear on "
                "their results. Run the study in the merged folder to have them checked."
            )
        owners = dict.fromkeys(evidence.digests, shard) | owners
        for table, more in ((whole.files, evidence.files), (whole.states, evidence.states)):
            table |= {name: "" if name in unlike else digest for name, digest in more.items()}
        whole.written = sorted({*whole.written, *evidence.written})
        for file, by_function in evidence.readers.items():
            for function, readers in by_function.items():
                known = whole.readers.setdefault(file, {}).setdefault(function, [])
                known[:] = dict.fromkeys(known + readers)
    return whole
