"""Packing a study with its results, so that anyone can check them."""

import copy
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pyarrow.parquet as pq

from simstudy.archiving.contents import Contents, NeededFiles, root_of
from simstudy.archiving.privacy import Patterns, Privacy, check_no_secrets
from simstudy.archiving.readme import readme
from simstudy.archiving.requirements import WHEELS, Requirements, requirements_of
from simstudy.archiving.study_file import StudyFile, place_study_file
from simstudy.archiving.verify import MAX_BYTES, MAX_FILES, RESULTS, in_new_process, unpack
from simstudy.hashing.files import watched_digest
from simstudy.measures.kinds import is_of_scores
from simstudy.measures.source import RowSource
from simstudy.measures.stored import to_arrow
from simstudy.reporting.report.page import report
from simstudy.results.results import Results
from simstudy.running.replay import plugins_of
from simstudy.staleness.inspection import Inspection
from simstudy.staleness.notes import surplus
from simstudy.staleness.planning import relative_to, study_of
from simstudy.staleness.status import status
from simstudy.store.folder import PYTHON_PLUGINS, REPLICATIONS, SUMMARY, Folder
from simstudy.store.lock import is_being_run
from simstudy.store.manifest import Manifest
from simstudy.store.migrations import has_outdated_fingerprints
from simstudy.store.parts import index_of, read_part, rows_in, write_part
from simstudy.store.records import Evidence
from simstudy.store.writer import labelled_summary
from simstudy.util.errors import InputError, RunError, path_of
from simstudy.util.log import warn
from simstudy.util.wording import counted, listed
from simstudy.util.writing import write_file
from simstudy.worker.job import PackedJob
from simstudy.worker.portable import PortablePickler
from simstudy.worker.sandbox.loading import unpacked

_STUDY = "study"
_MOST_ATTEMPTS = 10  # Each attempt may show more files that are opened unseen.


class _CopyFailed(InputError):
    """A copy of the study failed, with these messages."""

    def __init__(self, text: str, messages: list[str]) -> None:
        super().__init__(text)
        self.messages = messages


def archive(
    results: Results | str | Path, out: str | Path, include: Patterns = (), exclude: Patterns = ()
) -> Path:
    """Pack a study, the code and files that it needs, its results and its report.

    What is packed is listed on standard error. Before the archive is written, `verify` is tried on
    a copy in another folder. Results that are stale or unfinished are refused.

    Parameters
    ----------
    results
        A results folder. Its code is run, so it must be one that you trust.
    out
        The .zip file to write.
    include, exclude
        Paths or patterns, from the study's folder, to add to what is packed or to keep out. If the
        study reads a hidden file, or one outside its project, one of these must name it.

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
        results._manifest.check_has_study(Path(results._manifest.study.name))
    folder = Folder(results)  # type: ignore[arg-type]
    _check_is_finished(folder)
    privacy = Privacy(root_of(folder), include, exclude)
    is_saved = folder.manifest.study.definition is None
    packed = plugins_of(folder)
    inspection = None if is_saved else Inspection(study_of(folder.manifest, folder.path))
    uses = in_new_process(folder.path, reports_all_files=True).uses
    needed_files = NeededFiles(folder, packed, inspection, uses, privacy)
    requirements = requirements_of(folder.manifest.libraries)
    for attempts_left in reversed(range(_MOST_ATTEMPTS)):
        try:
            names = _pack(target, folder, needed_files, packed if is_saved else None, requirements)
            break
        except _CopyFailed as failure:
            if not (attempts_left and needed_files.add_missing(failure.messages)):
                raise InputError(str(failure)) from None
    lines = "".join(f"\n  {name}" for name in names)
    warn(f"{target} has {counted(len(names), 'file')}:{lines}", "Packed")
    if is_saved:
        left_out = "" if folder.manifest.study.file else " A notebook itself is not packed."
        warn(
            f"{RESULTS}/{PYTHON_PLUGINS} holds the study's functions, with the values and data "
            f"that they use.{left_out}",
            "Note",
        )
    if packages := requirements.unavailable:
        warn(f"the reader must get {listed(packages)} from you, as no index has it.", "Note")
    return target


def _pack(
    target: Path,
    folder: Folder,
    needed_files: NeededFiles,
    saved: PackedJob | None,
    requirements: Requirements,
) -> list[str]:
    """Make the archive, verify a copy, and only then put it in place. Return its files' names."""
    contents = needed_files.contents()
    sources = [*contents.files.values(), *folder.parts]
    if len(sources) > MAX_FILES or sum(path.stat().st_size for path in sources) > MAX_BYTES:
        raise InputError(
            f"an archive takes at most {MAX_FILES:,} files and {MAX_BYTES // 10**9} GB."
        )
    with tempfile.TemporaryDirectory(prefix="simstudy-") as scratch:
        stage = Path(scratch).resolve() / "archive"
        zipped = Path(scratch, "archive.zip")
        _write_contents(stage, folder, needed_files, contents, saved, requirements)
        places = {path.relative_to(stage).as_posix(): path for path in sorted(stage.rglob("*"))}
        names = [name for name, path in places.items() if path.is_file()]
        with ZipFile(zipped, "w", ZIP_DEFLATED, strict_timestamps=False) as file:
            for name, path in places.items():
                if path.is_file() or not any(path.iterdir()):
                    file.write(path, name)
        shutil.rmtree(stage)
        unpack(zipped, stage)
        _copy_files(contents.withheld, stage / _STUDY)
        _verify_copy(stage / RESULTS, needed_files.environment)
        with zipped.open("rb") as finished:
            write_file(target, lambda file: shutil.copyfileobj(finished, file))
    return names


