"""Edits to files and to code: what goes stale, what can be accepted, and what is said."""

import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from helpers import PLUGINS, computed, edit, numbers, project, write

import simstudy as ss

READERS = """
from pathlib import Path

@ss.design
def from_path(rng, file: Path):
    return ss.Sample({"y": rng.normal(size=3)}, float(file.read_text()))

@ss.design
def from_text(rng, file: str):
    assert file == "truth.txt"
    return ss.Sample({"y": rng.normal(size=3)}, float(open(file).read()))

@ss.estimator(depends=["shift.txt"])
def shifted(data, ctx):
    return float(open("shift.txt").read())
"""


def test_files_count_and_are_found_beside_the_study(run, monkeypatch, tmp_path, capsys):
    grid = 'design = ["from_path", "from_text"]\nfile = "truth.txt"'
    study = project(READERS, '["mean", "shifted"]', reps=2, grid=grid).resolve()
    with pytest.raises(ss.InputError, match="shifted depends on shift.txt"):
        ss.plan(study)
    write("truth.txt", "1")
    write("shift.txt", "10")
    Path("elsewhere").mkdir()
    here = run(study, tmp_path / "out")
    monkeypatch.chdir("elsewhere")
    pd.testing.assert_frame_equal(numbers(run(study, "anew")), numbers(here))
    write("../shift.txt", "20")
    assert list(ss.status("anew").counts["stale"]) == [0, 2, 0, 2]
    write("../truth.txt", "2")
    summary = run(study, tmp_path / "out").summary
    assert (set(summary["truth"]), summary["bias"][1]) == ({2}, 18)
    assert "an input of design from_path changed (truth.txt)" in capsys.readouterr().err
    write("../truth.txt", "2.0")
    assert computed(run(study, "../out", accept_edit=["from_path", "from_text"])) == [8, 8]


def test_what_cannot_be_hashed_is_named_and_tried_again(run, capsys):
    def store(value):
        with closing(sqlite3.connect("shift.db")) as connection:
            connection.execute(f"pragma user_version = {value}")

    more = f"""
    import sqlite3
    DB = sqlite3.connect({str(Path("shift.db").resolve())!r})
    @ss.estimator
    def looked_up(data, ctx): return DB.execute("pragma user_version").fetchone()[0]
    """
    store(1)
    study = project(more, '["mean", "looked_up"]')
    assert computed(run(study)) == computed(run(study, progress=False)) == [20]
    assert capsys.readouterr().err.count("DB (a sqlite3.Connection)") == 2
    store(2)
    assert run(study).summary["bias"][1] == 2
    assert computed(ss.load("out")) == [20, 10]


def test_declaring_the_oracle_recomputes_its_failures(run):
    more = "@ss.estimator\ndef peek(data, ctx): return ctx.oracle or 0"
    assert run(project(more, '["peek"]')).summary["failures"][0] == 10
    more = more.replace("estimator", "estimator(oracle=True)")
    assert run(project(more, '["peek"]')).summary["failures"][0] == 0


@pytest.mark.parametrize("after_the_notice", [False, True])
def test_accepting_a_new_parameter_keeps_results_and_their_seeds(run, capsys, after_the_notice):
    study = project()
    longer = run(study, "longer", reps=12).replications["estimate"]
    run(study)
    write("plugins.py", PLUGINS.replace("def noisy(data, ctx)", "def noisy(data, ctx, loud=False)"))
    if after_the_notice:
        run(study, reps=1)
    assert computed(run(study, accept_edit=["noisy"])) == ([20, 1] if after_the_notice else [20])
    assert "estimator noisy from before its last edit are kept" in capsys.readouterr().err
    pd.testing.assert_series_equal(run(study, reps=12).replications["estimate"], longer)
    assert ss.replay("out", rep=3, estimator="noisy")["estimate"][0] == longer[12 + 3]


