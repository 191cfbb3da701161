"""Counts, means, variances and medians by group, gathered over blocks of rows."""

from collections.abc import Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from simstudy.measures.intervals import Floats
from simstudy.measures.panels import Piece
from simstudy.measures.quantities import ABSOLUTE_ERROR, ERROR, KEYS, Quantity

GroupNumbers = NDArray[np.int32]
_Z = 1.96
_LONG_RUN = 5000


class Groups:
    """A numbering of each cell, estimator and estimand, in order of first appearance."""

    def __init__(self, known: pd.DataFrame | None = None, by: list[str] = KEYS) -> None:
        self._by = by
        keys = [] if known is None else zip(*(known[key].tolist() for key in by), strict=True)
        self._numbers = {key: number for number, key in enumerate(keys)}

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def keys(self) -> pd.DataFrame:
        return pd.DataFrame(list(self._numbers), columns=self._by, dtype=str)

    def numbers(self, rows: pd.DataFrame, may_add: bool = True) -> GroupNumbers:
        """Return each row's group; −1 for an unknown one, if none may be added."""
        columns = [rows[key].cat for key in self._by]
        shape = [max(len(column.categories), 1) for column in columns]
        which, distinct = pd.factorize(
            np.ravel_multi_index([column.codes.to_numpy() for column in columns], shape)
        )
        codes = np.unravel_index(distinct, shape)
        keys = zip(
            *(column.categories[at].tolist() for column, at in zip(columns, codes, strict=True)),
            strict=True,
        )
        known = self._numbers
        numbers = [
            known.setdefault(key, len(known)) if may_add else known.get(key, -1) for key in keys
        ]
        return np.array(numbers, np.int32)[which]


class Moments(NamedTuple):
    """A quantity's count, mean and variance, by group."""

    count: pd.Series
    mean: pd.Series
    variance: pd.Series

    @property
    def total(self) -> pd.Series:
        """The number of 1s, where the values are 0s and 1s."""
        return (self.mean * self.count).fillna(0).round().astype("int64")


class Aggregates(NamedTuple):
    """The moments, medians, maxima and covariances that are wanted, each by its quantities."""

    moments: tuple[Quantity, ...] = ()
    medians: tuple[Quantity, ...] = ()
    maxima: tuple[Quantity, ...] = ()
    covariances: tuple[tuple[Quantity, Quantity], ...] = ()

    @classmethod
    def joined(cls, aggregates: Iterable["Aggregates"]) -> "Aggregates":
        return cls(*(tuple(dict.fromkeys(chain(*kind))) for kind in zip(*aggregates, strict=True)))

    @property
    def quantities(self) -> list[Quantity]:
        paired = chain(*self.covariances)
        return list(dict.fromkeys([*self.moments, *self.medians, *self.maxima, *paired]))


class Accumulator:
    """The aggregates of each group, accumulated over pieces that have `aggregates.quantities`.

    Any number of rows needs only the memory of one block. Only the quantities whose medians are
    wanted keep their values.
    """

    def __init__(self, pieces: Iterable[Piece], aggregates: Aggregates) -> None:
        self._running = {quantity: _RunningMoments() for quantity in aggregates.moments}
        self._medians = {quantity: Medians() for quantity in aggregates.medians}
        self._maxima = {quantity: np.zeros(0) for quantity in aggregates.maxima}
        self._products = {
            pair: (_RunningMoments(), _RunningMoments()) for pair in aggregates.covariances
        }
        self._count = 0
        quantities = aggregates.quantities
        for piece in pieces:
            self._count = max(self._count, int(piece.groups.max(initial=-1)) + 1)
            for rows, groups in _runs_of_one_group(piece.groups):
                values = (array[rows] for array in piece.values)
                self._add(dict(zip(quantities, values, strict=True)), groups)
        self._groups = pd.RangeIndex(self._count)

    @np.errstate(all="ignore")
    def _add(self, values: dict[Quantity, Floats], groups: GroupNumbers) -> None:
        for quantity, running in self._running.items():
            running.add(values[quantity], groups)
        for quantity, medians in self._medians.items():
            medians.add(values[quantity], groups)
        for quantity, earlier in self._maxima.items():
            self._maxima[quantity] = maxima = np.pad(earlier, (0, self._count - len(earlier)))
            np.fmax.at(maxima, np.broadcast_to(groups, values[quantity].shape), values[quantity])
        for (first, second), (products, seconds) in self._products.items():
            products.add(values[first] * values[second], groups)
            seconds.add(np.where(np.isnan(values[first]), np.nan, values[second]), groups)

    def maximum(self, quantity: Quantity) -> pd.Series:
        """Return each group's greatest value, of a quantity that is never negative."""
        return pd.Series(self._maxima[quantity])

    def sum_of_products(self, first: Quantity, second: Quantity) -> pd.Series:
        """Return the sum of products of deviations. The second is known where the first is."""
        products, seconds = self._products[first, second]
        return products.count * (products.mean - self[first].mean * seconds.mean)

    def __getitem__(self, quantity: Quantity) -> Moments:
        running = self._running[quantity]
        with np.errstate(all="ignore"):
            mean = np.where(running.count > 0, running.mean, np.nan)
            is_known = (running.count > 1) & np.isfinite(mean)
            variance = np.where(is_known, running.squares / (running.count - 1), np.nan)
        return Moments(
            *(pd.Series(array) for array in (running.count.astype("int64"), mean, variance))
        )

    def median(self, quantity: Quantity) -> tuple[pd.Series, pd.Series]:
        """Return each group's median and its error.

        The absolute errors are not kept if they can be derived from the errors.
        """
        if quantity == ABSOLUTE_ERROR and quantity not in self._medians:
            return self._medians[ERROR].of(self._groups, absolute=True)
        return self._medians[quantity].of(self._groups)


