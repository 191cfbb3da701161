"""Counts, means, variances and medians by group, gathered over blocks of rows."""

from collections.abc import Collection, Iterable
from itertools import pairwise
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
_LONG_STRETCH = 5000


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
        shape = [max(len(each.categories), 1) for each in columns]
        which, distinct = pd.factorize(
            np.ravel_multi_index([c.codes.to_numpy() for c in columns], shape)
        )
        codes = np.unravel_index(distinct, shape)
        keys = zip(
            *(c.categories[at].tolist() for c, at in zip(columns, codes, strict=True)), strict=True
        )
        known = self._numbers
        numbers = [
            known.setdefault(key, len(known)) if may_add else known.get(key, -1) for key in keys
        ]
        return np.array(numbers, np.int32)[which]


class Moments(NamedTuple):
    count: pd.Series
    mean: pd.Series
    variance: pd.Series

    @property
    def total(self) -> pd.Series:
        """The number of 1s, where the values are 0s and 1s."""
        return (self.mean * self.count).round().astype("int64")


class Gathered:
    """Each quantity's moments by group.

    They merge across blocks, so any number of rows needs the memory of one block. Only the
    quantities whose medians are wanted keep their values.
    """

    def __init__(
        self, pieces: Iterable[Piece], quantities: list[Quantity], ordered: Collection[Quantity]
    ) -> None:
        self._medians = {each: Medians() for each in ordered}
        self._running = {each: _Running() for each in quantities}
        for piece in pieces:
            for rows, groups in _stretches(piece.groups):
                for quantity, values in zip(quantities, piece.values, strict=True):
                    self._running[quantity].add(values[rows], groups)
                    if quantity in self._medians:
                        self._medians[quantity].add(values[rows], groups)
        self._groups = pd.RangeIndex(max(len(each.count) for each in self._running.values()))

    def __getitem__(self, quantity: Quantity) -> Moments:
        own = self._running[quantity]
        with np.errstate(all="ignore"):
            mean = np.where(own.count > 0, own.mean, np.nan)
            is_known = (own.count > 1) & np.isfinite(mean)
            variance = np.where(is_known, own.squares / (own.count - 1), np.nan)
        return Moments(*(pd.Series(each) for each in (own.count.astype("int64"), mean, variance)))

    def median(self, quantity: Quantity) -> tuple[pd.Series, pd.Series]:
        """The absolute errors need not be kept beside the errors, unless they are pooled."""
        if quantity == ABSOLUTE_ERROR and quantity not in self._medians:
            return self._medians[ERROR].of(self._groups, absolute=True)
        return self._medians[quantity].of(self._groups)


def _stretches(groups: GroupNumbers) -> list[tuple[slice, GroupNumbers]]:
    """Split a block into stretches of one group, if they are long enough to sum directly."""
    starts = [0, *(np.flatnonzero(groups[1:] != groups[:-1]) + 1), len(groups)]
    if len(groups) < _LONG_STRETCH * (len(starts) - 1):
        return [(slice(None), groups)]
    return [(slice(start, stop), groups[[start]]) for start, stop in pairwise(starts)]


def _sums(values: Floats, groups: GroupNumbers) -> np.ndarray:
    return np.bincount(groups, values) if len(groups) > 1 else values.sum(keepdims=True)


class _Running:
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
            values, groups = values[~is_missing], groups[~is_missing] if len(groups) > 1 else groups
        if not len(values):
            return
        groups = groups - (first := groups.min())
        count = np.bincount(groups) if len(groups) > 1 else np.array([len(values)])
        mean = _sums(values, groups) / count.clip(1)
        deviations = values - mean[groups]
        rounding = np.nan_to_num(_sums(deviations, groups) / count, posinf=0, neginf=0)
        squares = (_sums(deviations**2, groups) - count * rounding**2).clip(0)
        is_constant = squares <= 1e-8 * count * rounding**2  # A constant keeps its value exactly.
        mean[is_constant], squares[is_constant] = (mean + rounding)[is_constant], 0.0
        own = slice(first, first + len(count))
        share = count / (self.count[own] + count).clip(1)
        gap = np.where((self.count[own] > 0) & (count > 0), mean - self.mean[own], 0.0)
        self.squares[own] += squares + gap**2 * self.count[own] * share
        is_plain = np.isfinite(gap) & (self.count[own] > 0)
        self.mean[own] += np.where(is_plain, gap * share, mean)
        self.count[own] += count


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
        reach = np.floor((counts + 1) / 2 - _Z * np.sqrt(counts) / 2).astype(int).clip(1) - 1
        ranks = np.column_stack([reach, (counts - 1) // 2, counts // 2, counts - 1 - reach])
        picked = np.full(ranks.shape, np.nan)
        for place, group in enumerate(groups):
            if counts[place]:
                values = np.concatenate(self._pieces[group])
                values = np.abs(values, out=values) if absolute else values
                values.sort()
                picked[place] = values[ranks[place]]
        with np.errstate(all="ignore"):
            # The two outer ones are a confidence interval, whose level the binomial law gives.
            z = -special.ndtri(special.bdtr(reach, counts.clip(1), 0.5))
            mcse = np.where(counts > 1, (picked[:, 3] - picked[:, 0]) / (2 * z), np.nan)
        return pd.Series(picked[:, 1] / 2 + picked[:, 2] / 2, groups), pd.Series(mcse, groups)
