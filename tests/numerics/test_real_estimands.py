"""Several arms, the overlap-weighted effect and missing covariates, against known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import estimate, rms
from scipy import stats
from scipy.special import expit, softmax

import simstudy as ss


def assert_covers(draw, truth, **options):
    """The limits are three standard errors from what a right interval gives."""
    fits = [estimate(draw(np.random.default_rng(rep)), **options) for rep in range(36)]
    z = np.array([(fit.estimate - truth) / fit.se for fit in fits])
    assert abs(z.mean()) < 0.5
    assert rms(z) < 1.35


def three_arms(rng):
    """Arm b helps those with a high x, who mostly get c. In all rows its effect is 1."""
    x = rng.normal(size=400)
    chances = softmax(np.outer(x, [-0.4, -0.4, 0.6]), axis=1)
    w = np.array(list("abc"))[(chances.cumsum(axis=1) < rng.random((400, 1))).sum(axis=1)]
    y = x + (w == "b") * (1 + 2 * x) - (w == "c") + rng.normal(size=400)
    return pd.DataFrame({"y": y, "w": w, "x": x})


def test_contrasts_of_several_arms_add_up():
    frame = three_arms(np.random.default_rng(0))
    ba, cb, ca = (estimate(frame, treated=one, control=other) for one, other in ["ba", "cb", "ca"])
    assert ba.estimate + cb.estimate == pytest.approx(ca.estimate)
    assert "among the rows of all arms" in ba.estimand


@pytest.mark.slow
def test_a_contrast_is_the_effect_in_all_rows():
    assert_covers(three_arms, 1, treated="b", control="a")


def steep(rng):
    x = rng.normal(size=400)
    w = rng.random(400) < expit(3 * x - 2)
    return pd.DataFrame({"y": np.sin(x) + w * x + rng.normal(size=400), "w": w, "x": x})


@pytest.mark.slow
def test_the_overlap_weighted_effect():
    def weight(x):
        return expit(3 * x - 2) * expit(2 - 3 * x)

    truth = stats.norm.expect(lambda x: x * weight(x)) / stats.norm.expect(weight)
    assert_covers(steep, truth, estimand="overlap")
    frame = steep(np.random.default_rng(0))
    assert "--estimand overlap" in estimate(frame).warnings[0]
    fit = estimate(frame, estimand="overlap")
    assert fit.warnings == []
    assert rms(fit.propensity - expit(3 * frame["x"] - 2)) < 0.1


def with_gaps(rng):
    """The treatment is decided on what is known, and a gap says something of the outcome."""
    x, z = rng.normal(size=(2, 300))
    is_missing = rng.random(300) < expit(x - 1)
    w = rng.random(300) < expit(np.where(is_missing, 0.8, x / 2))
    frame = pd.DataFrame({"y": w + x + z + rng.normal(size=300), "w": w, "x": x, "z": z})
    return frame.assign(x=frame["x"].mask(is_missing))


@pytest.mark.slow
def test_missing_covariates_are_indicated():
    assert_covers(with_gaps, 1, missing="indicate")
    fit = estimate(with_gaps(np.random.default_rng(0)), missing="indicate")
    assert (fit.n, list(fit.balance.index)) == (300, ["x", "z", "x is missing"])
    assert "filled in and indicated" in fit.warnings[0]


def test_the_error_on_missing_values_counts_them_all():
    frame = steep(np.random.default_rng(0))
    frame.loc[:2, "x"], frame.loc[2:6, "y"] = np.nan, np.nan
    with pytest.raises(
        ss.InputError, match=r"2 columns .* in 7 of the 400 rows.*--missing indicate"
    ):
        estimate(frame)


def test_a_risk_differences_limits_stay_within_one():
    w = np.arange(60) % 2
    x = np.random.default_rng(0).normal(size=60)
    fit = estimate(pd.DataFrame({"y": np.where(np.arange(60) == 0, 1, w), "w": w, "x": x}))
    assert fit.estimate + 1.96 * fit.se > fit.confint()[1] == 1


def test_the_summary_has_the_arms_and_their_plain_difference():
    frame = steep(np.random.default_rng(0))
    fit = estimate(frame)
    arms = frame.groupby("w")["y"].agg(["size", "mean"])
    summary = " ".join(fit.summary().split())
    assert all(
        f"{size} rows, with a mean of {mean:.6g}" in summary
        for size, mean in arms.itertuples(False)
    )
    assert f"unadjusted difference {arms['mean'].diff().iloc[1]:.6g}" in summary
    assert "p-value" in summary
