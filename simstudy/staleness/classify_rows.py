"""Deciding which of a folder's rows stay, leave or come back when a study is run in it."""

import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from simstudy.staleness.evidence import Changes, carry_readers, differing
from simstudy.staleness.row_keys import (
    accepted,
    edited_plugins,
    presumed,
    relabelled,
    why_stale,
    without_dropped_scores,
)
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.migrations import can_come_back, has_outdated_fingerprints
from simstudy.store.parts import Index, IndexEntry, Key, add_to, read_note
from simstudy.store.records import Environment, Evidence, Provenance, SetAsideNote
from simstudy.store.repsets import NO_REPS
from simstudy.store.versions import carry_environments, environments_of
from simstudy.store.writer import Writer
from simstudy.util.wording import in_brackets, listed

DIFFERED = "some of them were computed again, and came out differently"


@dataclass
class RowGroup:
    """Rows whose fingerprints still fit, and that held under one state of the project."""

    changes: Changes
    environments: list[Environment]
    files: dict[Path, Index] = field(default_factory=dict)
    keys: dict[Key, Key] = field(default_factory=dict)
    # Such rows were once found to differ, and no undone change explains that. Only a check can.
    needs_check: bool = False
    excused: set[str] = field(default_factory=set)  # These plugins' edits are accepted for them.


@dataclass
class RowClasses:
    """A folder's rows, classified as kept, restored or stale."""

    kept: RowGroup
    restored: list[RowGroup] = field(default_factory=list)
    stale: dict[Key, str] = field(default_factory=dict)
    # These stale rows have fingerprints that still fit.
    refuted: set[Key] = field(default_factory=set)
    # Accepting the edits to these plugins would keep the stale rows.
    acceptable: dict[Key, list[str]] = field(default_factory=dict)
    # Accepting these plugins' edits has saved rows.
    accepted: set[str] = field(default_factory=set)
    # This holds the stale fingerprints of each plugin.
    superseded: dict[str, set[str]] = field(default_factory=dict)

    def refute(self, key: Key, reason: str) -> None:
        """Class rows as stale although their fingerprints fit."""
        del self.kept.keys[key]
        self.stale[key] = reason
        self.refuted.add(key)

    @property
    def fresh(self) -> Index:
        """What the folder will hold, under the keys that the rows will have."""
        index: Index = {}
        for group in (self.kept, *(h for h in self.restored if not h.needs_check)):
            for in_file in group.files.values():
                for key in in_file.keys() & group.keys.keys():
                    add_to(index, {group.keys[key]: in_file[key]})
        return index


def changes_since_check(classes: RowClasses, old: Manifest) -> list[str]:
    """Name the changes that call for a check of every cell."""
    libraries = classes.kept.changes.manifest.libraries
    names = [
        *old.unchecked_changes,
        *classes.kept.changes.names,
        *differing(old.libraries, libraries),
    ]
    return list(dict.fromkeys(names + ["the results format"] * has_outdated_fingerprints(old)))


def classify_rows(
    folder: Folder,
    manifest: Manifest,
    now: Evidence,
    accepting: Collection[str] = (),
    can_compute: Callable[[Key], bool] | None = None,
) -> RowClasses:
    """Decide which rows stay.

    `accepting` lists the plugins whose latest edit is harmless. `can_compute` says which rows a run
    can check, which those with outdated fingerprints need.
    """
    old = folder.manifest
    changes = Changes(old.evidence, now, manifest)
    classes = RowClasses(RowGroup(changes, environments_of(old, folder.index), dict(folder.parts)))
    unfinished = set(old.refuted)
    for key in folder.index:
        if not manifest.knows(named := relabelled(key, manifest)) or (
            named != key and named in folder.index
        ):
            named = key
        if not manifest.knows(named):
            classes.stale[key] = "the manifest does not list them"
        elif not has_outdated_fingerprints(old) or not can_compute:
            _decide(key, named, classes, old, accepting)
        elif can_compute(named):
            _decide(key, presumed(named, manifest), classes, old, accepting)
        else:
            classes.stale[key] = "they are of an earlier format, and this study cannot check them"
    for key in [key for key in classes.kept.keys if key.unit in unfinished]:
        classes.refute(key, DIFFERED)
    return classes


def _decide(
    key: Key, named: Key, classes: RowClasses, old: Manifest, accepting: Collection[str]
) -> None:
    """Classify the rows under one key, which the study would call `named`."""
    manifest = classes.kept.changes.manifest
    new = accepted(named, manifest, accepting)
    edited = edited_plugins(without_dropped_scores(named, manifest), manifest)
    if not manifest.is_fresh(new):
        for plugin in edited:
            classes.superseded.setdefault(plugin, set()).add(key.fingerprint)
        classes.stale[key] = why_stale(new, manifest, old)
        new = accepted(named, manifest, edited)
        if manifest.is_fresh(new) and manifest.asks_for(*new.unit):
            classes.acceptable[key] = edited
        return
    classes.accepted.update(edited)
    classes.kept.keys[key] = new
    files = classes.kept.changes.edited_files(new.unit)
    if unexcused := [plugin for plugin in files if plugin not in accepting]:
        classes.refute(key, "; ".join(_file_edited(plugin, files[plugin]) for plugin in unexcused))
        classes.acceptable[key] = list(files)
    else:
        classes.accepted.update(files)


def _file_edited(plugin: str, files: list[str]) -> str:
    return f"a file that {plugin} reads has changed" + in_brackets(listed(sorted(set(files))))


