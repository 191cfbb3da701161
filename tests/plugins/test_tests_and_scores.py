"""Studies of tests, and of anything that is judged by scores."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli, computed, edit, numbers, project
from scipy import stats

import simstudy as ss

SCORES = """
@ss.score(better="low")
def distance(result, sample):
    return abs(getattr(result, "value", result) - sample.truth)

@ss.score(better="high")
def closeness(result, sample):
    return -abs(getattr(result, "value", result) - sample.truth)
"""


@ss.design
def shifted(rng, n: int = 10, mu: float = 0.0):
    return ss.Sample(rng.normal(mu, 1, n))


@ss.estimator
def t_test(y, ctx):
    return ss.Estimate(p=2 * stats.t.sf(abs(y.mean()) / y.std(ddof=1) * len(y) ** 0.5, len(y) - 1))


def test_p_values_give_size_and_power_at_any_alpha(run):
    study = ss.Study(grid={"design": shifted, "mu": [0, 1]}, estimators=[t_test], reps=2000)
    results = run(study)
    measures = results.measures(alpha=[0.01, 0.1])
    for alpha in (0.01, 0.1):
        limit = stats.t.isf(alpha / 2, 9)
        exact = [alpha, stats.nct.sf(limit, 9, 10**0.5) + stats.nct.cdf(-limit, 9, 10**0.5)]
        name = f"rejection_rate_{alpha}"
        assert (abs(measures[name] - exact) < 3.5 * measures[name + "_mcse"]).all()
    by_hand = (results.replications["p_value"] <= 0.05).groupby(results.replications["mu"]).mean()
    assert results.summary["rejection_rate"].tolist() == by_hand.tolist()
    table = ss.table(results)
    assert "rmse" not in table
    assert not any("*" in entry for entry in table.frame.to_numpy().ravel())


def test_intervals_are_judged_against_the_null(run):
    @ss.design
    def odds(rng):
        return ss.Sample(rng.normal(1, 0.1), truth=1, null=1)

    @ss.estimator
    def ratio(data, ctx):
        return ss.Estimate(data, se=0.1)

    summary = run(ss.Study(grid={"design": odds}, estimators=[ratio], reps=400)).summary.iloc[0]
    assert summary["rejection_rate"] == pytest.approx(1 - summary["coverage"])
    assert summary["rejection_rate"] < 0.1


def test_a_p_value_outside_its_range_is_a_failure_of_that_estimator(run):
    @ss.estimator
    def percent(y, ctx):
        return ss.Estimate(p=5.0)

    rows = run(
        ss.Study(grid={"design": shifted}, estimators=[percent, t_test], reps=2)
    ).replications
    failed = rows[rows["status"] != "ok"]
    assert failed["estimator"].tolist() == ["percent"] * 2
    assert "percent" in failed["failed_in"].iloc[0]
    assert "5" in failed["message"].iloc[0]


def test_scores_have_directions_marks_and_differences(run):
    results = run(project(SCORES, reps=100, top='scores = ["distance", "closeness"]'))
    rows = results.replications.pivot(
        index="rep", columns=["estimand", "estimator"], values="estimate"
    )
    pd.testing.assert_frame_equal(rows["distance"], rows["value"].abs())
    gaps = rows["distance", "noisy"] - rows["distance", "mean"]
    found = results.differences("mean", "distance").set_index("estimator").loc["noisy"]
    assert (found["paired_diff"], found["paired_diff_mcse"]) == pytest.approx(
        (gaps.mean(), gaps.sem())
    )
    lines = ss.table(results, measures=["distance", "closeness"], rows=["estimator"]).splitlines()
    assert {line.split()[0]: line.count("*") for line in lines[2:4]} == {"mean": 2, "noisy": 0}


def test_without_a_truth_an_estimator_may_return_anything(run):
    @ss.estimator
    def model(y, ctx, order: int = 0):
        return np.poly1d(np.polyfit(np.arange(len(y)), y, order))

    @ss.estimator
    def settings(y, ctx):
        return {"kind": "none", "fit": [0.0]}

    @ss.score(better="low")
    def error(result, sample):
        return result(3.0) ** 2 if callable(result) else 0

    study = ss.Study(
        grid={"design": shifted}, estimators=[model, settings], scores=[error], reps=20
    )
    results = run(study)
    assert set(results.replications["status"]) == {"ok"}
    assert set(results.replications["estimand"]) == {"error"}
    assert "error" in ss.table(results)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("raise", "error"),
        ("nan", "error"),
        ("text", "error"),
        ("exit", "crash"),
        ("hang", "timeout"),
    ],
)
def test_a_failing_score_keeps_the_estimate_and_the_other_scores(run, fault, status):
    @ss.design
    def point(rng):
        return ss.Sample(rng.normal(), 0)

    @ss.estimator
    def same(data, ctx):
        return data

    @ss.score
    def faulty(result, sample):
        if fault == "exit":
            os._exit(1)
        if fault == "hang":
            time.sleep(60)
        return {"nan": np.nan, "text": "good"}[fault]

    @ss.score
    def sound(result, sample):
        return 2 * result

    study = ss.Study(
        grid={"design": point}, estimators=[same], scores=[faulty, sound], reps=1, timeout=2
    )
    rows = run(study).replications.set_index("estimand")
    assert rows["status"].to_dict() == {"value": "ok", "faulty": status, "sound": "ok"}
    assert "faulty" in rows.loc["faulty", "failed_in"]
    assert rows.loc["sound", "estimate"] == 2 * rows.loc["value", "estimate"]


def test_added_and_edited_scores_end_as_a_fresh_run_would(run):
    run(project(SCORES, top='scores = ["distance"]'))
    study = project(SCORES, top='scores = ["distance", "closeness"]')
    pd.testing.assert_frame_equal(numbers(run(study)), numbers(run(study, "fresh")))
    edit("plugins.py", "return -abs", "return -2 * abs")
    pd.testing.assert_frame_equal(numbers(run(study)), numbers(run(study, "fresher")))
    spent = sum(computed(ss.load("out")))
    assert sum(computed(run(study))) == spent


def test_a_score_can_be_the_target_of_precision(run):
    top = 'scores = ["distance"]\ntarget_mcse = { distance = 0.03 }'
    summary = run(project(SCORES, reps=20, top=top)).summary.query("estimand == 'distance'")
    assert (summary["mean_estimate_mcse"] <= 0.03).all()
    assert summary["reps"].between(250, 900).all()


def test_check_replay_shards_and_the_report_know_scores(run):
    study = project(SCORES, top='scores = ["distance"]')
    whole = run(study)
    assert "distance" in cli("check", "plugins.py").output
    assert "distance" in cli("plan", study).output
    replayed = cli("replay", "out", "--cell", whole.summary["cell_id"][0], "--rep", 3)
    assert replayed.exit_code == 0
    assert "distance" in replayed.output
    merged = ss.merge(
        [run(study, f"s{number}", shard=f"{number}/2").path for number in (1, 2)], "merged"
    )
    pd.testing.assert_frame_equal(numbers(merged), numbers(whole))
    assert cli("report", "out", "--out", "r.html").exit_code == 0
    assert "distance" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["null", "p_value", "mad", "mean_estimate", "setup", "scores"])
def test_parameters_may_have_the_names_of_newer_columns_and_keys(run, name):
    more = f"""
    @ss.design
    def clashing(rng, {name}: float):
        return ss.Sample({{"y": rng.normal({name}, 1, 5)}}, {name})
    """
    results = run(project(more, grid=f'design = "clashing"\n{name} = [1, 2]'))
    assert results.summary[name].tolist() == results.summary["truth"].tolist() == [1, 1, 2, 2]
    assert results.replications[name].equals(results.replications["truth"])
    assert len(ss.table(results, where={name: 2}).frame) == 1