def _check_is_finished(folder: Folder) -> None:
    """Refuse results that are still being computed, stale or incomplete."""
    manifest = folder.manifest
    manifest.check_has_study(folder.path)
    if is_being_run(folder.path):
        raise InputError(f"the study in {folder.path} is still running. Let it finish.")
    if has_outdated_fingerprints(manifest):
        raise InputError(
            f"{folder.path} does not say which files its study needs, since an earlier simstudy "
            "made it. Run the study once more, which keeps the results."
        )
    evidence = manifest.evidence or Evidence()
    counts = status(folder.path).counts
    root = folder.path / manifest.study.root
    changed = [
        name for name, digest in evidence.files.items() if watched_digest(root / name) != digest
    ]
    if counts["stale"].any() or changed:
        cause = f"{listed(changed)} changed" if changed else "the code or its inputs changed"
        raise InputError(
            f"the results may be stale, since {cause} after the run. Run the study again."
        )
    if missing := counts["missing"].sum():
        raise InputError(f"the study lacks {counted(missing, 'result')}. Run it to the end.")


def _write_contents(
    stage: Path,
    folder: Folder,
    needed_files: NeededFiles,
    contents: Contents,
    saved: PackedJob | None,
    requirements: Requirements,
) -> None:
    """Write all of the archive's files into the folder `stage`."""
    results, study_folder = stage / RESULTS, stage / _STUDY
    root = study_folder / contents.root.relative_to(contents.base)
    for place in (results / REPLICATIONS, *(study_folder / place for place in contents.folders)):
        place.mkdir(parents=True, exist_ok=True)
    _copy_files(contents.files, study_folder)
    _copy_results(folder, results)
    if saved:
        (results / PYTHON_PLUGINS).write_bytes(_portable(saved, contents))
    study_file = place_study_file(folder, needed_files, contents, root)
    manifest = _relocated_manifest(folder, contents, root, results)
    _keep_only_current(manifest, study_file)
    manifest.write(results, results)
    check_no_secrets(path for path in results.iterdir() if path.suffix in (".json", ".pickle"))
    report(results, stage / "report.html")
    withheld = [f"{_STUDY}/{place.as_posix()}" for place in contents.withheld]
    fixed = {path: f"{_STUDY}/{place.as_posix()}" for path, place in contents.fixed.items()}
    _, further = surplus(folder.manifest, folder.index)
    text = readme(manifest, study_file, withheld, fixed, requirements.unavailable, further)
    (stage / "README.md").write_text(text, "utf-8")
    (stage / "requirements.txt").write_text("\n".join([*requirements.lines, ""]), "utf-8")
    for name, wheel in requirements.wheels.items():
        write_file(stage / WHEELS / name, wheel)


def _copy_files(sources: dict[Path, Path], folder: Path) -> None:
    for place, source in sources.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder / place)


