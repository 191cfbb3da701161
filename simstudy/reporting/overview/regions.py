"""The factors of some cells, and the search for the region in which a figure stands out."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.measures.intervals import Floats
from simstudy.measures.where import escaped
from simstudy.store.factors import DESIGN, factors_among
from simstudy.store.records import CellRecord
from simstudy.util.wording import shell_words, short_numbers, value_text

Mask = NDArray[np.bool_]

_MOST_STEPS = 12  # A numeric factor with more levels is cut into so many ranges.
_MOST_SUBSETS = 5  # With more unordered levels, a region has one of them, or all but one.
_MOST_LISTED = 6
_MOST_CONDITIONS = 3
_GAIN = 1.1  # One more condition must sharpen the contrast by this factor.
_CELLS_AT_ONCE = 4096


@dataclass(frozen=True)
class Factor:
    """A factor's levels, and the level of each cell."""

    name: str
    levels: list[Any]
    codes: NDArray[np.int64]  # A code is a cell's level, or −1 if its design lacks the parameter.
    is_ordered: bool

    def subsets(self) -> Iterator[tuple[int, ...]]:
        """Yield the sets of levels that may bound a region."""
        count = len(self.levels)
        if self.is_ordered:
            cuts = np.unique(np.linspace(0, count, min(count, _MOST_STEPS) + 1).round().astype(int))
            subsets = (tuple(range(*ends)) for ends in combinations(cuts, 2))
        else:
            sizes = list(range(1, count)) if count <= _MOST_SUBSETS else [1, count - 1]
            sizes = [1] if count > 4 * _MOST_STEPS else sizes
            subsets = (subset for size in sizes for subset in combinations(range(count), size))
        return (subset for subset in subsets if len(subset) < count)

    def flags(self, subset: Sequence[int]) -> list[str]:
        """Return the values of --where that keep these levels."""
        if self.is_ordered and len(subset) > _MOST_LISTED:
            ends = (self._round_cut(subset[0]), self._round_cut(subset[-1] + 1))
            return [f"{self.name}={'..'.join(ends)}"]
        texts = [text for at, text in enumerate(short_numbers(self.levels)) if at in subset]
        if all(re.fullmatch(r"[\w.+-]+", text) for text in texts):
            return [f"{self.name}={','.join(texts)}"]
        return [f'{self.name}="{escaped(text)}"' for text in texts]

    def _round_cut(self, above: int) -> str:
        """Return the shortest number between this level and the one below it."""
        if not 0 < above < len(self.levels):
            return ""
        low, high = self.levels[above - 1 : above + 1]
        texts = (f"{float(f'{(low + high) / 2:.{digits}g}'):.17g}" for digits in range(1, 18))
        return value_text(float(next(text for text in texts if low < float(text) < high)))


def factors_of(cells: Sequence[CellRecord]) -> list[Factor]:
    """Return the factors that vary among these cells."""
    records = [{"design": cell.design} | cell.shown for cell in cells]
    factors = []
    for name in factors_among(cells):
        keys: list[Any] = [_key(record[name]) if name in record else None for record in records]
        levels = {
            key: record[name] for key, record in zip(keys, records, strict=True) if name in record
        }
        is_ordered = all(not isinstance(key, str) and np.isfinite(key) for key in levels)
        order = {key: at for at, key in enumerate(sorted(levels) if is_ordered else levels)}
        codes = np.array([order.get(key, -1) for key in keys])
        if len(levels) > 1 and not _follows_design(name, cells, codes):
            factors.append(Factor(name, [levels[key] for key in order], codes, is_ordered))
    return factors


def _follows_design(name: str, cells: Sequence[CellRecord], codes: NDArray[np.int64]) -> bool:
    """Return whether a parameter has one value in each design, and so explains nothing more."""
    designs = [cell.design for cell in cells]
    return name != DESIGN and len(set(zip(designs, codes, strict=True))) == len(set(designs))


def _key(value: Any) -> Any:
    return value if type(value) in (int, float) else value_text(value)


class Bound(NamedTuple):
    """The condition that a factor has one of some levels."""

    factor: Factor
    subset: tuple[int, ...]


class Region(NamedTuple):
    """The cells that meet some conditions."""

    conditions: tuple[Bound, ...]
    inside: Mask

    @property
    def where(self) -> dict[str, list[Any]]:
        return {
            factor.name: [factor.levels[at] for at in subset] for factor, subset in self.conditions
        }

    def flags(self, more: Mapping[str, Any], flag: str = "--where") -> str:
        """Write the region as flags, with the conditions in `more` that it does not narrow."""
        texts = [text for factor, subset in self.conditions for text in factor.flags(subset)]
        for name, wanted in more.items():
            if name not in self.where and not callable(wanted):
                levels = (
                    list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]
                )
                levels = [
                    level if isinstance(level, str | int | float | list) else str(level)
                    for level in levels
                ]
                texts += Factor(name, levels, np.zeros(0, int), False).flags(range(len(levels)))
        return shell_words(*(word for text in texts for word in (flag, text)))


