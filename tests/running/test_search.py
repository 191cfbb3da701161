"""The search for the worst case, where the answer is known; and one replication's data."""

import os
import pickle
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SIMSTUDY, cli, computed, edit, project, wait_for
from scipy import integrate, optimize, stats

import simstudy as ss


@ss.design
def location(rng, theta: float, idle: int = 0):
    return ss.Sample(rng.normal(theta, 0.1), theta)


@ss.estimator
def hodges(mean, ctx):
    return mean if abs(mean) > 100**-0.25 else 0.0


@ss.estimator
def plain(mean, ctx):
    return ss.Estimate(mean, se=0.1)


STUDY = ss.Study(grid={"design": location, "theta": 0}, estimators=[hodges, plain], reps=1)


def hodges_risk(theta):
    def inside(x):
        return (theta**2 - (x - theta) ** 2) * stats.norm.pdf(x, theta, 0.1)

    return 0.01 + integrate.quad(inside, -(100**-0.25), 100**-0.25)[0]


@pytest.mark.slow
def test_the_peak_of_hodges_risk_is_found_and_a_flat_risk_is_said_to_be(capsys):
    between = {"theta": (0, 2), "idle": (1, 50)}
    found = ss.search(STUDY, "mse", between=between, out="out").set_index("estimator")
    peak = optimize.minimize_scalar(lambda theta: -hodges_risk(theta), bounds=(0, 1))
    worst = found.loc["hodges"]
    assert hodges_risk(worst["theta"]) > 0.95 * -peak.fun
    assert abs(worst["mse"] - hodges_risk(worst["theta"])) < 4 * worst["mse_mcse"]
    assert found["found"].tolist() == [True, False]
    assert "found nothing for plain" in capsys.readouterr().err
    rows = ss.load("out").replications
    assert len(rows.drop_duplicates(["cell_id", "rep"])) <= 20_000
    last = rows[(rows["cell_id"] == worst["cell_id"]) & (rows["estimator"] == "hodges")]
    errors = (last["estimate"] - last["truth"]).tail(worst["reps"])
    assert (len(errors) < len(last), worst["mse"]) == (True, pytest.approx((errors**2).mean()))


@pytest.mark.slow
def test_a_search_resumes_and_does_not_depend_on_the_workers(client):
    options = {"between": {"theta": (0, 2)}, "budget": 2000, "ratio_to": "plain"}
    one = ss.search(STUDY, "rmse", out="one", workers=1, **options)
    assert (one["estimator"].tolist(), one["rmse"][0] > 2) == (["hodges"], True)
    pd.testing.assert_frame_equal(
        one, ss.search(STUDY, "rmse", out="two", client=client, **options)
    )
    pd.testing.assert_frame_equal(
        one, ss.search(STUDY, "rmse", out="two", client=client, **options)
    )
    assert len(computed(ss.load("two"))) == 1


@pytest.mark.slow
def test_the_command_finds_a_pocket_of_low_coverage():
    more = """
    @ss.design
    def pocket(rng, a: float, b: float, c: float, k: int):
        is_inside = 0.2 < a < 0.55 and b > 0.65 and k <= 8
        return ss.Sample({"y": rng.normal(0, 1.4 if is_inside else 1, 1)}, 0.0)
    """
    project(more, '["mean"]', grid='design = "pocket"')
    flags = "--between a=0,1 --between b=0,1,c=0,1 --between k=1,20 --workers 2"
    header, line = cli("search", "study.toml", "coverage", *flags.split()).stdout.splitlines()
    found = dict(zip(header.split(), line.split(), strict=True))
    assert float(found["coverage"]) == pytest.approx(2 * stats.norm.cdf(1.4) - 1, abs=0.025)
    assert "Nothing is missing" in cli("status", "results/study-search-coverage").stdout


