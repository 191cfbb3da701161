"""Confounding by many curves or products, each too small to be seen alone."""

from itertools import combinations

import numpy as np
import pytest
from helpers import rms
from scipy.special import expit

import simstudy as ss
from simstudy_designs.ordinary import ordinary
from simstudy_estimators.auto import aml_auto, draw, prepared, screening, variance_components
from simstudy_estimators.auto.residuals import Residuals
from simstudy_estimators.classes import adaptive


def parts(x, w, y, clusters=None):
    z = adaptive.standardise(x).T
    residuals = Residuals(np.vstack([np.ones(len(w)), z]), w, y)
    return variance_components.treatment_components(z, residuals, clusters)


def test_the_kernel_of_pairs_is_that_of_their_products():
    z, rows = np.split(np.random.default_rng(0).normal(size=(8, 30)), [5])
    products = np.array([one * other for one, other in combinations(z, 2)])
    np.testing.assert_allclose(
        variance_components._pairwise_kernel(z)(rows), rows @ products.T @ products
    )


@pytest.mark.parametrize("coefficient", [0.04, 0.12])
def test_a_kinds_size_is_its_coefficients_variance_in_the_treatment(coefficient):
    """The treatment's noise is 1, and the outcome's larger coefficients must not count."""
    sizes, units = [], np.arange(1000)
    for rng in map(np.random.default_rng, range(10)):
        functions = rng.normal(size=(100, 1000))
        w, y = np.outer([coefficient, 0.3], functions.sum(axis=0)) + rng.normal(size=(2, 1000))
        residuals = Residuals(np.ones((1, 1000)), w, y)
        signs = rng.choice([-1.0, 1.0], (variance_components._FLIPS, 1000))
        found = variance_components._test_component(
            variance_components._linear_kernel(functions), residuals, signs, units
        )
        sizes.append(variance_components._prior_variances([found], signs, units)[0])
    assert np.mean(sizes) == pytest.approx(coefficient**2, rel=0.2)


def linear_sample(rng, noise):
    """Nothing curves, but the noise may be unequal, skewed or shared by a cluster."""
    n, p = (60, 12) if noise == "few rows" else (240, 8)
    x, errors, clusters = rng.normal(size=(n, p)), rng.normal(size=(2, n)), None
    if noise == "unequal":
        errors *= np.sum(x**2, axis=1) / p
    if noise == "skewed":
        errors = np.exp(errors)
    if noise == "clustered":
        clusters = np.arange(n) // 6
        x[:, :4], errors = x[clusters, :4], errors + rng.normal(size=(2, n))[:, clusters]
    w = x[:, 0] + errors[0]
    return x, w, w + x.sum(axis=1) + errors[1], clusters


def false_alarms(noise, count=200):
    samples = (linear_sample(np.random.default_rng(rep), noise) for rep in range(count))
    return np.mean([len(parts(*arrays)) > 0 for arrays in samples])


@pytest.mark.parametrize("noise", ["normal", "few rows", "unequal", "skewed", "clustered"])
def test_chance_seldom_passes_for_many_curves(noise):
    assert false_alarms(noise) < 0.05  # That is three standard errors above one in fifty.


@pytest.mark.parametrize(("name", "without"), [("_SIGNIFICANCE", 0.05), ("_FLIPS", 2)])
def test_chance_often_passes_without_a_constant(monkeypatch, name, without):
    with_constant = false_alarms("normal")
    monkeypatch.setattr(variance_components, name, without)
    assert with_constant < false_alarms("normal") / 2


def confounding_left(shape, rep, dose=True):
    """Return the bias of least squares with the parts as covariates, over that without them."""
    data = ordinary(
        np.random.default_rng(rep), 600, 0.25, 0, 1, shape, bend=1, alignment=1, dose=dose
    ).data
    x, w, y = data["x"], data["w"], data["y"]
    plain = np.vstack([w, np.ones(len(w)), x.T])
    slopes = [
        np.linalg.lstsq(columns.T, y)[0][0]
        for columns in (np.vstack([plain, parts(x, w, y)]), plain)
    ]
    return (slopes[0] - 1) / (slopes[1] - 1)


@pytest.mark.parametrize("shape", ["many_curves", "many_steps", "many_products"])
def test_most_of_the_confounding_is_taken_out(shape):
    assert abs(np.mean([confounding_left(shape, rep) for rep in range(10)])) < 0.5


