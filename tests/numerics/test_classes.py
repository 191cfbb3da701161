import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermeval
from sklearn.tree import DecisionTreeRegressor

import simstudy as ss
from simstudy_estimators.classes.hermite import HermiteBasis
from simstudy_estimators.classes.partitions import dyadic_cells, forest_nodes, strata
from simstudy_estimators.outcome import single_index
from simstudy_estimators.outcome.boosting import bin_columns, boost
from simstudy_estimators.outcome.single_index import fit_single_index
from simstudy_estimators.solvers.features import Features


def member_sets(matrix):
    return sorted(
        tuple(np.flatnonzero(row)) for row in Features(matrix).rows(np.arange(len(matrix)))
    )


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 4))
    x[:, 3] = x[:, 3].round()
    return x, x[:, 0] * x[:, 1] + x[:, 3] + rng.normal(size=400), rng


def test_hermite_terms(sample):
    x = sample[0][:, :2]
    basis = HermiteBasis.of_degree(x, 3)
    assert len(basis.terms) == 2 + 3 + 4  # Two variables have r + 1 terms of degree r.
    for (i, j), row in zip(basis.terms, basis.values, strict=True):
        term = hermeval(x[:, 0], np.eye(4)[i]) * hermeval(x[:, 1], np.eye(4)[j])
        expected = (term - term.mean()) / term.std(ddof=1) / ((i + j) * np.sqrt(i + j + 1))
        np.testing.assert_allclose(row, expected, atol=1e-12)
    np.testing.assert_allclose(basis(x[:5]), basis.values[:, :5])


def test_oversized_basis_is_refused():
    with pytest.raises(ss.InputError, match="limit"):
        HermiteBasis.of_degree(np.zeros((1000, 1000)), 3)


def test_strata_are_equal_count_bins_without_the_lowest():
    matrix = strata(np.arange(100.0))
    assert len(matrix) == sum(bins - 1 for bins in (5, 10, 20))
    assert {tuple(range(start, start + 20)) for start in (20, 40, 60, 80)} < set(
        member_sets(matrix)
    )


def test_tree_agrees_with_scikit_learn(sample):
    x, y, rng = sample
    tree = DecisionTreeRegressor(min_samples_split=20, min_samples_leaf=7, random_state=0).fit(x, y)
    nodes = tree.decision_path(x).T.toarray()
    expected = sorted(tuple(np.flatnonzero(node)) for node in nodes if node.sum() >= 40)
    assert member_sets(forest_nodes(x, y, rng, trees=1)) == expected


def test_dyadic_cells_agree_with_their_definition(sample):
    x, w, _ = sample

    def splits(cell):
        lows = [x[cell, j] <= np.median(x[cell, j]) for j in range(4)]
        return [(cell[low], cell[~low]) for low in lows if not low.all()]

    first = [half for pair in splits(np.arange(400)) for half in pair]
    second = [half for cell in first for pair in splits(cell) for half in pair]
    last = [
        half
        for cell in second
        for half in max(splits(cell), key=lambda pair: abs(w[pair[0]].mean() - w[pair[1]].mean()))
    ]
    cells = dyadic_cells(x, w)
    assert member_sets(cells) == sorted(map(tuple, first + second + last))
    assert cells.value == 0.5


def test_boosting_finds_a_jump_and_ignores_noise(sample):
    x, _, rng = sample
    folds = np.arange(400) % 5
    noise = rng.normal(size=400)
    jump = 2.0 * (x[:, 0] > 0) * (x[:, 3] > 0)
    assert (
        np.mean((boost(bin_columns(x), jump + 0.3 * noise, folds) - jump) ** 2) < 0.1 * jump.var()
    )
    assert boost(bin_columns(x), noise, folds).var() < 0.05
    u = rng.normal(size=400)
    assert np.mean((boost(bin_columns(x), u * jump, folds, u) - jump) ** 2) < 0.1 * jump.var()


def test_single_index_is_found_only_when_curved(sample):
    x, _, rng = sample
    index = x[:, :3].sum(axis=1) / np.sqrt(3)
    folds = np.arange(400) % 5
    curved, straight = (
        f + 0.3 * rng.normal(size=400) for f in (np.sin(2 * index) + 0.3 * index, index)
    )
    beta = fit_single_index(x, curved / curved.std(), folds, x.T[:0], x[:, 0], x.T[:0])
    assert abs(np.corrcoef(x @ beta, index)[0, 1]) > 0.99
    assert fit_single_index(x, straight / straight.std(), folds, x.T[:0], x[:, 0], x.T[:0]) is None


@pytest.mark.parametrize(("loadings", "max_ratio"), [(2, 0.8), (40, 1.02)])
def test_a_sparse_index_is_sharpened_and_a_dense_one_left_alone(monkeypatch, loadings, max_ratio):
    def unexplained_share(rep):
        rng = np.random.default_rng(rep)
        x = rng.normal(size=(800, 40))
        index = x[:, :loadings].sum(axis=1) / np.sqrt(loadings)
        y = np.sin(2 * index) + 0.5 * index + rng.normal(size=800)
        beta = fit_single_index(x, y / y.std(), np.arange(800) % 5, x.T[:0], y, x.T[:0])
        return 1 - np.corrcoef(x @ beta, index)[0, 1] ** 2

    sharpened = sum(map(unexplained_share, range(6)))
    monkeypatch.setattr(single_index, "_SPARSE", 0.0)
    assert sharpened < max_ratio * sum(map(unexplained_share, range(6)))