@pytest.mark.parametrize(
    ("measure", "options", "cause"),
    [
        ("rmse", {"between": {"thet": (0, 1)}}, "unknown parameter"),
        ("rmse", {"between": {"theta": (1, 0)}}, "lowest and the highest"),
        ("rmse", {"between": dict.fromkeys("abcdefghi", (0, 1))}, "1 to 8 parameters"),
        ("rmse", {"budget": 300}, "too small"),
        ("rmse", {"goal": "worst"}, "unknown goal"),
        ("rmse", {"ratio_to": "nobody"}, "unknown estimator"),
        ("rejection_rate", {}, "goal="),
        ("rmes", {}, "unknown measure"),
    ],
)
def test_bad_searches_are_refused_before_any_work(measure, options, cause):
    with pytest.raises(ss.InputError, match=cause):
        ss.search(STUDY, measure, out="out", **{"between": {"theta": (0, 1)}} | options)
    assert not Path("out").exists()


def test_a_replications_data_come_back(run, capsys):
    results = run(project(grid='design = "normal"\nn = [5, 9]\nmu = [0, 1]'))
    row = results.replications.query("n == 9 and mu == 1 and rep == 3").iloc[0]
    sample = ss.redraw(results, cell={"n": 9, "mu": 1}, rep=row["rep"])
    assert (sample.data["y"].mean(), sample.truth) == (row["estimate"], 1)
    for name in ("a.csv", "a.pkl"):
        cli("replay", "out", "--cell", row["cell_id"], "--rep", 3, "--save", name)
    cli("redraw", "out", "--cell", "n=9,mu=1", "--rep", 3, "--save", "a.npz")
    with np.load("a.npz") as file:
        arrays = dict(file)
    for data in (pd.read_csv("a.csv"), pickle.loads(Path("a.pkl").read_bytes()).data, arrays):
        np.testing.assert_allclose(data["y"], sample.data["y"])
    with pytest.raises(ss.InputError, match="2 cells have these values"):
        ss.redraw(results, cell={"n": 9})
    assert "has changed" not in capsys.readouterr().err
    edit("plugins.py", "mu, 1, n", "mu, 2, n")
    ss.redraw("out", cell=row["cell_id"])
    assert "has changed" in capsys.readouterr().err


@pytest.mark.slow
def test_a_terminal_gets_the_overview_and_readers_are_told_of_the_run():
    pty = pytest.importorskip("pty")
    more = """
    import os, time
    @ss.estimator
    def waiting(data, ctx):
        while len(data["y"]) == 70 and not os.path.exists("go"):
            time.sleep(0.05)
        return 1 / float(len(data["y"]) != 2)
    """
    project(more, '["mean", "waiting"]', 3, grid=f'design = "normal"\nn = {list(range(1, 71))}')
    ours, theirs = pty.openpty()
    words = [*SIMSTUDY, "run", "study.toml", "--out", "out", "--workers", "2"]
    with subprocess.Popen(words, stdout=theirs, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: "still running" in cli("table", "out").stdout)
            assert "is running" in cli("status", "out").stdout
        finally:
            Path("go").touch()
        process.wait(60)
    shown = os.read(ours, 100_000).decode()
    assert shown.index("WHO WINS") < shown.index("FAILURES") < shown.index("ZeroDivisionError")
    assert "running" not in shown + cli("table", "out").stdout + cli("status", "out").stdout


def test_it_says_where_a_method_fails_and_tries_fractions_of_an_untyped_parameter():
    @ss.design
    def shifted(rng, shift):
        return ss.Sample((rng.normal(), shift), truth=0.0)

    @ss.estimator
    def dies(data, ctx):
        return data[0] if data[1] < 6 else float("nan")

    study = ss.Study(grid={"design": shifted, "shift": 0.5}, estimators=[dies], reps=1)
    found = ss.search(study, "rmse", between={"shift": (0, 10)}, budget=3000, workers=1)
    low, high = map(float, found["failing_region"][0].removeprefix("shift=").split(".."))
    assert 6 <= low < 6.3
    assert 9.7 < high < 10
    assert found["failing_share"][0] == pytest.approx(0.4, abs=0.05)
    worst = ss.search(study, "failure_rate", between={"shift": (0, 10)}, budget=1000, workers=1)
    assert worst[["failure_rate", "reps", "found"]].to_numpy().tolist() == [[1, 200, True]]
