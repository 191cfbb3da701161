"""The few curved terms and products that clearly predict the outcome or the treatment.

A term that moves both a little biases the estimate long before either regression would keep it. So
the evidence of the two is added, as in the double selection of Belloni, Chernozhukov and Hansen.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas
from scipy.special import factorial

from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.residuals import Residuals, project_out
from simstudy_estimators.classes.adaptive import COSINES, non_binary, standardise
from simstudy_estimators.classes.partitions import ranks
from simstudy_estimators.outcome.product_search import BINS
from simstudy_estimators.outcome.products import QUICK, BinnedCovariates

# These bound the time that screening takes.
_SHORTLIST = 100
_MAX_TERMS = 24


class FittedTerms(NamedTuple):
    """Terms that were fitted to the sample, and how many functions each was chosen from."""

    values: Floats
    n_alternatives: Floats


def joint_products(z: Floats, others: Floats, w: Floats, y: Floats) -> FittedTerms:
    """Return products of the covariates in `z`, with knots that w and y have placed together.

    A row on the wrong side of a confounding step biases the estimate, and either variable alone
    misplaces some. So the search fits the sum and the difference of w and of y given w,
    each in units of its noise. The linear part of `others` is taken out first.
    """
    both = np.array([w, y])
    columns = np.vstack([np.ones(len(w)), z, others])
    slopes = np.linalg.lstsq(columns @ columns.T, columns @ both.T, rcond=1e-9)[0].T
    noise = both - slopes @ columns
    cholesky = np.linalg.cholesky(noise @ noise.T / len(w) + 1e-8 * np.eye(2))
    first, second = np.linalg.solve(cholesky, both - slopes[:, 1 + len(z) :] @ others)
    covariates = BinnedCovariates(z)
    ones = np.ones((1, len(w)))
    all_rows = np.ones(len(w), bool)
    fits = [covariates.fit(first + sign * second, ones, all_rows, QUICK) for sign in (1, -1)]
    factors = np.concatenate([model.factor_counts for model in fits])
    n_alternatives = float(covariates.counts.sum()) ** factors / factorial(factors)
    return FittedTerms(np.vstack([model.terms(z) for model in fits]), n_alternatives)


def common_shape_sums(z: Floats, w: Floats, y: Floats) -> FittedTerms:
    """Return sums Σ |βⱼ|·shape(±zⱼ), with the slopes β of w and of y, for many shapes.

    Many covariates may be nonlinear in the same way, each too little to be seen alone. The sign is
    that of the slope, and the shapes are the square, and steps and cosines in the ranks.
    """
    slopes = np.linalg.solve(z @ z.T + len(z) * np.eye(len(z)), z @ np.array([w, y]).T).T
    n = len(w)
    middles = (np.arange(BINS) + 0.5) / BINS
    shapes = np.vstack(
        [np.tri(BINS)[:-1], np.cos(np.pi * np.outer(range(2, COSINES + 1), middles))]
    )
    bins = np.array([BINS * ranks(np.round(row, 8)) // (n + 1) for row in z], np.int64)
    sums = []
    for direction_slopes in slopes:
        cells = np.where(direction_slopes[:, None] > 0, bins, BINS - 1 - bins) * n + np.arange(n)
        totals = np.bincount(cells.ravel(), np.repeat(abs(direction_slopes), n), BINS * n).reshape(
            BINS, n
        )
        sums += [shapes @ totals, abs(direction_slopes) @ z**2]
    values = np.vstack(sums)
    return FittedTerms(values, np.zeros(len(values)))


class Screening:
    """A shortlist of the dictionary's terms, and of products of two shapes of the covariates.

    The terms are judged by how much of `residuals` they explain.
    """

    def __init__(
        self, dictionary: Floats, z: Floats, residuals: Residuals, clusters: Ints | None
    ) -> None:
        self._residuals = residuals
        self._clusters = clusters
        self._targets = [residuals.w, residuals.y]
        shapes = _simple_shapes(z)
        self._singles = _best_singles(dictionary, self._targets)
        self._pairs = _best_pairs(shapes, self._targets)
        self._n_candidates = 2 * len(dictionary) + len(shapes) ** 2

    def extend(self, dictionary: Floats) -> None:
        self._singles = _best_singles(np.vstack([self._singles, dictionary]), self._targets)
        self._n_candidates += 2 * len(dictionary)

    def terms(self, *fitted: FittedTerms) -> Floats:
        """Select terms one by one, while the best beats what the best useless one would reach."""
        w_residuals, y_residuals = self._targets
        terms = np.vstack([self._singles, self._pairs, *(source.values for source in fitted)])
        terms = standardise(terms.T).T
        term_residuals = self._residuals.of(terms)
        n_shortlisted = len(self._singles) + len(self._pairs)
        n_alternatives = np.concatenate(
            [np.zeros(n_shortlisted), *(source.n_alternatives for source in fitted)]
        )
        thresholds = 2 * np.log(self._n_candidates + len(terms) - n_shortlisted + n_alternatives)
        chosen: list[int] = []
        while len(chosen) < _MAX_TERMS:
            statistics = _score_statistics(
                term_residuals, [w_residuals, project_out(y_residuals, w_residuals)], self._clusters
            )
            is_new = np.einsum("tr,tr->t", term_residuals, term_residuals) > 1e-6 * len(w_residuals)
            # Residuals understate the noise by the share of the rows that fitting has used up.
            df_share = 1 - (self._residuals.rank + len(chosen) + 1) / len(w_residuals)
            margins = df_share * statistics * is_new - thresholds
            best = int(np.argmax(margins))
            if margins[best] < 0:
                break
            chosen.append(best)
            new = term_residuals[best] / np.linalg.norm(term_residuals[best])
            term_residuals = blas.dger(
                -1.0, new, term_residuals @ new, a=term_residuals.T, overwrite_a=True
            ).T
            w_residuals, y_residuals = project_out(w_residuals, new), project_out(y_residuals, new)
        return terms[chosen]


def _simple_shapes(z: Floats) -> Floats:
    """Return each covariate itself, its distance from the middle, and a step at each tercile."""
    rows = np.round(non_binary(z), 8)
    low, middle, high = np.quantile(rows, [1 / 3, 1 / 2, 2 / 3], axis=1)[..., None]
    return standardise(np.vstack([z, abs(rows - middle), rows < low, rows > high]).T).T


def _best_singles(dictionary: Floats, targets: list[Floats]) -> Floats:
    return dictionary[
        np.argsort(-_score_statistics(dictionary, targets), kind="stable")[:_SHORTLIST]
    ]


def _best_pairs(shapes: Floats, targets: list[Floats]) -> Floats:
    """Return the products of two shapes that have the largest score statistics."""
    statistics = sum(
        _chi_square(shapes * residual @ shapes.T, (shapes * residual) ** 2 @ (shapes**2).T)
        for residual in targets
    )
    first, second = np.triu_indices(len(shapes), 1)
    best = np.argsort(-np.round(statistics, 6)[first, second], kind="stable")[:_SHORTLIST]
    return shapes[first[best]] * shapes[second[best]]


def _score_statistics(terms: Floats, targets: list[Floats], clusters: Ints | None = None) -> Floats:
    """Return each term's score statistics, added over the targets."""
    if clusters is None:
        # The squares of a few terms at a time stay in the cache.
        pieces = np.array_split(terms, 1 + terms.size // 50_000)
        variances = np.square(targets).T
        squares = list(np.vstack([piece**2 @ variances for piece in pieces]).T)
    else:
        totals = [
            [np.bincount(clusters, term * residual) for term in terms] for residual in targets
        ]
        squares = list(np.square(totals).sum(axis=2))
    sums = [terms @ residual for residual in targets]
    return np.round(sum(map(_chi_square, sums, squares)), 6)


def _chi_square(sums: Floats, squares: Floats) -> Floats:
    """Return the robust score statistic (Σ u)²/Σ u². One outlier cannot raise it past 1."""
    return sums**2 / (squares + 1e-12)
