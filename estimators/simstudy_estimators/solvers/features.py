"""The functions that weights balance, as a matrix with one row per function."""

from dataclasses import dataclass

import numpy as np

from simstudy_estimators.arrays import Floats, Ints, Rows
from simstudy_estimators.solvers.products import fill_sets, read_only, sums_over_sets
from simstudy_estimators.solvers.screening import Bounded, Screen


@dataclass(frozen=True)
class Indicators:
    """Functions that are `value` on a set of the n rows, and 0 elsewhere."""

    members: Rows  # The sets' members come one set after another.
    starts: Ints
    n: int
    value: float

    @classmethod
    def of(cls, members: np.ndarray, sizes: np.ndarray, n: int, value: float) -> "Indicators":
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
        return cls(members.astype(np.int32, copy=False), starts, n, value)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sums(self) -> Floats:
        return self.value * np.diff(self.starts)

    def products(self, vectors: Floats) -> Bounded:
        found = np.empty((len(vectors) + len(vectors) % 2, len(self)))
        for v in range(0, len(vectors), 2):
            pairs = np.column_stack([vectors[v], vectors[min(v + 1, len(vectors) - 1)]])
            sums_over_sets(read_only(self.members), read_only(self.starts), pairs, found[v : v + 2])
        values = self.value * found[: len(vectors)]
        return Bounded(values, np.zeros(values.shape))


class Features:
    """A matrix B, held in parts that are not copied."""

    def __init__(self, *parts: Floats | Screen | Indicators) -> None:
        held = [Screen(part) if isinstance(part, np.ndarray) else part for part in parts]
        self.n = held[0].matrix.shape[1] if isinstance(held[0], Screen) else held[0].n
        self.parts = [part for part in held if len(part)]
        self.starts = np.cumsum([0, *map(len, self.parts)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def times(self, vector: Floats) -> Floats:
        return np.concatenate(
            [
                part.matrix @ vector
                if isinstance(part, Screen)
                else part.products(vector[None]).values[0]
                for part in self.parts
            ]
        )

    def rough_products(self, vectors: Floats) -> Bounded:
        pieces = zip(*(part.products(vectors) for part in self.parts), strict=True)
        return Bounded(*(np.concatenate(each, axis=1) for each in pieces))

    def means(self) -> Floats:
        return np.concatenate([part.sums for part in self.parts]) / self.n

    def rows(self, indices: Ints) -> Floats:
        out = np.empty((len(indices), self.n))
        for part, start in zip(self.parts, self.starts, strict=False):
            places = np.flatnonzero((indices >= start) & (indices < start + len(part)))
            own = indices[places] - start
            if isinstance(part, Screen):
                out[places] = part.matrix[own]
            elif len(own):
                members, starts = read_only(part.members), read_only(part.starts)
                fill_sets(members, starts, own, part.value, places, out)
        return out
