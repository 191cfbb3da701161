"""Regression on a few products of steps, hinges and lines, found by a stepwise search.

It is in the family of Friedman's (1991) adaptive regression splines. A jump on a region that
several covariates cut is one term here, with its edges placed exactly, where trees and polynomials
need many and blur it.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.outcome import product_search as search
from simstudy_estimators.outcome.product_search import ABOVE, BELOW, BINS, FALL, LINE, RISE

_MAX_FACTORS = 4
_MAX_TERMS = 120
_PLACES = 7  # Rounding keeps values tied that differ only by rounding error.
_FEWEST_ROWS = 4  # A term must rest on this many rows, in effect.
_NOISE_FLOOR = 1e-8  # Fitting stops at this share of the outcome's squares.
_REVERSED = {LINE: LINE, ABOVE: BELOW, BELOW: ABOVE, RISE: FALL, FALL: RISE}
_PRICE, _KNOT_PRICE, _INTERACTION_PRICE = 1.8, 3.5, 3.5


class Effort(NamedTuple):
    rounds: int
    patience: int  # The search ends after this many rounds without a gain.
    parents: int  # A round tries this many terms with a further factor.
    nominees: int  # This many of those products are fitted exactly.


THOROUGH, QUICK = Effort(25, 2, 12, 16), Effort(8, 1, 6, 10)


class Factor(NamedTuple):
    covariate: int
    shape: int
    knot: float

    def reversed(self) -> "Factor":
        return Factor(self.covariate, _REVERSED[self.shape], self.knot)


class Term(NamedTuple):
    root: int
    factors: tuple[Factor, ...] = ()

    def times(self, factor: Factor) -> "Term":
        return Term(self.root, tuple(sorted((*self.factors, factor))))

    def parents(self) -> list["Term"]:
        """Return this term, and this term less each factor."""
        own = self.factors
        fewer = [Term(self.root, own[:k] + own[k + 1 :]) for k in range(len(own))]
        return [self, *fewer] if len(own) < _MAX_FACTORS else fewer

    def relatives(self) -> list["Term"]:
        """Return this term less a factor or with one reversed, and its steps' other corners."""
        found = []
        for k, factor in enumerate(self.factors):
            rest = Term(self.root, self.factors[:k] + self.factors[k + 1 :])
            found += [rest, rest.times(factor.reversed())]
        sides = [(f, f.reversed()) if f.shape in (ABOVE, BELOW) else (f,) for f in self.factors]
        return found + [Term(self.root, tuple(sorted(each))) for each in product(*sides)]

    @property
    def outline(self) -> tuple[int, ...]:
        return sum((factor[:2] for factor in self.factors), (self.root,))


def _table(terms: list[Term]) -> Floats:
    blank = (-1, LINE, 0)
    return np.array(
        [sum(t.factors, (t.root,)) + blank * (_MAX_FACTORS - len(t.factors)) for t in terms], float
    )


def _terms(table: Floats) -> list[Term]:
    def factors(row: list[float]) -> tuple[Factor, ...]:
        triples = zip(row[1::3], row[2::3], row[3::3], strict=True)
        return tuple(Factor(int(j), int(shape), knot) for j, shape, knot in triples if j >= 0)

    return [Term(int(row[0]), factors(row)) for row in table.tolist()]


def _factor_counts(table: Floats) -> Ints:
    return (table[:, 1::3] >= 0).sum(axis=1)


def _values(table: Floats, roots: Floats, z: Floats) -> Floats:
    out = np.empty((len(table), z.shape[1]))
    search.evaluate(table, roots, z, out)
    return out


@dataclass(frozen=True)
class Products:
    """A fit of y ≈ Σ roots[k]·f_k(z). Covariates and roots are in rows."""

    table: Floats
    coefficients: Floats
    low: Floats  # Products of lines grow too fast to be trusted beyond each covariate's range.
    high: Floats

    def __call__(self, z: Floats) -> Floats:
        """Return each f_k at these points, one row for each root."""
        root = self.table[:, 0]
        is_own = root == np.arange(root.max() + 1)[:, None]
        return is_own * self.coefficients @ self.terms(z)

    @property
    def factor_counts(self) -> Ints:
        return _factor_counts(self.table)

    def terms(self, z: Floats) -> Floats:
        """Return each product at these points, without its root."""
        inside = np.clip(np.round(z, _PLACES), self.low, self.high, order="C")
        return _values(self.table, np.ones((int(self.table[:, 0].max()) + 1, z.shape[1])), inside)


