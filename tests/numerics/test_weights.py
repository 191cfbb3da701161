from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import apply
from hypothesis import given
from hypothesis import strategies as st

from simstudy_designs.paper import beta
from simstudy_estimators import paper
from simstudy_estimators.solvers import minimax
from simstudy_estimators.solvers.active_set import ActiveSets
from simstudy_estimators.solvers.features import Features, Indicators
from simstudy_estimators.solvers.problem import partial_effect_problem
from simstudy_estimators.solvers.quantised import QuantisedMatrix
from simstudy_estimators.solvers.working_set import solve_by_working_set

CONE_SOLVER = "ECOS" if "ECOS" in cp.installed_solvers() else "CLARABEL"
TIGHT = {
    "ECOS": {"abstol": 1e-12, "reltol": 1e-12, "feastol": 1e-11},
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11},
}


def cvxpy_weights(matrix, w, sigma):
    """Solve the problem as the docs state it, with a cone solver."""
    g = cp.Variable(len(w))
    terms = [
        cp.norm_inf(matrix.T @ g),
        cp.norm_inf(matrix.T @ cp.multiply(w, g) - matrix.mean(axis=0)),
    ]
    bounds = cp.Variable(2)
    constraints = [cp.sum(g) == 0, w @ g == 1, terms[0] <= bounds[0], terms[1] <= bounds[1]]
    objective = cp.Minimize(cp.norm(cp.hstack([sigma * g, bounds])))
    cp.Problem(objective, constraints).solve(solver=CONE_SOLVER, **TIGHT[CONE_SOLVER])
    return g.value * len(w)


def degenerate_problem(seed, n, columns, binary):
    """Return a treatment, and columns that include duplicate, constant and collinear ones."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, columns)) * rng.uniform(0.1, 2, columns)
    w = matrix[:, 0] + rng.normal(size=n)
    w = (w > np.median(w)) * 1.0 if binary else w
    low = matrix[:, :2] > 0
    extra = [matrix[:, :2], -matrix[:, :1], np.ones((n, 1)), np.zeros((n, 1)), low, low, ~low]
    return np.hstack([matrix, *extra, matrix[:, :2] @ [[0.6], [0.4]]]), w


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(
    st.integers(0, 10**6),
    st.integers(8, 40),
    st.integers(2, 90),
    st.booleans(),
    st.sampled_from([0.3, 1.0, 4.0]),
)
def test_agrees_with_ecos_on_duplicate_constant_and_collinear_columns(
    seed, n, columns, binary, sigma
):
    matrix, w = degenerate_problem(seed, n, columns, binary)
    ours = solve_by_working_set(partial_effect_problem(Features(matrix.T.copy()), w, sigma))
    assert ours.gap < 1e-9
    assert np.linalg.norm(ours.gamma - cvxpy_weights(matrix, w, sigma)) < 1e-5 * np.linalg.norm(
        ours.gamma
    )


@pytest.mark.parametrize(("scale", "certified"), [(1e-6, True), (1e3, True), (1e7, False)])
def test_the_gap_tells_when_the_treatments_units_are_too_large(scale, certified):
    matrix, w = degenerate_problem(0, 60, 150, False)
    weights = solve_by_working_set(partial_effect_problem(Features(matrix.T.copy()), w * scale))
    assert (weights.gap < minimax.FAST_GAP) == certified


def test_sparse_parts_equal_dense_ones():
    matrix, w = degenerate_problem(1, 30, 20, True)
    sets = matrix.T[10:] > 0
    sparse = Indicators.of(np.nonzero(sets)[1], sets.sum(axis=1), len(w), 0.5)
    split = Features(matrix.T[:10], sparse)
    matrix = np.column_stack([matrix[:, :10], sets.T / 2])
    gammas = [
        solve_by_working_set(partial_effect_problem(f, w)).gamma
        for f in (split, Features(matrix.T.copy()))
    ]
    np.testing.assert_allclose(*gammas, atol=1e-8)


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 33, 2), (40, 1000, 11)])
def test_approximate_products_are_within_their_slack(shape):
    rng = np.random.default_rng(0)
    count, n, vectors = shape
    matrix = rng.standard_cauchy((count, n)) * 10.0 ** rng.integers(-30, 30, (count, 1))
    matrix[-1] = 0
    right = np.vstack([matrix[0], rng.normal(size=(vectors, n))])
    exact = right @ matrix.T
    sizes = np.outer(*(np.linalg.norm(m, axis=1) for m in (right, matrix)))
    values, slack = QuantisedMatrix(matrix).products(right)
    assert (abs(values - exact) <= slack).all() and (slack <= 0.002 * sizes).all()
    values, slack = QuantisedMatrix(matrix).largest_products(right)
    assert (abs(values - abs(exact).max(axis=0)) <= slack).all()


def test_an_uncertified_answer_falls_back_to_ecos_and_then_fails(monkeypatch):
    matrix, w = degenerate_problem(2, 20, 10, False)
    problem = partial_effect_problem(Features(matrix.T.copy()), w)
    good = solve_by_working_set(problem)
    monkeypatch.setattr(
        minimax, "solve_by_working_set", lambda _: replace(good, gamma=0 * w, gap=np.nan)
    )
    with pytest.warns(UserWarning, match="could not certify"):
        fallback = minimax.minimax_weights(problem)
    assert fallback.solver == CONE_SOLVER.lower()
    np.testing.assert_allclose(fallback.gamma, good.gamma, atol=1e-3)
    monkeypatch.setattr(minimax, "solve_by_cvxpy", lambda _: replace(good, gap=0.1))
    with pytest.raises(ArithmeticError, match="could not be certified"):
        minimax.minimax_weights(problem, "ecos")


def test_the_gap_exposes_an_unfinished_solve(monkeypatch):
    matrix, w = degenerate_problem(3, 60, 400, False)
    monkeypatch.setattr("simstudy_estimators.solvers.working_set._MAX_ROUNDS", 1)
    assert solve_by_working_set(partial_effect_problem(Features(matrix.T.copy()), w)).gap > 1e-3


@pytest.mark.parametrize("installed", [CONE_SOLVER, "CLARABEL"])
def test_solver_parameter(monkeypatch, installed):
    monkeypatch.setattr(cp, "installed_solvers", lambda: [installed])
    data = beta(np.random.default_rng(0), 40, 2, 2).data
    slow = apply(paper.mlin, data, solver="ecos")
    assert slow.extras["solver"] == installed.lower()
    assert slow.value == pytest.approx(apply(paper.mlin, data).value, abs=1e-4)


def test_a_loose_error_bound_does_not_let_every_constraint_in(monkeypatch):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(2000, 300)) / np.arange(1, 2001)[:, None] ** 0.5
    w = rng.normal(size=300)
    loose = QuantisedMatrix(basis)
    sizes = []
    add = ActiveSets.add
    loose._error *= 300  # The bound is this loose with very many rows.
    expected = solve_by_working_set(partial_effect_problem(Features(basis), w))
    monkeypatch.setattr(ActiveSets, "add", lambda *args: (add(*args), sizes.append(args[0].size)))
    found = solve_by_working_set(partial_effect_problem(Features(loose), w))
    np.testing.assert_allclose(found.gamma, expected.gamma, atol=1e-8)
    assert sizes[-1] < 400  # That is a twentieth of the 2 blocks × 2 signs × 2,000 constraints.
