"""Packing a study with its results, so that a stranger can check them."""

import copy
import json
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pyarrow.parquet as pq

from simstudy.errors import InputError, RunError, path_of, warn
from simstudy.freshness.files import watched_digest
from simstudy.freshness.inspection import Inspection
from simstudy.handing import documents
from simstudy.handing.contents import Contents, contents_of, is_data, outside_project, paths_in
from simstudy.handing.verifying import MAX_BYTES, MAX_FILES, RESULTS, in_new_process
from simstudy.measures.source import RowSource
from simstudy.measures.stored import to_arrow
from simstudy.plugins.paths import PathNames
from simstudy.reading.text import read_python, read_text
from simstudy.reporting.report.page import report
from simstudy.results import Results
from simstudy.running.driver.replay import plugins_of
from simstudy.running.job import PackedJob
from simstudy.running.portable import PortablePickler
from simstudy.running.sandbox.loading import unpacked
from simstudy.store.folder import PYTHON_PLUGINS, REPLICATIONS, SUMMARY, Folder
from simstudy.store.lock import is_being_run
from simstudy.store.manifest import Manifest
from simstudy.store.parts import index_of, read_part, rows_in, write_part
from simstudy.store.records import Evidence
from simstudy.store.writer import labelled_summary
from simstudy.studies.planning import PROJECT, relative_to, study_of
from simstudy.studies.status import status
from simstudy.studies.study import resolve
from simstudy.wording import counted, listed

_STUDY = "study"


def archive(results: Results | str | Path, out: str | Path) -> Path:
    """Pack a study, the code and files that it needs, its results and its report.

    What is packed is listed on standard error. Before the archive is written, `verify` is tried on
    a copy in another folder. Results that are stale or unfinished are refused.

    Parameters
    ----------
    results
        A results folder. Its code is run, so it must be one that you trust.
    out
        The .zip file to write.

    Returns
    -------
    The path of the archive.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.design
    ... def normal(rng, n: int):
    ...     return ss.Sample(rng.normal(size=n), truth=0.0)
    >>> @ss.estimator
    ... def mean(y, ctx):
    ...     return y.mean()
    >>> results = ss.run(ss.Study(grid={"design": normal, "n": 9}, estimators=[mean], reps=20))
    >>> ss.archive(results, "study.zip").name
    'study.zip'
    """
    target = path_of(out, "a .zip file")
    if target.suffix.lower() != ".zip":
        raise InputError(f"{target}: an archive's name must end in .zip.")
    if isinstance(results, Results) and results.path is None:
        results._manifest.check_is_own(Path(results._manifest.study.name))
    folder = Folder(results)  # type: ignore[arg-type]
    _check_is_finished(folder)
    is_saved = folder.manifest.study.definition is None
    packed = plugins_of(folder)
    inspection = None if is_saved else Inspection(study_of(folder.manifest, folder.path))
    contents = contents_of(folder, packed, inspection)
    sources = [*contents.files.values(), *folder.parts]
    if len(sources) > MAX_FILES or sum(each.stat().st_size for each in sources) > MAX_BYTES:
        raise InputError(
            f"an archive takes at most {MAX_FILES:,} files and {MAX_BYTES // 10**9} GB."
        )
    with tempfile.TemporaryDirectory(prefix="simstudy-") as scratch:
        stage = Path(scratch).resolve() / "archive"
        _lay_out(stage, folder, contents, packed if is_saved else None)
        files = sorted(each for each in stage.rglob("*") if each.is_file())
        with ZipFile(
            zipped := Path(scratch, "archive.zip"), "w", ZIP_DEFLATED, strict_timestamps=False
        ) as file:
            for each in files:
                file.write(each, each.relative_to(stage).as_posix())
        _prove(stage / RESULTS)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(zipped, target)
    names = "".join(f"\n  {each.relative_to(stage).as_posix()}" for each in files)
    warn(f"{target} has {counted(len(files), 'file')}:{names}", "Packed")
    if is_saved:
        left_out = "" if folder.manifest.study.file else " A notebook itself is not packed."
        warn(
            f"{RESULTS}/{PYTHON_PLUGINS} holds the study's functions, with the values and data "
            f"that they use.{left_out}",
            "Note",
        )
    packages = {each.origin for each in folder.manifest.plugins.values() if each.version}
    if packages := packages - {"simstudy"}:
        warn(
            f"the reader must be able to install {listed(sorted(packages))}, which is not packed.",
            "Note",
        )
    return target


def _check_is_finished(folder: Folder) -> None:
    manifest = folder.manifest
    manifest.check_is_own(folder.path)
    if is_being_run(folder.path):
        raise InputError(f"the study in {folder.path} is still running. Let it finish.")
    if manifest.evidence is None:
        raise InputError(
            f"{folder.path} does not say which files its study needs, since an earlier simstudy "
            "made it. Run the study once more, which keeps the results."
        )
    counts, root = status(folder.path).counts, folder.path / manifest.study.root
    changed = [
        name for name, was in manifest.evidence.files.items() if watched_digest(root / name) != was
    ]
    if counts["stale"].any() or changed:
        cause = f"{listed(changed)} changed" if changed else "the code or its inputs changed"
        raise InputError(
            f"the results may be stale, since {cause} after the run. Run the study again."
        )
    if missing := counts["missing"].sum():
        raise InputError(f"the study lacks {counted(missing, 'result')}. Run it to the end.")