class Covariates:
    """Standardised covariates in rows, sorted and binned once for all fits to them."""

    def __init__(self, z: Floats) -> None:
        self.z = np.ascontiguousarray(np.round(z, _PLACES))
        self.order = np.argsort(self.z, axis=1, kind="stable")
        p, n = z.shape
        self.binned, self.counts = np.empty((n, p), np.uint8), np.empty(p, np.int64)
        self.centres, self.edges = np.zeros((p, BINS)), np.zeros((p, BINS))
        for j, values in enumerate(self.z):
            levels, level, sizes = np.unique(values, return_inverse=True, return_counts=True)
            group = np.arange(len(levels))
            if len(levels) > BINS:
                middle = (2 * np.cumsum(sizes) - sizes) * BINS // (2 * n)
                group = np.unique(middle, return_inverse=True)[1]
            count = self.counts[j] = group[-1] + 1
            self.binned[:, j] = group[level]
            self.centres[j, :count] = np.bincount(group, levels * sizes) / np.bincount(group, sizes)
            last = np.flatnonzero(np.diff(group))
            self.edges[j, : count - 1] = (levels[last] + levels[last + 1]) / 2

    def fit(
        self, y: Floats, roots: Floats, rows: np.ndarray, effort: Effort = THOROUGH
    ) -> Products:
        """Fit the products on the rows of a mask."""
        return _Search(self, y[rows], roots.compress(rows, axis=1), rows).run(effort)


class _Selection(NamedTuple):
    cost: float
    coefficients: Floats


