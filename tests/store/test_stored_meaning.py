"""Stored results mean what they say."""

import pandas as pd
import pytest
from helpers import cli, numbers, project

import simstudy as ss

PARTIAL = """
@ss.design
def two(rng, hard: bool):
    return ss.Sample((rng.normal(size=5), hard), {"mean": 0.0, "sd": 1.0})

@ss.estimator
def both(data, ctx): return {"mean": data[0].mean(), "sd": data[0].std()}

@ss.estimator
def location(data, ctx):
    if data[1] or data[0][0] > 0.5:
        raise ValueError
    return {"mean": data[0][1]}

@ss.estimator
def hopeless_sd(data, ctx): return {"mean": data[0][1], "sd": np.nan}
"""


def test_failures_count_only_for_the_estimands_that_an_estimator_gives(run):
    grid = 'design = "two"\nhard = [false, true]'
    results = run(project(PARTIAL, '["both", "location", "hopeless_sd"]', reps=20, grid=grid))
    summary = results.summary.set_index(["estimator", "estimand", "hard"]).sort_index()
    assert list(summary.loc["location"].index) == [("mean", False), ("mean", True)]
    failed, always = summary.loc["location", "failures"]
    assert 0 < failed < always == 20
    assert list(summary.loc[("hopeless_sd", "sd"), "failures"]) == [20, 20]
    common = results.measures(common=True, estimators=["both", "location"]).query("not hard")
    assert list(common["reps"]) == [20 - failed, 20, 20 - failed]
    assert "sd" not in set(results.differences("both").query("estimator == 'location'")["estimand"])


OWN = """
@ss.estimator
def own(data, ctx, stated: bool = False):
    centre, half = data["y"].mean(), (1.645 if stated else 1.96) / 10**0.5
    return ss.Estimate(centre, ci=(centre - half, centre + half), level=0.9 if stated else None)
"""


def test_own_intervals_are_not_labelled_or_ranked_at_another_level(run):
    labels = '["mean", "own", { name = "own", label = "ninety", stated = true }]'
    results = run(project(OWN, labels, reps=50))

    def marked(level):
        text = ss.table(results, measures=["ci_width"], level=level)
        return [part.strip()[-1] in "*+" for part in text.splitlines()[3].split("|")]

    assert [marked(level) for level in (0.95, 0.9, 0.99)] == [
        [True, False, False],  # 1.96 is a shade wider than the exact quantile.
        [True, False, False],
        [False, False, False],
    ]
    note = " ".join(ss.table(results, level=0.99).split())
    assert "99%, except for own (own intervals), ninety (own 90% intervals)" in note
    figure = ss.plot(results, "coverage", level=0.99)
    assert "99% intervals" not in figure.axes[0].get_xlabel()
    assert figure.legends[0].get_texts()[2].get_text() == "ninety (own 90% intervals)"
    assert "99%" not in ss.table(results, level=0.99, estimators=["own"])


def test_a_shared_folder_is_pointed_out_and_can_be_narrowed(run, capsys):
    first = run(project(estimators='["noisy"]', grid='design = "normal"\nn = [3, 10]'))
    assert "Note" not in capsys.readouterr().err
    second = run(project(estimators='["mean", "noisy"]', reps=4), progress=False)
    said = capsys.readouterr().err
    assert "also holds 10 results of cells or estimators that are not in this study" in said
    assert "6 results beyond the 4 replications asked for" in said
    assert sorted(second.summary["reps"]) == [4, 10]
    assert "4 to 10 replications each" in ss.overview(second)
    pd.testing.assert_frame_equal(numbers(second.current()), numbers(run("study.toml", "alone")))
    assert list(first.current().summary["reps"]) == [10, 10]
    assert "4 replications per cell" in cli("table", "out", "--current").stdout
    assert "setting has 4 replications" in cli("describe", "out", "--current").stdout


def test_another_shards_replications_are_not_called_surplus(run, capsys):
    run(project())
    run("study.toml", shard="1/2")
    assert "beyond" not in capsys.readouterr().err


def test_coverage_by_hand(run):
    results = run(project(OWN, '["mean", "own", "noisy"]', reps=60))
    rows = results.intervals(0.5)
    by_hand = ((rows["low"] <= 0) & (rows["high"] >= 0)).groupby(rows["estimator"]).mean()
    expected = results.measures(level=0.5).set_index("estimator")["coverage"]
    assert by_hand["mean"] == expected["mean"] < by_hand["own"] == expected["own"]
    assert rows.groupby("estimator")["covered"].count().to_dict() == {
        "mean": 60,
        "noisy": 0,
        "own": 60,
    }
    assert rows["ci_low"].count() == 60


@pytest.mark.slow
def test_a_target_for_coverage_does_not_bias_it(run):
    """Stopping on the observed error would give 0.957 for this exact interval."""
    grid = f'design = "normal"\nmu = {list(range(100))}'
    study = project(
        estimators='["mean"]', reps=50, top="target_mcse = { coverage = 0.03 }", grid=grid
    )
    summary = run(study).summary
    assert summary["coverage"].mean() == pytest.approx(0.95, abs=2.5 * summary["coverage"].sem())
    assert summary["reps"].nunique() == 1
    assert summary["coverage_mcse"].max() <= 0.03


def test_an_unknown_error_is_not_a_met_target(run, capsys):
    more = "@ss.estimator\ndef never(data, ctx): return np.nan"
    top = "target_mcse = { bias = 1, coverage = 0.1 }\nmax_reps = 100"
    summary = run(project(more, '["never", "noisy"]', top=top)).summary
    said = capsys.readouterr().err
    assert list(summary["failures"]) == [100, 0]
    assert "1 cell stopped at max_reps = 100 without meeting" in said
    assert "not met for noisy, which gives no coverage" in said