def _copy_results(folder: Folder, target: Path) -> None:
    """Copy the rows and the summary, less what the study has dropped."""
    source = RowSource.loaded(folder)
    manifest = folder.manifest
    dropped_scores = manifest.scores.keys() - manifest.study.scores
    for path, index in folder.parts.items():
        rows = read_part(path)
        asked = {key: entry.stored for key, entry in index.items() if manifest.asks_for(*key.unit)}
        is_dropped = is_of_scores(rows.select(["estimand", "truth"]).to_pandas(), dropped_scores)
        if len(rows := rows.filter(rows_in(rows, asked) & ~is_dropped.to_numpy())):
            labelled = source.labelling.in_front_of(rows)
            write_part(target / REPLICATIONS / path.name, labelled, index_of(rows), target)
    summary = labelled_summary(to_arrow(source.summary), source.labelling)
    pq.write_table(summary, target / SUMMARY)


def _keep_only_current(manifest: Manifest, study_file: StudyFile | None) -> None:
    """Remove what the manifest knows of earlier studies in the folder, and of the cluster."""
    current = manifest.without_dropped()
    study = manifest.study
    manifest.cells = current.cells
    manifest.estimators = current.estimators
    used = {f"design {cell.design}" for cell in current.cells.values()}
    for record in current.estimators.values():
        used |= {f"estimator {record.name}", *(f"score {name}" for name in record.scores)}
        record.previous = None
    manifest.plugins = {key: plugin for key, plugin in manifest.plugins.items() if key in used}
    fingerprints = {plugin.fingerprint for plugin in manifest.plugins.values()}
    manifest.cautions = [note for note in manifest.cautions if note.fingerprint in fingerprints]
    study.is_archived = True
    if study.definition:
        study.definition.pop("cluster", None)
    if study_file:
        study.file, study.overrides = study_file
    elif not study.file.endswith(".py"):
        study.file = ""


def _relocated_manifest(folder: Folder, contents: Contents, root: Path, results: Path) -> Manifest:
    """Return a manifest whose paths lead to the archive's own copies, with the digest of each."""

    def copy_of(path: Path) -> Path:
        return Path(os.path.normpath(root / os.path.relpath(path, contents.root)))

    def relocated(relative_paths: list[str]) -> list[str]:
        paths = ((folder.path / name).resolve() for name in relative_paths)
        return [
            relative_to(copy_of(path), results)
            for path in paths
            if path.is_relative_to(contents.base)
        ]

    manifest = copy.deepcopy(folder.manifest)
    study = manifest.study
    evidence = manifest.evidence or Evidence()
    study.plugins, study.folders = relocated(study.plugins), relocated(study.folders)
    study.root = relative_to(root, results)
    study.import_folders = [
        relative_to(copy_of(folder), root) for folder in contents.import_folders
    ]
    copies = (copy_of(contents.base / place) for place in contents.files)
    evidence.files = {relative_to(file, root): watched_digest(file) for file in copies}
    evidence.written = [
        name
        for name in evidence.written
        if (contents.root / name).resolve().is_relative_to(contents.base)
    ]
    evidence.readers = {
        name: readers for name, readers in evidence.readers.items() if name in evidence.files
    }
    return manifest


def _portable(packed: PackedJob, contents: Contents) -> bytes:
    inner, outer = (PortablePickler(contents.base, contents.root) for _ in range(2))
    with tempfile.TemporaryDirectory() as scratch, unpacked(packed, Path(scratch)) as (job, _):
        pickled = inner.dumps(job)
    kept = replace(
        packed, pickled=pickled, from_source=None, folders=[], working_folder="", versions={}
    )
    return outer.dumps(kept)


def _verify_copy(results: Path, environment: dict[str, str]) -> None:
    """Verify an unpacked copy, and raise `_CopyFailed` unless it gives the stored results."""
    try:
        verification, _, errors = in_new_process(results, environment=environment)
    except (InputError, RunError) as error:
        text = f"a copy of the study does not run in another folder: {error}"
        raise _CopyFailed(text, [str(error)]) from None
    if not verification:
        raise _CopyFailed(
            "a copy of the study in another folder does not give the stored results. They are "
            "stale, a plugin cannot be repeated, or it needs a file that should be in "
            f"depends=[…] or in include (--include).\n{verification}",
            errors,
        )
