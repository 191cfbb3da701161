"""The few curved terms and products that clearly predict the outcome or the treatment.

A term that moves both a little biases the estimate long before either regression would keep it. So
the evidence of the two is added, as in the double selection of Belloni, Chernozhukov and Hansen.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas
from scipy.special import factorial

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.unexplained import Unexplained, beyond
from simstudy_estimators.classes.adaptive import COSINES, non_binary, standardise
from simstudy_estimators.classes.partitions import ranks
from simstudy_estimators.outcome.product_search import BINS
from simstudy_estimators.outcome.products import QUICK, BinnedCovariates

# These bound the time that screening takes.
_SHORTLIST, _MOST_TERMS = 100, 24


class Fitted(NamedTuple):
    """Terms that were shaped by the sample, and how many functions each was picked from."""

    values: Floats
    rivals: Floats


def shared_products(z: Floats, others: Floats, w: Floats, y: Floats) -> Fitted:
    """Return products of the covariates in `z`, with knots that w and y have placed together.

    A row on the wrong side of a confounding step biases the estimate, and either variable alone
    misplaces some. So the search fits the sum and the difference of w and the part of y beyond it,
    each in units of its noise. The linear part of `others` is taken out first.
    """
    both, columns = np.array([w, y]), np.vstack([np.ones(len(w)), z, others])
    slopes = np.linalg.lstsq(columns @ columns.T, columns @ both.T, rcond=1e-9)[0].T
    noise = both - slopes @ columns
    root = np.linalg.cholesky(noise @ noise.T / len(w) + 1e-8 * np.eye(2))
    first, second = np.linalg.solve(root, both - slopes[:, 1 + len(z) :] @ others)
    covariates, one, everyone = BinnedCovariates(z), np.ones((1, len(w))), np.ones(len(w), bool)
    fits = [covariates.fit(first + sign * second, one, everyone, QUICK) for sign in (1, -1)]
    factors = np.concatenate([each.factor_counts for each in fits])
    rivals = float(covariates.counts.sum()) ** factors / factorial(factors)
    return Fitted(np.vstack([each.terms(z) for each in fits]), rivals)


def alike_curves(z: Floats, w: Floats, y: Floats) -> Fitted:
    """Return sums Σ |βⱼ|·shape(±zⱼ), with the slopes β of w and of y, for many shapes.

    Many covariates may bend alike, each too little to be seen alone. The sign is that of the slope,
    and the shapes are the square, and steps and waves in the ranks.
    """
    slopes = np.linalg.solve(z @ z.T + len(z) * np.eye(len(z)), z @ np.array([w, y]).T).T
    n, middles = len(w), (np.arange(BINS) + 0.5) / BINS
    shapes = np.vstack(
        [np.tri(BINS)[:-1], np.cos(np.pi * np.outer(range(2, COSINES + 1), middles))]
    )
    bins = np.array([BINS * ranks(np.round(each, 8)) // (n + 1) for each in z], np.int64)
    sums = []
    for each in slopes:
        places = np.where(each[:, None] > 0, bins, BINS - 1 - bins) * n + np.arange(n)
        totals = np.bincount(places.ravel(), np.repeat(abs(each), n), BINS * n).reshape(BINS, n)
        sums += [shapes @ totals, abs(each) @ z**2]
    values = np.vstack(sums)
    return Fitted(values, np.zeros(len(values)))


class Screening:
    """A shortlist of the dictionary's terms, and of products of two shapes of the covariates.

    The terms are judged by how much of `left` they explain.
    """

    def __init__(
        self, dictionary: Floats, z: Floats, left: Unexplained, clusters: Ints | None
    ) -> None:
        self._left, self._clusters = left, clusters
        self._targets, shapes = [left.w, left.y], _shapes(z)
        self._singles = _best_singles(dictionary, self._targets)
        self._pairs = _best_pairs(shapes, self._targets)
        self._candidates = 2 * len(dictionary) + len(shapes) ** 2

    def extend(self, dictionary: Floats) -> None:
        self._singles = _best_singles(np.vstack([self._singles, dictionary]), self._targets)
        self._candidates += 2 * len(dictionary)

    def terms(self, *fitted: Fitted) -> Floats:
        """Take terms one by one, while one passes what the best of so many useless ones would."""
        w_left, y_left = self._targets
        terms = np.vstack([self._singles, self._pairs, *(each.values for each in fitted)])
        terms = standardise(terms.T).T
        left, listed = self._left.of(terms), len(self._singles) + len(self._pairs)
        rivals = np.concatenate([np.zeros(listed), *(each.rivals for each in fitted)])
        thresholds = 2 * np.log(self._candidates + len(terms) - listed + rivals)
        chosen: list[int] = []
        while len(chosen) < _MOST_TERMS:
            evidence = _evidence(left, [w_left, beyond(y_left, w_left)], self._clusters)
            is_new = np.einsum("tr,tr->t", left, left) > 1e-6 * len(w_left)
            # Residuals understate the noise by the share of the rows that fitting has used up.
            spare = 1 - (self._left.rank + len(chosen) + 1) / len(w_left)
            margins = spare * evidence * is_new - thresholds
            best = int(np.argmax(margins))
            if margins[best] < 0:
                break
            chosen.append(best)
            new = left[best] / np.linalg.norm(left[best])
            left = blas.dger(-1.0, new, left @ new, a=left.T, overwrite_a=True).T
            w_left, y_left = beyond(w_left, new), beyond(y_left, new)
        return terms[chosen]


def _shapes(z: Floats) -> Floats:
    """Return each covariate itself, its distance from the middle, and a step at each tercile."""
    rows = np.round(non_binary(z), 8)
    low, middle, high = np.quantile(rows, [1 / 3, 1 / 2, 2 / 3], axis=1)[..., None]
    return standardise(np.vstack([z, abs(rows - middle), rows < low, rows > high]).T).T


def _best_singles(dictionary: Floats, targets: list[Floats]) -> Floats:
    return dictionary[np.argsort(-_evidence(dictionary, targets), kind="stable")[:_SHORTLIST]]


def _best_pairs(shapes: Floats, targets: list[Floats]) -> Floats:
    evidence = sum(
        _chi_square(shapes * each @ shapes.T, (shapes * each) ** 2 @ (shapes**2).T)
        for each in targets
    )
    first, second = np.triu_indices(len(shapes), 1)
    best = np.argsort(-np.round(evidence, 6)[first, second], kind="stable")[:_SHORTLIST]
    return shapes[first[best]] * shapes[second[best]]


def _evidence(terms: Floats, targets: list[Floats], clusters: Ints | None = None) -> Floats:
    if clusters is None:
        # The squares of a few terms at a time stay in the cache.
        pieces = np.array_split(terms, 1 + terms.size // 50_000)
        variances = np.square(targets).T
        squares = list(np.vstack([each**2 @ variances for each in pieces]).T)
    else:
        totals = [[np.bincount(clusters, term * each) for term in terms] for each in targets]
        squares = list(np.square(totals).sum(axis=2))
    sums = [terms @ each for each in targets]
    return np.round(sum(map(_chi_square, sums, squares)), 6)


def _chi_square(sums: Floats, squares: Floats) -> Floats:
    """One wild row cannot raise this kind of score statistic past 1."""
    return sums**2 / (squares + 1e-12)
