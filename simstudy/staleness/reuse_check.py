"""Checking that what a run is about to reuse gives the rows that new calls give."""

import numpy as np

from simstudy.staleness.budget import FEWEST_REPS, reps_to_check
from simstudy.staleness.classify_rows import carry_records
from simstudy.staleness.differences import Difference, differing_rows
from simstudy.staleness.planning import units
from simstudy.staleness.recheck import Compute, Picks, Recomputed
from simstudy.staleness.reuse import Reuse
from simstudy.store.parts import IndexEntry, Unit
from simstudy.store.repsets import RepSet
from simstudy.store.writer import Writer
from simstudy.util.progress import Progress
from simstudy.util.wording import counted, listed

_CANDIDATES = 50  # The replications to check are chosen among this many.


def check_reuse(
    reuse: Reuse, writer: Writer, compute: Compute, progress: Progress, is_skipped: bool
) -> None:
    """Compute a few of the missing results with and without reuse, and give up what differs."""
    picks = {} if is_skipped else _picks(reuse, writer)
    if picks:
        manifest = writer.manifest
        fresh = compute(picks)

        def differences(other: Recomputed) -> set[Difference]:
            return differing_rows(other.rows, fresh.rows, manifest, lambda units: fresh.rows)

        changes = differences(compute(picks, with_known=reuse.with_known))
        unsteady = differences(compute(picks, afresh=True)) if changes else set()
        timings = {(c.label, c.column) for c in unsteady if c.column.startswith("extras")}
        reuse.distrusted = {c.label for c in changes if (c.label, c.column) not in timings}
        if reuse.distrusted - {c.label for c in unsteady if (c.label, c.column) not in timings}:
            reuse.store.discard()  # A kept step may be the cause.
        count = counted(sum(map(len, picks.values())), "result")
        outcome = "They came out the same."
        if reuse.distrusted:
            outcome = f"Those of {listed(sorted(reuse.distrusted))} differ, and are not reused."
        progress.say(f"Checked what is reused by computing {count} without it. {outcome}")
    for unit, rows in reuse.unscored.items():
        if unit[1] not in reuse.distrusted:
            rows.group.keys[rows.key] = writer.manifest.key(*unit)
    for group in {id(rows.group): rows.group for rows in reuse.unscored.values()}.values():
        carry_records(group, writer.manifest)
        writer.has_unsaved_evidence = True


def _picks(reuse: Reuse, writer: Writer) -> Picks:
    """Pick a spread of the missing replications of which something is known."""
    stored: dict[Unit, RepSet] = {}
    kept: dict[Unit, RepSet] = {}
    for key, wanted, holding in units(writer.manifest, writer.index):
        if not (lacking := wanted - holding.stored):
            continue
        if rows := reuse.unscored.get(key.unit):
            candidates = RepSet.of(np.array(_spread(rows.reps & lacking, _CANDIDATES), np.int64))
            results = reuse.results(rows, key.unit, candidates)
            # A call that crashed or hung is not made again.
            reps = sorted(rep for rep, result in results if result.status.status in ("ok", "error"))
            stored[key.unit] = RepSet.of(np.array(reps, np.int64))
        if not stored.get(key.unit):
            kept[key.unit] = reuse.kept_reps(key.cell) & lacking
    counts = reps_to_check(
        {unit: IndexEntry(reuse.unscored[unit].reps) for unit, reps in stored.items() if reps}
    )
    picks = {unit: _spread(stored[unit], count) for unit, count in counts.items()}
    return picks | {unit: _spread(reps, FEWEST_REPS) for unit, reps in kept.items() if reps}


def _spread(reps: RepSet, count: int) -> list[int]:
    if not reps:
        return []
    every = reps.start + np.flatnonzero(reps.window(reps.start, reps.stop - reps.start))
    return np.unique(every[np.linspace(0, len(every) - 1, count).astype(int)]).tolist()
