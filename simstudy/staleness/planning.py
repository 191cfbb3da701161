"""The plan: cells × estimators × replications, less what is stored."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from simstudy.hashing.files import project_name
from simstudy.hashing.paths import is_full_path
from simstudy.plugins.r.functions import RFunction
from simstudy.plugins.registry import IN_PYTHON
from simstudy.plugins.seeds import name_of
from simstudy.staleness.inspection import Inspection
from simstudy.staleness.stored_names import as_stored
from simstudy.store.folder import is_unused
from simstudy.store.manifest import Manifest
from simstudy.store.migrations import study_folder
from simstudy.store.parts import Index, IndexEntry, Key
from simstudy.store.records import CellRecord, EstimatorRecord, PluginRecord, Shard, StudyRecord
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.studies.files import default_folder
from simstudy.studies.libraries import distributions_of, versions
from simstudy.studies.settings import MAX_REPS, Settings
from simstudy.studies.study import ResolvedStudy, resolve_keys
from simstudy.util.errors import InputError, path_of, unknown

_DEFAULT_CAP = 10_000
PROJECT = "<project>/"  # This stands for the study's folder in a stored definition.


@dataclass(frozen=True)
class PlannedRun:
    """A study that is about to be run in a folder."""

    inspection: Inspection
    manifest: Manifest
    accepted: set[str]  # These plugins' edits are harmless.
    retry_failed: bool = False
    recheck: bool | None = (
        None  # Every cell is checked, or none, or by default as the run sees fit.
    )


def plan_in_folder(
    study: ResolvedStudy, folder: Path, shard: Shard | None = None, accept: Iterable[str] = ()
) -> PlannedRun:
    """Describe a study as it would be run in this folder, under the names that the folder has."""
    if shard and study.settings.target_mcse:
        raise InputError("target_mcse needs all of a cell's results, so it cannot run in shards.")
    accepted = _plugins_named(study, list(accept))
    old = None if is_unused(folder) else Manifest.read(folder)
    inspection = Inspection(as_stored(study, old, accepted) if old else study)
    manifest = _manifest(inspection, folder, shard, old.plugins if old else {})
    return PlannedRun(inspection, manifest, accepted)


def parse_shard(shard: str | None) -> Shard | None:
    if shard is None:
        return None
    number, _, count = str(shard).partition("/")
    if not (
        number.isdecimal() and count.isdecimal() and 1 <= int(number) <= int(count) <= MAX_REPS
    ):
        raise InputError(f"shard {shard!r} must be I/N with I from 1 to N, such as 1/4.")
    return Shard(int(number), int(count))


def results_folder(study: ResolvedStudy, out: str | Path | None, shard: Shard | None) -> Path:
    ending = "-shard-{}-of-{}".format(*shard) if shard else ""
    return default_folder(study.settings.name + ending) if out is None else path_of(out, "a folder")


def relative_to(path: Path, folder: Path) -> str:
    """Return a relative path where there is one, so that a project can move with its results."""
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:
        return path.as_posix()


def _manifest(
    inspection: Inspection, folder: Path, shard: Shard | None, stored: Mapping[str, PluginRecord]
) -> Manifest:
    study = inspection.study
    plugins = {
        key: inspection.record(plugin, stored.get(key)) for key, plugin in study.plugins.items()
    }
    for cell in study.cells:
        if setup := cell.design.declaration.setup:
            plugins[cell.design.key].setup = name_of(setup)
            plugins[cell.design.key].setup_parameters = list(cell.arguments.for_setup)
    cells = {
        cell.id: CellRecord(
            cell.design.name,
            cell.arguments.identity | cell.arguments.gained,
            inspection.inputs(cell.arguments),
            cell.arguments.stable_digest,
            cell.arguments.alias,
            cell.arguments.labels,
            cell.arguments.seeded_without(study.settings.same_draws_across),
            gained=list(cell.arguments.gained),
            began_under=plugins[cell.design.key].fingerprint,
        )
        for cell in study.cells
    }
    estimators = {
        method.label: EstimatorRecord(
            method.estimator.name,
            method.arguments.identity,
            method.estimator.declaration.oracle,
            inspection.inputs(method.arguments),
            method.arguments.stable_digest,
            method.arguments.alias,
            method.stream,
            method.is_pinned,
            method.family,
            method.varied,
            [score.label for score in study.scores],
        )
        for method in study.methods
    }
    used = [plugin.origin for plugin in plugins.values() if plugin.version]
    used += distributions_of(inspection.libraries)
    in_r = study.registry.r.versions if study.registry.r else {}
    # A plugin in Python gets its random numbers from numpy.
    used += ["numpy"] * any(not isinstance(p.function, RFunction) for p in study.plugins.values())
    libraries = versions(used) | in_r
    record = replace(study_record(study, folder, shard), libraries=sorted({*used, *in_r}))
    return Manifest(record, cells, estimators, plugins, libraries)


def study_record(study: ResolvedStudy, folder: Path, shard: Shard | None) -> StudyRecord:
    """Return the study's entry in the manifest."""
    settings = study.settings
    cap = settings.max_reps or max(_DEFAULT_CAP, settings.reps)
    return StudyRecord(
        name=settings.name,
        cells=[cell.id for cell in study.cells],
        estimators=[method.label for method in study.methods],
        estimators_by_cell={
            cell.id: sorted(cell.labels)
            for cell in study.cells
            if len(cell.labels) < len(study.methods)
        },
        seed=settings.seed,
        reps=settings.reps,
        timeout=settings.timeout,
        target_mcse=settings.target_mcse,
        max_reps=cap if settings.target_mcse else None,
        shard=shard,
        batches={
            cell.id: cell.design.declaration.batch
            for cell in study.cells
            if shard
            and cell.design.declaration.batch
            and any(method.estimator.declaration.batch for method in study.methods)
        },
        plugins=[relative_to(file, folder) for file in study.registry.files],
        folders=[relative_to(used, folder) for used in dict.fromkeys(study.finder.used_folders)],
        root=relative_to(study.root, folder),
        scores=[score.label for score in study.scores],
        skipped=study.skipped,
        labels={
            str(key).lower() if isinstance(key, bool) else str(key): text
            for key, text in settings.labels.items()
        },
        aim=settings.aim,
        file=study.file.name if study.file and study.file.parent == study.root else "",
        working_folder=_working_folder(study.root),
        r_collation=study.r_collation,
        definition=_definition(study),
        overrides=study.overrides,
    )


