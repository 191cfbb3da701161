"""Varied estimators, setups, common draws, skipped cells and named values."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli, computed, edit, numbers, on_both_pools, project, write
from scipy import stats

import simstudy as ss

SETUP = """
import os, time

def predictors(rng, n):
    with open(os.path.join({folder!r}, "calls.txt"), "a") as log:
        print(n, file=log)
    return rng.normal(size=n)

@ss.design(setup=predictors)
def fixed(rng, setup, n: int = 5, mu: float = 0.0):
    return ss.Sample({{"y": setup + rng.normal(mu, 1, n)}}, setup.mean() + mu)
"""


@ss.design
def normal(rng, n: int = 10, mu: float = 0.0):
    return ss.Sample(rng.normal(mu, 1, n), mu)


@ss.estimator
def shrunk(y, ctx, factor: float = 1.0, shift: float = 0.0):
    return factor * y.mean() + shift


def study_of(design=normal, estimator=shrunk, reps=4, grid=(), **more):
    return ss.Study(
        grid={"design": design, **dict(grid)}, estimators=[estimator], reps=reps, **more
    )


def test_varied_parameters_are_columns_for_tables_and_plots(run):
    entry = {"name": shrunk, "vary": {"factor": [0.5, 1], "shift": [0, 1, 2]}}
    results = run(study_of(estimator=entry))
    rows = results.replications.set_index(["factor", "shift", "rep"])["estimate"]
    assert rows[0.5, 2].tolist() == pytest.approx((0.5 * rows[1, 0] + 2).tolist())
    assert ss.table(results, rows=["factor"], columns=["shift"], measures=["bias"]).frame.shape == (
        2,
        3,
    )
    assert ss.table(results).frame.index.names == ["factor", "shift"]
    line = ss.plot(results, x="shift", measure="bias", where={"factor": 1}).axes[0].lines[0]
    assert list(line.get_ydata()) == pytest.approx(rows[1, 0].mean() + np.arange(3))


@pytest.mark.parametrize(
    "study",
    [
        lambda: study_of(estimator={"name": shrunk, "vary": {"facter": [1, 2]}}),
        lambda: study_of(same_draws_across=["facter"]),
    ],
)
def test_unknown_names_are_refused_before_the_run(run, study):
    with pytest.raises(ss.InputError, match="facter"):
        run(study())
    assert not Path("out").exists()


@on_both_pools
@pytest.mark.slow
def test_a_setup_runs_once_for_the_parameters_that_it_names(run, tmp_path):
    grid = 'design = "fixed"\nn = [5, 8]\nmu = [0, 1]'
    study = project(SETUP.format(folder=str(tmp_path)), reps=200, grid=grid)
    whole = run(study)
    assert sorted(Path("calls.txt").read_text().split()) == ["5", "8"]
    rows = whole.replications
    assert (rows["truth"] - rows["mu"]).round(12).groupby(rows["n"]).nunique().tolist() == [1, 1]
    run(study)  # The check computes each setup once more.
    assert len(Path("calls.txt").read_text().split()) == 4
    merged = ss.merge(
        [run(study, f"s{number}", shard=f"{number}/2").path for number in (1, 2)], "merged"
    )
    pd.testing.assert_frame_equal(numbers(merged), numbers(whole))
    replayed = cli("replay", "out", "--cell", rows["cell_id"][0], "--rep", 0)
    assert f"{rows['estimate'][0]:.4f}"[:-1] in replayed.output
    assert cli("check", "plugins.py").exit_code == 0


def test_an_edit_to_a_setup_makes_results_stale(run, tmp_path):
    study = project(SETUP.format(folder=str(tmp_path)), grid='design = "fixed"')
    before = run(study).summary["truth"][0]
    edit("plugins.py", "return rng.normal(size=n)", "return 1 + rng.normal(size=n)")
    assert run(study).summary["truth"][0] == pytest.approx(before + 1)


def test_a_setup_is_outside_the_timeout_and_cannot_be_changed(run):
    def slow(rng):
        time.sleep(1.5)
        return {"values": [0.0]}

    @ss.design(setup=slow)
    def meddling(rng, setup):
        setup["values"].append(1.0)
        return ss.Sample(np.zeros(2), len(setup["values"]))

    assert run(study_of(meddling, timeout=1)).replications["truth"].tolist() == [2] * 4


@pytest.mark.parametrize("status", ["error", "crash"])
@on_both_pools
def test_a_failing_setup_is_named_and_spares_other_cells(run, status):
    def fragile(rng, n):
        if n == 0 and status == "crash":
            os._exit(1)
        return 1 / n

    @ss.design(setup=fragile)
    def inverse(rng, setup, n: int):
        return ss.Sample(np.zeros(2), setup)

    rows = run(study_of(inverse, grid={"n": [0, 1]})).replications
    assert rows["status"].tolist() == [status] * 4 + ["ok"] * 4
    assert "fragile" in rows["failed_in"][0]


def test_common_draws_differ_only_by_the_parameter(run):
    grid = {"mu": [0, 1], "n": [5, 6]}
    rows = run(study_of(grid=grid, same_draws_across=["mu"])).replications
    errors = (rows["estimate"] - rows["mu"]).round(12)
    assert set(errors.groupby([rows["n"], rows["rep"]]).nunique()) == {1}
    assert errors.nunique() == 8


def test_naming_a_new_parameter_restores_the_old_draws(run, capsys):
    old = run(project()).replications["estimate"]
    edit("plugins.py", "mu: float = 0.0", "mu: float = 0.0, sd=1")
    edit("plugins.py", "mu, 1, n", "mu, sd, n")
    assert "same_draws_across" in cli("plan", "study.toml", "--out", "out").output
    write("study.toml", 'same_draws_across = ["sd"]\n' + Path("study.toml").read_text())
    assert run("study.toml", "new").replications["estimate"].equals(old)


def test_skipped_cells_are_left_out_and_counted(run):
    more = """
    def possible(n, mu):
        if mu > n:
            raise ss.Skip

    @ss.design(check=possible)
    def picky(rng, n: int, mu: float):
        return ss.Sample({"y": rng.normal(mu, 1, n)}, mu)
    """
    study = project(more, '["mean"]', grid='design = "picky"\nn = [2, 9]\nmu = [0, 5]')
    assert "1 skipped" in cli("plan", study).output.replace(" cell", "").replace(" is", "")
    assert run(study).summary[["n", "mu"]].to_numpy().tolist() == [[2, 0], [9, 0], [9, 5]]


def test_values_have_readable_labels(run):
    @ss.design
    def drawn(rng, law):
        return ss.Sample(law.rvs(5, random_state=rng), 0)

    laws = [ss.named("heavy", stats.t(3)), stats.norm(0, 2)]
    labels = run(study_of(drawn, grid={"law": laws})).summary["law"].tolist()
    assert labels == ["heavy", "norm(0, 2)"]


def test_rounding_noise_in_a_grid_neither_shows_nor_moves_cells(run):
    results = run(study_of(grid={"mu": np.arange(0.1, 0.35, 0.1)}))
    assert "0.30000" not in ss.table(results)
    assert len(results.measures(where={"mu": 0.3})) == 1
    assert sum(computed(run(study_of(grid={"mu": [0.1, 0.2, 0.1 + 0.2]})))) == 12


def test_plugins_can_be_tried_by_hand():
    sample = ss.draw(normal, seed=3, n=4, mu=2)
    assert (len(sample.data), sample.truth) == (4, 2)
    assert (ss.draw(normal, seed=3, n=4, mu=2).data == sample.data).all()
    assert (ss.draw(normal, seed=4, n=4, mu=2).data != sample.data).all()
    assert ss.apply(shrunk, sample, factor=2) == 2 * sample.data.mean()
    assert ss.apply(shrunk, np.ones(3)) == 1
    with pytest.raises(ss.InputError, match="facter"):
        ss.apply(shrunk, sample, facter=2)


def test_extras_are_summarised_and_filtered_on(run):
    @ss.estimator
    def fussy(y, ctx):
        return ss.Estimate(y.mean(), extras={"converged": bool(y[0] > 0), "steps": abs(y[1])})

    results = run(study_of(estimator=fussy, reps=50))
    rows = results.replications
    kept = rows[rows["extra_converged"].astype(bool)]
    found = results.measures(where={"extra_converged": True}, extras=["steps"]).iloc[0]
    assert found["reps"] == len(kept)
    assert found["bias"] == pytest.approx(kept["estimate"].mean())
    assert found["extra_steps"] == pytest.approx(kept["extra_steps"].mean())
    assert found["extra_steps_mcse"] == pytest.approx(kept["extra_steps"].sem())
    shown = cli("table", "out", "--where", "extra_converged=true").output
    assert f" {len(kept)}" in shown
