"""The columns that say which cell and estimator a row belongs to."""

from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from simstudy.store.columns import RESERVED, free_name
from simstudy.store.manifest import Manifest
from simstudy.util.wording import value_text


class Labelling:
    """The columns of the cells' and the estimators' parameters.

    Attributes
    ----------
    cells
        Each cell's design, and a typed column per parameter, null where the design has none.
    estimators
        A column per varied parameter of the estimators.
    varied
        The name of that column, by parameter. It takes an underscore if that name is taken.
    """

    def __init__(self, manifest: Manifest) -> None:
        self._ids = pa.array(list(manifest.cells), pa.string())
        self._labels = pa.array(list(manifest.estimators), pa.string())
        designs = pa.array([cell.design for cell in manifest.cells.values()], pa.string())
        self.cells = pa.table(
            {"design": designs} | _columns([cell.shown for cell in manifest.cells.values()])
        )
        columns = _columns([estimator.varied for estimator in manifest.estimators.values()])
        self.varied: dict[str, str] = {}
        for name in columns:
            self.varied[name] = free_name(
                name, [*RESERVED, *self.cells.column_names, *self.varied.values()]
            )
        self.estimators = pa.table({self.varied[name]: column for name, column in columns.items()})

    @cached_property
    def names(self) -> list[str]:
        return [*self.cells.column_names, *self.estimators.column_names]

    def in_front_of(self, rows: pa.Table) -> pa.Table:
        columns = self.cells.take(pc.index_in(rows["cell_id"], self._ids)).columns
        if self.varied:
            columns += self.estimators.take(pc.index_in(rows["estimator"], self._labels)).columns
        names = [self.column_for(name) for name in rows.column_names]
        return pa.table(columns + rows.columns, self.names + names)

    def column_for(self, name: str) -> str:
        """Return a results column's name, with an underscore if a parameter has that name."""
        if name in RESERVED:
            return name
        measure = name.removesuffix("_mcse")
        return free_name(measure, self.names) + name[len(measure) :]


def have_same_labels(old: Manifest, new: Manifest) -> bool:
    """Return whether what both know of has the same values in these columns."""
    return all(
        new.cells[cell].shown == old.cells[cell].shown
        for cell in old.cells.keys() & new.cells.keys()
    ) and all(
        new.estimators[label].varied == old.estimators[label].varied
        for label in old.estimators.keys() & new.estimators.keys()
    )


def _columns(records: list[dict[str, Any]]) -> dict[str, pa.Array]:
    names = dict.fromkeys(name for record in records for name in record)
    return {name: _typed([record.get(name) for record in records]) for name in names}


def _typed(values: list[Any]) -> pa.Array:
    present = [value for value in values if value is not None]
    kinds = set(map(type, present))
    largest = max((abs(value) for value in present if type(value) is int), default=0)
    if kinds == {bool}:
        return pa.array(values, pa.bool_())
    if kinds == {int} and largest < 2**63:
        return pa.array(values, pa.int64())
    if kinds and kinds <= {int, float} and largest < 2**53:
        return pa.array(values, pa.float64())
    return pa.array([None if value is None else value_text(value) for value in values], pa.string())
