"""Each tuned constant of `aml_auto`, against the same samples and learners without it."""

from functools import partial
from itertools import cycle

import numpy as np
import pytest
from helpers import rms
from scipy.special import expit

import simstudy as ss
from simstudy_designs import paper, stress
from simstudy_designs.ordinary import ordinary
from simstudy_estimators.auto import aml_auto, blend, draw, estimator, learners, prepared, screening
from simstudy_estimators.outcome import single_index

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
        ("_LINEAR", lambda x, w: x[:, 2]),
        ("_PROPENSITY", lambda x, w: np.tanh(3 * x[:, 0])),
        ("_OUTCOME", lambda x, w: abs(x[:, 1])),
        ("_EFFECT", lambda x, w: w * (x[:, 1] - x[:, 1].mean())),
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


def test_an_effect_that_follows_a_mild_propensity_is_kept(with_and_without):
    def varying(rng):
        x = rng.normal(size=(500, 4))
        w = (rng.random(500) < expit(0.8 * x[:, 0] - 1.5)) * 1.0
        effect = 30 * np.maximum(x[:, 0], 0) * (x[:, 1] > 0)
        return ss.Sample({"x": x, "w": w, "y": w * effect + rng.normal(size=500)}, effect.mean())

    samples = drawn(varying, 12)
    kept, flattened = (
        rms(errors(each, samples)) for each in with_and_without(samples, blend, "_FADING", 0)
    )
    assert kept < 0.9 * flattened


def blur(data, index):
    """Return the share of a true sum's variance that the best sum found does not have."""
    found = prepared.prepare(data).indices
    return 1 - max([0, *(np.corrcoef(index, each)[0, 1] ** 2 for each in found)])


def blur_of_a_wave(rng, dose=True):
    data = ordinary(rng, 500, 0.3, bend=1, alignment=1, selection=2, dose=dose).data
    return blur(data, data["x"] @ (1 / np.arange(1, data["x"].shape[1] + 1)))


def blur_of_a_wave_along_the_dose(rng):
    x = rng.normal(size=(600, 20))
    one, other = x.reshape(600, 2, 10).sum(axis=2).T / np.sqrt(10)
    w, y = np.array([2 * other, 2 * one + np.cos(2.5 * other)]) + rng.normal(size=(2, 600))
    return blur({"x": x, "w": w, "y": y}, other)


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
    return sample, learners.fits_of(sample, sample.folds(rng))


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
    ("module", "name", "without", "loss", "count", "most"),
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
        (
            single_index,
            "_INNER",
            np.s_[:],
            partial(blur_of_a_wave, dose=False),
            32,
            0.9,
        ),
        (single_index, "_STEPS", 1, blur_of_a_wave, 6, 0.5),
        (single_index, "_WIDTH", 0.2, blur_of_a_wave, 6, 0.5),
        (single_index, "_CENTRES", single_index._CENTRES * 3, blur_of_a_wave, 6, 0.5),
        (single_index, "_ANGLES", 1, blur_of_a_wave_along_the_dose, 3, 0.5),
        (single_index, "_CLEARLY_BETTER", 1, false_sums, 20, 0.8),
        (learners, "_PATH_DEPTH", None, error_of_a_strong_fit, 3, 0.5),
        (learners, "_MOST_DEGREES", np.inf, noise_lost_from_the_dose, 4, 0.5),
    ],
)
def test_a_learner_does_worse_without_its_constant(
    monkeypatch, module, name, without, loss, count, most
):
    guarded = np.mean(drawn(loss, count))
    monkeypatch.setattr(module, name, without)
    assert guarded < most * np.mean(drawn(loss, count))


def test_the_links_bumps_are_gaussian_however_far_out_a_row_lies():
    index = np.array([-1e4, -40, -3, 0, 0.5, 3, 40, 1e4])
    widths_away = (index - single_index._CENTRES[:, None]) / single_index._WIDTH
    bumps = single_index._link_basis(index)[2:]
    np.testing.assert_allclose(bumps, np.exp(-(widths_away**2) / 2), atol=1e-12)


