"""What becomes of a folder's rows when a study, perhaps edited, takes the folder over."""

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
from simstudy.store.parts import Holding, Index, Key, add_to, read_note
from simstudy.store.records import Environment, Evidence, Provenance, SetAsideNote
from simstudy.store.repsets import NO_REPS
from simstudy.store.versions import carry_environments, environments_of
from simstudy.store.writer import Writer
from simstudy.util.wording import in_brackets, listed

DIFFERED = "some of them were computed again, and came out differently"


@dataclass
class Holders:
    """Rows whose fingerprints still fit, and that held under one state of the project."""

    changes: Changes
    environments: list[Environment]
    files: dict[Path, Index] = field(default_factory=dict)
    keys: dict[Key, Key] = field(default_factory=dict)
    # Such rows were once found to differ, and no undone change explains that. Only a check can.
    needs_check: bool = False
    excused: set[str] = field(default_factory=set)  # These plugins' edits are accepted for them.


@dataclass
class Succession:
    kept: Holders
    restored: list[Holders] = field(default_factory=list)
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
        del self.kept.keys[key]
        self.stale[key] = reason
        self.refuted.add(key)

    @property
    def fresh(self) -> Index:
        """What the folder will hold, under the keys that the rows will have."""
        index: Index = {}
        for holders in (self.kept, *(h for h in self.restored if not h.needs_check)):
            for in_file in holders.files.values():
                for key in in_file.keys() & holders.keys.keys():
                    add_to(index, {holders.keys[key]: in_file[key]})
        return index


def changes_since_check(fate: Succession, old: Manifest) -> list[str]:
    """Name the changes that call for a check of every cell."""
    libraries = fate.kept.changes.manifest.libraries
    names = [*old.unchecked_changes, *fate.kept.changes.names, *differing(old.libraries, libraries)]
    return list(dict.fromkeys(names + ["the results format"] * has_outdated_fingerprints(old)))


def succession(
    folder: Folder,
    manifest: Manifest,
    now: Evidence,
    accepting: Collection[str] = (),
    can_compute: Callable[[Key], bool] | None = None,
) -> Succession:
    """Decide the fate of each row.

    `accepting` lists the plugins whose latest edit is harmless. `can_compute` says which rows a
    run can check, which those with outdated fingerprints need.
    """
    old = folder.manifest
    changes = Changes(old.evidence, now, manifest)
    fate = Succession(Holders(changes, environments_of(old, folder.index), dict(folder.parts)))
    unfinished = set(old.refuted)
    for key in folder.index:
        if not manifest.knows(named := relabelled(key, manifest)) or (
            named != key and named in folder.index
        ):
            named = key
        if not manifest.knows(named):
            fate.stale[key] = "the manifest does not list them"
        elif not has_outdated_fingerprints(old) or not can_compute:
            _decide(key, named, fate, old, accepting)
        elif can_compute(named):
            _decide(key, presumed(named, manifest), fate, old, accepting)
        else:
            fate.stale[key] = "they are of an earlier format, and this study cannot check them"
    for key in [key for key in fate.kept.keys if key.unit in unfinished]:
        fate.refute(key, DIFFERED)
    return fate


def _decide(
    key: Key, named: Key, fate: Succession, old: Manifest, accepting: Collection[str]
) -> None:
    """Decide the fate of the rows under one key, which the study would call `named`."""
    manifest = fate.kept.changes.manifest
    new = accepted(named, manifest, accepting)
    edited = edited_plugins(without_dropped_scores(named, manifest), manifest)
    if not manifest.is_fresh(new):
        for plugin in edited:
            fate.superseded.setdefault(plugin, set()).add(key.fingerprint)
        fate.stale[key] = why_stale(new, manifest, old)
        new = accepted(named, manifest, edited)
        if manifest.is_fresh(new) and manifest.asks_for(*new.unit):
            fate.acceptable[key] = edited
        return
    fate.accepted.update(edited)
    fate.kept.keys[key] = new
    files = fate.kept.changes.edited_files(new.unit)
    if unexcused := [plugin for plugin in files if plugin not in accepting]:
        fate.refute(key, "; ".join(_file_edited(plugin, files[plugin]) for plugin in unexcused))
        fate.acceptable[key] = list(files)
    else:
        fate.accepted.update(files)


def _file_edited(plugin: str, files: list[str]) -> str:
    return f"a file that {plugin} reads has changed" + in_brackets(listed(sorted(set(files))))


