"""The few curved terms and products that clearly predict the outcome or the treatment.

A term that moves both a little biases the estimate long before either regression would keep it. So
the evidence of the two is added, as in the double selection of Belloni, Chernozhukov and Hansen.
"""

import numpy as np
from scipy.linalg.blas import dger

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.classes.adaptive import standardise
from simstudy_estimators.outcome.products import QUICK, Covariates

# These bound the time that screening takes.
_MOST_PAIRED, _SHORTLIST, _MOST_TERMS = 100, 100, 24


def shared_products(z: Floats, others: Floats, w: Floats, y: Floats) -> Floats:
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
    covariates, one, everyone = Covariates(z), np.ones((1, len(w))), np.ones(len(w), bool)
    fits = [covariates.fit(first + sign * second, one, everyone, QUICK) for sign in (1, -1)]
    return np.vstack([each.terms(z) for each in fits])


class Screening:
    """A shortlist of the dictionary's terms, and of products of two shapes of the covariates.

    Only the first covariates in `z` are paired. What the rows of `free` explain does not count.
    """

    def __init__(
        self, dictionary: Floats, z: Floats, free: Floats, w: Floats, y: Floats,
        clusters: Ints | None,
    ) -> None:  # fmt: skip
        self._fitted, self._clusters = _orthonormal(free), clusters
        self._w, self._y = (each - self._fitted.T @ (self._fitted @ each) for each in (w, y))
        self._targets, shapes = [self._w, _beyond(self._y, self._w)], _shapes(z[:_MOST_PAIRED])
        self._singles = _best_singles(dictionary, self._targets)
        self._pairs = _best_pairs(shapes, self._targets)
        self._candidates = 2 * len(dictionary) + len(shapes) ** 2

    def extend(self, dictionary: Floats) -> None:
        self._singles = _best_singles(np.vstack([self._singles, dictionary]), self._targets)
        self._candidates += 2 * len(dictionary)

    def terms(self, *fitted_terms: Floats) -> Floats:
        """Take terms one by one, while one passes what the best of so many useless ones would."""
        fitted, w_left, y_left = self._fitted, self._w, self._y
        terms = standardise(np.vstack([self._singles, self._pairs, *fitted_terms]).T).T
        left = terms - terms @ fitted.T @ fitted
        chosen: list[int] = []
        while len(chosen) < _MOST_TERMS:
            evidence = _evidence(left, [w_left, _beyond(y_left, w_left)], self._clusters)
            is_new = np.einsum("tr,tr->t", left, left) > 1e-6 * len(w_left)
            best = int(np.argmax(evidence * is_new))
            # Residuals understate the noise by the share of the rows that fitting has used up.
            spare = 1 - (len(fitted) + len(chosen) + 1) / len(w_left)
            if spare * evidence[best] < 2 * np.log(self._candidates) or not is_new[best]:
                break
            chosen.append(best)
            new = left[best] / np.linalg.norm(left[best])
            left = dger(-1.0, new, left @ new, a=left.T, overwrite_a=True).T
            w_left, y_left = _beyond(w_left, new), _beyond(y_left, new)
        return terms[chosen]


def _shapes(z: Floats) -> Floats:
    """Return each covariate itself, its distance from the middle, and a step at each tercile."""
    graded = np.round(z[[len(np.unique(each)) > 2 for each in z]], 8)
    low, middle, high = np.quantile(graded, [1 / 3, 1 / 2, 2 / 3], axis=1)[..., None]
    return standardise(np.vstack([z, abs(graded - middle), graded < low, graded > high]).T).T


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


def _beyond(values: Floats, direction: Floats) -> Floats:
    return values - direction * (values @ direction) / (direction @ direction + 1e-300)


def _orthonormal(rows: Floats) -> Floats:
    squares, turns = np.linalg.eigh(rows @ rows.T)
    is_kept = squares > 1e-9 * squares.max()
    return (turns[:, is_kept] / np.sqrt(squares[is_kept])).T @ rows