def test_a_sum_is_found_in_a_bounded_part_of_many_rows(monkeypatch):
    rng, sizes, refined = np.random.default_rng(0), set(), single_index._refined
    x = rng.normal(size=(20_000, 3))
    index = x.sum(axis=1) / np.sqrt(3)
    y = np.sin(2 * index) + rng.normal(size=len(x))

    def counted(start, columns, target, training):
        sizes.add(len(target))
        return refined(start, columns, target, training)

    monkeypatch.setattr(single_index, "_refined", counted)
    folds, none = rng.integers(5, size=len(x)), x.T[:0]
    beta = single_index.fit_single_index(x, y / y.std(), folds, none, x[:, 0], none)
    assert sizes == {5000}
    assert np.corrcoef(x @ beta, index)[0, 1] ** 2 > 0.99


def test_a_jump_that_the_blend_blurs_is_balanced(with_and_without):
    samples = drawn(partial(stress.jump, n=600), 8)

    def unblurred(*arguments):
        found = blend.blend_of(*arguments)
        return found._replace(blurred=0 * found.blurred)

    sharp, blurred = (
        rms(errors(each, samples))
        for each in with_and_without(samples, draw, "blend_of", unblurred)
    )
    assert sharp < blurred


@pytest.mark.parametrize(("values", "draws"), [([0, 0, 0.1, -0.1], 4), ([0, 0, 1, -1], 12)])
def test_draws_go_on_until_enough_of_them_agree(monkeypatch, values, draws):
    """The draws differ by so many standard errors. Two that agree by luck must not end them."""
    sample = linear(np.random.default_rng(0))
    ready = prepared.prepare(sample.data)
    first = draw.draw_of(ready, ready.folds(np.random.default_rng(0)), "ate")
    se, moves = rms(first.noise) / np.sqrt(len(first.noise)), cycle(values)
    monkeypatch.setattr(estimator, "draw_of", lambda *_: first._replace(value=next(moves) * se))
    assert ss.apply(aml_auto, sample, max_draws=12).extras["draws"] == draws


def test_screening_is_bounded_in_wide_data_with_many_curves(monkeypatch):
    rng, sizes, best_pairs = np.random.default_rng(0), [], screening._best_pairs
    x = rng.normal(size=(2000, 150))
    w, y = rng.random(2000) < 0.5, (x[:, :40] ** 2) @ np.resize([1, -1], 40)

    def counted(shapes, targets):
        pairs = best_pairs(shapes, targets)
        sizes.extend([len(shapes), len(pairs)])
        return pairs

    monkeypatch.setattr(screening, "_best_pairs", counted)
    monkeypatch.setattr(prepared, "_indices", lambda *_: [])
    terms = prepared.prepare({"x": x, "w": w, "y": y}).terms
    assert (*sizes, len(terms)) == (400, 100, 24)


@pytest.mark.parametrize(("n", "columns"), [(100, 12), (500, 20)])
def test_trees_get_few_of_many_covariates(n, columns):
    rng = np.random.default_rng(0)
    x, (w, y) = rng.normal(size=(n, 200)), rng.normal(size=(2, n))
    assert prepared.prepare({"x": x, "w": w, "y": y}).binned.shape == (n, columns)


def test_a_screened_term_counts_for_all_of_many_covariates(monkeypatch):
    def squared_error(rng):
        sample = ss.Sample(wide(rng, 200, 1 / np.arange(1, 201) ** 2), 1)
        return (ss.apply(aml_auto, sample).value - 1) ** 2

    scaled = np.mean(drawn(squared_error, 12))
    unscaled = property(lambda self: np.vstack([self.linear, self.terms]))
    monkeypatch.setattr(prepared.Prepared, "adjusted", unscaled)
    assert scaled < np.mean(drawn(squared_error, 12))
