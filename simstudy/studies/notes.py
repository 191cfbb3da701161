"""What `run`, `plan` and `status` say about a study and the folder that it is to continue."""

import json
from collections import Counter
from collections.abc import Collection

from simstudy.freshness.succession import Succession
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index
from simstudy.wording import counted, listed


def unhashed_warnings(manifest: Manifest) -> list[str]:
    return [
        f"a change in {listed(plugin.unhashed)}, which {name} uses, cannot be seen. So each run "
        "computes a few stored replications again and compares them, which can miss a change. "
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


def stale_notes(succession: Succession, index: Index) -> list[str]:
    counts: Counter[str] = Counter()
    for key, reason in succession.stale.items():
        counts[reason] += len(index[key].stored)
    return [f"{count:,} results are stale: {reason}." for reason, count in counts.items()]


def doubt_notes(succession: Succession, manifest: Manifest) -> list[str]:
    if not any(manifest.asks_for(*key.unit) for key in succession.kept.doubtful.values()):
        return []
    changed = listed(succession.kept.changes.names)
    cause = f"There is a change to {changed}" if changed else "An edit may have gone unseen"
    return [f"{cause}, so a run will first check a few stored results by computing them again."]


def new_parameters(manifest: Manifest, old: Manifest) -> dict[str, list[str]]:
    """By design, the parameters whose arrival has turned its stored cells into new ones."""
    before: dict[str, set[str]] = {}
    for cell in set(old.study.cells) - set(manifest.study.cells):
        before.setdefault(old.cells[cell].design, set()).update(old.cells[cell].params)
    now = [manifest.cells[cell] for cell in manifest.study.cells]
    gained = {
        cell.design: [name for name in cell.params if name not in before[cell.design]]
        for cell in now
        if cell.design in before
    }
    return {design: names for design, names in gained.items() if names}


def new_cell_notes(manifest: Manifest, old: Manifest) -> list[str]:
    notes = []
    for design, names in new_parameters(manifest, old).items():
        cell = next(each for each in manifest.cells.values() if each.design == design)
        is_restored = cell.stream is not None and not cell.stream.keys() & names
        notes.append(
            f"design {design} has the new parameter {listed(names)}, so its cells are new ones, "
            "and --accept-edit cannot carry the stored results over to them. "
            + (
                "They are computed again, from the same random numbers as before."
                if is_restored
                else "Parameters are part of the seeds; to draw the same samples as before, add "
                f"same_draws_across = {json.dumps(names)} to the study."
            )
        )
    return notes


def acceptance_notes(
    accepted: Collection[str], succession: Succession, manifest: Manifest, old: Manifest
) -> list[str]:
    notes = []
    for plugin in sorted(accepted):
        if plugin.removeprefix("design ") in new_parameters(manifest, old):
            continue
        if plugin in succession.superseded:
            notes.append(
                f"--accept-edit cannot keep the stale results of {plugin}. It covers edits to the "
                "plugins that it names and new parameters at their defaults, but not another "
                "value of a parameter or an edit to another plugin."
            )
        elif plugin in succession.accepted:
            notes.append(f"The results of {plugin} from before its last edit are kept.")
        else:
            notes.append(f"--accept-edit has nothing to keep: {plugin} has no stale results.")
    return notes


def surplus(manifest: Manifest, index: Index) -> tuple[int, int]:
    """The stored results that the study does not ask for: of other cells or estimators, and of
    further replications.
    """
    others = further = 0
    for key, holding in index.items():
        if not manifest.asks_for(key.cell, key.estimator):
            others += len(holding.stored)
        else:
            further += len(holding.stored - manifest.study.wanted(key.cell))
    return others, further


def surplus_notes(folder: Folder) -> list[str]:
    others, further = surplus(folder.manifest, folder.index)
    notes = []
    if others:
        notes.append(
            f"{folder.path} also holds {counted(others, 'result')} of cells or estimators that are "
            "not in this study, and .summary and .replications include them. For this study alone "
            "use results.current(), or give it a name or a folder of its own."
        )
    if further:
        notes.append(
            f"{folder.path} holds {counted(further, 'result')} beyond the "
            f"{counted(folder.manifest.study.reps, 'replication')} asked for, and tables and "
            ".summary use them all. To leave them out use results.current(), or --current."
        )
    return notes