def _lay_out(stage: Path, folder: Folder, contents: Contents, saved: PackedJob | None) -> None:
    results, home = stage / RESULTS, stage / _STUDY
    root = home / contents.root.relative_to(contents.base)
    for each in (results / REPLICATIONS, root, root / folder.manifest.study.working_folder):
        each.mkdir(parents=True, exist_ok=True)
    for place, source in contents.files.items():
        (home / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, home / place)
    _copy_results(folder, results)
    if saved:
        (results / PYTHON_PLUGINS).write_bytes(_portable(saved, contents))
    study_file = _write_study(folder, contents, root)
    manifest = _moved(folder, contents, root, results)
    manifest.write(results, results)
    report(results, stage / "report.html")
    way = relative_to(study_file, root / manifest.study.working_folder) if study_file else None
    (stage / "README.md").write_text(documents.readme(manifest, way), "utf-8")
    (stage / "requirements.txt").write_text(documents.requirements(manifest), "utf-8")


def _copy_results(folder: Folder, target: Path) -> None:
    """Copy the rows and the summary, less what the study has dropped."""
    source = RowSource.loaded(folder)
    for path, index in folder.parts.items():
        copied = target / REPLICATIONS / path.name
        if source.manifest == folder.manifest:
            shutil.copyfile(path, copied)
            continue
        rows = read_part(path)
        asked = {
            key: held.stored for key, held in index.items() if folder.manifest.asks_for(*key.unit)
        }
        if len(rows := rows.filter(rows_in(rows, asked))):
            write_part(copied, source.labelling.in_front_of(rows), index_of(rows), target)
    summary = labelled_summary(to_arrow(source.summary), source.labelling)
    pq.write_table(summary, target / SUMMARY)


def _moved(folder: Folder, contents: Contents, root: Path, results: Path) -> Manifest:
    """Return a manifest whose paths lead to the archive's own copies, with the digest of each."""

    def copy_of(path: Path) -> Path:
        return Path(os.path.normpath(root / os.path.relpath(path, contents.root)))

    def moved(ways: list[str]) -> list[str]:
        paths = ((folder.path / each).resolve() for each in ways)
        return [
            relative_to(copy_of(each), results)
            for each in paths
            if each.is_relative_to(contents.base)
        ]

    manifest = copy.deepcopy(folder.manifest)
    current = manifest.without_dropped()
    manifest.cells, manifest.estimators = current.cells, current.estimators
    used = {f"design {cell.design}" for cell in current.cells.values()}
    used |= {f"estimator {record.name}" for record in current.estimators.values()}
    used |= {f"score {name}" for name in manifest.scores}
    manifest.plugins = {key: plugin for key, plugin in manifest.plugins.items() if key in used}
    study, evidence = manifest.study, manifest.evidence or Evidence()
    study.plugins, study.folders = moved(study.plugins), moved(study.folders)
    study.root = relative_to(root, results)
    study.import_folders = [relative_to(copy_of(each), root) for each in contents.import_folders]
    copies = (copy_of(contents.base / place) for place in contents.files)
    evidence.files = {relative_to(each, root): watched_digest(each) for each in copies}
    evidence.readers = {
        name: each for name, each in evidence.readers.items() if name in evidence.files
    }
    return manifest


def _write_study(folder: Folder, contents: Contents, root: Path) -> Path | None:
    """Copy the user's study file if it is what was run, and else write one. Return its path."""
    study = folder.manifest.study
    own = contents.root / study.file
    text = read_text(own) if own.is_file() and own.suffix != ".py" else ""
    if own.is_file() and own.suffix == ".py":  # The script is only there to be read.
        script = read_python(own)
        (root / own.name).write_text(PathNames(contents.root).in_code(script.text), script.encoding)
    elif text and not paths_in(text, contents.base) and (study.solving or _is_as_run(own, folder)):
        return Path(shutil.copy(own, root / own.name))
    if study.definition is None or study.solving:
        return None
    names = ("name", "aim", "seed", "reps", "timeout", "target_mcse", "max_reps", "labels")
    keys = {name: getattr(study, name) for name in names}
    keys["plugins"] = [
        relative_to((folder.path / each).resolve(), contents.root) for each in study.plugins
    ]
    keys |= json.loads(json.dumps(study.definition).replace(f'"{PROJECT}', '"./'))
    path = root / ("study.toml" if not (root / "study.toml").exists() else "study-as-run.toml")
    path.write_text(documents.as_toml(keys), "utf-8")
    return path


def _is_as_run(file: Path, folder: Folder) -> bool:
    try:
        now = resolve(file)
    except InputError:
        return False
    manifest = folder.manifest
    methods = {each.label: (each.estimator.name, each.arguments.identity) for each in now.methods}
    stored = {
        e: (manifest.estimators[e].name, manifest.estimators[e].params)
        for e in manifest.study.estimators
    }
    return [each.id for each in now.cells] == manifest.study.cells and methods == stored


def _portable(packed: PackedJob, contents: Contents) -> bytes:
    inner, outer = (PortablePickler(contents.base, contents.root) for _ in range(2))
    with tempfile.TemporaryDirectory() as scratch, unpacked(packed, Path(scratch)) as (job, _):
        pickled = inner.dumps(job)
    for path in filter(is_data, inner.outside):
        raise outside_project(path)
    kept = replace(
        packed, pickled=pickled, from_source=None, folders=[], working_folder="", versions={}
    )
    return outer.dumps(kept)


def _prove(results: Path) -> None:
    try:
        verification = in_new_process(results)
    except (InputError, RunError) as error:
        raise InputError(f"a copy of the study does not run in another folder: {error}") from None
    if not verification:
        raise InputError(
            "a copy of the study in another folder does not give the stored results. They are "
            "stale, a plugin cannot be repeated, or it needs a file that should be in "
            f"depends=[…].\n{verification}"
        )