def adopt(writer: Writer, manifest: Manifest, classes: RowClasses) -> None:
    """Make the folder hold only rows that are fresh under this manifest."""
    then = writer.manifest.evidence
    now = classes.kept.changes.now
    if classes.refuted:  # Nothing else would tell them from fresh rows after a kill.
        if not writer.manifest.refuted:  # A kill must not split the group.
            writer.manifest.refuted_group = uuid.uuid4().hex
        manifest.refuted_group = writer.manifest.refuted_group
        writer.manifest.refuted = sorted(key.unit for key in classes.refuted)
        writer.save_manifest()
    # Relabelled rows go by way of set-aside/, since a row's label must always be in the manifest.
    moving = {key: new for key, new in classes.kept.keys.items() if new.unit != key.unit}
    note = SetAsideNote(then, group=uuid.uuid4().hex, environments=classes.kept.environments)
    for reason, keys, footer in (
        ("relabelled", moving.keys(), note),
        ("stale", classes.stale.keys() - classes.refuted, note),
        (
            "changed",
            classes.refuted,
            replace(note, refuted_under=now.digests, group=manifest.refuted_group),
        ),
    ):
        writer.move_aside(reason, {key: writer.index[key].stored for key in keys}, footer)
    writer.rename(
        {key: new for key, new in classes.kept.keys.items() if new != key and key not in moving}
    )
    for plugin, fingerprints in classes.superseded.items():
        manifest.plugins[plugin].superseded = sorted(fingerprints)
    manifest.environments = []
    for group in (classes.kept, *classes.restored):
        carry_records(group, manifest)
    writer.update(manifest)
    writer.bring_back(writer.set_aside("relabelled"), moving)
    for group in classes.restored:
        writer.bring_back(group.files, group.keys)
    for path, index in writer.set_aside("relabelled").items():
        if index.keys() <= moving.keys():
            writer.discard(path)


def carry_records(group: RowGroup, manifest: Manifest) -> None:
    """Keep what is known of these rows: their versions, the files they read, and any cautions."""
    carry_environments(group.environments, group.keys, manifest)
    if earlier := group.changes.then:
        units = {key.unit for key in group.keys.values()}
        carry_readers(earlier, group.changes.now, units, manifest)
    for keys_then_and_now in group.keys.items():
        was, new = (Provenance.parse(key.fingerprint) for key in keys_then_and_now)
        digests = dict(zip(was, new, strict=True))
        for caution in manifest.cautions:  # Accepting an edit must not clear the plugin.
            caution.fingerprint = digests.get(caution.fingerprint, caution.fingerprint)


def find_restorable(
    classes: RowClasses, folder: Folder, accepted_edits: Collection[str] = ()
) -> None:
    """Find the rows that may come back, as their change is undone or has since been accepted."""
    manifest = classes.kept.changes.manifest
    now = classes.kept.changes.now
    held = classes.fresh
    accepting = set(accepted_edits) - classes.accepted
    aside = folder.set_aside("stale") | folder.set_aside("changed") | folder.set_aside("relabelled")
    by_note: dict[str, tuple[SetAsideNote, RowGroup]] = {}
    for path, index in aside.items():
        note = read_note(path)
        if can_come_back(note):
            group = RowGroup(Changes(note.held_under, now, manifest), note.environments)
            by_note.setdefault(repr(note), (note, group))[1].files[path] = index
    for note, group in by_note.values():
        is_wanted = False
        for key, holding in (pair for index in group.files.values() for pair in index.items()):
            if not (restoration := _restoration(key, note, group.changes, accepting)):
                continue
            group.keys[key] = new = restoration.key
            lacking = holding.stored - held.get(new, IndexEntry()).stored
            wanted = manifest.study.wanted(new.cell) if manifest.asks_for(*new.unit) else NO_REPS
            if lacking & wanted or (lacking and restoration.excused):
                is_wanted = True
                group.excused |= restoration.excused
        group.needs_check = note.refuted_under is not None and not _is_undone(note, now)
        if is_wanted:
            classes.accepted |= group.excused
            classes.restored.append(group)


class _Restoration(NamedTuple):
    key: Key
    excused: set[str]  # The rows need these plugins' edits to be accepted.


def _restoration(
    key: Key, note: SetAsideNote, changes: Changes, accepting: set[str]
) -> _Restoration | None:
    """Return the key under which rows in set-aside/ would be fresh, if there is one."""
    manifest = changes.manifest
    if not manifest.knows(today := relabelled(key, manifest)):
        return None
    today = presumed(today, manifest) if note.held_under is None else today
    named = accepting.intersection(manifest.plugins_of(*today.unit))
    is_latest = any(key.fingerprint in manifest.plugins[plugin].superseded for plugin in named)
    new = accepted(today, manifest, named if is_latest else ())
    excused = named.intersection(edited_plugins(without_dropped_scores(today, manifest), manifest))
    if _is_latest_refutation(note, changes):
        excused = named
    if manifest.is_fresh(new) and changes.edited_files(new.unit).keys() <= excused:
        return _Restoration(new, excused)
    return None


def _is_latest_refutation(note: SetAsideNote, changes: Changes) -> bool:
    """Return whether these rows were the last to be refuted, with no change seen since."""
    return (
        note.refuted_under is not None
        and note.group == changes.manifest.refuted_group
        and not differing(note.refuted_under, changes.now.digests)
    )


def _is_undone(note: SetAsideNote, now: Evidence) -> bool:
    held = note.held_under.digests if note.held_under else {}
    causes = differing(held, note.refuted_under or {})
    return bool(causes) and all(now.digests.get(name) == held[name] for name in causes)
