import cvxpy as cp
import numpy as np
import pytest
from helpers import apply, rms
from scipy.stats import zscore
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import simstudy as ss
from simstudy_designs import functionals as designs
from simstudy_estimators import Extended, Hermite, Kernel, Matrix, Raw, minimax_estimator

DESIGNS = {
    "missing_mean": designs.missing_outcomes,
    "ate": designs.binary_treatment,
    "att": lambda rng, n: designs.binary_treatment(rng, n, effect="att"),
    "partial_effect": designs.linear_dose,
    "average_derivative": designs.curved_dose,
    "shift": designs.shifted_covariates,
}


def draw(functional, n, seed=0):
    return DESIGNS[functional](np.random.default_rng(seed), n)


def features(inputs):
    return np.column_stack([inputs, inputs**2, inputs[:, 0] * inputs[:, -1]])


def by_hand(functional, data):
    """Return each block's multiplier, functions, their targets, and the constant's target."""
    x = data["x"]
    w = data.get("w")
    ones = np.ones(len(data["y"]))
    phi = features(x)
    means = phi.mean(axis=0)
    if functional == "average_derivative":
        slopes = [0, 0, 0, 1, 0, 0, 0, 2 * w.mean(), x[:, 0].mean()]
        return [(ones, features(np.column_stack([x, w])), np.array(slopes), 0)]
    if functional == "shift":
        return [(ones, phi, features(data["target"]).mean(axis=0) - means, 0)]
    if functional == "att":
        means = phi[w == 1].mean(axis=0)
    others = {"missing_mean": [], "partial_effect": [(ones, phi, 0 * means, 0)]}
    return [(w, phi, means, 1), *others.get(functional, [(1 - w, phi, -means, -1)])]


@pytest.mark.parametrize("functional", DESIGNS)
def test_hull_weights_agree_with_cvxpy(functional):
    data = draw(functional, 50).data
    g = cp.Variable(50)
    blocks = by_hand(functional, data)
    cost = 0.7**2 * cp.sum_squares(g) + sum(
        cp.norm_inf(phi.T @ cp.multiply(u, g) - t) ** 2 for u, phi, t, _ in blocks
    )
    cp.Problem(cp.Minimize(cost), [u @ g == constant for u, _, _, constant in blocks]).solve(
        solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    weights = apply(minimax_estimator(functional, Matrix(features), None, sigma=0.7), data).weights
    np.testing.assert_allclose(weights, 50 * g.value, atol=1e-4)


def test_kernel_weights_agree_with_cvxpy():
    data = draw("ate", 40).data
    g = cp.Variable(40)
    w = data["w"]
    root = np.linalg.cholesky(rbf_kernel(zscore(data["x"], ddof=1), gamma=0.5)).T
    cost = cp.sum_squares(g) + sum(
        cp.sum_squares(root @ (cp.multiply(u, g) - sign / 40)) for u, sign in ((w, 1), (1 - w, -1))
    )
    cp.Problem(cp.Minimize(cost), [w @ g == 1, (1 - w) @ g == -1]).solve(solver="CLARABEL")
    np.testing.assert_allclose(
        apply(minimax_estimator("ate", Kernel(1.0), None), data).weights, 40 * g.value, atol=1e-5
    )


@pytest.mark.parametrize("function_class", [Hermite(4), Kernel()], ids=["hermite", "kernel"])
@pytest.mark.parametrize("functional", DESIGNS)
def test_weights_approach_the_riesz_representer(functional, function_class):
    def distance(n, seed):
        sample = draw(functional, n, seed)
        weights = apply(minimax_estimator(functional, function_class, None), sample.data).weights
        return rms(weights - sample.oracle["riesz"]) / rms(sample.oracle["riesz"])

    small, large = np.mean([distance(60, seed) for seed in range(4)]), distance(1200, 0)
    assert large < 0.85 * small
    assert large < 0.45


MODELS = {
    "lasso": "lasso",
    "pipeline": make_pipeline(PolynomialFeatures(2), Ridge()),
    "forest": ExtraTreesRegressor(5, min_samples_leaf=5),
}


@pytest.mark.parametrize(
    ("function_class", "model"),
    [
        (Hermite(3), "lasso"),
        (Raw(), "pipeline"),
        (Kernel(), "forest"),
        (Extended(Hermite(2), [Ridge()]), "lasso"),
        (Extended(Kernel()), "pipeline"),
    ],
)
@pytest.mark.parametrize("functional", DESIGNS)
def test_parts_combine_freely(functional, function_class, model):
    sample = draw(functional, 200)
    estimate = apply(minimax_estimator(functional, function_class, MODELS[model]), sample.data)
    assert abs(estimate.value - sample.truth) < 4 * estimate.se < 1.2
    assert abs(estimate.influence.mean()) < 1e-10


def test_regressors_are_cloned_and_seeded():
    data = draw("ate", 100).data
    forest = MODELS["forest"]
    estimator = minimax_estimator("ate", Raw(), forest)
    assert (
        apply(estimator, data).value
        == apply(estimator, data).value
        != apply(estimator, data, rep=1).value
    )
    assert not hasattr(forest, "estimators_")


def test_own_functional_matches_the_built_in_one():
    data = draw("ate", 150).data
    custom = minimax_estimator(lambda z, f: f(z.x, 1) - f(z.x, 0), Hermite(2), form="arms")
    assert apply(custom, data).value == pytest.approx(
        apply(minimax_estimator("ate", Hermite(2)), data).value
    )


@pytest.mark.slow
def test_residual_balancing_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 300))
    w = (x[:, 0] + 2 * rng.normal(size=150) > 0) * 1.0
    estimate = apply(
        minimax_estimator("att", Raw()),
        {"x": x, "w": w, "y": 2 * x[:, 0] + w + 0.5 * rng.normal(size=150)},
    )
    assert abs(estimate.value - 1) < 3 * estimate.se < 0.5


@pytest.mark.parametrize(
    ("estimator", "functional", "n", "message"),
    [
        (minimax_estimator(lambda z, f: f(z.x, z.w) ** 2), "ate", 50, "linear in f"),
        (minimax_estimator("ate"), "partial_effect", 50, "coded 0/1"),
        (minimax_estimator("ate", Kernel()), "ate", 5001, "limited to 5,000"),
        (minimax_estimator("shift", Matrix(np.eye(50))), "shift", 50, "Give Matrix a function"),
        (minimax_estimator("shift"), "ate", 50, "target"),
    ],
)
def test_refusals(estimator, functional, n, message):
    with pytest.raises(ss.InputError, match=message):
        apply(estimator, draw(functional, n).data)