@pytest.mark.parametrize(
    ("entry", "is_flag_late"),
    [("loud = false", True), ("vary = { loud = [false, true] }", False)],
    ids=["named", "varied"],
)
def test_accepted_results_follow_the_label_that_a_new_parameter_gives(run, entry, is_flag_late):
    submitted = run(project(estimators='["noisy"]')).replications["estimate"].tolist()
    study = project(estimators=f'[{{ name = "noisy", {entry} }}]')
    edit("plugins.py", "def noisy(data, ctx)", "def noisy(data, ctx, loud=False)")
    if is_flag_late:
        run(study)
    run(study, accept_edit=["noisy"])
    results = run(study, reps=11)
    rows = results.replications
    kept = rows[rows["estimator"] == rows["estimator"].iloc[0]]
    assert kept["estimate"].tolist()[:10] == submitted
    assert computed(results) == [10, 10, 1 if is_flag_late else 2]
    assert set(ss.load("out", dropped=True).summary["estimator"]) == set(rows["estimator"])


def test_accepting_a_later_edit_does_not_go_back_to_earlier_seeds(run):
    study = project(estimators='["noisy"]')
    run(study)
    edit("plugins.py", "def noisy(data, ctx)", "def noisy(data, ctx, loud=False)")
    submitted = run(study).replications["estimate"].tolist()
    edit("plugins.py", "+ ctx.rng.normal()", "+ ctx.rng.normal(0)")
    results = run(study, accept_edit=["noisy"])
    assert results.replications["estimate"].tolist() == submitted
    assert computed(results) == [10, 10]


@pytest.mark.parametrize("is_flag_late", [False, True])
def test_accepted_results_that_differ_carry_a_warning_until_they_are_replaced(
    run, capsys, is_flag_late
):
    run(study := project(estimators='["mean"]'))
    edit("plugins.py", "+ shift", "+ shift + 100")
    if is_flag_late:
        run(study, reps=1)
    results = run(study, accept_edit=["mean"])
    outputs = [ss.table(results), ss.overview(results), ss.describe(results), ss.status("out")]
    outputs += [capsys.readouterr().err, results.measures().attrs["notes"]]
    for kind in ("measure", "zip"):
        outputs.append(" ".join(text.get_text() for text in ss.plot(results, kind).texts))
    ss.table(results, "csv")
    for text in [capsys.readouterr().err, *map(str, outputs)]:
        assert "estimator mean are kept as asked" in " ".join(text.split())
    assert ss.plan(study, "out").counts[["stale", "missing"]].to_numpy().tolist() == [[10, 10]]
    results = run(study)
    assert results.replications["estimate"].min() > 90
    assert "kept" not in str(ss.table(results))


def test_no_replication_joins_accepted_results_that_differ(run):
    run(project(estimators='["mean"]'))
    study = project()
    edit("plugins.py", "+ shift", "+ shift + 100")
    for options in ({"accept_edit": ["mean"]}, {"recheck": False}):
        with pytest.raises(ss.InputError, match="new results cannot join them"):
            run(study, reps=12, **options)
    rows = run(study, accept_edit=["mean"]).replications
    assert rows["estimator"].value_counts().to_dict() == {"mean": 10, "noisy": 10}
    assert rows["estimate"].max() < 90


def test_shards_are_merged_only_if_all_or_none_keep_results_that_differ(run):
    def run_shard(number, **options):
        run(study, f"shard{number}", shard=f"{number}/2", **options)

    def merged():
        results = ss.merge(["shard1", "shard2"], "merged")
        return results.summary["bias"].item() > 90, "as asked" in " ".join(
            ss.table(results).split()
        )

    study = project(estimators='["mean"]')
    for number in (1, 2):
        run_shard(number)
    edit("plugins.py", "+ shift", "+ shift + 100")
    for number in (1, 2):
        run_shard(number, accept_edit=["mean"])
    assert merged() == (False, True)
    run_shard(1)
    with pytest.raises(ss.InputError, match="shard2 keeps results that differ"):
        merged()
    run_shard(2)
    assert merged() == (True, False)


