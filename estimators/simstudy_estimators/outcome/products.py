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
_DECIMALS = 7  # Rounding keeps values tied that differ only by rounding error.
_MIN_ROWS = 4  # A term must rest on this many rows, in effect.
_NOISE_FLOOR = 1e-8  # Fitting stops at this share of the outcome's squares.
_REVERSED = {LINE: LINE, ABOVE: BELOW, BELOW: ABOVE, RISE: FALL, FALL: RISE}
_TERM_PENALTY = 1.8
_KNOT_PENALTY = 3.5
_INTERACTION_PENALTY = 3.5


class SearchBudget(NamedTuple):
    rounds: int
    patience: int  # The search ends after this many rounds without a gain.
    parents: int  # A round tries this many terms with a further factor.
    candidates: int  # This many of those products are fitted exactly.


THOROUGH = SearchBudget(rounds=25, patience=2, parents=12, candidates=16)
QUICK = SearchBudget(rounds=8, patience=1, parents=6, candidates=10)


class Factor(NamedTuple):
    covariate: int
    shape: int
    knot: float

    def reversed(self) -> "Factor":
        return Factor(self.covariate, _REVERSED[self.shape], self.knot)


class Term(NamedTuple):
    """A product of factors, times the multiplier with this number."""

    multiplier: int
    factors: tuple[Factor, ...] = ()

    def times(self, factor: Factor) -> "Term":
        return Term(self.multiplier, tuple(sorted((*self.factors, factor))))

    def parents(self) -> list["Term"]:
        """Return this term, and this term less each factor."""
        factors = self.factors
        fewer = [Term(self.multiplier, factors[:k] + factors[k + 1 :]) for k in range(len(factors))]
        return [self, *fewer] if len(factors) < _MAX_FACTORS else fewer

    def neighbours(self) -> list["Term"]:
        """Return this term less a factor or with one reversed, and its steps' other corners."""
        variants = []
        for k, factor in enumerate(self.factors):
            rest = Term(self.multiplier, self.factors[:k] + self.factors[k + 1 :])
            variants += [rest, rest.times(factor.reversed())]
        sides = [(f, f.reversed()) if f.shape in (ABOVE, BELOW) else (f,) for f in self.factors]
        return variants + [
            Term(self.multiplier, tuple(sorted(factors))) for factors in product(*sides)
        ]

    @property
    def structure(self) -> tuple[int, ...]:
        """The term without its knots."""
        return sum((factor[:2] for factor in self.factors), (self.multiplier,))


def _encode(terms: list[Term]) -> Floats:
    """Return the terms as the table that the compiled code reads."""
    blank = (-1, LINE, 0)
    return np.array(
        [sum(t.factors, (t.multiplier,)) + blank * (_MAX_FACTORS - len(t.factors)) for t in terms],
        float,
    )


def _decode(table: Floats) -> list[Term]:
    def factors(row: list[float]) -> tuple[Factor, ...]:
        triples = zip(row[1::3], row[2::3], row[3::3], strict=True)
        return tuple(Factor(int(j), int(shape), knot) for j, shape, knot in triples if j >= 0)

    return [Term(int(row[0]), factors(row)) for row in table.tolist()]


def _factor_counts(table: Floats) -> Ints:
    return (table[:, 1::3] >= 0).sum(axis=1)


def _evaluate(table: Floats, multipliers: Floats, z: Floats) -> Floats:
    out = np.empty((len(table), z.shape[1]))
    search.evaluate(table, multipliers, z, out)
    return out


@dataclass(frozen=True)
class ProductModel:
    """A fit of y ≈ Σ multipliers[k]·f_k(z). Covariates and multipliers are in rows."""

    table: Floats
    coefficients: Floats
    low: Floats  # Products of lines grow too fast to be trusted beyond each covariate's range.
    high: Floats

    def __call__(self, z: Floats) -> Floats:
        """Return each f_k at these points, one row for each multiplier."""
        multiplier = self.table[:, 0]
        belongs_to = multiplier == np.arange(multiplier.max() + 1)[:, None]
        return belongs_to * self.coefficients @ self.terms(z)

    @property
    def factor_counts(self) -> Ints:
        return _factor_counts(self.table)

    def terms(self, z: Floats) -> Floats:
        """Return each product at these points, without its multiplier."""
        clipped = np.clip(np.round(z, _DECIMALS), self.low, self.high, order="C")
        return _evaluate(
            self.table, np.ones((int(self.table[:, 0].max()) + 1, z.shape[1])), clipped
        )


