"""How often each warning on real data fires, where it should and where it should not."""

import numpy as np
import pandas as pd
import pytest
from helpers import estimate
from scipy.special import expit

import simstudy as ss
from simstudy_estimators import WeightedEstimate
from simstudy_estimators.auto import aml_auto


@ss.estimator
def unadjusted(data, ctx, estimand: str = "ate"):
    """Most warnings are about the data, so a quick estimator serves."""
    return WeightedEstimate(0.0, 1.0, estimand=estimand)


def warned(frame, estimator=unadjusted, **options):
    return " ".join(estimate(frame, estimator, **options).warnings)


def sample(rng, propensity, n=600):
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    return x.assign(w=rng.random(n) < propensity(x), y=x["a"] + rng.normal(size=n))


def rate(draw, phrase, reps=40, **options):
    """Return the share of samples whose warnings contain the phrase."""
    rng = np.random.default_rng(0)
    return np.mean([phrase in warned(draw(rng), **options) for _ in range(reps)])


@pytest.mark.parametrize(
    ("propensity", "low", "high"),
    [
        (lambda x: 0.5, 0, 0),
        (lambda x: 0.05, 0, 0),
        (lambda x: expit(0.8 * x["a"] - 1), 0, 0.05),
        (lambda x: expit(4 * x["a"]), 0.95, 1),
        (lambda x: np.where(x["a"].abs() > 1.2, 1, 0.4), 0.95, 1),
    ],
)
@pytest.mark.slow
def test_poor_overlap(propensity, low, high):
    assert low <= rate(lambda rng: sample(rng, propensity), "Poor overlap") <= high


@pytest.mark.parametrize(
    ("n", "steepness", "low", "high"), [(60, 1, 0, 0.05), (60, 6, 0.9, 1), (100, 3, 0.9, 1)]
)
def test_poor_overlap_shows_in_few_rows(n, steepness, low, high):
    def draw(rng):
        return sample(rng, lambda x: expit(steepness * x["a"]), n)

    assert low <= rate(draw, "Poor overlap") <= high


def test_overlap_is_judged_for_the_estimand():
    def draw(rng):
        return sample(rng, lambda x: np.where(x["a"] < 0, 0, 0.5))

    assert rate(draw, "--estimand att", 20) >= 0.95
    assert rate(draw, "overlap", 20, estimand="att") == 0
    assert "overlap" in warned(draw(np.random.default_rng(1)), estimand="att", treated=False)


@pytest.mark.slow
def test_a_level_in_one_arm_is_named_but_not_blamed_for_chance():
    def jobs(rng):
        codes = rng.choice(30, 600, p=(odds := 0.8 ** np.arange(30)) / odds.sum())
        return sample(rng, lambda x: 0.5).assign(job=[f"j{code}" for code in codes])

    assert rate(jobs, "no comparable") <= 0.05
    frame = sample(np.random.default_rng(1), lambda x: 0.5)
    frame = frame.assign(site=np.where(frame["w"] & (frame.index < 50), "s", "r"))
    assert "Only one arm has 'site=s'" in warned(frame)
    assert warned(frame, estimand="att", treated=False) == ""


@pytest.mark.slow
def test_rare_events_cover_and_are_warned_of():
    rng = np.random.default_rng(2)
    covered = []
    for _ in range(60):
        frame = sample(rng, lambda x: 0.1, n=400).assign(y=rng.random(400) < 0.03)
        fit = estimate(frame)
        assert fit.warnings[0].startswith("Few events")
        covered.append(np.prod(fit.confint()) < 0)
    assert np.mean(covered) >= 0.92
    assert warned(frame.assign(y=rng.random(400) < 0.5)) == ""


@pytest.mark.parametrize(
    "outcome",
    [
        lambda x: x["a"] - x["b"],
        lambda x: np.exp(x["c"]),
        lambda x: x["a"] * x["d"],
        lambda x: x["b"] > 0.3,
    ],
)
def test_an_outcome_that_the_covariates_determine(outcome):
    rng = np.random.default_rng(3)
    frame = sample(rng, lambda x: 0.5)
    assert "determine" in warned(frame.assign(y=outcome(frame)))
    for _ in range(10):
        assert warned(frame.assign(y=outcome(frame) + rng.normal(0, 0.1, 600))) == ""


def test_diagnostics_do_not_depend_on_the_doses_units():
    rng = np.random.default_rng(4)
    frame = sample(rng, lambda x: 0.5, n=300)
    estimator = {"name": "aml_derivative", "outcome_model": "lasso"}
    dose = frame["a"] / 2 + rng.normal(size=300)
    fits = [estimate(frame.assign(w=dose * unit), estimator) for unit in (0.01, 1, 1e5)]
    sizes = [fit.diagnostics["effective_n"] for fit in fits]
    assert sizes == pytest.approx([sizes[1]] * 3, rel=1e-3)
    assert not any(fit.warnings for fit in fits)


def test_a_treatment_given_to_whole_groups():
    def draw(rng, by_group):
        school = rng.integers(30, size=300)
        chance = rng.random(30)[school] if by_group else rng.random(300)
        return sample(rng, lambda x: 0.5, 300).assign(school=school, w=chance < 0.5)

    assert rate(lambda rng: draw(rng, True), "within the groups of 'school' (30", reps=5) == 1
    assert rate(lambda rng: draw(rng, False), "never varies") == 0
    assert "never varies" not in warned(
        draw(np.random.default_rng(0), True), aml_auto, cluster="school"
    )


@pytest.mark.slow
def test_repeated_rows_are_told_from_coarse_values():
    def joined(rng):
        return pd.concat([sample(rng, lambda x: 0.5, 150)] * 3, ignore_index=True)

    def coarse(rng):
        return sample(rng, lambda x: 0.5).astype(float).round()

    text = warned(joined(np.random.default_rng(0)))
    assert "the 450 rows hold only 150 distinct" in text
    assert "overlap" not in text
    assert rate(coarse, "repeated") == 0


def test_the_covariates_that_determine_the_outcome_are_named():
    frame = sample(np.random.default_rng(0), lambda x: 0.5)
    assert "'b', 'd' determine the" in warned(frame.assign(y=frame["b"] - 2 * frame["d"]))
