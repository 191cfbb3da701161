"""Joining the results folders of shards."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

import numpy as np

from simstudy.measures.source import write_summary
from simstudy.results.results import Results, load
from simstudy.staleness.classify_rows import adopt, classify_rows
from simstudy.staleness.evidence import differing, joint_evidence
from simstudy.staleness.manifest_update import continued
from simstudy.staleness.planning import relative_to, units
from simstudy.staleness.row_keys import without_dropped_scores
from simstudy.store.failures import timed_out_sooner
from simstudy.store.folder import PYTHON_PLUGINS, Folder
from simstudy.store.kept import copy_kept
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index, Key, Unit, add_to, groups, renamed, rows_in
from simstudy.store.records import Evidence
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.store.versions import carry_environments, environments_of, versions_behind
from simstudy.store.writer import Writer, open_for_writing
from simstudy.util.errors import InputError
from simstudy.util.log import warn
from simstudy.util.wording import listed

_TIMED = ["cell_id", "estimator", "fingerprint", "rep", "worker_seconds"]

_GAINED = (
    " A folder that accepted a design's new parameter keeps its earlier cells, which a new folder "
    "lacks. Start such shards from copies of it."
)


def merge(shards: Sequence[str | Path], out: str | Path) -> Results:
    """Copy the shards' results into one folder.

    Nothing is written unless they are of one study, and cover it without gaps or overlaps.
    Merging again brings in what the shards have computed since, in place of what it replaced.

    Returns
    -------
    The merged `Results`.

    Examples
    --------
    >>> import simstudy as ss
    >>> shards = [ss.run("quick", reps=2, shard=f"{i}/2") for i in (1, 2)]
    >>> len(ss.merge(shards, "merged").replications)
    48
    """
    named = [shards] if isinstance(shards, str | Path) else shards
    folders = [Folder(shard) for shard in named]
    path = Path(out)
    if not folders:
        raise InputError("name the results folders to merge.")
    for folder in folders:
        folder.manifest.check_has_study(folder.path)
        folder.check_intact()
    if path.resolve() in [folder.path.resolve() for folder in folders]:
        raise InputError(f"{path} is one of the shards. Merge into a new folder.")
    first = folders[0]
    manifest = deepcopy(first.manifest)
    for folder in folders:
        if folder.manifest.study.seed == manifest.study.seed:
            manifest = continued(manifest, folder.manifest, folder.path)
        _check_same_study(first, folder, manifest)
    _check_same_collation(folders)
    _check_same_versions(folders)
    _check_same_acceptance(folders)
    manifest.study.timeout = _longest_timeout(folders)
    keys = {
        key: without_dropped_scores(key, manifest) for folder in folders for key in folder.index
    }
    index = _joined_index(folders, keys)
    study = manifest.study
    study.shard = None
    study.batches = {}
    study.plugins, study.folders = (
        [relative_to((first.path / name).resolve(), path) for name in paths]
        for paths in (study.plugins, study.folders)
    )
    _check_complete(manifest, index, folders)
    study.root = study.root and relative_to((first.path / study.root).resolve(), path)
    evidence = joint_evidence(
        [(str(folder.path), folder.manifest.evidence) for folder in folders], warn
    )

    with open_for_writing(path, manifest) as writer:
        _check_same_seeds(writer.manifest, manifest, path)
        of_shards = manifest
        manifest = continued(of_shards, writer.manifest, path)
        manifest.runs = [run for folder in folders for run in folder.manifest.runs]
        manifest.evidence = evidence
        changes = (name for folder in folders for name in folder.manifest.unchecked_changes)
        manifest.unchecked_changes = list(dict.fromkeys(changes))
        with writer.all_or_nothing():
            adopt(writer, manifest, classify_rows(writer, manifest, evidence or Evidence()))
            replaced = _replaced(writer, folders, keys, index)
            writer.move_aside("replaced", replaced)
            _clear_replaced_cautions(writer.manifest, filter(replaced.get, replaced), of_shards)
            fresh = {key: entry.stored for key, entry in index.items() if manifest.is_fresh(key)}
            _record_versions(writer, folders, keys)
            for folder in folders:
                for rows in (renamed(table, keys) for table in folder.rows()):
                    writer.add(rows.filter(rows_in(rows, fresh)))
                copy_kept(folder.path, path)
            if (first.path / PYTHON_PLUGINS).exists():
                saved = (first.path / PYTHON_PLUGINS).read_bytes()
                writer.save(PYTHON_PLUGINS, lambda file: file.write(saved))
        write_summary(writer)
    return load(path)


def _check_same_study(first: Folder, other: Folder, joint: Manifest) -> None:
    def traits(manifest: Manifest) -> dict[str, object]:
        study = manifest.study
        keys = {without_dropped_scores(key, joint) for key, _, _ in units(manifest, {})}
        return {
            "seed": study.seed,
            "reps": study.reps,
            "grid": set(study.cells),
            "estimators": {label: manifest.estimators[label].oracle for label in study.estimators},
            "plugin code or parameters": keys,
        }

    ours, theirs = traits(first.manifest), traits(other.manifest)
    has_gained = any(cell.gained for cell in joint.cells.values())
    for trait in ours:
        if ours[trait] != theirs[trait]:
            raise InputError(
                f"mismatched studies: {first.path} and {other.path} differ in {trait}. "
                "Run every shard again from the same study, plugins and simstudy, which keeps the "
                "results that still hold." + _GAINED * (trait == "grid" and has_gained)
            )


def _check_same_seeds(merged: Manifest, shards: Manifest, path: Path) -> None:
    """Refuse shards whose other seeds would displace results that were kept on purpose."""
    lost = set(merged.with_earlier_seeds) - set(shards.with_earlier_seeds)
    if names := listed(sorted(lost & shards.plugins.keys())):
        raise InputError(
            f"{path} keeps the random numbers that {names} had before a new parameter was "
            "accepted, and the shards drew others. Merge into a new folder, or run the study in "
            f"{path} itself."
        )


def _check_same_collation(folders: list[Folder]) -> None:
    by_collation = {folder.manifest.study.r_collation: folder.path for folder in folders}
    if len(by_collation.keys() - {""}) > 1:
        orders = listed(f"{path} by {name}" for name, path in by_collation.items() if name)
        raise InputError(
            f"mismatched studies: R sorted texts, and so the levels of factors, in {orders}. "
            "Compute the odd shards in new folders, with the others' LANG and LC_COLLATE."
        )


def _check_same_versions(folders: list[Folder]) -> None:
    """Refuse shards whose latest runs had different versions, as nothing shows that they agree.

    A run after an upgrade checks every cell, so then the older results are known to hold.
    """
    for folder in folders:
        if names := sorted(folder.manifest.libraries.keys() & folder.manifest.unchecked_changes):
            raise InputError(
                f"{folder.path} has not been checked since the change to {listed(names)}. Run that "
                "shard again, without --no-recheck."
            )
    for one, other in pairwise(folders):
        ours = one.manifest.libraries
        theirs = other.manifest.libraries
        if names := differing(ours, theirs):
            versions = listed(f"{name} {ours[name]} and {theirs[name]}" for name in names)
            raise InputError(
                f"mismatched versions: {one.path} and {other.path} were run with {versions}. Run "
                "every shard again with the same versions, which keeps the results that still hold."
            )


def _check_same_acceptance(folders: list[Folder]) -> None:
    """Refuse to join results that were kept although they differ with results that hold."""
    by_unit: dict[Unit, dict[bool, Path]] = {}
    for folder in folders:
        for key in filter(folder.manifest.knows, folder.index):
            differs = bool(folder.manifest.differences_accepted(*key.unit))
            by_unit.setdefault(key.unit, {})[differs] = folder.path
    if mixed := next((paths for paths in by_unit.values() if len(paths) > 1), None):
        raise InputError(
            f"mismatched studies: {mixed[True]} keeps results that differ from what the plugins "
            f"give now, and {mixed[False]} does not. Run the former without --accept-edit."
        )


def _clear_replaced_cautions(manifest: Manifest, replaced: Iterable[Key], shard: Manifest) -> None:
    """Forget that rows were kept although they differ, where rows that hold replace them."""
    for key in replaced:
        if not shard.differences_accepted(*key.unit):
            for caution in manifest.differences_accepted(*key.unit):
                del caution.cells[key.cell]


def _longest_timeout(folders: list[Folder]) -> float | None:
    """Return the longest of the shards' timeouts, and refuse rows that a shorter one cut off."""
    longest = max((folder.manifest.study.timeout for folder in folders), key=lambda t: t or np.inf)
    for folder in folders:
        if any(folder.manifest.asks_for(*key.unit) for key in timed_out_sooner(folder, longest)):
            raise InputError(
                f"mismatched studies: {folder.path} has replications that a shorter timeout cut "
                "off. Run that shard again with the others' timeout."
            )
    return longest


