import numpy as np
import pytest
from helpers import apply

import simstudy as ss
from simstudy_designs import paper, stress
from simstudy_estimators.auto import aml_auto


@pytest.mark.parametrize(
    "design", [stress.skewed_covariates, stress.limited_overlap, stress.thresholds]
)
def test_units_and_origins_do_not_matter(design):
    rng = np.random.default_rng(0)
    data = design(rng, 300).data
    p = data["x"].shape[1]
    units = 10 ** rng.uniform(-4, 4, p) * rng.choice([-1, 1], p)
    moved = {
        "x": (data["x"] + rng.normal(0, 100, p)) * units,
        "w": 5 - 250 * data["w"],
        "y": 0.01 * data["y"] + 7,
    }
    before, after = apply(aml_auto, data), apply(aml_auto, moved)
    assert after.value == pytest.approx(before.value * 0.01 / -250, rel=1e-6)
    assert after.se == pytest.approx(before.se * 0.01 / 250, rel=1e-6)


@pytest.mark.parametrize("treatment", ["binary", "count", "dose"])
@pytest.mark.parametrize(
    ("n", "p", "covariates"),
    [
        (100, 1, "normal"),
        (100, 100, "normal"),
        (150, 1, "binary"),
        (200, 6, "binary"),
        (200, 5, "skewed"),
    ],
)
def test_recovers_a_constant_effect(treatment, n, p, covariates):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    x = {"normal": z, "binary": (z > 0) * 1.0, "skewed": np.exp(2 * z)}[covariates]
    score = np.tanh(x[:, 0])
    w = {
        "binary": rng.random(n) < 0.5 + 0.2 * score,
        "count": rng.poisson(2 + score),
        "dose": rng.normal(score),
    }[treatment]
    estimate = apply(aml_auto, {"x": x, "w": w, "y": score + 2 * w + 0.5 * rng.normal(size=n)})
    assert abs(estimate.value - 2) < 4 * estimate.se < 2


def test_constant_and_repeated_covariates_are_harmless():
    data = stress.limited_overlap(np.random.default_rng(2), 300).data
    plain = apply(aml_auto, data)
    assert apply(
        aml_auto, data | {"x": np.column_stack([data["x"], np.full(300, 0.1)])}
    ).value == pytest.approx(plain.value)
    assert (
        abs(apply(aml_auto, data | {"x": np.tile(data["x"], 2)}).value - plain.value) < 2 * plain.se
    )


def test_is_nearly_unbiased_where_aml_plus_is_not():
    samples = [paper.poisson(np.random.default_rng(rep), 600, 6, 3) for rep in range(20)]
    errors = [apply(aml_auto, sample.data).value - sample.truth for sample in samples]
    assert abs(np.mean(errors)) < 0.06  # the paper has 0.09 for AML+


def test_a_treatment_computed_from_the_covariates_is_refused():
    x = np.random.default_rng(3).normal(size=(200, 3))
    with pytest.raises(ss.InputError, match="determine the treatment"):
        apply(aml_auto, {"x": x, "w": x.sum(axis=1), "y": x[:, 0] ** 2})