def _working_folder(root: Path) -> str:
    """Return the working folder, unless it is too far away to be a part of the project."""
    way = relative_to(Path.cwd(), root)
    return way if project_name(str(Path.cwd() / "_"), str(root)) and way.count("..") <= 2 else "."


def study_of(manifest: Manifest, folder: Path) -> ResolvedStudy:
    """Return the study that was last run in a folder, with its plugins as they are now."""
    study = manifest.study
    if study.definition is None:
        raise InputError("the study was built from Python objects, which only its script has.")
    inputs = [(folder / name).resolve() for name in study.folders]
    root = study_folder(study)
    home = (folder / root).resolve() if root else Path.cwd()

    def in_full(text: str) -> str:
        is_path = text.startswith(PROJECT)
        return (
            os.path.normpath(home / text.removeprefix(PROJECT)) + text[len(text.rstrip(os.sep)) :]
            if is_path
            else text
        )

    keys = _with_texts(study.keys, in_full)
    # This is no key of a user's study, so it is set after the keys are checked.
    private = {"passed_on": keys.pop("passed_on", [])}
    resolved = resolve_keys(
        keys,
        folder.resolve(),
        home,
        inputs=inputs,
        edit=lambda settings: settings.model_copy(update=private),
    )
    return as_stored(resolved, manifest)


def _definition(study: ResolvedStudy) -> dict[str, Any] | None:
    """Return all the keys as written, where the study can be loaded again from them."""
    settings = study.settings
    # The record has these two keys in a form of its own.
    names = Settings.model_fields.keys() - {"plugins", "labels"}
    written = {name: value for name, value in settings if name in names}
    written = {
        k: value for k, value in written.items() if value != Settings.model_fields[k].default
    }

    def within_project(text: str) -> str:
        name = is_full_path(text) and project_name(text, str(study.root))
        path = text.replace("/", os.sep).rstrip(os.sep)  # Windows takes either separator.
        is_same = name and os.path.normpath(study.root / name) == path
        return f"{PROJECT}{name}{text[len(path) :]}" if is_same else text

    if any(plugin.origin == IN_PYTHON for plugin in study.plugins.values()):
        return None
    try:
        return _with_texts(json.loads(json.dumps(written)), within_project)
    except (TypeError, ValueError):
        return None


def _with_texts(content: Any, change: Callable[[str], str]) -> Any:
    if isinstance(content, dict):
        return {key: _with_texts(member, change) for key, member in content.items()}
    if isinstance(content, list):
        return [_with_texts(member, change) for member in content]
    return change(content) if isinstance(content, str) else content


def _plugins_named(study: ResolvedStudy, names: list[str]) -> set[str]:
    """An estimator may also be named by a label."""
    known = [(plugin.name, key) for key, plugin in study.plugins.items()]
    known += [(method.label, method.estimator.key) for method in study.methods]
    for name in names:
        if name not in dict(known):
            raise unknown("plugin to accept an edit of:", name, dict(known))
    return {key for name, key in known if name in names}


def units(manifest: Manifest, index: Index) -> Iterator[tuple[Key, RepSet, IndexEntry]]:
    """Yield each cell and estimator's key, with what is wanted and what is stored."""
    for cell in manifest.study.cells:
        wanted = manifest.study.wanted(cell)
        for label in manifest.study.estimators:
            key = manifest.key(cell, label)
            is_asked = manifest.asks_for(cell, label)
            yield key, wanted if is_asked else NO_REPS, index.get(key, IndexEntry())


def missing(manifest: Manifest, index: Index) -> dict[str, list[RepSet]]:
    """Return, by cell, the replications that each of the study's estimators lacks."""
    lacking: dict[str, list[RepSet]] = {}
    for key, wanted, entry in units(manifest, index):
        lacking.setdefault(key.cell, []).append(wanted - entry.stored)
    return {cell: sets for cell, sets in lacking.items() if any(sets)}
