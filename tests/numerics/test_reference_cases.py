"""The estimators agree with the authors' R package, given the same folds."""

from math import comb

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, contexts, rms

from simstudy_estimators import paper

PUBLISHED = pd.read_csv(DATA / "cases" / "estimates.csv").set_index(["case", "estimator"])
# A basis of degree r in p variables has comb(p + r, r) − 1 columns.
COLUMNS = {
    "beta-600-6-3": comb(6 + 6, 6) - 1,
    "poisson-600-12-3": comb(12 + 4, 4) - 1,
    "poisson-1200-6-4": comb(6 + 7, 7) - 1,
}


@pytest.fixture(scope="module", params=COLUMNS)
def case(request):
    frame = pd.read_csv(DATA / "cases" / f"{request.param}.csv")
    data = {"x": frame.filter(regex=r"^x\d").to_numpy(), "folds": frame["fold"].to_numpy()}
    data |= {"w": frame["w"].to_numpy(), "y": frame["y"].to_numpy()}
    oracle = {"e": data["w"] - frame["riesz"].to_numpy(), "v": 1.0}
    return request.param, frame, data, contexts(data, oracle)


def test_basis_size(case):
    name, frame, _, context = case
    assert context().shared(paper.basis).matrix.shape == (COLUMNS[name], len(frame))


def test_regressions(case):
    name, frame, data, context = case
    fit = context().shared(paper.regressions, rule="1se")
    # In the beta case, λ for r̂ falls one step from glmnet's.
    assert rms(fit.r - frame["y_hat"]) < (0.015 if name.startswith("beta") else 0.001)
    assert rms(fit.e - frame["w_hat"]) < 0.001
    assert rms(fit.tau - frame["tau_hat"]) < 0.025
    assert rms(paper.dr_plugin(data, context()).weights - frame["gamma_plugin"]) < 0.001


def test_minimax_weights(case):
    _, frame, data, context = case
    estimate = paper.mlin(data, context())
    assert rms(estimate.weights - frame["gamma_minimax"]) < 4e-6 * rms(frame["gamma_minimax"])
    assert estimate.extras["gap"] < 1e-12


# The lassos differ slightly from glmnet's, and the "plus" estimators also have random trees.
@pytest.mark.parametrize(
    ("label", "tolerance"),
    {
        "mlin": 1e-6,
        "aml": 0.006,
        "dr_plugin": 0.006,
        "dr_oracle": 0.006,
        "aml_plus": 0.03,
        "mlin_plus": 0.03,
    }.items(),
)
def test_estimates(case, label, tolerance):
    name, _, data, context = case
    estimate = getattr(paper, label)(data, context())
    theirs = PUBLISHED.loc[name, label]
    assert estimate.value == pytest.approx(theirs["estimate"], abs=tolerance)
    if np.isnan(theirs["se"]):
        assert estimate.se is None
    else:
        assert estimate.se == pytest.approx(theirs["se"], rel=0.05 if "plus" in label else 0.01)


def test_six_estimators_share_their_work(case):
    _, _, data, context = case
    for label in PUBLISHED.index.levels[1]:
        getattr(paper, label)(data, context())
    steps = [record.name for record in context()._workspace.steps.values()]
    assert len(steps) == len(set(steps))
    assert sorted(name for name in steps if "weights" in name) == ["extended_weights", "weights"]
