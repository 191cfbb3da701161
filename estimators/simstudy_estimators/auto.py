"""`aml_auto`: this project's variant of AML+, with nothing to tune. docs/estimators.md explains it.

The steps work on standardised data, so units and origins cannot matter.
"""

from dataclasses import dataclass, replace

import numpy as np

import simstudy as ss
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.augmented import augmented_estimate
from simstudy_estimators.classes import adaptive
from simstudy_estimators.classes.adaptive import hats, standardise
from simstudy_estimators.inputs import Data, folds, unpack
from simstudy_estimators.outcome.boosting import bin_columns, boost
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.outcome.single_index import curved_index
from simstudy_estimators.solvers.minimax import minimax_weights
from simstudy_estimators.solvers.problem import Block, Features, WeightProblem, Weights

MIN_ROWS = 50
MAX_ENTRIES = 20_000_000  # rows × covariates
MAX_COVARIATES = 1000

_FOLDS = 5
_PATH_DEPTH = 1e-3
_SIGMA = 1.3
_BIAS_ALLOWANCE = 0.25  # the share of the worst-case squared bias that the interval allows for


@dataclass(frozen=True)
class Prepared:
    w: Floats
    y: Floats
    w_unit: float  # what one unit of `w` is in the user's units; it may be negative
    y_unit: float
    folds: Ints
    linear: Floats  # the covariates, one per row
    basis: Floats
    binned: np.ndarray


@dataclass(frozen=True)
class Fitted:
    mean: Floats  # μ + mean(τ)·e: the outcome's level, less the treatment's average part
    tau: Floats
    residuals: Floats


