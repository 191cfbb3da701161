"""What `run`, `plan` and `status` say about a study and the folder that it is to continue."""

import json
from collections.abc import Collection, Iterable
from pathlib import Path

from simstudy.plugins.seeds import identity
from simstudy.staleness.classify_rows import RowClasses, changes_since_check
from simstudy.staleness.row_keys import lacks_only_scores
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index, IndexEntry
from simstudy.store.records import CellRecord
from simstudy.store.repsets import RepSet
from simstudy.util.wording import counted, duration, listed

_UNSCORED = " No estimator is called again whose result is stored whole, or is in keep."


def unhashed_warnings(manifest: Manifest) -> list[str]:
    return [
        f"a change in {listed(plugin.unhashed)}, which {name} uses, cannot be seen, unless it "
        "shows in the few stored replications that a run computes again. "
        "Create it inside the function, and list the files behind it in depends=[…]."
        for name, plugin in manifest.plugins.items()
        if plugin.unhashed
    ]


def letter_case_warnings(manifest: Manifest) -> list[str]:
    spellings: dict[str, dict[str, None]] = {}
    for cell in manifest.study.cells:
        for name in manifest.cells[cell].params:
            spellings.setdefault(name.casefold(), {})[name] = None
    return [
        f"the parameters {' and '.join(names)} differ only in letter case. simstudy, pandas, "
        "polars and R keep them apart, but DuckDB and other SQL tools take them for one column."
        for names in spellings.values()
        if len(names) > 1
    ]


def stale_notes(classes: RowClasses, index: Index, going_to: Path | None = None) -> list[str]:
    """Say which results are stale and why, what they cost, and what would keep them."""
    manifest = classes.kept.changes.manifest
    by_cause: dict[tuple[str, str, bool, bool], list[IndexEntry]] = {}
    for key, reason in classes.stale.items():
        flags = _accept_flags(classes.acceptable.get(key, ()))
        is_unscored = key not in classes.refuted and manifest.knows(key)
        is_unscored = is_unscored and lacks_only_scores(key, manifest)
        is_wanted = manifest.asks_for(*key.unit)
        by_cause.setdefault((reason, flags, is_unscored, is_wanted), []).append(index[key])
    return [
        f"{sum(len(holding.stored) for holding in holdings):,} results"
        + ("" if is_wanted else " that the study no longer asks for")
        + f" are stale: {reason}."
        + (_UNSCORED if is_unscored else _cost(holdings))
        + (f" They move to {going_to}; undo the change to get them back." if going_to else "")
        + (f" If it cannot change a result, {flags} keeps them." if flags else "")
        for (reason, flags, is_unscored, is_wanted), holdings in by_cause.items()
    ]


def _cost(holdings: Iterable[IndexEntry]) -> str:
    seconds = sum(holding.seconds for holding in holdings)
    return f" Computing them again takes about {duration(seconds)} on one core." * (seconds >= 1)


def _accept_flags(plugins: Iterable[str]) -> str:
    return " ".join(f"--accept-edit {plugin.partition(' ')[2]}" for plugin in plugins)


def doubt_notes(classes: RowClasses, old: Manifest) -> list[str]:
    """Say what has changed, if the next run must check every cell because of it."""
    changed = listed(changes_since_check(classes, old))
    text = f"There is a change to {changed}, so a run will first check every cell's stored results."
    return [text] if changed and classes.kept.keys else []


def _replaced_cells(
    manifest: Manifest, old: Manifest
) -> dict[str, tuple[list[CellRecord], list[CellRecord]]]:
    """Return the cells dropped and the cells gained, for each design that has both."""
    current = set(manifest.study.cells)
    dropped = [old.cells[cell] for cell in old.study.cells if cell not in current]
    gained = [manifest.cells[cell] for cell in manifest.study.cells if cell not in old.cells]
    return {
        design: (
            [cell for cell in dropped if cell.design == design],
            [cell for cell in gained if cell.design == design],
        )
        for design in sorted({cell.design for cell in dropped} & {cell.design for cell in gained})
    }


