"""Computing a few stored replications again, to see whether they still come out as stored."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.plugins.fields import Answer
from simstudy.running.job import Probe
from simstudy.running.rows import TRUTH_COLUMNS
from simstudy.store.columns import ROWS
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index, Key, Unit, groups, read_part, renamed

_FEWEST_REPS, _MOST_REPS = 2, 8
_SHARE = 20  # One replication in this many is computed again.
_REPS_IN_ALL = 24  # A small study has a greater share computed, up to this many in all.
_SUSPECTS = 3  # This many cells are examined for each design and estimator that differ.
_TOLERANCE = 1e-7  # Another processor may round otherwise.
_LEAST_EXTRA = 0.01  # A tiny extra, such as a solver's last step, may be all rounding.
_CALL = ["cell_id", "estimator", "rep"]
_OUTCOMES = [*TRUTH_COLUMNS, *(name for name in Answer._fields if name != "extras")]

Picks = dict[Unit, list[int]]
Draws = Collection[tuple[str, int]]


class Recomputed(NamedTuple):
    rows: pd.DataFrame
    samples: dict[tuple[str, int], Probe]


class Compute(Protocol):
    def __call__(self, picks: Picks, draws: Draws = (), afresh: bool = False) -> Recomputed:
        """Compute these rows. `afresh` takes new processes and the opposite order."""
        ...


@dataclass(frozen=True)
class StoredRows:
    """Some keys' rows in these files, each with the key that it has today."""

    files: Mapping[Path, Index]
    keys: Mapping[Key, Key]

    def telling(self) -> Picks:
        """Pick the last, the extremes and a failure, which show rare branches, and a spread."""
        outcomes: dict[Unit, list[np.ndarray]] = {}
        for key, rows in self._by_key(["estimate", "p_value", "status"]):
            rows = rows[~rows["rep"].isin(rows["rep"][rows["status"].isin(["timeout", "crash"])])]
            reps, at = np.unique(rows["rep"], return_inverse=True)
            total = np.bincount(at, rows["estimate"].fillna(rows["p_value"]).fillna(0))
            failed = np.bincount(at, rows["status"] != "ok")
            if len(reps):
                kept = _most_telling(np.column_stack([reps, total, failed]))
                outcomes.setdefault(key.unit, []).append(kept)
        sizes = dict.fromkeys(outcomes, 0)
        for index in self.files.values():
            for key in index.keys() & self.keys.keys():
                if self.keys[key].unit in sizes:
                    sizes[self.keys[key].unit] += len(index[key].stored)
        picks = {}
        for unit, pieces in outcomes.items():
            count = max(sizes[unit] // _SHARE, _REPS_IN_ALL // len(sizes), _FEWEST_REPS)
            picks[unit] = _most_telling(np.vstack(pieces))[:count, 0].astype(int).tolist()
        return picks

    def at(self, picks: Picks) -> pd.DataFrame:
        pieces = [ROWS.empty_table()]
        for rows in self._tables(ROWS.names):
            reps, mask = rows["rep"].to_numpy(), np.zeros(len(rows), bool)
            for key, places in groups(rows):
                mask[places] = np.isin(reps[places], picks.get(key.unit, ()))
            pieces.append(rows.filter(mask))
        return pa.concat_tables(pieces).to_pandas()

    def _by_key(self, columns: list[str]) -> Iterator[tuple[Key, pd.DataFrame]]:
        for rows in self._tables([*_CALL, "fingerprint", *columns]):
            frame = rows.to_pandas()
            yield from ((key, frame.iloc[places]) for key, places in groups(rows))

    def _tables(self, columns: list[str]) -> Iterator[pa.Table]:
        for path, index in self.files.items():
            if index.keys() & self.keys.keys():
                rows = read_part(path, columns)
                mask = np.zeros(len(rows), bool)
                for key, places in groups(rows):
                    mask[places] = key in self.keys
                yield renamed(rows.filter(mask), self.keys)


def _most_telling(outcomes: np.ndarray) -> np.ndarray:
    """Order rows of a replication, its estimates' sum and its failure by how telling they are."""
    outcomes = outcomes[np.argsort(outcomes[:, 0])]
    _, total, failed = outcomes.T
    spread = np.linspace(0, len(outcomes) - 1, _MOST_REPS).astype(int)
    places = [spread[-1], total.argmax(), total.argmin(), failed.argmax(), *spread]
    return outcomes[list(dict.fromkeys(places))[:_MOST_REPS]]


class Difference(NamedTuple):
    cell: str
    label: str
    plugin: str
    column: str


def differing_rows(
    one: pd.DataFrame, other: pd.DataFrame, manifest: Manifest, tolerance: float = _TOLERANCE
) -> set[Difference]:
    """Find where the calls in both tables differ. Timeouts are left out, as the machine's doing."""
    calls = [pd.MultiIndex.from_frame(each[_CALL]) for each in (one, other)]
    late = [own[each["status"] == "timeout"] for own, each in zip(calls, (one, other), strict=True)]
    shared = calls[0].intersection(calls[1]).difference(late[0].append(late[1]))
    both = one[calls[0].isin(shared)].merge(
        other[calls[1].isin(shared)], "outer", [*_CALL, "estimand"], suffixes=("", "_again")
    )
    both = both[
        ~both["estimand"].map(_score_in).isin(manifest.scores.keys() - manifest.study.scores)
    ]
    differs = {"status": both["status"] != both["status_again"]}
    extras = [both[each].map(_parsed).tolist() for each in ("extras", "extras_again")]
    pairs = {name: (both[name], both[f"{name}_again"]) for name in _OUTCOMES}
    for name in {name for side in extras for each in side for name in each}:
        was, now = (pd.Series([each.get(name) for each in side], both.index) for side in extras)
        pairs[f"extras {name}"] = was, now
    for name, (was, now) in pairs.items():
        differs[name] = ~(was.eq(now) | (was.isna() & now.isna()))
        if differs[name].any() and was.dtype.kind == now.dtype.kind == "f":
            size = was.abs().replace(np.inf, 0)
            size = size.groupby([both[each] for each in (*_CALL[:2], "estimand")]).transform("max")
            size = size.clip(lower=_LEAST_EXTRA) if name.startswith("extras") else size
            differs[name] &= ~((was - now).abs() <= tolerance * size)
    return {
        Difference(cell, label, _plugin_behind(cell, label, estimand, manifest), name)
        for name, mask in differs.items()
        for cell, label, estimand in both.loc[mask, [*_CALL[:2], "estimand"]].to_numpy()
    }


def _score_in(estimand: str) -> str:
    return estimand.partition("[")[0]


def _parsed(extras: object) -> dict[str, object]:
    return json.loads(extras) if isinstance(extras, str) else {}


def _plugin_behind(cell: str, label: str, estimand: str, manifest: Manifest) -> str:
    is_score = _score_in(estimand) in manifest.study.scores
    return f"score {_score_in(estimand)}" if is_score else manifest.plugins_of(cell, label)[1]


@dataclass
class Blame:
    computed: int = 0
    designs: set[str] = field(default_factory=set)  # These designs now draw other samples.
    # These estimators differ on the same samples.
    estimators: set[str] = field(default_factory=set)
    # In these pairs either plugin may be the cause.
    pairs: set[tuple[str, str]] = field(default_factory=set)
    # Nothing can be told of a plugin that never repeats.
    unrepeatable: set[str] = field(default_factory=set)

    def culprits(self, unit: Unit, manifest: Manifest) -> list[str]:
        """Return the plugins of which one makes these rows stale, or none if the rows hold."""
        design, estimator, *scores = manifest.plugins_of(*unit)
        if design in self.designs:
            return [design]
        if (design, estimator) in self.pairs:
            return [design, estimator, *scores]
        return [estimator, *scores] if estimator in self.estimators else []


def redrawn(cells: Collection[str], again: Recomputed, manifest: Manifest) -> set[str]:
    """Return the cells whose recorded sample has come out differently."""
    return {
        cell
        for cell, rep in witnesses(cells, manifest)
        if getattr(again.samples.get((cell, rep)), "digest", "") != manifest.cells[cell].sample[1]  # type: ignore[index]
    }


def witnesses(cells: Collection[str], manifest: Manifest) -> list[tuple[str, int]]:
    return [(cell, sample[0]) for cell in cells if (sample := manifest.cells[cell].sample)]


def recheck(
    doubtful: StoredRows,
    beside: StoredRows,
    manifest: Manifest,
    compute: Compute,
    has_samples: bool,
) -> Blame:
    """Compute some doubtful rows again, and say which plugins differ.

    `beside` has the rows that share their samples, and `has_samples` says whether the manifest's
    recorded samples are theirs.
    """
    picks = doubtful.telling()
    cells = {cell for cell, _ in picks if has_samples}
    first = compute(picks, witnesses(cells, manifest))
    stored, verdict = doubtful.at(picks), Blame(sum(map(len, picks.values())))
    changes = differing_rows(stored, first.rows, manifest)
    other_samples = redrawn(cells, first, manifest)
    suspects: dict[tuple[str, str], set[str]] = {}
    for cell, label in sorted({each[:2] for each in changes} | {(c, "") for c in other_samples}):
        if len(own := suspects.setdefault((manifest.cells[cell].design, label), set())) < _SUSPECTS:
            own.add(cell)
    if not suspects:
        return verdict

    # The suspect samples go to every estimator, twice, to tell a change from what never repeats.
    reps: dict[str, set[int]] = {cell: set() for own in suspects.values() for cell in own}
    for cell, label in picks:
        if cell in reps and (cell in other_samples or any(e[:2] == (cell, label) for e in changes)):
            reps[cell].update(picks[cell, label])
    picks = {key.unit: sorted(reps[key.cell]) for key in beside.keys.values() if key.cell in reps}
    stored = beside.at(picks)
    picks = {unit: rows.unique().tolist() for unit, rows in stored.groupby(_CALL[:2])["rep"]}
    second, third = compute(picks), compute(picks, afresh=True)
    changes |= differing_rows(stored, second.rows, manifest)
    unsteady = differing_rows(first.rows, third.rows, manifest)
    unsteady |= differing_rows(second.rows, third.rows, manifest)
    _judge(verdict, changes, unsteady, _unsteady_cells(second, third, unsteady), manifest)
    _blame(verdict, changes, cells, other_samples, manifest)
    return verdict


def _unsteady_cells(one: Recomputed, other: Recomputed, unsteady: set[Difference]) -> set[str]:
    """Samples that differ in their last digits alone may come from two kinds of processor."""
    shown, cells = {each.cell for each in unsteady}, set()
    for place in one.samples.keys() & other.samples.keys():
        probes = one.samples[place], other.samples[place]
        if probes[0].digest != probes[1].digest:
            was, now = (sorted(probe.continuous) for probe in probes)
            is_close = 0 < len(was) == len(now) and np.allclose(was, now, _TOLERANCE, 0)
            if place[0] in shown or not is_close:
                cells.add(place[0])
    return cells


def _judge(
    verdict: Blame,
    changes: set[Difference],
    unsteady: set[Difference],
    unsteady_cells: set[str],
    manifest: Manifest,
) -> None:
    """Name what cannot be repeated, and take its differences out of `found`."""
    designs = {manifest.cells[cell].design for cell in unsteady_cells}
    own = {each for each in unsteady if manifest.cells[each.cell].design not in designs}
    verdict.unrepeatable = {f"design {name}" for name in designs}
    verdict.unrepeatable |= {e.plugin for e in own if not e.column.startswith("extras")}
    noisy = {each[1:] for each in own}
    changes -= {
        each
        for each in changes
        if manifest.cells[each.cell].design in designs
        or each[1:] in noisy
        or (each.plugin in verdict.unrepeatable and not each.column.startswith("truth"))
    }


def _blame(
    verdict: Blame,
    changes: set[Difference],
    witnessed: set[str],
    other_samples: set[str],
    manifest: Manifest,
) -> None:
    def plugins(each: Difference) -> list[str]:
        return manifest.plugins_of(each.cell, each.label)

    with_status = {each[:2] for each in changes if each.column == "status"}
    verdict.designs = {
        plugins(each)[0]
        for each in changes
        if each.cell in other_samples
        or (each.column.startswith("truth") and each[:2] not in with_status)
    }
    for each in changes:
        design, estimator, *_ = plugins(each)
        if design not in verdict.designs:
            if each.cell in witnessed and manifest.cells[each.cell].sample:
                verdict.estimators.add(estimator)
            else:
                verdict.pairs.add((design, estimator))