def prepare(data: Data, ctx: ss.Context) -> Prepared:
    """Building the basis"""
    x, w, y = unpack(data, MIN_ROWS)
    if x.size > MAX_ENTRIES or x.shape[1] > MAX_COVARIATES:
        raise ss.InputError(
            f"{len(x):,} rows × {x.shape[1]:,} covariates pass aml_auto's limits of "
            f"{MAX_ENTRIES:,} values and {MAX_COVARIATES:,} covariates. Use fewer."
        )
    table = np.column_stack([w, y, x])
    units = table.std(axis=0)
    table = standardise(table)
    signs = adaptive.orientation(table)
    table, units = table * signs, units * signs
    w, y, x = table[:, 0].copy(), table[:, 1].copy(), table[:, 2:]
    x = x[:, x.any(axis=0)] if x.any() else x[:, :1]
    z, wild = adaptive.tamed(x)
    fold = ctx.shared(folds, count=_FOLDS)
    indices = [each for target in (w, y) if (each := curved_index(z, target, fold)) is not None]
    order = adaptive.by_relevance(z, [w, y])
    rows = [*adaptive.polynomial_rows(z, order), x[:, wild].T, *(index[None] for index in indices)]
    rows += [2 * hats(index, intervals) for index in indices for intervals in (4, 10)]
    binned = bin_columns(np.column_stack([z[:, np.sort(order[: max(12, len(z) // 25)])], *indices]))
    linear = np.concatenate([z.T, x[:, wild].T])
    return Prepared(w, y, units[0], units[1], fold, linear, np.concatenate(rows), binned)


def fitter(data: Data, ctx: ss.Context) -> CrossFitLasso:
    """Preparing the lasso"""
    prepared = ctx.shared(prepare)
    return CrossFitLasso(prepared.basis, prepared.folds)


def _lasso(ctx: ss.Context, target: Floats, multiplier: Floats | None = None) -> Floats:
    return ctx.shared(fitter).fit(target, multiplier, rule="min", depth=_PATH_DEPTH).function


def _learn(ctx: ss.Context, target: Floats, depth: int, multiplier: Floats | None = None) -> Floats:
    """f in target ≈ multiplier·f(x): the lasso, then boosted trees on what it leaves."""
    prepared, first = ctx.shared(prepare), _lasso(ctx, target, multiplier)
    binned = np.column_stack([prepared.binned, bin_columns(first[:, None])])
    left = target - first * (1 if multiplier is None else multiplier)
    both = first + boost(binned, left, prepared.folds, multiplier, depth)
    if multiplier is not None:
        return both
    # Trees alone do better on a function that jumps; cross-validation sets their share.
    gap = (
        target.mean()
        + boost(prepared.binned, target - target.mean(), prepared.folds, None, depth - 1)
        - both
    )
    return both + np.clip((target - both) @ gap / (gap @ gap + 1e-12), 0, 1) * gap


def treatment_moments(data: Data, ctx: ss.Context) -> tuple[Floats, Floats]:
    """Fitting the treatment's mean and variance"""
    w = ctx.shared(prepare).w
    e = _learn(ctx, w, depth=3)
    if np.mean((w - e) ** 2) < 1e-4:
        raise ss.InputError(
            "the covariates determine the treatment, so its effect cannot be told from theirs. "
            "Leave out the covariates that it is computed from."
        )
    return e, _lasso(ctx, (w - e) ** 2)


def outcome_model(data: Data, ctx: ss.Context) -> Fitted:
    """Fitting the outcome model"""
    prepared, (e, _) = ctx.shared(prepare), ctx.shared(treatment_moments)
    y, deviation = prepared.y, prepared.w - e
    tau = _learn(ctx, y - _lasso(ctx, y), depth=2, multiplier=deviation)
    # With the treatment's part taken out, the rest is fitted again under less noise.
    rest = y - deviation * tau - e * tau.mean()
    mean = _learn(ctx, rest, depth=5)
    return Fitted(mean, tau, rest - mean)


def balance(data: Data, ctx: ss.Context) -> tuple[Weights, float]:
    """Solving for the minimax weights"""
    prepared, fitted = ctx.shared(prepare), ctx.shared(outcome_model)
    e, v = ctx.shared(treatment_moments)
    n, spread = len(e), float(np.std(prepared.w - e))
    w, deviation, ones = prepared.w / spread, (prepared.w - e) / spread, np.ones(n)
    scores = [np.round(score, 10) for score in (e, fitted.mean, v)]
    strata = [2 * hats(score, intervals) for score in scores for intervals in (4, 12)]
    features = Features(
        prepared.basis, np.concatenate([*strata, standardise(np.array(scores).T).T])
    )
    means = features.means()
    blocks = [
        Block(features, ones, 0 * means),
        Block(features, w, means),
        Block(features, deviation, means),
    ]
    # The lasso shrinks many small linear effects at once; exact balance removes them all.
    affordable = [prepared.linear] if n >= 3 * len(prepared.linear) else []
    exact = np.vstack([w, ones, scores[0], *affordable])
    problem = WeightProblem(blocks, exact, np.eye(1, len(exact))[0], _SIGMA)
    weights = minimax_weights(problem)
    g = weights.gamma / n
    bias_to_variance = problem.objective(g, problem.imbalances(g)) / (_SIGMA**2 * g @ g) - 1
    return replace(weights, gamma=weights.gamma / spread), float(bias_to_variance)


@ss.estimator
def aml_auto(data: Data, ctx: ss.Context) -> ss.Estimate:
    """The recommended estimator of the average partial effect. It needs no tuning."""
    prepared, fitted = ctx.shared(prepare), ctx.shared(outcome_model)
    weights, bias_to_variance = ctx.shared(balance)
    estimate = augmented_estimate(
        fitted.tau * prepared.y_unit / prepared.w_unit,
        replace(weights, gamma=weights.gamma / prepared.w_unit),
        fitted.residuals * prepared.y_unit,
    )
    allowance = float(np.sqrt(1 + _BIAS_ALLOWANCE * bias_to_variance))
    assert estimate.se is not None and estimate.extras is not None
    return replace(
        estimate, se=estimate.se * allowance, extras={**estimate.extras, "allowance": allowance}
    )