def _record_versions(writer: Writer, folders: list[Folder], keys: dict[Key, Key]) -> None:
    """Record what computed the shards' rows, and say if that was not the same throughout."""
    manifest = writer.manifest
    remaining = {key: key for key in writer.index}
    earlier = manifest.environments
    manifest.environments = []
    carry_environments(earlier, remaining, manifest)
    for folder in folders:
        carry_environments(environments_of(folder.manifest, folder.index), keys, manifest)
    writer.has_unsaved_evidence = True
    used = versions_behind(manifest)
    if mixed := [f"{name} {' and '.join(used[name])}" for name in used if len(used[name]) > 1]:
        warn(f"these results were computed with {listed(mixed)}.", "Note")


def _joined_index(folders: list[Folder], keys: dict[Key, Key]) -> Index:
    index: Index = {}
    owners: dict[Key, list[tuple[Path, RepSet]]] = {}
    for folder in folders:
        for key, entry in folder.index.items():
            if keys[key] in index and (both := entry.stored & index[keys[key]].stored):
                other = next(path for path, reps in owners[keys[key]] if reps & both)
                raise InputError(
                    f"overlap: {other} and {folder.path} both hold "
                    f"{_name(folder.manifest, key, both)}. Name each shard once."
                )
            owners.setdefault(keys[key], []).append((folder.path, entry.stored))
            add_to(index, {keys[key]: entry})
    return index