@pytest.mark.parametrize(
    ("module", "name", "without", "shape", "dose"),
    [
        (variance_components, "_LOW_FREQUENCIES", 0, "many_curves", False),
        (adaptive, "COSINES", 2, "many_steps", True),
    ],
)
def test_the_error_is_greater_without_a_constant(monkeypatch, module, name, without, shape, dose):
    def error():
        return rms([confounding_left(shape, rep, dose) for rep in range(20)])

    with_constant = error()
    monkeypatch.setattr(module, name, without)
    assert with_constant < 0.9 * error()


def additive(rng, shape, dose):
    """Forty covariates confound equally, with slopes of either sign, through one shape."""
    x = rng.normal(size=(500, 40))
    terms = shape(x) @ np.resize([1, -1], 40)
    prognosis = (terms - terms.mean()) / terms.std()
    w = prognosis + rng.normal(size=500) if dose else rng.random(500) < expit(prognosis)
    return ss.Sample({"x": x, "w": w * 1.0, "y": w + 1.5 * prognosis + rng.normal(size=500)}, 1.0)


def test_covariates_that_bend_alike_make_one_term():
    x, w, y = additive(np.random.default_rng(0), np.sign, dose=True).data.values()
    z = adaptive.standardise(x).T
    residuals = Residuals(np.vstack([np.ones(500), z]), w, y)
    true = residuals.of(np.sign(x) @ np.resize([1, -1], 40))
    alike = residuals.of(screening.common_shape_sums(z, w, y).values)
    shares = np.corrcoef(true, alike)[0, 1:] ** 2
    assert shares.max() > 1 / 2  # One covariate's own step has a fortieth.


@pytest.mark.parametrize("shape", [np.sign, np.square])
@pytest.mark.parametrize("dose", [False, True])
@pytest.mark.slow
def test_many_equal_curves_are_adjusted_for(shape, dose):
    found = [
        ss.apply(aml_auto, additive(np.random.default_rng(rep), shape, dose)) for rep in range(16)
    ]
    assert rms([(fit.value - 1) / fit.se for fit in found]) < 1.53  # Three standard errors.


def test_the_weights_take_out_what_the_learners_leave(monkeypatch):
    sample = additive(np.random.default_rng(0), np.square, dose=True)
    balanced = ss.apply(aml_auto, sample).value - 1
    monkeypatch.setattr(variance_components, "_SIGNIFICANCE", 0)
    assert abs(balanced) < abs(ss.apply(aml_auto, sample).value - 1) / 2


def test_the_parts_need_a_higher_floor_than_the_covariates(monkeypatch):
    def steps(x):
        return x > np.sin(np.arange(40))

    samples = [additive(np.random.default_rng(rep), steps, dose=True) for rep in range(8)]
    curves = [steps(sample.data["x"]) @ np.resize([1, -1], 40) for sample in samples]

    def imbalance():
        weights = np.array([ss.apply(aml_auto, sample).weights for sample in samples])
        return rms(np.mean(weights * curves, axis=1))

    with_constant = imbalance()
    monkeypatch.setattr(draw, "_COMPONENT_FLOOR", draw._LINEAR_FLOOR)
    assert with_constant < 0.9 * imbalance()


def test_the_fit_leaves_the_treatment_some_noise(monkeypatch):
    """The squares and the slow waves both claim these curves."""
    x, w, y = additive(np.random.default_rng(0), np.square, dose=True).data.values()
    z = adaptive.standardise(x).T
    residuals = Residuals(np.vstack([np.ones(500), z]), w, y)

    def noise():
        return np.std(residuals.w - parts(x, w, y).sum(axis=0))

    assert noise() > 0.5  # It is 1 in truth.
    monkeypatch.setattr(variance_components, "_MIN_NOISE_SHARE", 1e-6)
    assert noise() < 0.5


def test_units_and_origins_do_not_matter_to_the_parts():
    rng = np.random.default_rng(0)
    data = ordinary(rng, 300, 0.3, 0.3, 1, "many_curves", bend=1, alignment=1, dose=True).data
    units = rng.choice([-100, 0.01], data["x"].shape[1])
    moved = {"x": (data["x"] + 5) * units, "w": 5 - 3 * data["w"], "y": 7 - data["y"]}
    before, after = (prepared.prepare(version).components for version in (data, moved))
    assert len(before)
    np.testing.assert_allclose(after, before, atol=1e-6)
