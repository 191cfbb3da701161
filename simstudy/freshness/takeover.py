"""Making a results folder ready for a study that may have been edited since it last ran there."""

import pickle

import numpy as np
import pandas as pd

from simstudy.freshness.succession import adopt, succession
from simstudy.running.driver.direct import run_here
from simstudy.running.driver.progress import Progress
from simstudy.running.job import Chunk, Job, PackedJob
from simstudy.running.worker.batches import deserialise
from simstudy.store.folder import PYTHON_PLUGINS, SET_ASIDE, Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key
from simstudy.store.repsets import NO_REPS
from simstudy.store.writer import Writer
from simstudy.studies import notes
from simstudy.studies.planning import Intent

_TRIAL_REPS, _TRIAL_CELLS = 5, 100
_TRIAL_WINDOW = 1000  # replications, among which a shard's are sought
_TRIAL_SECONDS = 20.0  # shared among the cells; each gets one replication in any case
_ROW = ["estimator", "rep", "estimand"]
_NUMBERS = ["truth", "estimate", "se", "ci_low", "ci_high", "p_value"]


def take_over(
    writer: Writer, intent: Intent, job: Job, packed: PackedJob, reporter: Progress
) -> None:
    old = writer.manifest
    manifest = intent.manifest.continuing(old, writer.path)
    fate = succession(writer, manifest, intent.accepted)
    if changed := _changed(writer, manifest, fate.doubtful, job, packed):
        count = sum(len(writer.index[key].stored) for key in changed)
        reporter.warn(
            f"{count:,} results are stale: some of them were computed again, and came out "
            f"differently. They move to {writer.path / SET_ASIDE}."
        )
        writer.move_aside("changed", {key: writer.index[key].stored for key in changed})
    for note in notes.stale_notes(fate):
        reporter.say(
            f"{note} They move to {writer.path / SET_ASIDE}; undo the edit to get them back."
        )
    for note in notes.new_cell_notes(manifest, old):
        reporter.warn(note, "Note")
    for note in notes.acceptance_notes(intent.accepted, fate, manifest, old):
        reporter.say(note)
    for name, version in manifest.libraries.items():
        if old.libraries.get(name, version) != version:
            reporter.say(f"{name} is now {version}; stored results used {old.libraries[name]}.")
    adopt(writer, manifest, fate)
    if manifest.study.definition is None:  # `replay` has no other way to reach these plugins
        writer.save(PYTHON_PLUGINS, lambda file: pickle.dump(packed, file))


def _changed(
    folder: Folder, manifest: Manifest, doubtful: list[Key], job: Job, packed: PackedJob
) -> list[Key]:
    """Those of an estimator and a design of which a few results do not come out as stored."""
    keys = {key.unit: key for key in doubtful if manifest.asks_for(key.cell, key.estimator)}
    labels, cells = manifest.study.estimators, list(dict.fromkeys(cell for cell, _ in keys))
    cells = cells[:: len(cells) // _TRIAL_CELLS + 1]
    chunks, spans = [], {}
    for cell in cells:
        held = [
            folder.index[keys[cell, each]].stored if (cell, each) in keys else NO_REPS
            for each in labels
        ]
        start = min(each.start for each in held if each)
        wanted = np.column_stack([each.window(start, _TRIAL_WINDOW) for each in held])
        offsets = np.flatnonzero(wanted.any(axis=1))[:_TRIAL_REPS]
        chunks.append(Chunk(cell, start + offsets, wanted[offsets], _TRIAL_SECONDS / len(cells)))
        spans[cell] = start, start + int(offsets[-1]) + 1
    differing = set()
    for chunk, outcome in zip(
        chunks, run_here(job, packed, manifest.study.timeout, chunks), strict=True
    ):
        stored = folder.rows_between(
            {chunk.cell: spans[chunk.cell]}, [*_ROW, *_NUMBERS, "status", "cell_id"]
        )
        found = _differing(stored.to_pandas(), deserialise(outcome.rows).to_pandas())
        differing |= {(manifest.cells[chunk.cell].design, label) for label in found}
    return [
        key for key in doubtful if (manifest.cells[key.cell].design, key.estimator) in differing
    ]


def _differing(stored: pd.DataFrame, again: pd.DataFrame) -> set[str]:
    """The estimators whose rows differ. Crashes and timeouts may be the machine's doing."""
    both = stored.merge(again, on=_ROW, suffixes=("", "_again"))
    both = both[both[["status", "status_again"]].isin(["ok", "error"]).all(axis=1)]
    was, now = (both[[name + end for name in _NUMBERS]].to_numpy(float) for end in ("", "_again"))
    is_same = np.isclose(was, now, rtol=1e-7, atol=1e-12, equal_nan=True).all(axis=1)
    unmatched = set(again["estimator"]) - set(stored.merge(again, on=_ROW)["estimator"])
    return set(both.loc[~is_same, "estimator"]) | unmatched
