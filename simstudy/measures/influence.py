"""The one rule for Monte Carlo errors.

A figure's error is, nearly, a sum of one term for each replication: its influence. Influences that
come from the same random numbers are added. Those of different random numbers are independent, so
their variances are added.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.measures.intervals import Floats

Integers = NDArray[np.int64]
_ROUNDING = 1e-13  # Influences that cancel leave an error of 0, and not of 2e-18.


class TruthDraws(NamedTuple):
    """The `draws` of simulated truths, whose terms are numbered by truth."""

    source: str = ""


class Terms(NamedTuple):
    """The influences of replications that come from one set of random numbers."""

    draws: Hashable  # Cells that share their random numbers have equal `draws`.
    reps: Integers
    # The axes are estimands × estimators × replications, and the squares add up to a variance.
    values: Floats


@dataclass(frozen=True)
class Influence:
    """The terms of a figure's error. Without any, the error is not known."""

    terms: tuple[Terms, ...] = ()

    @classmethod
    def total(cls, influences: Iterable["Influence"]) -> "Influence":
        """Add influences, replication by replication where their random numbers are the same."""
        by_draws: dict[Hashable, Terms] = {}
        for terms in (terms for influence in influences for terms in influence.terms):
            earlier = by_draws.get(terms.draws)
            by_draws[terms.draws] = terms if earlier is None else _added(earlier, terms)
        return cls(tuple(by_draws.values()))

    def __add__(self, other: "Influence") -> "Influence":
        return self.total([self, other])

    def __mul__(self, factor: Floats | float) -> "Influence":
        """Scale the influences. A weight of 0 gives 0, even where the error is unknown."""
        weight = np.asarray(factor)[..., None]
        return self.changed(lambda values: np.where(weight == 0, 0.0, weight * values))

    def changed(self, change: Callable[[Floats], Floats]) -> "Influence":
        return Influence(tuple(term._replace(values=change(term.values)) for term in self.terms))

    def variance(self) -> Floats:
        if not self.terms:
            return np.array(np.nan)
        return np.sum(
            [np.einsum("...r,...r->...", term.values, term.values) for term in self.terms], axis=0
        )

    def covariance(self) -> Floats:
        """Return the covariance between the estimators, for each estimand."""
        return np.sum([term.values @ term.values.swapaxes(-1, -2) for term in self.terms], axis=0)


def _added(one: Terms, other: Terms) -> Terms:
    if np.array_equal(one.reps, other.reps):
        values = one.values + other.values
        values[np.abs(values) < _ROUNDING * np.abs(one.values)] = 0.0
        return one._replace(values=values)
    reps = np.union1d(one.reps, other.reps)
    shape = np.broadcast_shapes(one.values.shape[:-1], other.values.shape[:-1])
    values = np.zeros((*shape, len(reps)))
    for term in (one, other):
        values[..., np.searchsorted(reps, term.reps)] += term.values
    return Terms(one.draws, reps, values)


@dataclass(frozen=True)
class Figures:
    """A measure in one cell, or in several combined. The arrays are estimands × estimators."""

    cell: str
    estimands: list[str]
    value: Floats
    influence: Influence
    reps: Integers

    @property
    def mcse(self) -> Floats:
        return np.where(np.isfinite(self.value), np.sqrt(self.influence.variance()), np.nan)

    def part(self, row: int, column: int | None = None) -> "Figures":
        """Return the figures of one estimand, or the one figure of an estimator on it."""
        columns = slice(None) if column is None else slice(column, column + 1)
        take = itemgetter((slice(row, row + 1), columns))
        influence = self.influence.changed(take)
        return Figures(
            self.cell, [self.estimands[row]], take(self.value), influence, take(self.reps)
        )
