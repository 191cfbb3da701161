"""Products of probabilists' Hermite polynomials, scaled to be square-summable."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.jit import kernel

MAX_DEGREE = 10
MAX_ENTRIES = 250_000_000


def count_terms(p: int, degree: int) -> int:
    """Return the number of terms of total degree 1…degree in p variables."""
    return comb(p + degree, degree) - 1


def paper_degree(n: int, p: int) -> int:
    """Return the smallest degree with min(1000, n − p) terms beyond the linear ones."""
    wanted = min(1000, n - p)
    enough = (r for r in range(1, MAX_DEGREE) if count_terms(p, r) - p >= wanted)
    return next(enough, MAX_DEGREE)


@lru_cache(maxsize=16)
def all_terms(p: int, degree: int) -> Ints:
    """Return one row of exponents per term, by rising total degree."""
    terms = [
        np.bincount(variables, minlength=p)
        for r in range(1, degree + 1)
        for variables in combinations_with_replacement(range(p), r)
    ]
    return np.array(terms, np.int64)


def decay(terms: Ints) -> Floats:
    """Return the paper's scale for each term: 1 / (degree · √(number of terms of that degree))."""
    degrees = terms.sum(axis=1)
    return 1 / (degrees * np.sqrt(np.bincount(degrees)[degrees]))


def check_size(n: int, terms: int) -> None:
    if n * terms > MAX_ENTRIES:
        raise InputError(
            f"a basis of {terms:,} terms on {n:,} rows passes the limit of {MAX_ENTRIES:,} "
            "entries. Use fewer covariates, a lower degree, or aml_auto."
        )


@dataclass(frozen=True)
class HermiteBasis:
    """A basis fitted to one sample. `values` has one row per term and one column per unit."""

    terms: Ints
    centres: Floats
    multipliers: Floats
    values: Floats

    @classmethod
    def fit(cls, x: Floats, terms: Ints, scales: Floats) -> "HermiteBasis":
        """Centre each term, and give it the sample standard deviation in `scales`."""
        centres = np.zeros(len(terms))
        multipliers = np.array(scales, float)
        return cls(terms, centres, multipliers, _evaluate(x, terms, centres, multipliers, True))

    @classmethod
    def of_degree(cls, x: Floats, degree: int | None = None) -> "HermiteBasis":
        """Fit the paper's basis, by default of the paper's degree."""
        n, p = x.shape
        degree = paper_degree(n, p) if degree is None else degree
        check_size(n, count_terms(p, degree))
        terms = all_terms(p, degree)
        return cls.fit(x, terms, decay(terms))

    def __call__(self, x: Floats) -> Floats:
        """Evaluate the same functions at other points."""
        return _evaluate(x, self.terms, self.centres.copy(), self.multipliers.copy(), False)


def _evaluate(x: Floats, terms: Ints, centres: Floats, multipliers: Floats, fit: bool) -> Floats:
    """Return the terms' values. With `fit`, also set `centres` and `multipliers` in place."""
    n, p = x.shape
    check_size(n, len(terms))
    polynomials = np.ones((int(terms.max()) + 1, p, n))
    polynomials[1] = x.T
    for r in range(2, len(polynomials)):
        polynomials[r] = x.T * polynomials[r - 1] - (r - 1) * polynomials[r - 2]
    values = np.empty((len(terms), n))
    _fill(polynomials, np.array(terms), centres, multipliers, fit, values)
    return values


@kernel
def _fill(
    polynomials: Floats, terms: Ints, centres: Floats, multipliers: Floats, fit: bool, out: Floats
) -> None:
    """Build and scale each term while it is still in the cache."""
    n = out.shape[1]
    for term in range(len(terms)):
        row = out[term]
        for i in range(n):
            row[i] = 1.0
        for variable in range(terms.shape[1]):
            if terms[term, variable]:
                factor = polynomials[terms[term, variable], variable]
                for i in range(n):
                    row[i] *= factor[i]
        if fit:
            total = squares = 0.0
            for i in range(n):
                total += row[i]
            mean = total / n
            for i in range(n):
                squares += (row[i] - mean) ** 2
            spread = np.sqrt(squares / (n - 1))
            centres[term] = mean
            # A constant term has only rounding error for a spread.
            multipliers[term] *= 1 / spread if spread > 1e-12 * (1 + abs(mean)) else 0.0
        centre, multiplier = centres[term], multipliers[term]
        for i in range(n):
            row[i] = (row[i] - centre) * multiplier
