"""Computing a few stored replications again, to see whether they still come out as stored."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.staleness.budget import MOST_REPS, Counts
from simstudy.staleness.differences import (
    CALL,
    RECOVERED,
    Difference,
    beyond_noise,
    differing_rows,
)
from simstudy.store.columns import ROWS
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index, IndexEntry, Key, Unit, groups, read_part, renamed, rows_in
from simstudy.store.repsets import RepSet
from simstudy.worker.job import Chunk, Probe

_SUSPECTS = 3  # This many cells are examined for each design and estimator that differ.
# A spread is taken from this many replications, or from fewer if they would pass this many rows.
_SPREAD_REPS = 2000
_FEWEST_SPREAD_REPS = 30
_SPREAD_ROWS = 500_000

Picks = dict[Unit, list[int]]
Draws = Collection[tuple[str, int]]


class Recomputed(NamedTuple):
    rows: pd.DataFrame
    samples: dict[tuple[str, int], Probe]


class Compute(Protocol):
    def __call__(
        self,
        picks: Picks,
        draws: Draws = (),
        afresh: bool = False,
        with_known: Callable[[Chunk], Chunk] | None = None,
    ) -> Recomputed:
        """Compute these rows. `afresh` takes new processes and the opposite order.

        `with_known` adds to a chunk what earlier runs have computed of it.
        """
        ...


@dataclass(frozen=True)
class StoredRows:
    """Some keys' rows in these files, each with the key that it has today."""

    files: Mapping[Path, Index]
    keys: Mapping[Key, Key]

    @cached_property
    def held(self) -> dict[Unit, IndexEntry]:
        """What is stored of each cell and estimator."""
        held: dict[Unit, IndexEntry] = {}
        for index in self.files.values():
            for key in index.keys() & self.keys.keys():
                unit = self.keys[key].unit
                held[unit] = held.get(unit, IndexEntry()) | index[key]
        return held

    def pick(self, counts: Counts) -> Picks:
        """Pick replications to check: the last, the extremes, a failure, and then a spread."""
        outcomes: dict[Unit, list[np.ndarray]] = {}
        columns = [*CALL, "fingerprint", "estimate", "p_value", "status"]
        for rows in self._tables(columns, {unit: self.held[unit].stored for unit in counts}):
            reps = rows["rep"].to_numpy()
            has_failed = pc.not_equal(rows["status"], "ok").to_numpy()
            values = pc.coalesce(rows["estimate"], rows["p_value"], 0.0).to_numpy()
            is_fatal = pc.is_in(rows["status"], pa.array(["timeout", "crash"])).to_numpy()
            for key, places in groups(rows):
                places = places[~np.isin(reps[places], reps[places[is_fatal[places]]])]
                distinct, at = np.unique(reps[places], return_inverse=True)
                if len(distinct):
                    totals = (np.bincount(at, column[places]) for column in (values, has_failed))
                    kept = _in_order_of_checking(np.column_stack([distinct, *totals]))
                    outcomes.setdefault(self.keys[key].unit, []).append(kept)
        return {
            unit: _in_order_of_checking(np.vstack(pieces))[: counts[unit], 0].astype(int).tolist()
            for unit, pieces in outcomes.items()
        }

    def at(self, picks: Picks) -> pd.DataFrame:
        """Return the rows of these replications."""
        return self._frame({unit: RepSet.of(np.array(reps)) for unit, reps in picks.items()})

    def first_of(self, units: Collection[Unit]) -> pd.DataFrame:
        """Return the first rows of these units, as many as it takes to measure their spread."""
        width = sum(self.held[unit].rows / len(self.held[unit].stored) for unit in units)
        count = int(np.clip(_SPREAD_ROWS / width, _FEWEST_SPREAD_REPS, _SPREAD_REPS))
        return self._frame({unit: self.held[unit].stored.first(count) for unit in units})

    def _frame(self, chosen: Mapping[Unit, RepSet]) -> pd.DataFrame:
        pieces = [renamed(rows, self.keys) for rows in self._tables(ROWS.names, chosen)]
        return pa.concat_tables([ROWS.empty_table(), *pieces]).to_pandas()

    def _tables(self, columns: list[str], chosen: Mapping[Unit, RepSet]) -> Iterator[pa.Table]:
        """Yield the chosen rows, under their stored keys, from each file that has any."""
        by_key = {key: chosen[new.unit] for key, new in self.keys.items() if new.unit in chosen}
        for path, index in self.files.items():
            if any(index[key].stored & by_key[key] for key in index.keys() & by_key.keys()):
                rows = read_part(path, columns)
                yield rows.filter(rows_in(rows, by_key))


def _in_order_of_checking(outcomes: np.ndarray) -> np.ndarray:
    """Order rows of a replication, its estimates' sum and its failure as `pick` takes them."""
    outcomes = outcomes[np.argsort(outcomes[:, 0])]
    _, total, failed = outcomes.T
    spread = np.linspace(0, len(outcomes) - 1, MOST_REPS).astype(int)
    places = [spread[-1], total.argmax(), total.argmin(), failed.argmax(), *spread]
    return outcomes[list(dict.fromkeys(places))[:MOST_REPS]]


