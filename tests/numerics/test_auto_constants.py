"""The tuned constants of `aml_auto`, each against the same samples and learners without it."""

from functools import partial
from itertools import cycle

import numpy as np
import pytest
from helpers import rms
from scipy.special import expit

import simstudy as ss
from simstudy_designs import paper, stress
from simstudy_designs.ordinary import ordinary
from simstudy_estimators.auto import (
    aml_auto,
    draw,
    estimator,
    learners,
    outcome_model,
    prepared,
    screening,
)
from simstudy_estimators.outcome import single_index

NEAR_ZERO = 1e-12


@pytest.fixture
def with_and_without(monkeypatch):
    """Return a function that estimates with a module's attribute as it is, and then replaced."""

    def estimates(samples, module, name, value):
        fitted = []
        learn = draw.fit_learners
        monkeypatch.setattr(
            draw, "fit_learners", lambda *args: fitted.append(learn(*args)) or fitted[-1]
        )
        before = [ss.apply(aml_auto, sample) for sample in samples]
        monkeypatch.setattr(draw, "fit_learners", lambda *args: fitted.pop(0))
        monkeypatch.setattr(module, name, value)
        return before, [ss.apply(aml_auto, sample) for sample in samples]

    return estimates


def replicate(design, count):
    return [design(np.random.default_rng(rep)) for rep in range(count)]


def errors(estimates, samples):
    return np.array(
        [fit.value - sample.truth for fit, sample in zip(estimates, samples, strict=True)]
    )


def linear(rng):
    """The treatment follows the first covariate, and the outcome the second."""
    x = rng.normal(size=(400, 3))
    w = (rng.random(400) < expit(1.5 * x[:, 0])) * 1.0
    return ss.Sample({"x": x, "w": w, "y": w + 2 * x[:, 1] + rng.normal(size=400)}, 1.0)


@pytest.mark.parametrize(
    ("floor", "missed"),
    [
        ("_LINEAR_FLOOR", lambda x, w: x[:, 2]),
        ("_PROPENSITY_FLOOR", lambda x, w: np.tanh(3 * x[:, 0])),
        ("_OUTCOME_FLOOR", lambda x, w: abs(x[:, 1])),
        ("_LINEAR_EFFECT_FLOOR", lambda x, w: w * (x[:, 2] - x[:, 2].mean())),
        ("_PROGNOSIS_EFFECT_FLOOR", lambda x, w: w * (x[:, 1] - x[:, 1].mean())),
    ],
)
@pytest.mark.slow
def test_a_floor_guards_against_an_error_that_the_residuals_do_not_show(
    with_and_without, floor, missed
):
    samples = replicate(linear, 12)
    functions = np.array([missed(sample.data["x"], sample.data["w"]) for sample in samples])
    with_constant, without_constant = (
        rms(np.mean([fit.weights for fit in found] * functions, axis=1))
        for found in with_and_without(samples, draw, floor, NEAR_ZERO)
    )
    assert with_constant < 0.9 * without_constant


def test_a_doses_effect_may_follow_its_variance(with_and_without):
    samples = replicate(partial(paper.poisson, n=300, p=4, k=3), 16)
    found = with_and_without(samples, draw, "_DOSE_EFFECT_FLOOR", NEAR_ZERO)
    with_constant, without_constant = (errors(fits, samples).mean() for fits in found)
    assert abs(with_constant) < 0.8 * without_constant


def test_the_error_allows_for_what_shrinking_leaves(with_and_without):
    design = partial(ordinary, n=200, width=0.1, bend=0.7, alignment=0.9, dose=True)
    samples = replicate(design, 24)
    found = with_and_without(samples, draw, "_SHRINKAGE_DF", NEAR_ZERO)
    allowed, bare = (rms(errors(fits, samples) / [fit.se for fit in fits]) for fits in found)
    assert allowed < 1 < bare


def test_a_curve_along_the_propensity_is_not_taken_for_an_effect(with_and_without):
    def steep(rng):
        x = rng.normal(size=(600, 5))
        index = x[:, 0] + x[:, 1]
        w = (rng.random(600) < expit(3 * index)) * 1.0
        y = w + 3 * np.tanh(1.5 * index) + rng.normal(size=600) / 2
        return ss.Sample({"x": x, "w": w, "y": y}, 1.0)

    samples = replicate(steep, 8)
    found = with_and_without(samples, outcome_model, "_FULL_FLATTENING_R2", np.inf)
    flattened, unflattened = (rms(errors(fits, samples)) for fits in found)
    assert flattened < unflattened / 2


