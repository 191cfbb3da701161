"""Refusing a study whose replications are not independent, and what that leaves in its folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import or_
from pathlib import Path

from simstudy.running.independence import Refusal
from simstudy.running.repeated_samples import SeedingCode
from simstudy.staleness.inspection import Inspection
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Index, IndexEntry
from simstudy.store.repsets import RepSet
from simstudy.store.writer import Writer, open_for_writing
from simstudy.studies.grid import Cell


def second_draws(
    missing: dict[str, list[RepSet]], inspection: Inspection, manifest: Manifest
) -> list[tuple[str, int]]:
    """Return two samples to draw of each design with a fixed seed that gets only one call a cell.

    A shard's share may be one replication, which alone cannot show that it repeats the others.
    """
    designs: dict[str, Cell | None] = {}
    for cell in (cell for cell in inspection.study.cells if cell.id in missing):
        size = cell.design.declaration.batch or 1
        due = reduce(or_, missing[cell.id])
        if due.start // size < (due.stop - 1) // size:
            designs[cell.design.key] = None
        elif manifest.study.reps_of(cell.id) > size:
            designs.setdefault(cell.design.key, cell)
    suspects = {key: SeedingCode.of(inspection, key) for key, cell in designs.items() if cell}
    return [
        (cell.id, rep)
        for key, cell in designs.items()
        if cell and suspects[key].seeding and not suspects[key].is_drawn
        for rep in (0, cell.design.declaration.batch or 1)
    ]


def withdraw(refusal: Refusal, writer: Writer, earlier: Index) -> None:
    """Take back what this run stored of the plugins at fault, if it found them only later."""
    writer.flush()
    plugins = {fault.plugin for fault in refusal.faults}
    added = {
        key: held.stored - earlier.get(key, IndexEntry()).stored
        for key, held in writer.index.items()
        if plugins.intersection(writer.manifest.plugins_of(*key.unit))
    }
    writer.move_aside("refused", added)


@contextmanager
def folder_for(path: Path, manifest: Manifest) -> Iterator[Writer]:
    """Lock the results folder. A refused study leaves no new one, and a caution in an old one."""
    is_removable = not path.exists()
    try:
        with open_for_writing(path, manifest) as writer:
            try:
                yield writer
            except Refusal as refusal:
                is_removable &= not writer.index
                _caution(refusal, writer)
                raise
    except Refusal:
        if is_removable:
            shutil.rmtree(path, ignore_errors=True)
        raise


def _caution(refusal: Refusal, writer: Writer) -> None:
    """Have every table warn of the rows that earlier runs stored of the plugins at fault."""
    manifest = writer.manifest
    cells = {key.cell for key in writer.index}
    for fault in refusal.faults:
        if fault.cell in cells and fault.plugin in manifest.plugins:
            manifest.add_caution(
                f"{fault.text} The replications are not independent.", fault.plugin, fault.cell
            )
    writer.save_manifest()
