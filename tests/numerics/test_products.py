import numpy as np
import pytest

import simstudy as ss
from simstudy_estimators.outcome.products import BinnedCovariates
from simstudy_estimators.outcome.ridge import Ridge
from simstudy_estimators.outcome.stacking import stacking_weights
from simstudy_estimators.solvers.ridge import EXACT, Family, RidgeWeights


def fitted(z, y, multipliers=None):
    multipliers = np.ones((1, len(y))) if multipliers is None else np.array(multipliers)
    return BinnedCovariates(z).fit(y, multipliers, np.ones(len(y), bool))


def test_a_jump_on_a_region_is_found_with_its_edges():
    rng = np.random.default_rng(0)
    z, new = rng.normal(size=(10, 800)), rng.normal(size=(10, 20_000))

    def region(z):
        return (z[0] > -0.3) & (z[3] < 0.5) & (z[7] > -0.6)

    fit = fitted(z, 6 * region(z) + rng.normal(size=800))
    assert np.mean(np.abs(fit(new)[0] - 6 * region(new)) > 1) < 0.01


def test_the_coefficients_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    z = rng.integers(2, size=(6, 600)) * 1.0
    w = rng.normal(size=600)
    terms = np.array([np.ones(600), z[0] * z[1], w, w * z[2]])
    y = [1, 5, 2, -3] @ terms + 0.1 * rng.normal(size=600)
    mu, tau = fitted(z, y, [np.ones(600), w])(z)
    assert mu + w * tau == pytest.approx(np.linalg.lstsq(terms.T, y)[0] @ terms, abs=1e-6)


def test_noise_gets_few_terms():
    rng = np.random.default_rng(2)
    sizes = [len(fitted(rng.normal(size=(10, 300)), rng.normal(size=300)).table) for _ in range(30)]
    assert np.mean(sizes) < 2


@pytest.mark.parametrize("y", [np.zeros(60), np.ones(60), np.arange(60.0)])
def test_an_outcome_without_noise_is_fitted(y):
    z = np.array([np.linspace(-1, 1, 60), np.zeros(60)])
    assert fitted(z, y)(z)[0] == pytest.approx(y, abs=1e-4)


def test_independent_errors_are_blended_by_their_precision():
    errors = np.random.default_rng(3).normal(size=(2, 200_000)) * [[1], [2]]
    precisions = 1 / np.array([1, 2]) ** 2
    assert stacking_weights(errors) == pytest.approx(precisions / precisions.sum(), abs=0.005)


def test_ridge_weights_agree_with_cvxpy():
    import cvxpy as cp

    rng = np.random.default_rng(4)
    functions = rng.normal(0, 0.1, (8, 50))
    target = rng.normal(0, 0.1, 8)
    sampling_weights = rng.uniform(1, 3, 50)
    # Residuals unrelated to the functions leave the family at its minimum variance.
    noise = rng.normal(size=50)
    known = np.vstack([functions, np.ones(50)]) * np.sqrt(sampling_weights)
    residuals = (noise - np.linalg.lstsq(known.T, noise)[0] @ known) / np.sqrt(sampling_weights)
    g = cp.Variable(50)
    cost = cp.sum_squares(g / np.sqrt(sampling_weights / sampling_weights.mean())) + cp.sum_squares(
        functions @ g - target
    )
    cp.Problem(cp.Minimize(cost), [cp.sum(g) == 1]).solve()
    families = [Family(np.ones((1, 50)), np.ones(1), EXACT), Family(functions, target, 1.0)]
    found = RidgeWeights(families, sampling_weights / sampling_weights.mean(), residuals)
    assert found.weights == pytest.approx(g.value, abs=1e-6)
    closer = RidgeWeights(
        families, sampling_weights / sampling_weights.mean(), residuals + 30 * functions[0]
    ).weights
    assert (
        np.abs(functions @ closer - target).max() < np.abs(functions @ g.value - target).max() / 5
    )


@pytest.mark.parametrize("columns", [5, 60])
def test_ridge_and_its_errors_agree_with_scikit_learn(columns):
    from sklearn import linear_model, model_selection

    rng = np.random.default_rng(6)
    x = rng.normal(size=(40, columns))
    y = x[:, :5].sum(axis=1) + 2 * rng.normal(size=40)
    found = Ridge(x.T, np.ones((1, 40)), np.ones(40)).fit(y)
    peer = linear_model.Ridge(1 / found.prior_variance)
    assert found.free[0] + found.linear == pytest.approx(peer.fit(x, y).predict(x))
    left_out = model_selection.cross_val_predict(peer, x, y, cv=model_selection.LeaveOneOut())
    assert found.errors == pytest.approx(y - left_out, rel=1e-4)


@pytest.mark.parametrize("estimator", ["aml_att", "aml_ate"])
def test_general_estimators_adjust_for_a_confounding_step(estimator):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(1200, 8))
    inside = (x[:, 0] > 0.3) & (x[:, 1] < 0.5)
    w = rng.random(1200) < np.where(inside, 0.7, 0.3)
    data = {"x": x, "w": w * 1.0, "y": w + 6 * inside + rng.normal(size=1200)}
    found = ss.apply(estimator, data)
    assert abs(found.value - 1) < 3 * found.se < 0.25
