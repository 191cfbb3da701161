"""The work of `verify`, in a process of its own."""

import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Collection
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from simstudy.archiving.links import broken_links
from simstudy.archiving.verify import Recomputation, Verdict, Verification
from simstudy.hashing.files import watched_digest
from simstudy.plugins.r.catalogue import version_names
from simstudy.plugins.r.process import current
from simstudy.running.pools import LocalPool
from simstudy.running.recompute import Recomputer
from simstudy.running.replay import plugins_of
from simstudy.staleness.budget import reps_to_check
from simstudy.staleness.differences import Difference, differing_rows
from simstudy.staleness.recheck import StoredRows
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Unit
from simstudy.store.versions import versions_behind
from simstudy.studies.libraries import versions
from simstudy.util.errors import InputError, RunError, error_text
from simstudy.util.progress import Progress
from simstudy.worker.cores import usable_cores
from simstudy.worker.sandbox.loading import unpacked
from simstudy.worker.supervisor import Assignment

_MOST_ERRORS = 3


def verify_here(path: Path, workers: int, reports_all_files: bool) -> Recomputation:
    """Check the folder, compute some replications again, and compare them with the stored rows."""
    folder = Folder(path)
    manifest = folder.manifest
    study = folder.manifest.study
    manifest.check_has_study(path)
    root = (path / study.root).resolve()
    if study.root:
        with suppress(OSError):
            os.chdir(root / study.working_folder)
    sys.path[:0] = [str(root / folder) for folder in study.import_folders]
    broken = {} if reports_all_files else broken_links(folder)
    stored = StoredRows(
        folder.parts, {key: key for key in folder.index if manifest.asks_for(*key.unit)}
    )
    if not (picks := stored.pick(reps_to_check(stored.held))):
        if broken:
            return Recomputation(Verification("different", 0, broken_links=broken), [], [])
        raise InputError(f"{path} has no results to compare.")
    with ExitStack() as stack:
        packed = replace(
            plugins_of(folder),
            working_folder=os.getcwd(),
            r_versions=None,
            root=str(root),
            reports_all_files=reports_all_files,
        )
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="simstudy-")))
        job, _ = stack.enter_context(unpacked(packed, scratch))
        labels = [method.label for method in job.methods]
        lost_units = {
            (cell, label) for cell, label in picks if cell not in job.cells or label not in labels
        }
        picks = {unit: reps for unit, reps in picks.items() if unit not in lost_units}
        assignment = Assignment(uuid.uuid4().hex, packed, labels, study.timeout)
        pool = stack.enter_context(closing(LocalPool(assignment, workers or usable_cores())))
        compute = Recomputer(lambda: pool, job, Progress(False))
        stored_rows = stored.at(picks)
        new_rows = compute(picks).rows
        exact, beyond_rounding = (
            differing_rows(stored_rows, new_rows, manifest, read)
            for read in (None, stored.first_of)
        )
        noise = _unrepeatable_extras(exact, new_rows, manifest, compute, picks)
        exact -= noise
        beyond_rounding -= noise
        stored_versions = versions_behind(manifest)
        installed = _versions(stored_versions, has_r=packed.r_program is not None)
    beyond_rounding |= {Difference(*unit, "", "") for unit in lost_units}
    verdict: Verdict = "equal up to rounding" if exact else "identical"
    if beyond_rounding or broken:
        verdict = "different"
    answered = new_rows[new_rows["status"] != "timeout"].drop_duplicates(
        ["cell_id", "estimator", "rep"]
    )
    if answered.empty and not beyond_rounding:
        raise RunError("every call passed the study's timeout here, so nothing could be compared")
    errors = _new_errors(stored_rows, new_rows) if beyond_rounding else []
    verification = Verification(
        verdict,
        compared=len(answered),
        differing=_cells_by_label(beyond_rounding, manifest),
        versions={
            name: (" and ".join(used), installed[name])
            for name, used in stored_versions.items()
            if used != [installed[name]]
        },
        changed=_changed(manifest, root),
        errors=errors[:_MOST_ERRORS],
        broken_links=broken,
    )
    return Recomputation(verification, list(dict.fromkeys(compute.uses)), errors)


def _unrepeatable_extras(
    differences: set[Difference],
    rows: pd.DataFrame,
    manifest: Manifest,
    compute: Recomputer,
    picks: dict[Unit, list[int]],
) -> set[Difference]:
    """Return the differences in extras that differ again when computed anew, as timings do."""
    extras = {difference for difference in differences if difference.column.startswith("extras")}
    if not extras:
        return set()
    again = compute({difference[:2]: picks[difference[:2]] for difference in extras}).rows
    unrepeatable = {change[1:] for change in differing_rows(rows, again, manifest, None)}
    return {difference for difference in extras if difference[1:] in unrepeatable}


def _cells_by_label(differences: set[Difference], manifest: Manifest) -> dict[str, list[str]]:
    cells: dict[str, set[str]] = {}
    for difference in differences:
        cells.setdefault(difference.label, set()).add(manifest.cell_label(difference.cell))
    return {label: sorted(cells[label]) for label in sorted(cells)}


def _versions(names: Collection[str], has_r: bool) -> dict[str, str]:
    in_r = [name.rpartition(" ")[2] for name in names if name.startswith("R ")]
    in_python = versions(names)
    return in_python | (version_names(current().ask("versions", in_r or None)) if has_r else {})


def _changed(manifest: Manifest, root: Path) -> list[str]:
    files = manifest.evidence.files if manifest.evidence else {}
    return [name for name, digest in files.items() if watched_digest(root / name) != digest]


def _new_errors(stored_rows: pd.DataFrame, new_rows: pd.DataFrame) -> list[str]:
    messages = new_rows.loc[~new_rows["message"].isin(stored_rows["message"]), "message"]
    return messages.dropna().value_counts().index.tolist()


def main(path: str, outcome_file: str, workers: str, reports_all_files: str) -> None:
    """Verify a folder, and pickle the outcome or the error to a file for the parent process."""
    outcome: object
    try:
        outcome = verify_here(Path(path), int(workers), bool(int(reports_all_files)))
    except (InputError, RunError) as error:
        outcome = error
    except Exception as error:  # A pickle may not load under other versions.
        outcome = RunError(f"the study's code could not be loaded here ({error_text(error)})")
    Path(outcome_file).write_bytes(pickle.dumps(outcome))
