"""`ss.estimate`'s options, with the error rates of their intervals."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ONE_DRAW, cli, estimate
from scipy.special import expit

import simstudy as ss
from simstudy_estimators import WeightedEstimate, minimax_estimator


def coverage(draw, truth, reps, **options):
    rng = np.random.default_rng(0)
    limits = np.array([estimate(draw(rng), **options).confint() for _ in range(reps)])
    return np.mean((limits[:, 0] < truth) & (truth < limits[:, 1]))


def plain(rng, n=300):
    x = rng.normal(size=n)
    w = (rng.random(n) < expit(x)) * 1
    return pd.DataFrame({"y": x + w * (1 + 2 * x) + rng.normal(size=n), "w": w, "x": x})


def schools(rng):
    school = np.repeat(np.arange(40), 6)
    wealth = rng.normal(size=40)
    x = rng.normal(size=240)
    w = (rng.random(40) < expit(wealth / 2))[school] * 1
    y = x + w + (wealth + rng.normal(size=40))[school] + rng.normal(size=240)
    return pd.DataFrame({"y": y, "w": w, "x": x, "wealth": wealth[school], "school": school})


def survey(rng, n=300):
    """Half of the sample is young, but a tenth of the population, where the effect is 0.3."""
    young = rng.random(n) < 0.5
    x = rng.normal(size=n)
    w = (rng.random(n) < expit(x / 2)) * 1
    y = x + 3 * w * young + rng.normal(size=n)
    return pd.DataFrame({"y": y, "w": w, "x": x, "young": young, "s": np.where(young, 1, 9)})


# Over 100 samples, 0.92 is 1.4 standard errors below a coverage of 0.95.
@pytest.mark.slow
def test_intervals_by_cluster_cover():
    assert coverage(schools, 1, 100, cluster="school") >= 0.92


@pytest.mark.slow
def test_weighted_intervals_cover_the_populations_effect():
    assert coverage(survey, 0.3, 100, weights="s") >= 0.92


def test_the_general_estimators_error_by_cluster_is_the_sandwich():
    frame = schools(np.random.default_rng(1))
    fit = estimate(frame, {"name": "aml_ate", "outcome_model": "lasso"}, cluster="school")
    totals = (fit.influence - fit.influence.mean()).groupby(frame["school"]).sum()
    assert fit.se == pytest.approx(np.sqrt(totals @ totals * 40 / 39) / 240, rel=0.01)
    assert "240 in 40 clusters" in fit.summary()


def test_rows_of_zero_weight_are_left_out_and_units_of_weight_do_not_matter():
    frame = survey(np.random.default_rng(1))
    fit = estimate(frame.assign(s=frame["s"].mask(frame.index < 7, 0)), weights="s")
    others = frame.iloc[7:]
    same = estimate(others.drop(columns="s"), weights=others["s"].to_numpy() * 1000)
    assert fit.estimate == pytest.approx(same.estimate)
    assert "293 (7 of zero weight left out)" in fit.summary()
    with pytest.raises(ss.InputError, match="'s' is negative on row 0"):
        estimate(frame.assign(s=-frame["s"]), weights="s")


def test_estimands():
    frame = plain(np.random.default_rng(2), 2000)
    effects = 1 + 2 * frame["x"]
    fits = {}
    for estimand, truth in (("ate", effects.mean()), ("att", effects[frame["w"] == 1].mean())):
        fits[estimand] = fit = estimate(frame, estimand=estimand, in_sample=True)
        assert abs(fit.estimate - truth) < 3 * fit.se
        assert fit.se < 0.85 * estimate(frame, estimand=estimand).se
    assert fits["att"].estimand == (
        "average effect on the treated of 'w' being 1 rather than 0, in these rows"
    )


@ss.estimator
def difference(data, ctx):
    w, y = data["w"], data["y"]
    weights = (w - w.mean()) / w.var()
    return WeightedEstimate(np.mean(weights * y), 1.0, weights=weights, estimand="raw difference")


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ("aml_ate", {"target": pd.DataFrame({"x": [0, 1.0]})}, "does not use a target"),
        (ONE_DRAW, {"target": pd.DataFrame({"x": [0, 1.0]})}, "does not use a target"),
        ("aml_mean", {"weights": np.ones(300)}, "does not use sampling weights"),
        ("aml", {"cluster": np.arange(300) % 30}, "does not use clusters"),
        (difference, {"cluster": np.arange(300) % 30}, "does not use clusters"),
        ("aml_ate", {"estimand": "att"}, "does not give the estimand 'att'"),
        ("aml_ate", {"in_sample": True}, "no in_sample"),
        (ONE_DRAW | {"estimand": "ate"}, {"estimand": "att"}, "given twice"),
        (ONE_DRAW, {"estimand": "ATU"}, "give"),
        (ONE_DRAW, {"cluster": np.arange(300) % 3}, "3 clusters"),
    ],
)
def test_an_option_that_is_not_honoured_is_refused(estimator, options, message):
    with pytest.raises(ss.InputError, match=message):
        estimate(plain(np.random.default_rng(3)), estimator, **options)


def test_a_users_estimator_honours_an_option_by_reading_it():
    @ss.estimator
    def unpacking(data, ctx):
        return (lambda target, **others: target.mean())(**data)

    frame = plain(np.random.default_rng(4))
    target = pd.DataFrame({"x": [2.0, 4.0]})
    assert estimate(frame, unpacking, target=target).estimate == 3
    custom = minimax_estimator(lambda z, f: f(z.data["target"], 1).mean())
    assert estimate(frame, custom, target=target - 3).estimate == pytest.approx(1, abs=0.6)
    fit = estimate(frame, difference)
    assert fit.balance["after"].tolist() == pytest.approx(fit.balance["before"].tolist())
    assert "raw difference" in fit.summary()


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (["no", " Yes"], {}),
        (["placebo", "aspirin"], {}),
        (["nonsmoker", "smoker"], {}),
        (["b", "a"], {"treated": "A"}),
        (["b", "a"], {"control": "b"}),
        ([7, 2], {"treated": "2"}),
        ([True, False], {"treated": "false"}),
    ],
)
def test_levels_give_the_answer_of_zero_and_one(levels, options):
    frame = plain(np.random.default_rng(5))
    named = frame.assign(w=frame["w"].map(dict(enumerate(levels))))
    assert estimate(named, **options).estimate == estimate(frame).estimate


def test_two_arms_of_three():
    frame = plain(np.random.default_rng(6))
    frame["w"] = np.where(frame.index < 80, 3, frame["w"] + 1)
    assert "were read as a dose" in estimate(frame).warnings[0]
    labels = {"w": {1: "usual care", 2: "drug", 3: "surgery"}}
    frame.to_stata("three.dta", write_index=False, value_labels=labels)
    result = cli(
        "estimate", "three.dta", "--outcome", "y", "--treatment", "w", "--treated", "drug",
        "--control", "usual care", "--estimand", "att", "--in-sample", "--format", "json",
    )  # fmt: skip
    found = json.loads(result.stdout)
    expected = estimate(frame.iloc[80:], "aml_auto", estimand="att", in_sample=True)
    assert (found["estimate"], found["n"]) == (pytest.approx(expected.estimate), 220)
    assert "drug rather than usual care" in found["estimand"]
    for changed, options, message in [
        (frame.astype({"w": "category"}), {}, "not a dose"),
        (frame, {"treated": 2}, "Name the two"),
        (frame, {"treated": 4, "control": 1}, "no level 4"),
        (frame, {"treated": 1, "control": 1.0}, "must differ"),
        (frame.assign(w=frame["w"].map({1: "a", 2: "b", 3: "b"})), {}, "--treated"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            estimate(changed, **options)


def test_what_cannot_be_estimated_is_refused():
    frame = plain(np.random.default_rng(7))
    with pytest.raises(ss.InputError, match="no derivative"):
        estimate(frame, "aml_derivative")
    for estimator in ("aml_auto", "aml", difference):
        with pytest.raises(ss.InputError, match="only 1 row"):
            estimate(frame.assign(w=frame.index == 3), estimator)


def test_seeds_move_the_default_by_less_than_a_third_of_its_error():
    frame = plain(np.random.default_rng(8), 200)
    fits = [estimate(frame, "aml_auto", seed=seed) for seed in range(5)]
    assert np.ptp([fit.estimate for fit in fits]) < fits[0].se / 3
