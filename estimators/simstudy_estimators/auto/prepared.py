"""The sample as `aml_auto` works on it: standardised, so that units and origins cannot matter."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.auto.diffuse import diffuse_confounders
from simstudy_estimators.auto.screening import Screening, alike_curves, shared_products
from simstudy_estimators.auto.unexplained import Unexplained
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
# Trees and shared products get only the most relevant covariates, which bounds their time.
_LEADING, _ROWS_PER_LEADING = 12, 25
_MOST_PAIRED = 100  # The time that screening takes grows with the square of this many covariates.
# With fewer rows than this for each covariate, a linear fit to the whole sample is mostly noise.
ROWS_PER_COVARIATE = 3


@dataclass(frozen=True)
class Prepared:
    """The prepared sample, whose matrices have a row for each function."""

    w: Floats
    y: Floats
    w_unit: float  # This is one unit of `w` in the user's units, and may be negative.
    y_unit: float
    arm: Ints | None  # If `w` has two values, the arm is 0 or 1 in their order.
    clusters: Ints | None
    sampling_weights: Floats  # These are the sampling weights, with a mean of 1.
    linear: Floats
    basis: Floats
    binned: np.ndarray
    indices: list[Floats]  # These are sums of the covariates along which w or y is curved.
    terms: Floats  # These curved terms and products have passed the screening.
    diffuse: Floats  # These are the treatment's fits to many small curves and products.

    @property
    def adjusted(self) -> Floats:
        """Among many covariates, a screened term counts in a ridge regression for all of them."""
        return np.vstack(
            [self.linear, self.terms * (1 if self.is_narrow else len(self.linear) ** 0.5)]
        )

    @property
    def is_narrow(self) -> bool:
        return len(self.y) >= ROWS_PER_COVARIATE * len(self.linear)

    def folds(self, rng: np.random.Generator) -> Ints:
        return _folds(self.arm, self.clusters, rng.random(len(self.y)))


def _folds(arm: Ints | None, clusters: Ints | None, chance: Floats) -> Ints:
    return stratified_folds(
        np.zeros(len(chance), np.int64) if arm is None else arm, clusters, FOLDS, chance
    )


def prepare(data: Data) -> Prepared:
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
    z, wild = adaptive.normalise_skewed(x)
    order = adaptive.order_by_relevance(z, [w, y])
    linear = np.concatenate([z.T, x[:, wild].T])
    straight = Prepared(
        w, y, units[0], units[1], arm, clusters, scaled_sampling_weights(data), linear,
        basis=linear[:0], binned=z[:, :0], indices=[], terms=linear[:0], diffuse=linear[:0],
    )  # fmt: skip
    return _with_curves(straight, z, order)


def _with_curves(sample: Prepared, z: Floats, order: Ints) -> Prepared:
    """Add what confounds beyond a linear fit. `order` ranks the columns of `z` by relevance."""
    w, y, arm, clusters = sample.w, sample.y, sample.arm, sample.clusters
    free = np.vstack([np.ones(len(y)), *([sample.linear] if sample.is_narrow else [])])
    untamed, paired = sample.linear[z.shape[1] :], z.T[order[:_MOST_PAIRED]]
    basis = np.concatenate([*adaptive.polynomial_basis(z, order), untamed])
    screening = Screening(basis, paired, Unexplained(free, w, y), clusters)
    folds = _folds(arm, clusters, np.arange(len(y), dtype=float))
    indices = _indices(z, w, y, folds, screening.terms())
    if indices:
        strata = [
            2 * hat_basis(index, intervals) for index in indices for intervals in _INDEX_STRATA
        ]
        along_sums = np.vstack([indices, *strata])
        basis = np.vstack([basis, along_sums])
        screening.extend(along_sums)
    leading, others = map(np.sort, np.split(order, [max(_LEADING, len(z) // _ROWS_PER_LEADING)]))
    # Steps would mimic a curve along a sum and hide it, so fitted terms come after the sums.
    fitted = [shared_products(z.T[leading], z.T[others if sample.is_narrow else []], w, y)]
    # Unless the covariates are taken out first, their fitted slopes would pass for a curve.
    if sample.is_narrow:
        fitted.append(alike_curves(paired, w, y))
    terms, diffuse = screening.terms(*fitted), sample.diffuse
    if sample.is_narrow:
        diffuse = diffuse_confounders(paired, Unexplained(np.vstack([free, terms]), w, y), clusters)
    binned = bin_columns(np.column_stack([z[:, leading], *indices]))
    return replace(
        sample, basis=basis, binned=binned, indices=indices, terms=terms, diffuse=diffuse
    )


def _check_arms(arm: Ints, clusters: Ints | None) -> None:
    check_arm_size(int(np.bincount(arm).min()))
    if clusters is not None:
        fewest = min(len(np.unique(clusters[arm == each])) for each in (0, 1))
        if fewest < MIN_CLUSTERS:
            raise InputError(
                f"one group lies in only {fewest} of the clusters; it needs {MIN_CLUSTERS} or more."
            )


def _indices(z: Floats, w: Floats, y: Floats, folds: Ints, terms: Floats) -> list[Floats]:
    """Find sums of covariates along which w or y curves."""
    if len(y) < ROWS_PER_COVARIATE * z.shape[1]:
        return []
    directions = [
        fit_single_index(z, w, folds, terms, guide=y, given=terms[:0]),
        fit_single_index(z, y, folds, terms, guide=w, given=w[None]),
    ]
    return [standardise(z @ beta) for beta in directions if beta is not None]
