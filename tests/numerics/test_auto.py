from functools import partial

import numpy as np
import pytest
from helpers import apply, rms
from scipy.special import expit

import simstudy as ss
from simstudy_designs import paper, stress
from simstudy_designs.ordinary import ordinary
from simstudy_estimators.auto import aml_auto, prepared
from simstudy_estimators.auto.prepared import prepare
from simstudy_estimators.auto.screening import FittedTerms


@pytest.mark.parametrize(
    "design",
    [
        stress.skewed_covariates,
        stress.limited_overlap,
        stress.thresholds,
        partial(ordinary, shape="stepped", bend=0.5, dose=True),
    ],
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
    assert abs(np.mean(errors)) < 0.06  # The paper has 0.09 for AML+.


def test_a_treatment_computed_from_the_covariates_is_refused():
    x = np.random.default_rng(3).normal(size=(200, 3))
    with pytest.raises(ss.InputError, match="determine the treatment"):
        apply(aml_auto, {"x": x, "w": x.sum(axis=1), "y": x[:, 0] ** 2})


def z_scores(samples, estimator=aml_auto, **params):
    found = [(ss.apply(estimator, sample, **params), sample.truth) for sample in samples]
    return np.array([(fit.value - truth) / fit.se for fit, truth in found])


@pytest.mark.slow
def test_a_confounding_jump_is_adjusted_for():
    samples = [stress.jump(np.random.default_rng(rep), 600) for rep in range(25)]
    # A mean z of 0.75 gives a coverage of 0.89. The mean of 25 has a standard error of 0.2.
    assert abs(z_scores(samples).mean()) < 0.75
    assert np.abs(z_scores(samples[:3], "aml_ate")).max() < 3


@pytest.mark.parametrize(("estimand", "in_sample"), [("ate", False), ("att", False), ("att", True)])
@pytest.mark.slow
def test_each_estimand_has_the_standard_error_of_its_own_errors(estimand, in_sample):
    def draw(rep):
        rng = np.random.default_rng([1, rep])
        x = rng.integers(2, size=(200, 2))
        w, tau = rng.random(200) < 0.25 + 0.5 * x[:, 0], 8 * x[:, 0]
        truth = tau[w].mean() if in_sample else {"ate": 4, "att": 6}[estimand]
        return ss.Sample({"x": x, "w": w, "y": x[:, 1] + w * tau + rng.normal(size=200)}, truth)

    z = z_scores(map(draw, range(60)), estimand=estimand, in_sample=in_sample)
    assert abs(z.mean()) < 0.4  # That is three standard errors, as below.
    assert 0.72 < z.std() < 1.28


@pytest.mark.slow
def test_the_interval_allows_for_extrapolation_only_where_there_is_any():
    def draw(rep, steepness):
        rng = np.random.default_rng([2, rep])
        x = rng.normal(size=(600, 3))
        w = rng.logistic(size=600) < steepness * (x[:, 0] + x[:, 1])
        y = x[:, 0] * x[:, 1] + np.maximum(x[:, 0], 0) + w + rng.normal(size=600)
        return ss.Sample({"x": x, "w": w, "y": y}, 1.0)

    z = z_scores(draw(rep, 2) for rep in range(60))
    assert rms(z) < 1.28  # That is three standard errors above 1.
    assert ss.apply(aml_auto, draw(0, 0)).extras["allowance"] < 1.1


def test_a_dose_has_no_treated():
    with pytest.raises(ss.InputError, match="two values"):
        ss.apply(aml_auto, ss.draw("beta", n=100, p=3, k=2), estimand="att")


@pytest.mark.parametrize("is_dose", [False, True])
@pytest.mark.slow
def test_many_equal_confounders_are_adjusted_for_as_by_least_squares(is_dose):
    ours, theirs, z = [], [], []
    for rep in range(30):
        rng = np.random.default_rng([3, rep])
        x = rng.normal(size=(500, 50))
        index = x.sum(axis=1) / np.sqrt(50)
        w = index + rng.logistic(size=500)
        w = w if is_dose else (w > 0) * 1.0
        y = w + 2 * index + rng.normal(size=500)
        found = apply(aml_auto, {"x": x, "w": w, "y": y})
        ours.append(found.value - 1)
        z.append(ours[-1] / found.se)
        theirs.append(np.linalg.lstsq(np.column_stack([w, np.ones(500), x]), y)[0][0] - 1)
    assert rms(ours) < 1.15 * rms(theirs)
    assert rms(z) < 1.39  # That is three standard errors above 1.


@pytest.mark.slow
def test_a_dose_with_more_covariates_than_rows_is_estimated():
    def draw(rep):
        rng = np.random.default_rng([4, rep])
        x = rng.normal(size=(100, 200))
        index = x @ (1 / np.arange(1, 201) ** 2)
        w = index + rng.normal(size=100)
        return ss.Sample({"x": x, "w": w, "y": 0.5 * w + index + rng.normal(size=100)}, 0.5)

    found = [ss.apply(aml_auto, draw(rep)) for rep in range(20)]
    assert max(abs(fit.value - 0.5) for fit in found) < 0.5  # No adjustment is off by so much.
    assert rms([(fit.value - 0.5) / fit.se for fit in found]) < 1.47


@pytest.mark.parametrize("dose", [False, True])
@pytest.mark.slow
def test_a_curve_along_many_covariates_is_found_beside_a_category(dose):
    worst_found = {"n": 650, "width": 0.4, "categorical": 0.6, "density": 1, "bend": 0.6}
    samples = (
        ordinary(np.random.default_rng(rep), alignment=0.8, selection=1.4, dose=dose, **worst_found)
        for rep in range(8)
    )
    assert abs(z_scores(samples).mean()) < 1.06  # That is three standard errors.


def steps_in_a_mostly_treated_region(rng):
    """After Powers et al. (2018). Nine rows in ten are treated where the outcome steps up by 4."""
    x = rng.normal(size=(1000, 20))
    x[:, 1::2] = x[:, 1::2] > 0
    steps = 4 * (x[:, 0] > 1) * (x[:, 2] > 0) + 4 * (x[:, 4] > 1) * (x[:, 6] > 0)
    mu = steps + 2 * x[:, 7] * x[:, 8]
    cells = 8 - x[:, [1, 3, 5]] @ [4, 2, 1]
    tau = (cells + x[:, [0, 2, 4, 6, 7, 8]].sum(axis=1) - 2) / np.sqrt(2)
    w = (rng.random(1000) < expit(mu - tau / 2)).astype(float)
    y = mu + (w - 0.5) * tau + 2 * rng.normal(size=1000)
    # The cells have a mean of 4.5, and the sum has one 0/1 covariate, with a mean of 0.5.
    return ss.Sample({"x": x, "w": w, "y": y}, truth=(4.5 + 0.5 - 2) / np.sqrt(2))


@pytest.mark.slow
def test_a_step_that_few_controls_share_is_not_taken_for_an_effect():
    """Unless the steps are screened as confounders, the coverage is 0.6 and the RMSE 0.4.

    With 200 samples, the RMSE has a standard error of about 0.01.
    """
    samples = [steps_in_a_mostly_treated_region(np.random.default_rng(rep)) for rep in range(200)]
    fits = [ss.apply(aml_auto, sample) for sample in samples]
    errors = np.array([fit.value for fit in fits]) - samples[0].truth
    assert rms(errors) <= 0.25
    assert np.mean(abs(errors) < 1.96 * np.array([fit.se for fit in fits])) >= 0.85


def test_a_curve_in_one_arm_alone_is_found():
    """The arms bend in opposite ways, so the outcome is not curved in all rows together."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 8))
    index = x.sum(axis=1) / np.sqrt(8)
    w = (rng.random(1000) < 0.5).astype(float)
    y = (2 * w - 1) * (index + np.cos(2 * index)) + rng.normal(size=1000) / 2
    found = prepare({"x": x, "w": w, "y": y}).indices
    assert max([0, *(np.corrcoef(index, fitted)[0, 1] ** 2 for fitted in found)]) > 0.95


@pytest.mark.parametrize("effect", [1, -0.6])
def test_steps_that_confound_a_dose_are_found_whatever_its_effect(effect):
    def draw(rep):
        data = ordinary(
            np.random.default_rng(rep), 266, 0.73, 0.58, 0, "stepped", 0.36, 0.5, 0.71, 2, dose=True
        ).data
        return ss.Sample(data | {"y": data["y"] + (effect - 1) * data["w"]}, effect)

    # Without the joint products the mean is 2. That of ten has a standard error of 0.3.
    assert abs(z_scores(map(draw, range(10))).mean()) < 1.3


@pytest.mark.slow
def test_a_searched_product_seldom_passes_by_chance(monkeypatch):
    """Each false term moves a dose's estimate by about half of its standard error."""
    samples = [ordinary(np.random.default_rng(rep), 500, 0.5, dose=True) for rep in range(30)]
    searched = sum(len(prepare(sample.data).terms) for sample in samples)
    monkeypatch.setattr(prepared, "joint_products", lambda z, *_: FittedTerms(z[:0], np.zeros(0)))
    assert (
        searched - sum(len(prepare(sample.data).terms) for sample in samples) <= len(samples) / 10
    )


def test_a_fitted_direction_takes_up_none_of_a_large_effect():
    def draw(rep):
        data = ordinary(np.random.default_rng(rep), 500, 0.4, density=1, bend=1, selection=0).data
        return ss.Sample(data | {"y": data["y"] + 3 * data["w"]}, 4.0)

    assert abs(z_scores(map(draw, range(8))).mean()) < 1.06
