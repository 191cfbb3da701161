"""Running the same command again does the right thing."""

import io
import os
from pathlib import Path

import pandas as pd
import pytest
from helpers import PLUGINS, cli, command, computed, edit, numbers, on_both_pools, project, write

import simstudy as ss

HELPED = """
import sibling

@ss.estimator
def helped(data, ctx):
    return sibling.scale(data["y"].mean())
"""


def test_growing_computes_only_what_is_missing(run):
    small = run(project(estimators='["noisy"]', reps=4))
    more = "@ss.design\ndef wide(rng, spread: float = 2.5):\n"
    more += "    return ss.Sample({'y': rng.normal(0, spread, 3)}, 0)"
    study = project(more, reps=6, grid='design = ["wide", "normal"]')
    assert ss.plan(study, "out").counts["missing"].tolist() == [6, 6, 6, 2]
    grown = run(study)
    assert (len(small.replications), len(small.summary)) == (4, 1)
    assert computed(grown) == computed(run(study)) == [4, 20]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run(study, "fresh")))
    assert pd.read_parquet("out/replications.parquet")[["n", "spread"]].count().tolist() == [12, 12]
    pd.testing.assert_frame_equal(pd.read_parquet("out/summary.parquet"), grown.measures())

    shrunk = run(project(more, estimators='["mean"]', reps=2))
    assert len(shrunk.replications) == 6
    assert "noisy" not in ss.table(shrunk)
    assert len(ss.load("out", dropped=True).replications) == 24
    assert "22 more results are kept" in str(ss.status("out"))


def test_edits_make_only_their_own_results_stale(run):
    write("sibling.py", "FACTOR = 2\ndef scale(x):\n    return FACTOR * x\n")
    study = project(HELPED, '["mean", "helped"]')
    original = run(study).replications
    write("sibling.py", "FACTOR = 3\ndef scale(x):\n    return FACTOR * x\n")
    for overview in (ss.status("out"), ss.plan(study, "out")):
        assert overview.counts["stale"].tolist() == [0, 10]
        assert "estimator helped was edited (FACTOR)" in str(overview)
    wide = run(study).replications.pivot(index="rep", columns="estimator", values="estimate")
    assert (wide["helped"] == 3 * wide["mean"]).all()
    assert len(pd.read_parquet("out/set-aside")) == 10

    write("sibling.py", "FACTOR = 2\ndef scale(x):\n    return FACTOR * x\n")
    pd.testing.assert_frame_equal(run(study).replications, original)
    write("sibling.py", "FACTOR = 2\ndef scale(x):\n    return x * FACTOR\n")
    assert computed(run(study, accept_edit=["helped"])) == computed(run(study)) == [20, 10]


def test_changed_parameters_and_designs_are_stale_too(run):
    run(project(estimators='["noisy", { name = "mean", label = "m", shift = 1 }]'))
    study = project(estimators='[{ name = "mean", label = "m", shift = 2 }]')
    assert "parameters of 'm' changed" in str(ss.plan(study, "out"))
    assert run(study, accept_edit=["mean"]).summary["bias"][0] == pytest.approx(2, abs=0.4)
    write("plugins.py", PLUGINS.replace("(mu, 1, n)", "(mu, 2, n)"))
    assert set(run(study).replications["estimator"]) == {"m"}


def test_failures_are_kept_until_they_are_retried_or_no_longer_occur(run, capsys):
    more = "@ss.estimator\ndef needy(data, ctx):\n"
    more += "    return __import__('os').stat('x').st_size"  # It is not opened, so not watched.
    study = project(more, '["mean", "needy"]')
    assert run(study).summary["failures"].tolist() == [0, 10]
    messages = capsys.readouterr().err
    assert "needy has failed on all" in messages
    assert "10 × error in estimator needy: FileNotFoundError" in messages
    replay = cli(*messages.splitlines()[-2].split()[1:])
    assert (replay.exit_code, "Traceback" in replay.stderr) == (1, True)
    assert computed(run(study)) == [20]
    assert computed(run(study, retry_failed=True)) == [20, 10]
    write("x", "1")
    assert computed(run(study)) == [20, 10, 10]
    assert ss.load("out").summary["failures"].tolist() == [0, 0]


def test_replay_of_functions_defined_in_python(run):
    @ss.design
    def uniform(rng):
        return ss.Sample(rng.random(), 0.5)

    @ss.estimator
    def jittered(data, ctx):
        return data + ctx.rng.normal()

    results = run(ss.Study(grid={"design": uniform}, estimators=["jittered"], reps=3))
    assert ss.replay("out", rep=2)["estimate"][0] == results.replications["estimate"][2]


ARMS = """
import threading

@ss.design
def arms(rng, is_locked: bool = False):
    y = {arm: rng.normal(size=2) for arm in set("abcdefghijklmnopqrstuvwxyz")}
    return ss.Sample({"y": y["a"]}, 0.0, threading.Lock() if is_locked else None)

@ss.estimator
def broken(data, ctx, secret: int = 6): raise ValueError
"""


def test_replay_and_redraw_give_the_stored_sample_whatever_the_order_of_a_set(run, capsys):
    grid = 'design = "arms"\nis_locked = [false, true]'
    stored = run(project(ARMS, '["mean"]', reps=1, grid=grid)).replications["estimate"][0]
    assert ss.replay("out", cell={"is_locked": False})["estimate"][0] == stored
    assert ss.redraw("out", cell={"is_locked": False}).data["y"].mean() == stored
    assert "Warning" not in capsys.readouterr().err
    assert not ss.redraw("out", cell={"is_locked": True}).oracle.locked()
    assert "PYTHONHASHSEED=0" in capsys.readouterr().err