def test_no_estimator_is_run_on_other_samples_than_those_of_accepted_results(run):
    run(project(estimators='["mean"]'))
    study = project()
    edit("plugins.py", "rng.normal(mu, 1, n)", "rng.normal(mu, 3, n)")
    with pytest.raises(ss.InputError, match="results of design normal differ"):
        run(study, accept_edit=["normal"])


MENDABLE = """
import os

@ss.estimator
def mendable(data, ctx):
    if data["y"][0] > 0.5:
        raise ValueError
    if data["y"][1] > 1:
        raise KeyError
    if data["y"][2] > 0.7:
        os._exit(3)
    return data["y"].sum()

@ss.score
def loss(result, sample):
    if sample.data["y"][3] > 0:
        raise IndexError
    return abs(result)
"""


@pytest.mark.parametrize(
    ("fault", "plugin"),
    [
        ("raise ValueError", "mendable"),
        ("raise KeyError", "mendable"),
        ("os._exit(3)", "mendable"),
        ("raise IndexError", "loss"),
    ],
)
def test_an_accepted_edit_that_mends_some_failures_gives_the_rows_of_a_new_folder(
    run, fault, plugin
):
    study = project(MENDABLE, '["mendable"]', reps=20, top='scores = ["loss"]')
    before = run(study).replications
    edit("plugins.py", fault, "pass")
    results, afresh = run(study, accept_edit=[plugin]), run(study, "afresh").replications
    assert not before["status"].equals(afresh["status"])
    columns = ["rep", "status", "estimate"]
    pd.testing.assert_frame_equal(results.replications[columns], afresh[columns])
    assert "Warning" not in ss.table(results)


def test_only_the_last_edit_is_accepted(run, capsys):
    def rewrite(text):
        write("plugins.py", PLUGINS.replace("+ ctx.rng.normal()", text))

    study = project(estimators='["noisy"]', reps=4)
    run(study, reps=6)
    rewrite("+ 100")
    run(study)
    rewrite("+ 100.0")
    run(study, reps=1)
    results = run(study, reps=6, accept_edit=["noisy"])
    assert (computed(results), results.replications["estimate"].min() > 90) == ([6, 4, 1, 2], True)
    capsys.readouterr()
    run(study, "fresh", accept_edit=["noisy"])
    assert "has nothing to keep" in capsys.readouterr().err


def test_accept_edit_says_why_it_cannot_apply(run, capsys):
    run(project(estimators='[{ name = "mean", label = "m", shift = 1 }]'))
    study = project(estimators='[{ name = "mean", label = "m", shift = 2 }]')
    run(study, accept_edit=["mean"])
    assert "cannot keep the stale results of estimator mean" in capsys.readouterr().err
    write("plugins.py", PLUGINS.replace("mu: float = 0.0", "mu: float = 0.0, sd: float = 1.0"))
    assert "10 results that the study no longer asks for are stale" in str(ss.plan(study, "out"))
    run(study)
    assert "has the new parameter sd" in capsys.readouterr().err


@pytest.mark.slow
def test_objects_as_parameters_keep_their_cells_when_a_library_moves_on(run, monkeypatch):
    import re

    from sklearn import base, linear_model

    @ss.design
    def matched(rng, pattern, model):
        return ss.Sample(rng.random(), len(pattern.findall("aab")))

    @ss.estimator
    def jitter(data, ctx, model):
        return data + ctx.rng.random()

    def study(reps):
        model = linear_model.Ridge()
        grid = {"design": matched, "pattern": re.compile("a"), "model": model}
        return ss.Study(grid=grid, estimators=[{"name": jitter, "model": model}], reps=reps)

    whole = numbers(run(study(4), "whole"))
    run(study(2))
    monkeypatch.setattr(base, "__version__", "99")
    pd.testing.assert_frame_equal(numbers(run(study(4))), whole)
    grid = {"design": matched, "pattern": [re.compile("a"), re.compile("b")], "model": None}
    both = run(ss.Study(grid=grid, estimators=[{"name": jitter, "model": 0}], reps=1), "both")
    assert list(both.summary["truth"]) == [2, 1]