def _selected(matrix: Floats, prices: Floats, held: int, n: int) -> _Selection:
    swept, inside = matrix.copy(), np.zeros(len(prices), bool)
    search.select(swept, prices, held, min(_MAX_TERMS, n // 5), inside)
    cost = np.log(max(swept[-1, -1], 1e-300)) + prices @ inside
    return _Selection(round(float(cost), 7), inside * swept[:-1, -1])


class _Search:
    def __init__(self, covariates: Covariates, y: Floats, roots: Floats, rows: np.ndarray) -> None:
        self.covariates, self.y, self.roots = covariates, y, np.array(roots, float, order="C")
        self.z, self.binned = covariates.z.compress(rows, axis=1), covariates.binned[rows]
        kept = covariates.order[rows[covariates.order]]
        self.order = (np.cumsum(rows) - 1)[kept].reshape(self.z.shape)
        self.terms = [Term(k) for k in range(len(roots))]
        self.table = _table(self.terms)
        # This holds each parent's best gain when it was last scanned.
        self.promise: dict[Term, float] = {}
        self.tried: set[Term] = set()  # These have been nominated since the fit last improved much.
        self.varied: set[tuple[int, ...]] = set()
        self.coefficients, self.residuals = np.zeros(len(roots)), y

    def run(self, effort: Effort) -> Products:
        cost, idle = self._choose([]), 0
        for _ in range(effort.rounds):
            nominees = self._nominees(effort)
            self._move_steps()
            before, cost = cost, self._choose(nominees + self._relatives())
            idle = idle + 1 if (before - cost) * len(self.y) < 2 else 0
            if not idle:
                self.tried.clear()
            if idle == effort.patience:
                break
        low, high = self.z.min(axis=1, keepdims=True), self.z.max(axis=1, keepdims=True)
        return Products(self.table, self.coefficients, low, high)

    def _prices(self, table: Floats) -> Floats:
        """Price each term at about the χ² that the best of so many useless ones would gain."""
        covariates, shapes = table[:, 1::3].astype(np.int64), table[:, 2::3]
        factors = _factor_counts(table)
        knots = ((shapes != LINE) & (self.covariates.counts[covariates] > 2)).sum(axis=1)
        interactions = factors - 1 + (table[:, 0] > 0)
        least = _PRICE * (2 + np.log(len(self.z)))
        return (factors > 0) * (least + _KNOT_PRICE * knots + _INTERACTION_PRICE * interactions)

    def _choose(self, nominees: list[Term]) -> float:
        """Take the best set of these terms and the present ones; return its cost."""
        pool, n = list(dict.fromkeys(self.terms + nominees)), len(self.y)
        table, values = _table(pool), np.empty((len(pool) + 1, n))
        prices = self._prices(table) / n
        search.evaluate(table, self.roots, self.z, values)
        values[-1] = self.y
        matrix = values @ values.T
        squares = np.diag(matrix).copy()
        peaks = np.maximum(values.max(axis=1), -values.min(axis=1))
        needed = _FEWEST_ROWS * np.append(prices > 0, False)
        is_usable = squares > needed * peaks**2 * (1 - 1e-6)
        scales = is_usable / np.sqrt(np.where(is_usable, squares, 1))
        matrix *= np.outer(scales, scales)
        matrix[-1, -1] += _NOISE_FLOOR
        # Starting afresh finds the one term that several present ones add up to.
        starts = {len(set(self.terms)), len(self.roots)}
        best = min((_selected(matrix, prices, held, n) for held in starts), key=lambda s: s.cost)
        coefficients = best.coefficients * scales[:-1] * np.sqrt(squares[-1])
        self.residuals = self.y - coefficients @ values[:-1]
        kept = np.flatnonzero((coefficients != 0) | (prices == 0))
        self.terms, self.table = [pool[k] for k in kept.tolist()], table[kept]
        self.coefficients = coefficients[kept]
        return best.cost

    def _relatives(self) -> list[Term]:
        """Return the relatives of the terms that are new."""
        new = [term for term in self.terms if term.outline not in self.varied]
        self.varied = {term.outline for term in self.terms}
        return [each for term in new for each in term.relatives()]

    def _move_steps(self) -> None:
        table, before = self.table, self.table.copy()
        search.move_steps(table, self.coefficients, self.roots, self.z, self.order, self.residuals)
        if (table != before).any():
            self.terms = _terms(table)

    def _nominees(self, effort: Effort) -> list[Term]:
        everyone = list(dict.fromkeys(parent for term in self.terms for parent in term.parents()))
        waiting = [each for each in everyone if each not in self.tried or not each.factors]
        waiting.sort(key=lambda each: (bool(each.factors), -self.promise.get(each, np.inf)))
        parents, covariates = waiting[: effort.parents + len(everyone) // 4], self.covariates
        gains = np.zeros((len(parents), len(self.z), 3))
        cuts = np.zeros(gains.shape, np.int64)
        values = _values(_table(parents), self.roots, self.z)
        search.scan(
            values, self.residuals, self.binned, covariates.centres, covariates.counts, gains, cuts
        )
        gains *= len(self.y) / (self.residuals @ self.residuals + 1e-300)
        best = np.round((gains - [0, 3, 5]).max(axis=2), 4)
        self.promise.update(zip(parents, best.max(axis=1).tolist(), strict=True))
        self.tried.update(parents)
        nominees = []
        for place in np.argsort(-best, axis=None, kind="stable")[: effort.nominees].tolist():
            k, j = divmod(place, len(self.z))
            if best[k, j] > 1:
                shapes = self._shapes(j, cuts[k, j], gains[k, j])
                nominees += [parents[k], *map(parents[k].times, shapes)]
        return nominees

    def _shapes(self, j: int, cuts: Ints, gains: Floats) -> list[Factor]:
        edge, bend = self.covariates.edges[j, cuts[1]], self.covariates.centres[j, cuts[2]]
        steps = [Factor(j, ABOVE, float(edge)), Factor(j, BELOW, float(edge))]
        if self.covariates.counts[j] == 2:
            return steps
        hinges = [Factor(j, RISE, float(bend)), Factor(j, FALL, float(bend))]
        return [Factor(j, LINE, 0.0), *(steps if gains[1] > gains[2] / 2 else []), *hinges]