def test_an_effect_that_follows_a_mild_propensity_is_kept(with_and_without):
    def varying(rng):
        x = rng.normal(size=(500, 4))
        w = (rng.random(500) < expit(0.8 * x[:, 0] - 1.5)) * 1.0
        effect = 30 * np.maximum(x[:, 0], 0) * (x[:, 1] > 0)
        return ss.Sample({"x": x, "w": w, "y": w * effect + rng.normal(size=500)}, effect.mean())

    samples = replicate(varying, 12)
    kept, flattened = (
        rms(errors(fits, samples))
        for fits in with_and_without(samples, outcome_model, "_FLATTENING_POWER", 0)
    )
    assert kept < 0.9 * flattened


def index_error(data, index):
    """Return the share of a true sum's variance that the best sum found does not have."""
    found = prepared.prepare(data).indices
    return 1 - max([0, *(np.corrcoef(index, found_index)[0, 1] ** 2 for found_index in found)])


def index_error_for_a_wave(rng):
    data = ordinary(rng, 500, 0.3, bend=1, alignment=1, selection=2, dose=True).data
    return index_error(data, data["x"] @ (1 / np.arange(1, data["x"].shape[1] + 1)))


def index_error_for_a_fast_wave(rng):
    x = rng.normal(size=(600, 8))
    index = x.sum(axis=1) / np.sqrt(8)
    w = rng.normal(size=600)
    y = index / 2 + np.sin(3 * index) + rng.normal(size=600) / 2
    return index_error({"x": x, "w": w, "y": y}, index)


def index_error_along_the_dose(rng):
    x = rng.normal(size=(600, 20))
    one, other = x.reshape(600, 2, 10).sum(axis=2).T / np.sqrt(10)
    w, y = np.array([2 * other, 2 * one + np.cos(2.5 * other)]) + rng.normal(size=(2, 600))
    return index_error({"x": x, "w": w, "y": y}, other)


def false_sums(rng):
    return len(prepared.prepare(ordinary(rng, 600, 0.05).data).indices)


def lassos_error(rng, covariates, outcome, n):
    x = rng.normal(size=(n, covariates))
    sample = prepared.prepare({"x": x, "w": rng.random(n) < 0.5, "y": outcome(x)})
    return np.var(sample.y - learners._Learners(sample, sample.folds(rng)).lasso(sample.y))


def error_of_a_strong_fit(rng):
    def outcome(x):
        return 10 * x[:, 0] + x[:, 1] * x[:, 2] / 4 + rng.normal(size=200) / 20

    return lassos_error(rng, 12, outcome, 200)


def error_along_a_sum(link, rng):
    def outcome(x):
        return link(x.sum(axis=1) / np.sqrt(8)) + rng.normal(size=400) / 2

    return lassos_error(rng, 8, outcome, 400)


def with_fits(data, rng):
    sample = prepared.prepare(data)
    return sample, learners.fit_learners(sample, sample.folds(rng))


def wide(rng, p, sizes, selection=1):
    x = rng.normal(size=(100, p))
    w = selection * x @ sizes + rng.normal(size=100)
    return {"x": x, "w": w, "y": w + x @ sizes + rng.normal(size=100)}


def noise_lost_from_the_dose(rng):
    """A fifth of the dose's variance is noise."""
    sample, fits = with_fits(wide(rng, 150, np.full(150, 150**-0.5), selection=2), rng)
    return max(0.2 - np.var(sample.w - fits.treatment_mean), 0)


def error_with_90_covariates(rng):
    return (
        ss.apply(aml_auto, ss.Sample(wide(rng, 90, 1 / np.arange(1, 91) ** 2), 1)).value - 1
    ) ** 2


@pytest.mark.parametrize(
    ("module", "name", "without", "loss", "count", "max_ratio"),
    [
        (prepared, "ROWS_PER_COVARIATE", 1, error_with_90_covariates, 6, 0.5),
        (
            prepared,
            "_INDEX_STRATA",
            (4,),
            partial(error_along_a_sum, lambda i: np.sin(3 * i) + i),
            4,
            0.9,
        ),
        (prepared, "_INDEX_STRATA", (10,), partial(error_along_a_sum, abs), 4, 1),
        (single_index, "_STEPS", 1, index_error_for_a_wave, 6, 0.5),
        (single_index, "_WIDTH", 0.2, index_error_for_a_wave, 6, 0.5),
        (single_index, "_CENTRES", single_index._CENTRES * 3, index_error_for_a_fast_wave, 6, 0.5),
        (single_index, "_ANGLES", 1, index_error_along_the_dose, 3, 0.5),
        (single_index, "_MAX_ERROR_RATIO", 1, false_sums, 20, 0.8),
        (learners, "_PATH_DEPTH", None, error_of_a_strong_fit, 3, 0.5),
        (learners, "_MAX_DF_SHARE", np.inf, noise_lost_from_the_dose, 4, 0.5),
    ],
)
@pytest.mark.slow
def test_a_learner_does_worse_without_its_constant(
    monkeypatch, module, name, without, loss, count, max_ratio
):
    with_constant = np.mean(replicate(loss, count))
    monkeypatch.setattr(module, name, without)
    assert with_constant < max_ratio * np.mean(replicate(loss, count))