def new_cell_notes(manifest: Manifest, old: Manifest, index: Index) -> dict[str, str]:
    """Say why a design's stored cells have given way to new ones, where that is not plain."""
    notes = {}
    for design, (before, now) in _replaced_cells(manifest, old).items():
        had, has = (
            {name: None for cell in cells for name in cell.params} for cells in (before, now)
        )
        gained = [name for name in has if name not in had]
        lost = [name for name in had if name not in has]
        changes = [f"has the new parameter {listed(gained)}"] if gained else []
        changes += [f"no longer has the parameter {listed(lost)}"] if lost else []
        shown = {identity(cell.shown): cell for cell in before}
        twins = [(shown[key], cell) for cell in now if (key := identity(cell.shown)) in shown]
        if edited := sorted({n for a, b in twins for n in b.params if a.params[n] != b.params[n]}):
            changes.append(f"is given another or an edited value as {listed(edited)}")
        if not changes:
            continue
        dropped = {cell for cell in old.study.cells if old.cells[cell].design == design}
        dropped -= set(manifest.study.cells)
        cost = _cost(holding for key, holding in index.items() if key.cell in dropped)
        remedy = "--accept-edit cannot carry the stored results over to them."
        if gained and not (lost or edited):
            remedy = (
                f"If its default changes no result, {_accept_flags([f'design {design}'])} keeps "
                "the stored cells and their numbers, also after this run."
            )
        notes[design] = (
            f"design {design} {' and '.join(changes)}, so its cells are new ones. "
            f"{_draws(before, now, gained)}{cost} {remedy}"
        )
    return notes


def _draws(before: list[CellRecord], now: list[CellRecord], gained: list[str]) -> str:
    earlier = {identity(cell.seeded_by) for cell in before}

    def recur_without(names: list[str]) -> bool:
        streams = ({k: v for k, v in cell.seeded_by.items() if k not in names} for cell in now)
        return earlier <= set(map(identity, streams))

    if recur_without([]):
        return "They are computed again, from the same random numbers as before."
    if recur_without(gained):
        return (
            "Parameters are part of the seeds; to draw the same samples as before, add "
            f"same_draws_across = {json.dumps(gained)} to the study."
        )
    return "The names and values of parameters are part of the seeds, so the samples are new too."


def acceptance_notes(
    accepted: Collection[str], classes: RowClasses, manifest: Manifest, old: Manifest
) -> list[str]:
    with_kept_rows = {
        plugin
        for group in (classes.kept, *classes.restored)
        for key in group.keys.values()
        for plugin in manifest.plugins_of(*key.unit)
    }
    restored = {plugin for group in classes.restored for plugin in group.excused}
    notes = []
    for plugin in sorted(accepted):
        if plugin.removeprefix("design ") in new_cell_notes(manifest, old, {}):
            continue
        # The rows that a forgotten flag let be computed make way for those that come back.
        if plugin in classes.superseded and plugin not in restored:
            notes.append(
                f"--accept-edit cannot keep the stale results of {plugin}. It covers edits to the "
                "plugins that it names and new parameters at their defaults, but not another "
                "value of a parameter or an edit to another plugin."
            )
        elif plugin in classes.accepted and plugin not in with_kept_rows:
            notes.append(
                f"--accept-edit kept no results of {plugin}, as they came out differently."
            )
        elif plugin in classes.accepted:
            notes.append(f"The results of {plugin} from before its last edit are kept.")
        else:
            notes.append(f"--accept-edit has nothing to keep: {plugin} has no stale results.")
    return notes


def surplus(manifest: Manifest, index: Index) -> tuple[int, int]:
    """Count the unwanted results: those of other cells or estimators, and further replications."""
    others = further = 0
    for key, holding in index.items():
        if not manifest.asks_for(key.cell, key.estimator):
            others += len(holding.stored)
        else:
            further += len(holding.stored - RepSet.between(0, manifest.study.reps_of(key.cell)))
    return others, further


def surplus_notes(folder: Folder) -> list[str]:
    others, further = surplus(folder.manifest, folder.index)
    notes = []
    if others:
        notes.append(
            f"{folder.path} also holds {counted(others, 'result')} of cells or estimators that are "
            "not in this study. They are kept, and are in no table or plot unless you load them "
            "with dropped=True (--dropped)."
        )
    if further:
        notes.append(
            f"{folder.path} holds {counted(further, 'result')} beyond the "
            f"{counted(folder.manifest.study.reps, 'replication')} asked for, and tables and "
            ".summary use them all. To leave them out use results.current(), or --current."
        )
    return notes