def adopt(writer: Writer, manifest: Manifest, fate: Succession) -> None:
    """Make the folder hold only rows that are fresh under this manifest."""
    then, now = writer.manifest.evidence, fate.kept.changes.now
    if fate.refuted:  # Nothing else would tell them from fresh rows after a kill.
        if not writer.manifest.refuted:  # A kill must not split the group.
            writer.manifest.refuted_group = uuid.uuid4().hex
        manifest.refuted_group = writer.manifest.refuted_group
        writer.manifest.refuted = sorted(key.unit for key in fate.refuted)
        writer.save_manifest()
    # Relabelled rows go by way of set-aside/, since a row's label must always be in the manifest.
    moving = {key: new for key, new in fate.kept.keys.items() if new.unit != key.unit}
    note = SetAsideNote(then, group=uuid.uuid4().hex, environments=fate.kept.environments)
    for reason, keys, footer in (
        ("relabelled", moving.keys(), note),
        ("stale", fate.stale.keys() - fate.refuted, note),
        (
            "changed",
            fate.refuted,
            replace(note, refuted_under=now.digests, group=manifest.refuted_group),
        ),
    ):
        writer.move_aside(reason, {key: writer.index[key].stored for key in keys}, footer)
    writer.rename(
        {key: new for key, new in fate.kept.keys.items() if new != key and key not in moving}
    )
    for plugin, fingerprints in fate.superseded.items():
        manifest.plugins[plugin].superseded = sorted(fingerprints)
    manifest.environments = []
    for holders in (fate.kept, *fate.restored):
        carry_records(holders, manifest)
    writer.update(manifest)
    writer.bring_back(writer.set_aside("relabelled"), moving)
    for holders in fate.restored:
        writer.bring_back(holders.files, holders.keys)
    for path, index in writer.set_aside("relabelled").items():
        if index.keys() <= moving.keys():
            writer.discard(path)


def carry_records(holders: Holders, manifest: Manifest) -> None:
    """Keep what is known of these rows: their versions, the files they read, and any cautions."""
    carry_environments(holders.environments, holders.keys, manifest)
    if earlier := holders.changes.then:
        units = {key.unit for key in holders.keys.values()}
        carry_readers(earlier, holders.changes.now, units, manifest)
    for keys_then_and_now in holders.keys.items():
        was, new = (Provenance.parse(key.fingerprint) for key in keys_then_and_now)
        digests = dict(zip(was, new, strict=True))
        for caution in manifest.cautions:  # Accepting an edit must not clear the plugin.
            caution.fingerprint = digests.get(caution.fingerprint, caution.fingerprint)


def plan_returns(fate: Succession, folder: Folder, accepted_edits: Collection[str] = ()) -> None:
    """Find the rows that may come back, as their change is undone or has since been accepted."""
    manifest, now, held = fate.kept.changes.manifest, fate.kept.changes.now, fate.fresh
    accepting = set(accepted_edits) - fate.accepted
    aside = folder.set_aside("stale") | folder.set_aside("changed") | folder.set_aside("relabelled")
    by_note: dict[str, tuple[SetAsideNote, Holders]] = {}
    for path, index in aside.items():
        note = read_note(path)
        if can_come_back(note):
            holders = Holders(Changes(note.held_under, now, manifest), note.environments)
            by_note.setdefault(repr(note), (note, holders))[1].files[path] = index
    for note, holders in by_note.values():
        is_wanted = False
        for key, holding in (pair for index in holders.files.values() for pair in index.items()):
            if not (way_back := _way_back(key, note, holders.changes, accepting)):
                continue
            holders.keys[key] = new = way_back.key
            lacking = holding.stored - held.get(new, Holding()).stored
            wanted = manifest.study.wanted(new.cell) if manifest.asks_for(*new.unit) else NO_REPS
            if lacking & wanted or (lacking and way_back.excused):
                is_wanted = True
                holders.excused |= way_back.excused
        holders.needs_check = note.refuted_under is not None and not _is_undone(note, now)
        if is_wanted:
            fate.accepted |= holders.excused
            fate.restored.append(holders)


class _WayBack(NamedTuple):
    key: Key
    excused: set[str]  # The rows need these plugins' edits to be accepted.


def _way_back(
    key: Key, note: SetAsideNote, changes: Changes, accepting: set[str]
) -> _WayBack | None:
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
        return _WayBack(new, excused)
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