class RegionSearch:
    """A search among the regions of some cells, each of which is bounded by up to three factors."""

    def __init__(self, cells: Sequence[CellRecord]) -> None:
        self.factors = factors_of(cells)
        self._conditions = [
            Bound(factor, subset) for factor in self.factors for subset in factor.subsets()
        ]
        self._size = len(cells)

    @cached_property
    def _masks(self) -> Mask:
        masks = [np.isin(factor.codes, subset) for factor, subset in self._conditions]
        return np.array(masks, bool).reshape(-1, self._size)

    @cached_property
    def _counts(self) -> Floats:
        """The number of regions with no condition, with one, with two and with three."""
        counts = np.ones(1)
        for factor in self.factors:
            counts = np.convolve(
                counts, [1, sum(condition.factor is factor for condition in self._conditions)]
            )
        return counts[: _MOST_CONDITIONS + 1]

    def cells_in(self, region: Region) -> Mask:
        """Return all the cells that meet a region's conditions."""
        masks = [np.isin(factor.codes, subset) for factor, subset in region.conditions]
        return np.all([np.ones(self._size, bool), *masks], axis=0)

    def tightened(self, region: Region) -> Region:
        """Add a condition, if one keeps out all the cells that were not judged."""
        if not (unjudged := self.cells_in(region) & ~region.inside).any():
            return region
        for factor in self.factors:
            if len(factor.levels) <= _MOST_LISTED:
                codes = np.unique(factor.codes[region.inside])
                if codes[0] >= 0 and not np.isin(factor.codes[unjudged], codes).any():
                    others = [bound for bound in region.conditions if bound.factor is not factor]
                    return Region((*others, Bound(factor, tuple(codes.tolist()))), region.inside)
        return region

    def clearest_region(
        self, values: Floats, alpha: float, is_clear: Callable[[Region, float], bool]
    ) -> Region | None:
        """Return the region whose values stand out most, if it passes the test.

        `alpha` is shared out among all the regions that could have been chosen. Failing that, it
        tries simpler regions, and last the whole.
        """
        known = np.isfinite(values)
        if not known.any():
            return None
        for chosen in reversed(
            self._best_conditions(np.where(known, values - values[known].mean(), 0), known)
        ):
            conditions = tuple(self._conditions[at] for at in sorted(chosen))
            region = Region(conditions, known & self._masks[chosen].all(axis=0))
            if is_clear(region, alpha / len(self._counts) / self._counts[len(chosen)]):
                return region
        return None

    def _best_conditions(self, centred: Floats, known: Mask) -> list[list[int]]:
        """Return the places of the conditions of ever more detailed regions."""
        total = known.sum()
        masks = self._masks
        best = [list[int]()]
        factor_ids = np.array([id(condition.factor) for condition in self._conditions])

        def contrast(sums: Floats, counts: Floats) -> Floats:
            """Return the sum of squares between inside and outside, if inside is higher."""
            with np.errstate(all="ignore"):
                squares = sums.clip(0) ** 2 * total / (counts * (total - counts))
            return np.where((counts > 0) & (counts < total), squares, 0.0)

        def extended(chosen: list[int]) -> tuple[float, list[int]]:
            inside = known & masks[chosen].all(axis=0)
            gains = contrast(masks[:, inside] @ centred[inside], masks[:, inside].sum(1, float))
            gains[np.isin(factor_ids, factor_ids[chosen])] = 0
            return gains.max(), [*chosen, int(gains.argmax())]

        def best_pair() -> tuple[float, list[int]]:
            sums, counts = np.zeros((2, len(masks), len(masks)))
            for start in range(0, self._size, _CELLS_AT_ONCE):
                part = slice(start, start + _CELLS_AT_ONCE)
                inside = (masks[:, part] & known[part]).astype(float)
                sums = sums + inside * centred[part] @ inside.T
                counts = counts + inside @ inside.T
            gains = np.where(factor_ids[:, None] == factor_ids, 0, contrast(sums, counts))
            return gains.max(), list(map(int, np.unravel_index(gains.argmax(), gains.shape)))

        reached = 0.0
        chosen = list[int]()
        for size in range(1, len(self._counts)):
            gain, chosen = best_pair() if size == 2 else extended(chosen)
            for _ in range(2 * size if size > 2 else 0):  # Each condition in turn is chosen again.
                gain, chosen = extended(chosen[1:])
            if gain > _GAIN * reached:
                reached = gain
                best.append(chosen)
        return best