def _runs_of_one_group(groups: GroupNumbers) -> list[tuple[slice, GroupNumbers]]:
    """Split a block into runs of one group, if they are long enough to sum directly."""
    starts = [0, *(np.flatnonzero(groups[1:] != groups[:-1]) + 1), len(groups)]
    if len(groups) < _LONG_RUN * (len(starts) - 1):
        return [(slice(None), groups)]
    return [(slice(start, stop), groups[[start]]) for start, stop in pairwise(starts)]


def _sums(values: Floats, groups: GroupNumbers) -> np.ndarray:
    return np.bincount(groups, values) if len(groups) > 1 else values.sum(keepdims=True)


class _RunningMoments:
    """The count, the mean and the sum of squared deviations so far (Chan, Golub and LeVeque)."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = np.zeros((3, 0))

    @np.errstate(all="ignore")
    def add(self, values: Floats, groups: GroupNumbers) -> None:
        if (more := int(groups.max(initial=-1)) + 1 - len(self.count)) > 0:
            self.count, self.mean, self.squares = np.pad(
                [self.count, self.mean, self.squares], ((0, 0), (0, more))
            )
        if (is_missing := np.isnan(values)).any():
            values = values[~is_missing]
            groups = groups[~is_missing] if len(groups) > 1 else groups
        if not len(values):
            return
        groups = groups - (first := groups.min())
        count = np.bincount(groups) if len(groups) > 1 else np.array([len(values)])
        mean = _sums(values, groups) / count.clip(1)
        deviations = values - mean[groups]
        rounding = np.nan_to_num(_sums(deviations, groups) / count, posinf=0, neginf=0)
        squares = (_sums(deviations**2, groups) - count * rounding**2).clip(0)
        is_constant = squares <= 1e-8 * count * rounding**2  # A constant keeps its value exactly.
        mean[is_constant] = (mean + rounding)[is_constant]
        squares[is_constant] = 0.0
        groups_here = slice(first, first + len(count))
        share = count / (self.count[groups_here] + count).clip(1)
        gap = np.where(
            (self.count[groups_here] > 0) & (count > 0), mean - self.mean[groups_here], 0.0
        )
        self.squares[groups_here] += squares + gap**2 * self.count[groups_here] * share
        is_plain = np.isfinite(gap) & (self.count[groups_here] > 0)
        self.mean[groups_here] += np.where(is_plain, gap * share, mean)
        self.count[groups_here] += count


class Medians:
    """Each group's median, which takes keeping every value, at eight bytes each."""

    def __init__(self) -> None:
        self._pieces: dict[int, list[NDArray[np.float64]]] = {}

    def add(self, values: Floats, numbers: GroupNumbers) -> None:
        is_known = ~np.isnan(values)
        if len(numbers) == 1:
            self._pieces.setdefault(int(numbers[0]), []).append(values[is_known])
            return
        order = np.argsort(numbers[is_known], kind="stable")
        groups, starts = np.unique(numbers[is_known][order], return_index=True)
        pieces = np.split(values[is_known][order], starts[1:])
        for group, piece in zip(groups.tolist(), pieces, strict=False):
            self._pieces.setdefault(group, []).append(piece)

    def of(self, groups: pd.Index, absolute: bool = False) -> tuple[pd.Series, pd.Series]:
        """Return each group's median, and its error from the order statistics around it."""
        counts = np.array([sum(map(len, self._pieces.get(group, ()))) for group in groups], int)
        ranks = np.column_stack(median_ranks(counts))
        picked = np.full(ranks.shape, np.nan)
        for place, group in enumerate(groups):
            if counts[place]:
                values = np.concatenate(self._pieces[group])
                values = np.abs(values, out=values) if absolute else values
                values.sort()
                picked[place] = values[ranks[place]]
        with np.errstate(invalid="ignore"):
            mcse = median_error(picked[:, 3] - picked[:, 0], counts)
        return pd.Series(picked[:, 1] / 2 + picked[:, 2] / 2, groups), pd.Series(mcse, groups)


def median_ranks(counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the places of a median's lower limit, the two middle values, and its upper limit."""
    lower = np.floor((counts + 1) / 2 - _Z * np.sqrt(counts) / 2).astype(int).clip(1) - 1
    return lower, (counts - 1) // 2, counts // 2, counts - 1 - lower


@np.errstate(all="ignore")
def median_error(width: Floats, counts: np.ndarray) -> Floats:
    """Return a median's error from the width of those limits, whose level is binomial."""
    z = -special.ndtri(special.bdtr(median_ranks(counts)[0], counts.clip(1), 0.5))
    return np.where(counts > 1, width / (2 * z), np.nan)
