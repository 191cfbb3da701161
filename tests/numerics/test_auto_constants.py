"""Each tuned constant of `aml_auto`, against the same samples and learners without it."""

from functools import partial

import numpy as np
import pytest
from helpers import rms
from scipy.special import expit

import simstudy as ss
from simstudy_designs import paper
from simstudy_designs.ordinary import ordinary
from simstudy_estimators.auto import aml_auto, blend, draw

NOTHING = 1e-12


@pytest.fixture
def with_and_without(monkeypatch):
    def estimates(samples, module, name, value):
        fitted, learn = [], draw.fits_of
        monkeypatch.setattr(
            draw, "fits_of", lambda *args: fitted.append(learn(*args)) or fitted[-1]
        )
        before = [ss.apply(aml_auto, sample) for sample in samples]
        monkeypatch.setattr(draw, "fits_of", lambda *args: fitted.pop(0))
        monkeypatch.setattr(module, name, value)
        return before, [ss.apply(aml_auto, sample) for sample in samples]

    return estimates


def drawn(design, count):
    return [design(np.random.default_rng(rep)) for rep in range(count)]


def errors(estimates, samples):
    return np.array([each.value - one.truth for each, one in zip(estimates, samples, strict=True)])


def linear(rng):
    """The treatment follows the first covariate, and the outcome the second."""
    x = rng.normal(size=(400, 3))
    w = (rng.random(400) < expit(1.5 * x[:, 0])) * 1.0
    return ss.Sample({"x": x, "w": w, "y": w + 2 * x[:, 1] + rng.normal(size=400)}, 1.0)


@pytest.mark.parametrize(
    ("floor", "missed"),
    [
        ("_PROPENSITY", lambda x, w: np.tanh(3 * x[:, 0])),
        ("_OUTCOME", lambda x, w: abs(x[:, 1])),
        ("_EFFECT", lambda x, w: w * (x[:, 2] - x[:, 2].mean())),
        ("_EFFECT_ON_PROGNOSIS", lambda x, w: w * (x[:, 1] - x[:, 1].mean())),
    ],
)
def test_a_floor_guards_against_an_error_that_the_residuals_do_not_show(
    with_and_without, floor, missed
):
    samples = drawn(linear, 12)
    functions = np.array([missed(each.data["x"], each.data["w"]) for each in samples])
    guarded, unguarded = (
        rms(np.mean([each.weights for each in found] * functions, axis=1))
        for found in with_and_without(samples, draw, floor, NOTHING)
    )
    assert guarded < 0.9 * unguarded


def test_a_doses_effect_may_follow_its_variance(with_and_without):
    samples = drawn(partial(paper.poisson, n=300, p=4, k=3), 16)
    found = with_and_without(samples, draw, "_EFFECT_ON_SPREAD", NOTHING)
    guarded, unguarded = (errors(each, samples).mean() for each in found)
    assert abs(guarded) < 0.8 * unguarded


def test_the_error_allows_for_what_shrinking_leaves(with_and_without):
    design = partial(ordinary, n=200, width=0.1, bend=0.7, alignment=0.9, dose=True)
    samples = drawn(design, 24)
    found = with_and_without(samples, draw, "_SHRINKAGE_DEGREES", NOTHING)
    allowed, bare = (rms(errors(each, samples) / [one.se for one in each]) for each in found)
    assert allowed < 1 < bare


def test_a_curve_along_the_propensity_is_not_taken_for_an_effect(with_and_without):
    def steep(rng):
        x = rng.normal(size=(600, 5))
        index = x[:, 0] + x[:, 1]
        w = (rng.random(600) < expit(3 * index)) * 1.0
        y = w + 3 * np.tanh(1.5 * index) + rng.normal(size=600) / 2
        return ss.Sample({"x": x, "w": w, "y": y}, 1.0)

    samples = drawn(steep, 8)
    found = with_and_without(samples, blend, "_PROXY", np.inf)
    flattened, unflattened = (rms(errors(each, samples)) for each in found)
    assert flattened < unflattened / 2