def test_a_redefined_function_is_pointed_out(run, capsys):
    exec(PLUGINS, notebook := {"__name__": "notebook"})
    study = ss.Study(grid={"design": notebook["normal"]}, estimators=[notebook["mean"]], reps=1)
    exec(PLUGINS, notebook)
    assert "defined again" not in str(ss.plan(study))
    exec(PLUGINS.replace("+ shift", "- shift"), notebook)
    run(study, progress=False)
    assert "mean has been defined again" in capsys.readouterr().err


def test_an_imported_module_edited_on_disk(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    write("imported_plugins.py", PLUGINS)
    import imported_plugins as module

    monkeypatch.setitem(sys.modules, "imported_plugins", sys.modules.pop("imported_plugins"))
    study = ss.Study(grid={"design": module.normal}, estimators=[module.mean], reps=1)
    write("imported_plugins.py", "# A comment\n" + PLUGINS)
    assert "Warning" not in str(ss.plan(study))
    write("imported_plugins.py", PLUGINS.replace("+ shift", "- shift"))
    assert "imported_plugins.py has been edited since it was imported" in str(ss.plan(study))


def test_line_ends_are_no_edit(run):
    study = project(READERS, '["shifted"]', grid='design = "from_text"\nfile = "truth.txt"')
    for end in (b"\n", b"\r\n"):
        for file in ("truth.txt", "shift.txt"):
            Path(file).write_bytes(b"1" + end)
        Path("plugins.py").write_bytes(Path("plugins.py").read_bytes().replace(b"\n", end))
        assert computed(run(study)) == [10]


def test_a_new_label_keeps_the_results(run):
    def study(first, second):
        entries = [
            f'{{ name = "shaky", label = "{label}", by = {i} }}'
            for i, label in enumerate([first, second])
        ]
        return project(more, f"[{', '.join(entries)}]")

    more = """
    @ss.estimator
    def shaky(data, ctx, by): return by + 1 / int(ctx.rng.integers(3))
    """
    run(study("a", "b"))
    for labels in (("A", "b"), ("b", "A"), ("a", "b")):
        assert ss.plan(study(*labels), "out").counts["missing"].sum() == 0
        assert computed(results := run(study(*labels))) == [20]
        pd.testing.assert_frame_equal(
            numbers(results), numbers(run(study(*labels), "-".join(labels)))
        )
    assert not list(Path("out/set-aside").iterdir())


def test_a_few_equal_results_are_no_reason_to_accept_an_edit(run, capsys):
    run(study := project(reps=50))
    edit("plugins.py", "+ shift", "+ shift + (data['y'][0] > 2)")
    assert "If it cannot change a result, --accept-edit mean" in str(ss.plan(study, "out"))
    assert computed(run(study)) == [100, 50]
    assert "identical" not in capsys.readouterr().err


def test_the_reasons_given_for_a_renaming_are_true(run):
    def told():
        return str(ss.plan(study, "out"))

    run(study := project(estimators='["mean"]'))
    edit("plugins.py", "mu: float = 0.0", "mu: float = 0.0, sd: float = 1.0")
    assert 'add same_draws_across = ["sd"]' in told()
    edit("study.toml", "seed = 1", 'seed = 1\nsame_draws_across = ["sd"]')
    assert "from the same random numbers as before" in told()
    write("plugins.py", PLUGINS.replace("mu:", "sd:").replace("(mu, 1, n)}, mu", "(sd, 1, n)}, sd"))
    assert "no longer has the parameter mu" in told()
    assert "the samples are new too" in told()
    assert "keeps them" not in told()
    project(estimators='[{ name = "noisy", label = "mean" }]')
    assert "'mean' now stands for estimator noisy" in told()