class BinnedCovariates:
    """Standardised covariates in rows, sorted and binned once for all fits to them."""

    def __init__(self, z: Floats) -> None:
        self.z = np.ascontiguousarray(np.round(z, _DECIMALS))
        self.order = np.argsort(self.z, axis=1, kind="stable")
        p, n = z.shape
        self.binned = np.empty((n, p), np.uint8)
        self.counts = np.empty(p, np.int64)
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
        self, y: Floats, multipliers: Floats, rows: np.ndarray, budget: SearchBudget = THOROUGH
    ) -> ProductModel:
        """Fit the products on the rows of a mask."""
        return _Search(self, y[rows], multipliers.compress(rows, axis=1), rows).run(budget)


class _Selection(NamedTuple):
    cost: float
    coefficients: Floats


def _select_terms(matrix: Floats, penalties: Floats, n_initial: int, n: int) -> _Selection:
    swept = matrix.copy()
    is_selected = np.zeros(len(penalties), bool)
    search.select(swept, penalties, n_initial, min(_MAX_TERMS, n // 5), is_selected)
    cost = np.log(max(swept[-1, -1], 1e-300)) + penalties @ is_selected
    return _Selection(round(float(cost), 7), is_selected * swept[:-1, -1])


class _Search:
    """The state of one stepwise search."""

    def __init__(
        self, covariates: BinnedCovariates, y: Floats, multipliers: Floats, rows: np.ndarray
    ) -> None:
        self.covariates = covariates
        self.y = y
        self.multipliers = np.array(multipliers, float, order="C")
        self.z = covariates.z.compress(rows, axis=1)
        self.binned = covariates.binned[rows]
        kept = covariates.order[rows[covariates.order]]
        self.order = (np.cumsum(rows) - 1)[kept].reshape(self.z.shape)
        self.terms = [Term(k) for k in range(len(multipliers))]
        self.table = _encode(self.terms)
        # This holds each parent's best gain when it was last scanned.
        self.last_gains: dict[Term, float] = {}
        self.tried: set[Term] = set()  # These were scanned since the fit last improved much.
        self.expanded: set[tuple[int, ...]] = set()
        self.coefficients = np.zeros(len(multipliers))
        self.residuals = y

    def run(self, budget: SearchBudget) -> ProductModel:
        cost = self._choose([])
        idle = 0
        for _ in range(budget.rounds):
            candidates = self._candidates(budget)
            self._move_steps()
            before, cost = cost, self._choose(candidates + self._new_neighbours())
            idle = idle + 1 if (before - cost) * len(self.y) < 2 else 0
            if not idle:
                self.tried.clear()
            if idle == budget.patience:
                break
        low, high = self.z.min(axis=1, keepdims=True), self.z.max(axis=1, keepdims=True)
        return ProductModel(self.table, self.coefficients, low, high)

    def _penalties(self, table: Floats) -> Floats:
        """Penalise each term by about the χ² that the best of so many useless ones would gain."""
        covariates = table[:, 1::3].astype(np.int64)
        shapes = table[:, 2::3]
        factors = _factor_counts(table)
        knots = ((shapes != LINE) & (self.covariates.counts[covariates] > 2)).sum(axis=1)
        interactions = factors - 1 + (table[:, 0] > 0)
        base_penalty = _TERM_PENALTY * (2 + np.log(len(self.z)))
        return (factors > 0) * (
            base_penalty + _KNOT_PENALTY * knots + _INTERACTION_PENALTY * interactions
        )

    def _choose(self, candidates: list[Term]) -> float:
        """Take the best set of these terms and the present ones; return its cost."""
        n = len(self.y)
        pool = list(dict.fromkeys(self.terms + candidates))
        table = _encode(pool)
        values = np.empty((len(pool) + 1, n))
        penalties = self._penalties(table) / n
        search.evaluate(table, self.multipliers, self.z, values)
        values[-1] = self.y
        matrix = values @ values.T
        squares = np.diag(matrix).copy()
        peaks = np.maximum(values.max(axis=1), -values.min(axis=1))
        needed = _MIN_ROWS * np.append(penalties > 0, False)
        is_usable = squares > needed * peaks**2 * (1 - 1e-6)
        scales = is_usable / np.sqrt(np.where(is_usable, squares, 1))
        matrix *= np.outer(scales, scales)
        matrix[-1, -1] += _NOISE_FLOOR
        # Starting afresh finds the one term that several present ones add up to.
        starts = {len(set(self.terms)), len(self.multipliers)}
        best = min(
            (_select_terms(matrix, penalties, n_initial, n) for n_initial in starts),
            key=lambda s: s.cost,
        )
        coefficients = best.coefficients * scales[:-1] * np.sqrt(squares[-1])
        self.residuals = self.y - coefficients @ values[:-1]
        kept = np.flatnonzero((coefficients != 0) | (penalties == 0))
        self.terms, self.table = [pool[k] for k in kept.tolist()], table[kept]
        self.coefficients = coefficients[kept]
        return best.cost

    def _new_neighbours(self) -> list[Term]:
        """Return the neighbours of the terms that are new."""
        new = [term for term in self.terms if term.structure not in self.expanded]
        self.expanded = {term.structure for term in self.terms}
        return [neighbour for term in new for neighbour in term.neighbours()]

    def _move_steps(self) -> None:
        table = self.table
        before = self.table.copy()
        search.move_steps(
            table, self.coefficients, self.multipliers, self.z, self.order, self.residuals
        )
        if (table != before).any():
            self.terms = _decode(table)

    def _candidates(self, budget: SearchBudget) -> list[Term]:
        """Scan the most promising parents, and return their best products with one more factor."""
        all_parents = list(
            dict.fromkeys(parent for term in self.terms for parent in term.parents())
        )
        waiting = [
            parent for parent in all_parents if parent not in self.tried or not parent.factors
        ]
        waiting.sort(
            key=lambda parent: (bool(parent.factors), -self.last_gains.get(parent, np.inf))
        )
        parents = waiting[: budget.parents + len(all_parents) // 4]
        covariates = self.covariates
        gains = np.zeros((len(parents), len(self.z), 3))
        cuts = np.zeros(gains.shape, np.int64)
        values = _evaluate(_encode(parents), self.multipliers, self.z)
        search.scan(
            values, self.residuals, self.binned, covariates.centres, covariates.counts, gains, cuts
        )
        gains *= len(self.y) / (self.residuals @ self.residuals + 1e-300)
        best = np.round((gains - [0, 3, 5]).max(axis=2), 4)
        self.last_gains.update(zip(parents, best.max(axis=1).tolist(), strict=True))
        self.tried.update(parents)
        candidates = []
        for position in np.argsort(-best, axis=None, kind="stable")[: budget.candidates].tolist():
            k, j = divmod(position, len(self.z))
            if best[k, j] > 1:
                shapes = self._shapes(j, cuts[k, j], gains[k, j])
                candidates += [parents[k], *map(parents[k].times, shapes)]
        return candidates

    def _shapes(self, j: int, cuts: Ints, gains: Floats) -> list[Factor]:
        """Return the factors of covariate j that are worth fitting, given their scan."""
        edge = self.covariates.edges[j, cuts[1]]
        hinge_knot = self.covariates.centres[j, cuts[2]]
        steps = [Factor(j, ABOVE, float(edge)), Factor(j, BELOW, float(edge))]
        if self.covariates.counts[j] == 2:
            return steps
        hinges = [Factor(j, RISE, float(hinge_knot)), Factor(j, FALL, float(hinge_knot))]
        return [Factor(j, LINE, 0.0), *(steps if gains[1] > gains[2] / 2 else []), *hinges]
