"""A new score, method or parameter costs only the new work, and gives a fresh run's results."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import computed, edit, numbers, on_both_pools, program, project, write

import simstudy as ss
from simstudy.archiving.readme import readme
from simstudy.plugins.forms import form_of, rebuilt
from simstudy.plugins.returns import split_by_estimand
from simstudy.plugins.truths import truths_of
from simstudy.staleness.budget import FEWEST_REPS, MOST_REPS
from simstudy.worker.sandbox import reuse

REPS = 40
PLUGINS = """
import os, threading, warnings

def note(name):
    with open(os.environ["CALLS"], "a") as log:
        log.write(name + "\\n")

def impute(data, ctx):
    note("impute")
    warnings.warn("imputed")
    return data["y"] + ctx.rng.normal(size=10) + float(os.environ.get("SHIFT", 0))

class Fit:
    def __init__(self, value):
        self.value = value

@ss.estimator
def whole(data, ctx):
    note("whole")
    if data["y"][0] > 1:
        raise ValueError("too large")
    value = data["y"].mean() + float(os.environ.get("SHIFT", 0))
    return ss.Estimate(value, se=0.3, ci=(value - 1, value + 1), extras={"steps": 3})

@ss.estimator
def model(data, ctx):
    note("model")
    return Fit(ctx.shared(impute).mean())

@ss.estimator
def later(data, ctx):
    return ss.Estimate(np.median(ctx.shared(impute)))

@ss.estimator
def locked(data, ctx):
    return Fit(threading.Lock())

@ss.score
def size(result, sample):
    return abs(result.value)

@ss.score
def square(result, sample):
    return result.value.round(3) ** 2 + sample.data["y"][0]
"""


@pytest.fixture
def calls(tmp_path_factory, monkeypatch):
    """Return a function that counts the plugins' calls since it was last called."""
    log = tmp_path_factory.mktemp("calls") / "log"
    monkeypatch.setenv("CALLS", str(log))

    def count():
        names = log.read_text().split() if log.exists() else []
        log.unlink(missing_ok=True)
        return Counter(names)

    return count


def study(estimators, scores=(), keep=(), plugins=PLUGINS):
    return project(plugins, estimators, REPS, f"scores = {list(scores)}\nkeep = {list(keep)}")


def assert_as_fresh(results, run):
    pd.testing.assert_frame_equal(numbers(results), numbers(run("study.toml", "fresh")))
    shutil.rmtree("fresh")


VECTOR = {"a": 0.0, "b": 0.0}


@pytest.mark.parametrize(
    ("result", "truth"),
    [
        (np.float64(0.1), 0.0),
        (3, 0.0),
        ("high", "low"),
        (ss.Estimate(0.1, np.nan, [0.0, np.inf], 7, {"k": 2, "how": "x"}, level=0.9, p=0.5), 0.0),
        (ss.Estimate(reject=np.True_), None),
        (np.float32([[1.1, 2], [3, 4]]), np.zeros((2, 2))),
        (ss.Estimate(np.ones(3), 0.5, np.array([[0, 1], [0, 2], [0, 3.0]])), np.zeros(3)),
        (pd.Series({"b": 1.5, "a": 2.5}, name="fit").rename_axis("g"), pd.Series(VECTOR)),
        ({"b": ss.Estimate(1.0, ci=np.array([0.0, 2.0])), "a": 2.0}, VECTOR),
    ],
)
def test_a_result_is_rebuilt_with_its_types(result, truth):
    answers = [
        reply.answer for reply in split_by_estimand(result, truths_of(ss.Sample(None, truth)))
    ]
    assert repr(rebuilt(form_of(result), answers)) == repr(result)


def test_a_new_score_calls_no_estimator_whose_result_is_whole_or_kept(run, calls):
    run(study(["whole", "model"], ["size"], keep=["model"]))
    assert calls() == dict.fromkeys(["whole", "model", "impute"], REPS)
    results = run(study(["whole", "model"], ["size", "square"], keep=["model"]))
    assert calls() == {"whole": MOST_REPS, "model": FEWEST_REPS, "impute": FEWEST_REPS}
    assert_as_fresh(results, run)
    assert (results.replications["status"] == "error").any()


def test_what_has_changed_unseen_is_not_reused(run, calls, monkeypatch, capsys):
    run(study(["whole", "model"], ["size"], keep=["impute"]))
    monkeypatch.setenv("SHIFT", "1")
    results = run(study(["whole", "model"], ["square"], keep=["impute"]))
    assert "Those of model, whole differ" in capsys.readouterr().err
    assert_as_fresh(results, run)


def test_a_new_method_takes_a_kept_step_until_that_is_edited(run, calls):
    run(study(["model"], ["size"], keep=["impute"]))
    calls()
    results = run(study(["model", "later"], ["size"], keep=["impute"]))
    assert calls()["impute"] == MOST_REPS + FEWEST_REPS  # These are the two checks.
    assert_as_fresh(results, run)
    edit("plugins.py", "ctx.rng.normal(size=10)", "2 * ctx.rng.normal(size=10)")
    assert_as_fresh(run("study.toml"), run)
    assert len(list(Path("out/kept").iterdir())) == 1


