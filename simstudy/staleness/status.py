"""What is stored, missing, failed or stale, from the files' footers alone."""

import html
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean

import pandas as pd

from simstudy.staleness.classify_rows import DIFFERED, classify_rows, find_restorable
from simstudy.staleness.evidence import Project
from simstudy.staleness.inspection import Inspection
from simstudy.staleness.manifest_update import continued
from simstudy.staleness.notes import (
    doubt_notes,
    new_cell_notes,
    stale_notes,
    surplus,
    unhashed_warnings,
)
from simstudy.staleness.outdated_code import outdated_warnings
from simstudy.staleness.planning import parse_shard, plan_in_folder, results_folder, study_of, units
from simstudy.store.failures import causes, describe_causes, timed_out_sooner
from simstudy.store.folder import Folder, is_unused
from simstudy.store.lock import is_being_run
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index, Unit
from simstudy.store.records import Evidence, StudyRecord
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.studies.study import Study, resolve
from simstudy.util.errors import InputError
from simstudy.util.wording import counted, duration, listed

_COUNTS = ["wanted", "stored", "failed", "stale", "missing"]


@dataclass(frozen=True)
class Status:
    """The state of a study in a folder; print it for a summary.

    Attributes
    ----------
    counts
        One row per cell and estimator: the replications wanted, stored (failed ones included),
        failed, stale and missing (stale ones included), and the projected `seconds`.
    """

    title: str
    counts: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n".join(
            [self.title, self._totals.to_string(index=False), *self.notes, self._outlook]
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        style = 'style="white-space: pre-wrap"'  # The commands for replay are indented.
        lines = (f"<div {style}>{html.escape(line)}</div>" for line in [*self.notes, self._outlook])
        return "\n".join(
            [f"<p><b>{html.escape(self.title)}</b></p>", self._totals.to_html(index=False), *lines]
        )

    @property
    def _totals(self) -> pd.DataFrame:
        return self.counts.groupby("estimator", sort=False)[_COUNTS].sum().reset_index()

    @property
    def _outlook(self) -> str:
        left = self.counts[self.counts["missing"] > 0]
        if left.empty:
            return "Nothing is missing."
        if left["seconds"].isna().all():
            return "Projected time: unknown until something has run. Try a run with --reps 3."
        bound = "at least" if left["seconds"].isna().any() else "about"
        return (
            f"Projected time: {bound} {duration(left['seconds'].sum())} on one core; "
            "divide by the number of workers."
        )


def plan(
    study: Study | str | Path,
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    shard: str | None = None,
) -> Status:
    """Say what `run` would do with the same arguments. Nothing is run or written.

    Returns
    -------
    The state, to print. Its `counts` is a data frame of what is stored and missing.

    Examples
    --------
    >>> import simstudy as ss
    >>> int(ss.plan("quick", "new", reps=10).counts["missing"].sum())
    240
    """
    resolved = resolve(study, reps=reps, seed=seed)
    share = parse_shard(shard)
    path = results_folder(resolved, out, share)
    planned = plan_in_folder(resolved, path, share)
    manifest = planned.manifest
    warnings = outdated_warnings(planned.inspection)
    warnings = [f"Warning: {text}" for text in [*warnings, *unhashed_warnings(manifest)]]
    if is_unused(path):
        return _status(path, manifest, None, None, warnings)
    folder = Folder(path)
    manifest = continued(manifest, folder.manifest, path)
    new = manifest.study
    old = folder.manifest.study
    if (new.reps, new.target_mcse, new.max_reps) == (old.reps, old.target_mcse, old.max_reps):
        new.reps_by_cell = old.reps_by_cell
    notes = [
        *warnings,
        *(
            f"Note: {text}"
            for text in new_cell_notes(manifest, folder.manifest, folder.index).values()
        ),
        *_failures(folder),
    ]
    return _status(path, manifest, folder, planned.inspection, notes)


def status(results: str | Path) -> Status:
    """Check the study that was last run in a folder against its plugins as they are now.

    Returns
    -------
    The state, as from `plan`.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> int(ss.status(results).counts["stale"].sum())
    0
    """
    folder = Folder(results)
    folder.manifest.check_has_study(folder.path)
    manifest = folder.manifest
    notes = _failures(folder)
    inspection = None
    try:
        planned = plan_in_folder(study_of(manifest, folder.path), folder.path)
        now, inspection = planned.manifest, planned.inspection
        notes += [f"Warning: {text}" for text in unhashed_warnings(now)]
        now.study = _as_last_run(now.study, manifest.study)
        manifest = continued(now, manifest, folder.path)
    except InputError as error:
        notes.append(f"Not checked for edits: {error}")
    return _status(folder.path, manifest, folder, inspection, notes)