def _check_complete(manifest: Manifest, index: Index, folders: list[Folder]) -> None:
    for key, wanted, entry in units(manifest, index):
        if gap := wanted - entry.stored:
            shards = [shard for folder in folders if (shard := folder.manifest.study.shard)]
            count = shards[0].of if shards else 0
            absent = [f"{i}/{count}" for i in range(1, count + 1) if (i, count) not in shards]
            advice = f"Add shard {', '.join(absent[:10])}." if absent else "Let every shard finish."
            raise InputError(f"gap: no folder holds {_name(manifest, key, gap)}. {advice}")


def _replaced(
    merged: Folder, shards: list[Folder], keys: dict[Key, Key], index: Index
) -> dict[Key, RepSet]:
    """Return the merged rows that the shards have since computed again, as their timings show.

    A success, from a retry in the merged folder, is not given up for a shard's failure.
    """
    if not merged.index:
        return {}
    pieces: dict[Key, list[np.ndarray]] = {}
    for rows in (rows for shard in shards for rows in shard.rows(_TIMED)):
        seconds = rows["worker_seconds"].to_numpy()
        for key, at in groups(rows):
            pieces.setdefault(keys[key], []).append(seconds[at])
    timings = {key: np.unique(np.concatenate(arrays)) for key, arrays in pieces.items()}
    replaced: dict[Key, RepSet] = {}
    for rows in merged.rows(_TIMED):
        reps = rows["rep"].to_numpy()
        seconds = rows["worker_seconds"].to_numpy()
        for key, at in groups(rows):
            if key in timings:
                places = np.searchsorted(timings[key], seconds[at]).clip(max=len(timings[key]) - 1)
                others = RepSet.of(reps[at][timings[key][places] != seconds[at]])
                worse = index[key].failed - merged.index[key].failed
                replaced[key] = replaced.get(key, NO_REPS) | (others & index[key].stored) - worse
    return replaced


def _name(manifest: Manifest, key: Key, reps: RepSet) -> str:
    return f"replication {reps.start} of {key.estimator} in {manifest.cell_label(key.cell)}"
