"""One cell's replications, with its estimators side by side."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.measures.influence import Integers
from simstudy.measures.intervals import Floats


class Piece(NamedTuple):
    """Some quantities in a block of rows."""

    groups: NDArray[np.int32]
    reps: Integers
    values: list[Floats]


@dataclass(frozen=True)
class Panel:
    """Some quantities in one cell, with the estimators' replications lined up."""

    cell: str
    draws: Hashable
    estimands: list[str]
    labels: list[str]
    reps: Integers
    values: list[Floats]  # Each quantity has an array of estimands × estimators × replications.

    @property
    def known(self) -> NDArray[np.bool_]:
        """The first quantity says which replications a figure rests on."""
        return ~np.isnan(self.values[0])

    def only(self, kept: NDArray[np.bool_]) -> "Panel":
        if (kept | ~self.known).all():
            return self
        return replace(self, values=[np.where(kept, array, np.nan) for array in self.values])

    def repeated_for_all(self, label: str) -> "Panel":
        """Put this estimator's values in the place of every other's."""
        of_label = [array[:, [self.labels.index(label)]] for array in self.values]
        values = [np.broadcast_to(array, self.values[0].shape) for array in of_label]
        return replace(self, labels=[label] * len(self.labels), values=values)


def panels(
    pieces: Iterable[Piece], keys: pd.DataFrame, labels: list[str], draws: dict[str, Hashable]
) -> Iterator[Panel]:
    """Gather consecutive pieces into a panel for each cell. `keys` has a row for each group."""
    cell_of, cells = pd.factorize(keys["cell_id"])
    estimand_of, estimands = pd.factorize(keys["estimand"])
    label_of = pd.Index(labels).get_indexer(keys["estimator"])
    names = np.array(estimands, object)

    def panel_of(of_cell: list[Piece]) -> Panel:
        groups = np.concatenate([piece.groups for piece in of_cell])
        reps, column = _places(np.concatenate([piece.reps for piece in of_cell]))
        present, row = _places(estimand_of[groups])
        values = []
        for at in range(len(of_cell[0].values)):
            values.append(np.full((len(present), len(labels), len(reps)), np.nan))
            values[-1][row, label_of[groups], column] = np.concatenate(
                [piece.values[at] for piece in of_cell]
            )
        cell = cells[cell_of[groups[0]]]
        return Panel(cell, draws[cell], names[present].tolist(), labels, reps, values)

    of_cell: list[Piece] = []
    for piece in pieces:
        cell_of_row = cell_of[piece.groups]
        starts = np.flatnonzero(np.diff(cell_of_row, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(cell_of_row)], strict=False):
            if of_cell and cell_of[of_cell[0].groups[0]] != cell_of_row[start]:
                yield panel_of(of_cell)
                of_cell = []
            part = slice(start, stop)
            of_cell.append(
                Piece(piece.groups[part], piece.reps[part], [array[part] for array in piece.values])
            )
    if of_cell:
        yield panel_of(of_cell)


def _places(numbers: Integers) -> tuple[Integers, Integers]:
    """Return the distinct numbers in order, and each one's place, without a full sort."""
    offsets = numbers - (lowest := numbers.min())
    is_present = np.bincount(offsets).astype(bool)
    places = offsets if is_present.all() else (is_present.cumsum() - 1)[offsets]
    return np.flatnonzero(is_present) + lowest, places