def _as_last_run(now: StudyRecord, last: StudyRecord) -> StudyRecord:
    """Return the study as its plugins now expand it, with what only the last run knows."""
    if last.solving:
        return replace(last, cells=[cell for cell in last.cells if cell in set(now.cells)])
    return replace(
        now,
        reps_by_cell=last.reps_by_cell,
        shard=last.shard,
        target_mcse=last.target_mcse,
        max_reps=last.max_reps,
    )


def _failures(folder: Folder) -> list[str]:
    return describe_causes(causes(folder, with_warnings=False), folder.path)


def _status(
    path: Path,
    manifest: Manifest,
    folder: Folder | None,
    inspection: Inspection | None,
    notes: list[str],
) -> Status:
    index = folder.index if folder else {}
    study = manifest.study
    fresh: Index = {}
    stale: dict[Unit, RepSet] = {}
    cautions = manifest.cautions_on(study.cells, study.estimators)
    notes = [*(f"Warning: {caution}" for caution in cautions), *notes]
    if folder:
        folder.check_intact()
        then = folder.manifest.evidence
        now = Project(inspection, path).evidence(then) if inspection else then or Evidence()
        classes = classify_rows(
            folder, manifest, now, can_compute=lambda key: manifest.asks_for(*key.unit)
        )
        for key, fitting in list(classes.kept.keys.items()):
            if manifest.differences_accepted(*fitting.unit):
                classes.refute(key, DIFFERED)
        find_restorable(classes, folder)
        fresh = classes.fresh
        stale = {key.unit: index[key].stored for key in classes.stale}
        notes = [*stale_notes(classes, index), *notes, *doubt_notes(classes, folder.manifest)]
        for key, late in timed_out_sooner(folder, study.timeout).items():
            if (new := classes.kept.keys.get(key)) in fresh:
                held = fresh[new]
                stale[new.unit] = late
                fresh[new] = replace(held, stored=held.stored - late, failed=held.failed - late)
    if folder and is_being_run(path):
        notes.insert(0, "The study is running now.")
    if unused := sum(surplus(manifest, index)):
        notes.append(f"{unused:,} more results are kept that the study no longer asks for.")
    if study.solving:
        notes.append(
            f"solve or search chose these values of {study.solving}, and their replications."
        )
    if study.target_mcse:
        notes.append(f"target_mcse may add replications, up to {study.max_reps:,} per cell.")
    return Status(_title(study, path), _counts(manifest, fresh, stale, _paces(index)), notes)


def _paces(index: Index) -> dict[Unit, float]:
    return {key.unit: entry.seconds / len(entry.stored) for key, entry in index.items()}


def _counts(
    manifest: Manifest, fresh: Index, stale: dict[Unit, RepSet], pace: dict[Unit, float]
) -> pd.DataFrame:
    typical = {
        label: fmean(seconds for (_, estimator), seconds in pace.items() if estimator == label)
        for label in {label for _, label in pace}
    }
    rows = []
    for key, wanted, entry in units(manifest, fresh):
        if manifest.asks_for(*key.unit):
            missing = wanted - entry.stored
            sets = [wanted, entry.stored, entry.failed, stale.get(key.unit, NO_REPS), missing]
            counts = [len(wanted & repset) for repset in sets]
            seconds = len(missing) * pace.get(key.unit, typical.get(key.estimator, float("nan")))
            rows.append([manifest.cell_label(key.cell), key.estimator, *counts, seconds])
    return pd.DataFrame(rows, columns=["cell", "estimator", *_COUNTS, "seconds"])


def _title(study: StudyRecord, path: Path) -> str:
    title = (
        f"{study.name} in {path}: {counted(len(study.cells), 'cell')} × "
        f"{counted(len(study.estimators), 'estimator')} × {counted(study.reps, 'replication')}, "
        f"seed {study.seed}"
    )
    if study.skipped:
        title += f", {counted(study.skipped, 'cell')} skipped"
    if study.scores:
        title += f", scored by {listed(study.scores)}"
    if study.shard:
        title += f", shard {study.shard}"
    return title
