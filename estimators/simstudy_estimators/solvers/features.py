"""The functions that weights balance, as a matrix with one row per function."""

from dataclasses import dataclass

import numpy as np

from simstudy_estimators.arrays import Floats, Ints, Rows
from simstudy_estimators.solvers.matrix_products import fill_sets, read_only, sums_over_sets
from simstudy_estimators.solvers.quantised import BoundedProducts, QuantisedMatrix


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

    def products(self, vectors: Floats) -> BoundedProducts:
        sums = np.empty((len(vectors) + len(vectors) % 2, len(self)))
        for v in range(0, len(vectors), 2):
            pairs = np.column_stack([vectors[v], vectors[min(v + 1, len(vectors) - 1)]])
            sums_over_sets(read_only(self.members), read_only(self.starts), pairs, sums[v : v + 2])
        values = self.value * sums[: len(vectors)]
        return BoundedProducts(values, np.zeros(values.shape))


class Features:
    """A matrix B, held in parts that are not copied."""

    def __init__(self, *parts: Floats | QuantisedMatrix | Indicators) -> None:
        wrapped = [
            QuantisedMatrix(part) if isinstance(part, np.ndarray) else part for part in parts
        ]
        self.n = (
            wrapped[0].matrix.shape[1] if isinstance(wrapped[0], QuantisedMatrix) else wrapped[0].n
        )
        self.parts = [part for part in wrapped if len(part)]
        self.starts = np.cumsum([0, *map(len, self.parts)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def times(self, vector: Floats) -> Floats:
        """Return B·vector."""
        return np.concatenate(
            [
                part.matrix @ vector
                if isinstance(part, QuantisedMatrix)
                else part.products(vector[None]).values[0]
                for part in self.parts
            ]
        )

    def approximate_products(self, vectors: Floats) -> BoundedProducts:
        """Return B·vector for each vector, with a bound on its error."""
        pieces = zip(*(part.products(vectors) for part in self.parts), strict=True)
        return BoundedProducts(*(np.concatenate(field, axis=1) for field in pieces))

    def means(self) -> Floats:
        return np.concatenate([part.sums for part in self.parts]) / self.n

    def rows(self, indices: Ints) -> Floats:
        """Return these rows of B as a dense matrix."""
        out = np.empty((len(indices), self.n))
        for part, start in zip(self.parts, self.starts, strict=False):
            places = np.flatnonzero((indices >= start) & (indices < start + len(part)))
            local = indices[places] - start
            if isinstance(part, QuantisedMatrix):
                out[places] = part.matrix[local]
            elif len(local):
                members, starts = read_only(part.members), read_only(part.starts)
                fill_sets(members, starts, local, part.value, places, out)
        return out