@dataclass
class CheckFindings:
    """What a check has found, by plugin."""

    designs: set[str] = field(default_factory=set)  # These designs now draw other samples.
    # These estimators differ on the same samples.
    estimators: set[str] = field(default_factory=set)
    # In these pairs either plugin may be the cause.
    pairs: set[tuple[str, str]] = field(default_factory=set)
    # In these pairs, stored errors have turned into successes.
    recovered: set[tuple[str, str]] = field(default_factory=set)
    # Nothing can be told of a plugin that never repeats.
    unrepeatable: set[str] = field(default_factory=set)

    @property
    def has_differences(self) -> bool:
        return bool(self.designs or self.estimators or self.pairs or self.recovered)

    def culprits(self, unit: Unit, manifest: Manifest) -> list[str]:
        """Return the plugins of which one makes these rows stale, or none if the rows hold."""
        design, estimator, *scores = manifest.plugins_of(*unit)
        if design in self.designs:
            return [design]
        if (design, estimator) in self.pairs:
            return [design, estimator, *scores]
        return [estimator, *scores] if estimator in self.estimators else []


def recheck(
    stored: StoredRows,
    picks: Picks,
    manifest: Manifest,
    compute: Compute,
    has_samples: bool,
    findings: CheckFindings,
) -> None:
    """Compute the picked rows again, and add the plugins that differ to the verdict.

    `has_samples` says whether the manifest's recorded samples are those of these rows.
    """

    def differences(before: pd.DataFrame, after: pd.DataFrame) -> set[Difference]:
        return differing_rows(before, after, manifest, stored.first_of)

    if not picks:
        return
    first = compute(picks)
    if not (changes := differences(stored.at(picks), first.rows)):
        return

    # The suspect samples go to every estimator, twice, to tell a change from what never repeats.
    reps = _suspect_reps(changes, picks, manifest)
    before = stored.at({unit: sorted(reps[unit[0]]) for unit in stored.held if unit[0] in reps})
    picks = {unit: rows.unique().tolist() for unit, rows in before.groupby(CALL[:2])["rep"]}
    recorded = {
        change.cell: sample
        for change in changes
        if has_samples and (sample := manifest.cells[change.cell].sample)
    }
    second = compute(picks, [(cell, rep) for cell, (rep, _) in recorded.items()])
    third = compute(picks, afresh=True)
    changes |= differences(before, second.rows)
    unsteady = differences(first.rows, third.rows) | differences(second.rows, third.rows)
    _note_unrepeatable(
        findings, changes, unsteady, _unsteady_cells(second, third, unsteady), manifest
    )
    if findings.unrepeatable:
        noisy = {change.unit for change in unsteady}
        far = beyond_noise(before, second.rows, third.rows, manifest)
        changes |= {change for change in far if change.unit in noisy}
    redrawn = {
        cell
        for cell, (rep, digest) in recorded.items()
        if getattr(second.samples.get((cell, rep)), "digest", "") != digest
    }
    _attribute_changes(findings, changes, recorded.keys(), redrawn, manifest)


def _suspect_reps(
    changes: set[Difference], picks: Picks, manifest: Manifest
) -> dict[str, set[int]]:
    """Return the picked replications of a few cells for each design and estimator that differ."""
    reps: dict[str, set[int]] = {}
    taken: Counter[tuple[str, str]] = Counter()
    for cell, label in sorted({change.unit for change in changes}):
        taken[pair := (manifest.cells[cell].design, label)] += 1
        if taken[pair] <= _SUSPECTS:
            reps.setdefault(cell, set()).update(picks[cell, label])
    return reps


def _unsteady_cells(one: Recomputed, other: Recomputed, unsteady: set[Difference]) -> set[str]:
    """Return the cells in which both the samples and the results failed to repeat.

    A sample alone may differ in its last digits, or in a part that no result uses.
    """
    places = one.samples.keys() & other.samples.keys()
    redrawn = {
        place[0] for place in places if one.samples[place].digest != other.samples[place].digest
    }
    return redrawn & {change.cell for change in unsteady if not change.column.startswith("extras")}


def _note_unrepeatable(
    findings: CheckFindings,
    changes: set[Difference],
    unsteady: set[Difference],
    unsteady_cells: set[str],
    manifest: Manifest,
) -> None:
    """Name what cannot be repeated, and take its differences out of `changes`."""
    designs = {manifest.cells[cell].design for cell in unsteady_cells}
    noise = {change for change in unsteady if manifest.cells[change.cell].design not in designs}
    findings.unrepeatable |= {f"design {name}" for name in designs}
    findings.unrepeatable |= {c.plugin for c in noise if not c.column.startswith("extras")}
    noisy_columns = {(change.label, change.plugin, change.column) for change in noise}
    changes -= {
        change
        for change in changes
        if manifest.cells[change.cell].design in designs
        or (change.label, change.plugin, change.column) in noisy_columns
        or (change.plugin in findings.unrepeatable and not change.column.startswith("truth"))
    }


def _attribute_changes(
    findings: CheckFindings,
    changes: set[Difference],
    recorded: Collection[str],
    redrawn: set[str],
    manifest: Manifest,
) -> None:
    """Put each change down to the design, the estimator, or the two together.

    The `recorded` cells had a stored sample drawn again, which in the `redrawn` ones differed.
    """
    with_status = {change.unit for change in changes if change.column == "status"}
    for change in changes:
        design, estimator = manifest.plugin_keys(*change.unit)
        is_of_truth = change.column.startswith("truth") and change.unit not in with_status
        if change.column == RECOVERED:
            findings.recovered.add((design, estimator))
        elif change.cell in redrawn or is_of_truth:
            findings.designs.add(design)
    for change in changes:
        design, estimator = manifest.plugin_keys(*change.unit)
        if change.column == RECOVERED or design in findings.designs:
            continue
        if change.cell in recorded:
            findings.estimators.add(estimator)
        else:
            findings.pairs.add((design, estimator))
