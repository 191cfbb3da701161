"""The six estimators of Hirshberg and Wager (2021), as their program runs them.

They share one basis, one set of lasso fits and two weight problems per replication. A shared
step's docstring is what `simstudy estimate` shows as progress.
"""

import warnings
from typing import Annotated, Literal

import numpy as np
from annotated_types import Gt

import simstudy as ss
from simstudy_estimators.arrays import Floats
from simstudy_estimators.augmented import augmented_estimate, weighting_estimate
from simstudy_estimators.classes.hermite import HermiteBasis
from simstudy_estimators.classes.partitions import dyadic_cells, forest_nodes, strata
from simstudy_estimators.inputs import Data, folds, unpack
from simstudy_estimators.outcome.lasso import CrossFitLasso, Rule
from simstudy_estimators.outcome.rlearner import Regressions, r_lasso
from simstudy_estimators.solvers.features import Features
from simstudy_estimators.solvers.minimax import Solver, minimax_weights
from simstudy_estimators.solvers.problem import Weights, partial_effect_problem
from simstudy_estimators.solvers.quantised import QuantisedMatrix

Sigma = Annotated[float, Gt(0)]
TreesOn = Literal["y", "w"]

VARIANCE_FLOOR = 0.01  # The floor is this share of the mean of (W − ê)².


def basis(data: Data, ctx: ss.Context) -> QuantisedMatrix:
    """Building the Hermite basis"""
    return QuantisedMatrix(HermiteBasis.of_degree(unpack(data)[0]).values)


def lasso(data: Data, ctx: ss.Context) -> CrossFitLasso:
    """Preparing the lasso"""
    return CrossFitLasso(ctx.shared(basis), ctx.shared(folds))


def treatment_mean(data: Data, ctx: ss.Context, rule: Rule) -> Floats:
    """Fitting the treatment's mean"""
    return ctx.shared(lasso).fit(unpack(data)[1], rule=rule).fitted


def regressions(data: Data, ctx: ss.Context, rule: Rule) -> Regressions:
    """Fitting the outcome model"""
    _, w, y = unpack(data)
    return r_lasso(ctx.shared(lasso), w, y, ctx.shared(treatment_mean, rule=rule), rule)


def weights(data: Data, ctx: ss.Context, sigma: float, solver: Solver) -> Weights:
    """Solving for the minimax weights"""
    problem = partial_effect_problem(Features(ctx.shared(basis)), unpack(data)[1], sigma)
    return minimax_weights(problem, solver)


def extended_class(data: Data, ctx: ss.Context, rule: Rule, trees_on: TreesOn) -> Features:
    """Adding strata, dyadic cells and tree nodes"""
    x, w, y = unpack(data)
    cells = dyadic_cells(x, w)
    e = ctx.shared(treatment_mean, rule=rule)
    nodes = forest_nodes(x, y if trees_on == "y" else w, ctx.rng)
    return Features(ctx.shared(basis), strata(e), cells, nodes)


def extended_weights(
    data: Data, ctx: ss.Context, sigma: float, solver: Solver, rule: Rule, trees_on: TreesOn
) -> Weights:
    """Solving for the minimax weights"""
    features = ctx.shared(extended_class, rule=rule, trees_on=trees_on)
    return minimax_weights(partial_effect_problem(features, unpack(data)[1], sigma), solver)


def plugin_weights(fitter: CrossFitLasso, deviation: Floats, rule: Rule) -> Floats:
    """Return (W − ê)/v̂, centred and rescaled, where `deviation` is W − ê."""
    squares = deviation**2
    variance = fitter.fit(squares, rule=rule).fitted
    floor = VARIANCE_FLOOR * squares.mean()
    if variance.min() < floor:
        warnings.warn("the fitted Var(W|X) was near or below zero, and was floored", stacklevel=2)
    gamma = deviation / np.maximum(variance, floor)
    gamma -= gamma.mean()
    return gamma / np.sqrt(np.mean(gamma**2) * squares.mean())


@ss.estimator
def mlin(data: Data, ctx: ss.Context, sigma: Sigma = 1.0, solver: Solver = "fast") -> ss.Estimate:
    """Minimax linear weighting over the Hermite class. No standard error."""
    return weighting_estimate(ctx.shared(weights, sigma=sigma, solver=solver), unpack(data)[2])


@ss.estimator
def mlin_plus(
    data: Data,
    ctx: ss.Context,
    sigma: Sigma = 1.0,
    solver: Solver = "fast",
    rule: Rule = "1se",
    trees_on: TreesOn = "y",
) -> ss.Estimate:
    """Minimax linear weighting over the extended class. No standard error."""
    minimax = ctx.shared(extended_weights, sigma=sigma, solver=solver, rule=rule, trees_on=trees_on)
    return weighting_estimate(minimax, unpack(data)[2])


@ss.estimator
def aml(
    data: Data, ctx: ss.Context, sigma: Sigma = 1.0, solver: Solver = "fast", rule: Rule = "1se"
) -> ss.Estimate:
    """Augmented minimax linear estimation over the Hermite class."""
    fit = ctx.shared(regressions, rule=rule)
    return augmented_estimate(
        fit.tau, ctx.shared(weights, sigma=sigma, solver=solver), fit.residuals
    )


@ss.estimator
def aml_plus(
    data: Data,
    ctx: ss.Context,
    sigma: Sigma = 1.0,
    solver: Solver = "fast",
    rule: Rule = "1se",
    trees_on: TreesOn = "y",
) -> ss.Estimate:
    """Augmented minimax linear estimation, also balancing strata, dyadic cells and tree nodes."""
    minimax = ctx.shared(extended_weights, sigma=sigma, solver=solver, rule=rule, trees_on=trees_on)
    fit = ctx.shared(regressions, rule=rule)
    return augmented_estimate(fit.tau, minimax, fit.residuals)


@ss.estimator
def dr_plugin(data: Data, ctx: ss.Context, rule: Rule = "1se") -> ss.Estimate:
    """Doubly robust, with the treatment's mean and variance fitted by the lasso."""
    fit = ctx.shared(regressions, rule=rule)
    gamma = plugin_weights(ctx.shared(lasso), unpack(data)[1] - fit.e, rule)
    return augmented_estimate(fit.tau, gamma, fit.residuals)


@ss.estimator(oracle=True)
def dr_oracle(data: Data, ctx: ss.Context, rule: Rule = "1se") -> ss.Estimate:
    """Doubly robust, with the treatment's true mean and variance."""
    fit = ctx.shared(regressions, rule=rule)
    gamma = (unpack(data)[1] - ctx.oracle["e"]) / ctx.oracle["v"]
    return augmented_estimate(fit.tau, gamma, fit.residuals)
