"""Each design's truth and oracle, checked by simulation."""

from typing import get_args

import numpy as np
import pytest

from simstudy_designs import functionals, ordinary, paper, stress

N = 300_000
EFFECTS = [
    (paper.beta, {"p": 4, "k": 3}),
    (paper.scaled_gaussian, {"p": 3, "k": 1}),
    (paper.scaled_gaussian, {"p": 3, "k": 2, "prose": True}),
    (paper.poisson, {"p": 5, "k": 4}),
    (paper.lognormal, {"p": 5, "k": 4}),
    (stress.limited_overlap, {}),
    (stress.kang_schafer, {}),
    (stress.skewed_covariates, {}),
    (stress.heteroskedastic, {}),
    (stress.many_covariates, {"p": 10}),
    (stress.thresholds, {}),
]


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize(("design", "params"), EFFECTS)
def test_truth_mean_and_variance(design, params):
    sample = design(np.random.default_rng(0), N, **params)
    x, w, y = sample.data.values()
    e, v = sample.oracle["e"], sample.oracle["v"]
    for part in (slice(None), x[:, 0] > np.median(x[:, 0]), e > np.median(e)):
        assert_mean(((w - e) / np.sqrt(v))[part], 0)
        assert_mean(((w - e) ** 2 / v)[part], 1)
    # E[(W − e)·Y / v] = E τ(X), whatever function of X is taken from Y.
    assert_mean((w - e) / v * (y - np.polyval(np.polyfit(e, y, 3), e)), sample.truth)


@pytest.mark.parametrize(
    ("design", "params"),
    [
        (functionals.missing_outcomes, {}),
        (functionals.binary_treatment, {"effect": "ate"}),
        (functionals.binary_treatment, {"effect": "att"}),
        (functionals.linear_dose, {}),
        (functionals.curved_dose, {}),
        (functionals.shifted_covariates, {}),
    ],
)
def test_riesz_representer_gives_the_truth(design, params):
    sample = design(np.random.default_rng(0), N, **params)
    assert_mean(sample.oracle["riesz"] * sample.data["y"], sample.truth)


def test_limited_overlap_is_as_described():
    e = stress.limited_overlap(np.random.default_rng(0), N).oracle["e"]
    assert 0.2 < np.mean((e < 0.1) | (e > 0.9)) < 0.3


@pytest.mark.parametrize("shape", get_args(ordinary.Shape))
def test_a_curved_prognosis_is_about_standardised(shape):
    x = np.random.default_rng(0).normal(size=(50_000, 9))
    prognosis = ordinary._nonlinear_prognosis(shape, x, np.full(9, 1 / 3))
    assert abs(prognosis.mean()) < 0.02
    assert 0.8 < prognosis.std() < 1.2