def test_the_links_bumps_are_gaussian_however_far_out_a_row_lies():
    index = np.array([-1e4, -40, -3, 0, 0.5, 3, 40, 1e4])
    widths_away = (index - single_index._CENTRES[:, None]) / single_index._WIDTH
    bumps = single_index._link_basis(index)[2:]
    np.testing.assert_allclose(bumps, np.exp(-(widths_away**2) / 2), atol=1e-12)


def test_a_sum_is_found_in_a_bounded_part_of_many_rows(monkeypatch):
    rng = np.random.default_rng(0)
    sizes = set()
    refined = single_index._refine
    x = rng.normal(size=(20_000, 3))
    index = x.sum(axis=1) / np.sqrt(3)
    y = np.sin(2 * index) + rng.normal(size=len(x))

    def counted(start, columns, target, training):
        sizes.add(len(target))
        return refined(start, columns, target, training)

    monkeypatch.setattr(single_index, "_refine", counted)
    folds, none = rng.integers(5, size=len(x)), x.T[:0]
    beta = single_index.fit_single_index(x, y / y.std(), folds, none, x[:, 0], none)
    assert sizes == {single_index._MAX_ROWS}
    assert np.corrcoef(x @ beta, index)[0, 1] ** 2 > 0.99


@pytest.mark.slow
def test_a_jump_that_stacking_smooths_is_balanced(with_and_without):
    samples = replicate(partial(stress.jump, n=600), 48)

    def without_products(*arguments):
        found = outcome_model.stack_outcome_models(*arguments)
        return found._replace(unstacked_products=0 * found.unstacked_products)

    balanced, unbalanced = (
        rms(errors(fits, samples))
        for fits in with_and_without(samples, draw, "stack_outcome_models", without_products)
    )
    assert balanced < unbalanced


@pytest.mark.parametrize(("values", "draws"), [([0, 0, 0.1, -0.1], 4), ([0, 0, 1, -1], 12)])
def test_draws_go_on_until_enough_of_them_agree(monkeypatch, values, draws):
    """The draws differ by so many standard errors. Two that agree by luck must not end them."""
    sample = linear(np.random.default_rng(0))
    ready = prepared.prepare(sample.data)
    first = draw.estimate_on_folds(ready, ready.folds(np.random.default_rng(0)), "ate")
    se, moves = rms(first.noise) / np.sqrt(len(first.noise)), cycle(values)
    monkeypatch.setattr(
        estimator, "estimate_on_folds", lambda *_: first._replace(value=next(moves) * se)
    )
    assert ss.apply(aml_auto, sample, max_draws=12).extras["draws"] == draws


def test_screening_is_bounded_in_wide_data_with_many_curves(monkeypatch):
    rng = np.random.default_rng(0)
    sizes = []
    best_pairs = screening._best_pairs
    x = rng.normal(size=(2000, 150))
    w, y = rng.random(2000) < 0.5, (x[:, :40] ** 2) @ np.resize([1, -1], 40)

    def counted(shapes, targets):
        pairs = best_pairs(shapes, targets)
        sizes.extend([len(shapes), len(pairs)])
        return pairs

    monkeypatch.setattr(screening, "_best_pairs", counted)
    monkeypatch.setattr(prepared, "_single_indices", lambda *_: [])
    terms = prepared.prepare({"x": x, "w": w, "y": y}).terms
    shapes = 4 * prepared._MAX_PAIRED  # Each covariate has a line, a fold and two steps.
    assert (*sizes, len(terms)) == (shapes, screening._SHORTLIST, screening._MAX_TERMS)


@pytest.mark.parametrize(
    ("n", "columns"), [(100, prepared._LEADING), (500, 500 // prepared._ROWS_PER_LEADING)]
)
def test_trees_get_few_of_many_covariates(n, columns):
    rng = np.random.default_rng(0)
    x, (w, y) = rng.normal(size=(n, 200)), rng.normal(size=(2, n))
    assert prepared.prepare({"x": x, "w": w, "y": y}).binned.shape == (n, columns)


@pytest.mark.slow
def test_a_screened_term_counts_for_all_of_many_covariates(monkeypatch):
    def squared_error(rng):
        sample = ss.Sample(wide(rng, 200, 1 / np.arange(1, 201) ** 2), 1)
        return (ss.apply(aml_auto, sample).value - 1) ** 2

    scaled = np.mean(replicate(squared_error, 12))
    unscaled = property(lambda self: np.vstack([self.linear, self.terms]))
    monkeypatch.setattr(prepared.PreparedSample, "regressors", unscaled)
    assert scaled < np.mean(replicate(squared_error, 12))
