import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, lasso_path

from simstudy_designs import paper as designs
from simstudy_estimators import cross_fitted_lasso
from simstudy_estimators.classes.hermite import HermiteBasis
from simstudy_estimators.outcome.lasso import CrossFitLasso


def problem(seed, n, columns):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, (n, columns)) * rng.uniform(0.2, 1, columns)
    return x, 5 + x[:, :3].sum(axis=1) + rng.normal(size=n), rng.permutation(n) % 4, rng


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(40, 70), st.sampled_from([5, 20, 90]))
def test_whole_path_and_chosen_penalty_agree_with_scikit_learn(seed, n, columns):
    x, y, folds, _ = problem(seed, n, columns)
    fit = CrossFitLasso(x.T.copy(), folds).fit(y, full_path=True)
    top = np.abs(x.T @ (y - y.mean())).max() / n
    np.testing.assert_allclose(
        fit.penalties, np.geomspace(top, top * (0.01 if n < columns else 1e-4), 100)
    )
    predictions = np.empty((n, 100))
    for fold in range(4):
        train = folds != fold
        centre, level = x[train].mean(axis=0), y[train].mean()
        path = lasso_path(
            x[train] - centre, y[train] - level, alphas=fit.penalties, tol=1e-11, max_iter=10**6
        )[1]
        predictions[~train] = level + (x[~train] - centre) @ path
    errors = np.array(
        [((y[:, None] - predictions)[folds == k] ** 2).mean(axis=0) for k in range(4)]
    )
    np.testing.assert_allclose(fit.fold_errors, errors.T, rtol=1e-4)
    means = errors.mean(axis=0)
    # The standard error of the mean of four folds is half their standard deviation.
    step = np.argmax(means <= means.min() + errors[:, means.argmin()].std(ddof=1) / 2)
    assert fit.chosen == step
    np.testing.assert_allclose(fit.function, predictions[:, step], atol=1e-5)


def test_multiplier_form_leaves_its_first_column_unpenalised():
    x, tau, folds, rng = problem(0, 120, 30)
    u = rng.normal(size=120)
    y = 2 + u * tau
    fit = CrossFitLasso(x.T.copy(), folds).fit(y, multiplier=u, rule="min")
    train = folds != 0
    free = np.column_stack([np.ones(120), u])[train]
    columns = (u[:, None] * x)[train]
    off = np.eye(train.sum()) - free @ np.linalg.pinv(free)
    beta = (
        Lasso(fit.penalties[fit.chosen], fit_intercept=False, tol=1e-12, max_iter=10**5)
        .fit(off @ columns, off @ y[train])
        .coef_
    )
    constant = np.linalg.lstsq(free, y[train] - columns @ beta, rcond=None)[0][1]
    assert beta.any()
    np.testing.assert_allclose(fit.function[~train], constant + x[~train] @ beta, atol=1e-6)


def test_duplicate_and_constant_columns_change_nothing():
    x, y, folds, _ = problem(1, 50, 60)
    padded = np.hstack([x, x[:, :10], -x[:, :5], np.ones((50, 1)), np.zeros((50, 1))])
    np.testing.assert_allclose(
        cross_fitted_lasso(padded, y, folds, rule="min"),
        cross_fitted_lasso(x, y, folds, rule="min"),
        atol=1e-7,
    )


@pytest.mark.parametrize("value", [0.0, 3.7])
def test_constant_response(value):
    x, _, folds, _ = problem(2, 40, 5)
    np.testing.assert_allclose(cross_fitted_lasso(x, np.full(40, value), folds), value, atol=1e-12)


@pytest.mark.parametrize("design", ["beta", "scaled_gaussian", "poisson", "lognormal"])
def test_shortcut_chooses_the_full_paths_penalty(design):
    rng = np.random.default_rng(0)
    data = getattr(designs, design)(rng, 600, 12, 2).data
    lasso = CrossFitLasso(HermiteBasis.of_degree(data["x"]).values, rng.permutation(600) % 10)
    for target in (data["y"], data["w"], data["w"] ** 2):
        short, full = lasso.fit(target), lasso.fit(target, full_path=True)
        assert short.chosen == full.chosen
        np.testing.assert_allclose(short.fitted, full.fitted, atol=1e-7)
