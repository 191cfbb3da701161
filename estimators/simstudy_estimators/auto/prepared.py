"""The sample as `aml_auto` works on it: standardised, so that units and origins cannot matter."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.residuals import Residuals
from simstudy_estimators.auto.screening import Screening, common_shape_sums, joint_products
from simstudy_estimators.auto.variance_components import treatment_components
from simstudy_estimators.classes import adaptive
from simstudy_estimators.classes.adaptive import hat_basis, standardise
from simstudy_estimators.inputs import Data, unpack
from simstudy_estimators.outcome.boosting import bin_columns
from simstudy_estimators.outcome.single_index import fit_single_index
from simstudy_estimators.sampling import (
    MIN_CLUSTERS,
    cluster_numbers,
    scaled_sampling_weights,
    stratified_folds,
)
from simstudy_estimators.setting import check_arm_size

FOLDS = 5
MIN_ROWS = 50
MAX_ENTRIES = 20_000_000  # This limits rows × covariates.
MAX_COVARIATES = 1000
# A lasso follows a wide curve best with coarse strata, and a sharp one with fine strata.
_INDEX_STRATA = (4, 10)
# Trees and joint products get only the most relevant covariates, which bounds their time.
_LEADING = 12
_ROWS_PER_LEADING = 25
_MAX_PAIRED = 100  # The time that screening takes grows with the square of this many covariates.
# With fewer rows than this for each covariate, a linear fit to the whole sample is mostly noise.
ROWS_PER_COVARIATE = 3


@dataclass(frozen=True)
class PreparedSample:
    """The prepared sample, whose matrices have a row for each function."""

    w: Floats
    y: Floats
    w_unit: float  # This is one unit of `w` in the user's units, and may be negative.
    y_unit: float
    arm: Ints | None  # If `w` has two values, the arm is 0 or 1 in their order.
    clusters: Ints | None
    sampling_weights: Floats  # These are the sampling weights, with a mean of 1.
    linear: Floats  # These are the covariates. A skewed one is there twice, once as normal scores.
    basis: Floats  # The lassos use these functions.
    binned: np.ndarray  # The trees use these columns.
    indices: list[Floats]  # These are sums of the covariates along which w or y is curved.
    terms: Floats  # These curved terms and products have passed the screening.
    components: Floats  # These are the treatment's fits to the variance components.

    @property
    def regressors(self) -> Floats:
        """The covariates and the screened terms, for the regressions that complete the learners.

        Among many covariates, a term is scaled to have the prior variance of them all together.
        """
        return np.vstack(
            [self.linear, self.terms * (1 if self.has_few_covariates else len(self.linear) ** 0.5)]
        )

    @property
    def has_few_covariates(self) -> bool:
        return len(self.y) >= ROWS_PER_COVARIATE * len(self.linear)

    def folds(self, rng: np.random.Generator) -> Ints:
        return _folds(self.arm, self.clusters, rng.random(len(self.y)))


def _folds(arm: Ints | None, clusters: Ints | None, shuffle_keys: Floats) -> Ints:
    return stratified_folds(
        np.zeros(len(shuffle_keys), np.int64) if arm is None else arm, clusters, FOLDS, shuffle_keys
    )


def prepare(data: Data) -> PreparedSample:
    """Check and standardise the data, and find the nonlinear terms that confound."""
    x, w, y = unpack(data, MIN_ROWS)
    if x.size > MAX_ENTRIES or x.shape[1] > MAX_COVARIATES:
        raise InputError(
            f"{len(x):,} rows × {x.shape[1]:,} covariates pass aml_auto's limits of "
            f"{MAX_ENTRIES:,} values and {MAX_COVARIATES:,} covariates. Use fewer."
        )
    table = np.column_stack([w, y, x])
    units = table.std(axis=0)
    table = standardise(table)
    signs = adaptive.orientation(table)
    table, units = table * signs, units * signs
    w, y, x = table[:, 0].copy(), table[:, 1].copy(), table[:, 2:]
    arm = (w > 0).astype(np.int64) if len(np.unique(w)) == 2 else None
    clusters = cluster_numbers(data)
    if arm is not None:
        _check_arms(arm, clusters)
    x = x[:, x.any(axis=0)] if x.any() else x[:, :1]
    z, is_skewed = adaptive.normalise_skewed(x)
    order = adaptive.order_by_relevance(z, [w, y])
    linear = np.concatenate([z.T, x[:, is_skewed].T])
    linear_sample = PreparedSample(
        w, y, units[0], units[1], arm, clusters, scaled_sampling_weights(data), linear,
        basis=linear[:0], binned=z[:, :0], indices=[], terms=linear[:0], components=linear[:0],
    )  # fmt: skip
    return _add_nonlinear_terms(linear_sample, z, order)


def _add_nonlinear_terms(sample: PreparedSample, z: Floats, order: Ints) -> PreparedSample:
    """Add what confounds beyond a linear fit. `order` ranks the columns of `z` by relevance."""
    w, y = sample.w, sample.y
    clusters = sample.clusters
    free = np.vstack([np.ones(len(y)), *([sample.linear] if sample.has_few_covariates else [])])
    skewed = sample.linear[z.shape[1] :]
    paired = z.T[order[:_MAX_PAIRED]]
    basis = np.concatenate([*adaptive.polynomial_basis(z, order), skewed])
    screening = Screening(basis, paired, Residuals(free, w, y), clusters)
    folds = _folds(sample.arm, clusters, np.arange(len(y), dtype=float))
    indices = _single_indices(sample, z, folds, screening.terms())
    if indices:
        strata = [
            2 * hat_basis(index, intervals) for index in indices for intervals in _INDEX_STRATA
        ]
        index_terms = np.vstack([indices, *strata])
        basis = np.vstack([basis, index_terms])
        screening.extend(index_terms)
    leading, others = map(np.sort, np.split(order, [max(_LEADING, len(z) // _ROWS_PER_LEADING)]))
    # Steps would mimic a curve along a sum and hide it, so fitted terms come after the sums.
    fitted = [joint_products(z.T[leading], z.T[others if sample.has_few_covariates else []], w, y)]
    # Unless the covariates are taken out first, their fitted slopes would pass for a curve.
    if sample.has_few_covariates:
        fitted.append(common_shape_sums(paired, w, y))
    terms = screening.terms(*fitted)
    components = sample.components
    if sample.has_few_covariates:
        components = treatment_components(
            paired, Residuals(np.vstack([free, terms]), w, y), clusters
        )
    binned = bin_columns(np.column_stack([z[:, leading], *indices]))
    return replace(
        sample, basis=basis, binned=binned, indices=indices, terms=terms, components=components
    )


def _check_arms(arm: Ints, clusters: Ints | None) -> None:
    check_arm_size(int(np.bincount(arm).min()))
    if clusters is not None:
        fewest = min(len(np.unique(clusters[arm == number])) for number in (0, 1))
        if fewest < MIN_CLUSTERS:
            raise InputError(
                f"one group lies in only {fewest} of the clusters; it needs {MIN_CLUSTERS} or more."
            )


def _single_indices(sample: PreparedSample, z: Floats, folds: Ints, terms: Floats) -> list[Floats]:
    """Find sums of covariates along which w curves, or y does in all rows or in one arm."""
    w, y = sample.w, sample.y
    all_rows = np.ones(len(y), bool)
    nothing = terms[:0]
    searches = [(w, y, nothing, all_rows), (y, w, w[None], all_rows)]
    if sample.arm is not None:
        searches += [(y, w, nothing, sample.arm == number) for number in (0, 1)]
    directions = [
        fit_single_index(
            z[rows] - z[rows].mean(axis=0),
            standardise(target[rows]),
            folds[rows],
            terms[:, rows],
            standardise(guide[rows]),
            given[:, rows],
        )
        for target, guide, given, rows in searches
        if rows.sum() >= max(MIN_ROWS, ROWS_PER_COVARIATE * z.shape[1])
    ]
    return [standardise(z @ beta) for beta in directions if beta is not None]