def test_a_set_that_is_sent_to_workers_has_the_same_order_from_any_driver():
    more = """
    @ss.design
    def given(rng, arms=frozenset("abcdefghijklmnopqrstuvwxyz")):
        return ss.Sample({"y": np.array([ord(arm) for arm in arms]) * rng.normal(size=26)}, 0.0)
    """
    stored = ss.run(project(more, '["mean"]', 1, grid='design = "given"'), "out", workers=1)
    replayed = command("replay", "out", env=os.environ | {"PYTHONHASHSEED": "7"})
    assert str(stored.replications["estimate"][0]) in replayed.stdout


def test_replay_opens_the_debugger_and_says_if_results_are_not_the_stored_ones(
    run, monkeypatch, capsys
):
    run(project(ARMS, '["mean", "broken"]', reps=1))
    edit("plugins.py", "+ shift", "+ shift + 1")
    monkeypatch.setattr("sys.stdin", io.StringIO("p secret * 1111\ncontinue\n"))
    assert ss.replay("out", debug=True)["status"].tolist() == ["ok", "error"]
    said = capsys.readouterr().err
    assert "6666" in said
    assert "the results of mean are not those that are stored" in said


@on_both_pools
def test_target_mcse(run):
    study = project(
        top="target_mcse = { bias = 0.03 }\nmax_reps = 500",
        estimators='["mean"]',
        grid='design = "normal"\nn = [1, 10, 1000]',
    )
    summary = run(study).summary
    assert summary["reps"][0] == 500
    assert 70 < summary["reps"][1] < 250
    assert summary["bias_mcse"][1] <= 0.03
    assert summary["reps"][2] == 10
    assert len(computed(run(study))) == 1
    assert ss.plan(study, "out").counts["wanted"].tolist() == summary["reps"].tolist()
    pd.testing.assert_frame_equal(
        numbers(ss.run(study, "alone", workers=1)), numbers(ss.load("out"))
    )


def test_a_block_can_name_its_estimators(run):
    grid = 'design = "normal"\nestimators = ["noisy"]\n[[grid]]\ndesign = "normal"\nn = 3'
    assert run(project(grid=grid)).summary[["n", "estimator"]].to_numpy().tolist() == [
        [10, "noisy"],
        [3, "mean"],
        [3, "noisy"],
    ]


def test_shards_and_merge(run):
    study = project(grid='design = "normal"\nn = [3, 4]')
    for number in "123":
        run(study, number, shard=f"{number}/3")
    run(study, "reseeded", shard="3/3", seed=2)
    for folders, message in (
        ("1 3", "Add shard 2/3"),
        ("1 2 3 2", "overlap"),
        ("1 2 reseeded", "differ in seed"),
    ):
        result = cli("merge", *folders.split(), "--out", "merged")
        assert (result.exit_code, message in result.stderr, Path("merged").exists()) == (
            2,
            True,
            False,
        )
    assert cli("merge", 3, 1, 2, "--out", "merged").exit_code == 0
    pd.testing.assert_frame_equal(numbers(ss.load("merged")), numbers(run(study)))
    assert ss.status("merged").counts[["missing", "stale"]].to_numpy().sum() == 0
    write("plugins.py", PLUGINS.replace("rng.normal()", "rng.random()"))
    run(study, "3", shard="3/3")
    assert "differ in plugin code" in cli("merge", 1, 2, 3, "--out", "again").stderr


FLAKY = """
from pathlib import Path

@ss.estimator
def flaky(data, ctx):
    if data["y"][0] > 0 and not (Path(__file__).parent / "mended").exists():
        raise ValueError
    return 0.0
"""


def test_retrying_removes_only_what_it_recomputes(run):
    study = project(FLAKY, '["flaky"]', reps=30)
    failed = set(run(study).replications.query("status != 'ok'")["rep"])
    with pytest.raises(ss.InputError, match="scheduler"):
        ss.run(study, "out", retry_failed=True, scheduler="absent.json")
    assert ss.load("out").summary["failures"][0] == len(failed)
    write("mended", "")
    rows = run(study, reps=10, retry_failed=True).replications
    assert (len(rows), set(rows.query("status != 'ok'")["rep"])) == (30, failed - set(range(10)))


@pytest.mark.slow
def test_merging_again_takes_what_the_shards_replaced_and_keeps_its_own_retries(run):
    study = project(FLAKY, '["flaky"]')
    for number in "12":
        run(study, number, shard=f"{number}/2")
    assert (
        ss.merge(["1", "2"], "merged").summary["failures"][0]
        == ss.merge(["1", "2"], "mended-later").summary["failures"][0]
        > 0
    )
    write("mended", "")
    run(study, "mended-later", retry_failed=True)
    assert ss.merge(["1", "2"], "mended-later").summary["failures"][0] == 0
    for number in "12":
        run(study, number, shard=f"{number}/2", retry_failed=True)
    pd.testing.assert_frame_equal(
        ss.merge(["1", "2"], "merged").replications, ss.merge(["1", "2"], "new").replications
    )


def test_labels_and_the_aim_reach_every_output_and_compute_nothing(run):
    grid = 'design = "normal"\nn = [5, 10]'
    run(project(grid=grid))
    top = """aim = "Does noise help?"\nlabels = { noisy = "With noise", n = '$n$' }"""
    results = run(project(top=top, grid=grid))
    assert computed(results) == [40]
    assert "With noise" in ss.table("out") and "$n$" in ss.table("out", "latex")
    assert "With noise" in ss.overview("out")
    assert "With noise" not in ss.table("out", labels={"noisy": "other"})
    assert results._manifest.study.aim == "Does noise help?"