@pytest.mark.slow
@on_both_pools
def test_values_are_kept_by_shards_and_survive_a_merge(run, calls, tmp_path):
    plugins = PLUGINS.replace('os.environ["CALLS"]', repr(str(tmp_path.parent / "cluster.log")))
    study(["model"], ["size"], ["model"], plugins)
    ss.merge([run("study.toml", f"s{i}", shard=f"{i}/2").path for i in (1, 2)], "out")
    (log := tmp_path.parent / "cluster.log").unlink()
    results = run(study(["model"], ["square"], ["model"], plugins))
    assert log.read_text().count("model") == FEWEST_REPS
    assert_as_fresh(results, run)


def test_what_cannot_be_kept_is_refused(run, monkeypatch):
    with pytest.raises(ss.InputError, match="'imput'. Did you mean 'impute'"):
        run(study(["model"], ["size"], keep=["imput"]))
    with pytest.raises(ss.InputError, match="what locked returns cannot be stored"):
        run(study(["locked"], ["size"], keep=["locked"]))
    monkeypatch.setattr(reuse, "MAX_VALUE_BYTES", 10**6)
    keeper = reuse.Keeper(["large"])
    keeper.keep("large", "", "", 0, reuse.Recalled(bytes(2 * 10**6), [], 0.0))
    assert "takes 2 MB" in keeper.problem and not keeper.made


def test_batches_are_scored_from_their_rows(run, calls):
    batched = """
@ss.design(batch=20)
def many(rng, batch):
    return ss.Sample({"y": rng.normal(size=(batch, 5))}, 0.0)

@ss.estimator(batch=True)
def means(data, ctx):
    return ss.Estimate(data["y"].mean(axis=1), se=0.4)
"""
    run(project(PLUGINS + batched, ["means"], REPS, grid='design = "many"'))
    edit("study.toml", "reps =", 'scores = ["square"]\nreps =')
    assert_as_fresh(run("study.toml"), run)


@pytest.mark.slow
def test_results_in_r_are_scored_from_their_rows(run, calls):
    program("Rscript")
    code = """
    draw <- function() list(data = rnorm(5), truth = 0)
    note <- function(name) cat(name, "\\n", file = Sys.getenv("CALLS"), append = TRUE)
    listed <- function(data) { note("listed"); list(value = c(m = mean(data)), se = sd(data)) }
    fitted <- function(data) { note("fitted"); lm(data ~ 1) }
    named <- function(result, sample) nchar(names(result[[1]])) + result[[1]]
    """
    write("m.R", code)
    keys = 'plugins = ["m.R"]\nestimators = ["listed", "fitted"]\nkeep = ["fitted"]\nreps = 40'
    run(write("study.toml", f'{keys}\n[[grid]]\ndesign = "draw"\n'))
    calls()
    edit("study.toml", "reps =", 'scores = ["named"]\nreps =')
    results = run("study.toml")
    assert calls() == {"listed": MOST_REPS, "fitted": FEWEST_REPS}
    assert_as_fresh(results, run)


@pytest.mark.parametrize("is_flag_late", [False, True])
@pytest.mark.slow
def test_a_design_gains_a_parameter_and_keeps_its_cells(run, capsys, is_flag_late):
    submitted = run(project()).replications["estimate"].tolist()
    edit("plugins.py", "mu: float = 0.0):", "mu: float = 0.0, dropout: float = 0.0):")
    edit("plugins.py", "rng.normal(mu, 1, n)", "rng.normal(mu + dropout, 1, n)")
    edit("study.toml", '"normal"', '"normal"\ndropout = [0.0, 0.2]')
    if is_flag_late:
        run("study.toml")
        assert "--accept-edit normal keeps the stored cells" in capsys.readouterr().err
    run("study.toml", accept_edit=["normal"])
    results = run("study.toml", reps=12)
    rows = results.replications
    assert rows[(rows["dropout"] == 0) & (rows["rep"] < 10)]["estimate"].tolist() == submitted
    assert computed(results) == [20, 40 if is_flag_late else 20, 8]
    assert ("other" in ss.table(ss.load("out", dropped=True))) == is_flag_late
    assert (
        ss.verify(results if is_flag_late else ss.archive(results, "a.zip")).verdict == "identical"
    )


def test_what_a_new_folder_would_not_repeat_is_said_and_not_displaced(run):
    run(study := project(estimators='["mean"]'))
    edit("plugins.py", "mu: float = 0.0):", "mu: float = 0.0, dropout: float = 0.0):")
    results = run(study, accept_edit=["normal"])
    assert "random numbers that design normal had" in ss.describe(results)
    assert "random numbers that design normal had" in readme(results._manifest, None, [], {}, [])
    run(study, "shard", shard="1/1")
    with pytest.raises(ss.InputError, match="the shards drew others"):
        ss.merge(["shard"], "out")
    pd.testing.assert_frame_equal(ss.load("out").replications, results.replications)


def test_a_new_fact_about_the_sample_cannot_be_accepted_into_old_rows(run, capsys):
    design = "@ss.design\ndef drawn(rng):\n    return ss.Sample({'y': rng.normal(size=3)}, 0)"
    run(project(design, grid='design = "drawn"'))
    edit("plugins.py", "size=3)}, 0)", "size=3)}, 0, extras={'size': 3})")
    rows = run("study.toml", accept_edit=["drawn"]).replications
    assert rows["sample_size"].eq(3).all()
    assert "--accept-edit kept no results of design drawn" in capsys.readouterr().err
