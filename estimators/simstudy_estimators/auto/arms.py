"""One draw of `aml_auto` for a treatment with two arms."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats
from simstudy_estimators.auto.learners import Draw, Learners
from simstudy_estimators.classes.adaptive import hats, standardise
from simstudy_estimators.outcome.products import THOROUGH
from simstudy_estimators.outcome.stacking import stacking_shares
from simstudy_estimators.sampling import design_effect
from simstudy_estimators.solvers.ridge import against_leverage, ridge_weights

# The least that each kind of function is taken to be missed by the outcome model, as a variance
# in units of the noise's.
_LINEAR, _CURVED, _PROPENSITY, _OUTCOME, _BLURRED = 0.002, 0.003, 0.01, 0.03, 0.3
_CURVED_COVARIATES = 12
_MOST_EXCESS = 0.5
# In a stratum of the propensity score where an arm has no rows, its outcome model may be off by
# this variance, in the same units.
_UNSEEN = 4.0


class _Models(NamedTuple):
    """Each arm's outcome, at every row."""

    held_out: Floats
    averaged: Floats  # the same blend, but with the products of all folds
    products: Floats  # those alone


def arms_draw(learners: Learners, target: Floats) -> Draw:
    """`target` is each row's part in the average that defines the effect, with a mean of 1."""
    prepared = learners.prepared
    arm, y, n = prepared.arm, prepared.y, len(prepared.y)
    assert arm is not None
    e = np.interp(learners.treatment_mean(), [prepared.w.min(), prepared.w.max()], [0.0, 1.0])
    held_out, averaged, products = _outcome_models(learners)
    errors = y - held_out[arm, np.arange(n)]
    strata = hats(e, 10)
    common = _common_functions(learners, e, strata)
    gamma, bias_variance, gap = np.zeros(n), 0.0, 0.0
    for own, sign in ((0, -1), (1, 1)):
        rows = arm == own
        outcomes = np.vstack([hats(held_out[own], 8), standardise(np.round(held_out.T, 8)).T])
        # What blending blurs, such as the edge of a jump, is what the products have and it lacks.
        blurred = np.round((products[own] - averaged[own]) / (errors[rows].std() + 1e-6), 8)
        functions = np.vstack([common, np.sqrt(_OUTCOME) * outcomes, np.sqrt(_BLURRED) * blurred])
        if prepared.clusters is not None:  # errors that clusters share make uneven weights dearer
            functions /= np.sqrt(design_effect(errors[rows], prepared.clusters[rows]))
        mass = prepared.mass[rows]
        if learners.is_weighted:
            mass = against_leverage(functions[:, rows], mass)
        found = ridge_weights(
            functions[:, rows], functions @ target / n, mass, errors[rows],
            favoured=len(prepared.linear),
        )  # fmt: skip
        gamma[rows] = sign * n * found.weights
        imbalance = strata[:, rows] @ found.weights - strata @ target / n
        extrapolated = _extrapolation(strata[:, rows], imbalance) * errors[rows].var()
        bias_variance, gap = bias_variance + found.bias_variance + extrapolated, max(gap, found.gap)
    step = np.ptp(prepared.w)
    effects, residuals = averaged[1] - averaged[0], y - averaged[arm, np.arange(n)]
    # The outcome model's own error is shared by similar rows, so it averages out more slowly than
    # noise does. It shows as the excess of the held-out errors over the residuals.
    own_error = np.clip(np.mean(errors**2) / (np.mean(residuals**2) + 1e-300) - 1, 0, _MOST_EXCESS)
    bias_variance += float(own_error * np.mean((gamma * errors) ** 2) / n)
    return Draw(effects / step, gamma / step, residuals, errors, bias_variance / step**2, gap)


def _extrapolation(strata: Floats, imbalance: Floats) -> float:
    """The variance that the outcome model adds where the weights leave a stratum to it.

    The residuals cannot show an error where there are no rows, so each stratum's level is taken
    to be known only as well as its own rows tell it.
    """
    centred = strata - strata.mean(axis=1, keepdims=True)
    information = centred @ centred.T + np.eye(len(strata)) / _UNSEEN
    return float(imbalance @ np.linalg.solve(information, imbalance))


def _outcome_models(learners: Learners) -> _Models:
    arm, y = learners.prepared.arm, learners.prepared.y
    assert arm is not None
    products = learners.products(np.array([np.ones(len(y)), 1 - arm, arm]), THOROUGH)
    reach = y.min() - np.ptp(y) / 2, y.max() + np.ptp(y) / 2
    own, pooled = (np.clip(each[0] + each[1:], *reach) for each in products)
    shift = np.array([[0.0], [np.mean(learners.prepared.mass * (pooled[1] - pooled[0]))]])
    untreated = y - shift[arm, 0]
    others = [
        np.array([learners.lasso_within(arm == each) for each in (0, 1)]),
        learners.lasso(untreated) + shift,
        learners.trees(untreated, depth=4) + shift,
    ]
    held_out, averaged = np.array([own, *others]), np.array([pooled, *others])
    shares = [
        stacking_shares(((held_out[:, each] - y) * learners.root)[:, arm == each])
        for each in (0, 1)
    ]
    own, blended = (np.einsum("ak,kan->an", shares, each) for each in (held_out, averaged))
    return _Models(own, blended, pooled)


def _common_functions(learners: Learners, e: Floats, strata: Floats) -> Floats:
    prepared, bounded = learners.prepared, np.clip(e, 0.02, 0.98)
    scores = standardise(np.round(np.column_stack([e, np.log(bounded / (1 - bounded))]), 8)).T
    curved = [each for each in prepared.relevant if len(np.unique(each)) > 2][:_CURVED_COVARIATES]
    return np.vstack(
        [
            np.sqrt(_LINEAR) * prepared.linear,
            *(np.sqrt(_CURVED) * hats(each, 6) for each in curved),
            np.sqrt(_PROPENSITY) * np.vstack([hats(e, 4), strata, scores]),
        ]
    )
