"""Every run computes some stored results again, whatever seems to have changed."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import cli, computed, edit, install, numbers, project, write
from hypothesis import given
from hypothesis import strategies as st

import simstudy as ss
from simstudy.staleness import budget
from simstudy.staleness.differences import differing_rows
from simstudy.store.columns import ROWS
from simstudy.store.manifest import Manifest
from simstudy.store.parts import IndexEntry
from simstudy.store.records import CellRecord, EstimatorRecord, StudyRecord
from simstudy.store.repsets import RepSet
from simstudy.worker.job import Call, Job

SHIFTED = """
import os

@ss.estimator
def shifted(data, ctx):
    is_reached = str(len(data["y"])) in os.environ.get("SIZES", "10").split()
    return data["y"].mean() + is_reached * float(os.environ.get("SHIFT", 0))
"""
THREE_CELLS = 'design = "normal"\nn = [10, 11, 12]'


@pytest.fixture
def no_budget(monkeypatch):
    monkeypatch.setattr(budget, "_LEAST_BUDGET_SECONDS", 0)
    monkeypatch.setattr(budget, "_BUDGET_SHARE", 0)


@pytest.mark.slow
def test_an_unwatched_change_is_found_and_can_be_undone(run, monkeypatch, capsys):
    first = numbers(run(study := project(SHIFTED, '["mean", "shifted"]')))
    monkeypatch.setenv("SHIFT", "1e-5")  # Another machine might round so.
    assert computed(run(study)) == [20]
    [line] = [line for line in capsys.readouterr().err.splitlines() if "Checked" in line]
    assert line.startswith("Checked 16 stored results in 1 of 1 cell")
    for shift in ("1", "2"):
        monkeypatch.setenv("SHIFT", shift)
        assert run(study).summary["bias"].diff()[1] == pytest.approx(float(shift))
    monkeypatch.delenv("SHIFT")
    assert computed(results := run(study)) == [20, 10, 10]
    pd.testing.assert_frame_equal(numbers(results), first)


@pytest.mark.slow
def test_cells_take_turns_unless_they_get_rows_or_all_are_asked_for(
    run, no_budget, monkeypatch, capsys
):
    run(study := project(SHIFTED, '["shifted"]', grid=THREE_CELLS))
    monkeypatch.setenv("SHIFT", "1")
    manifest = ss.load("out")._manifest
    last = manifest.cells[max(manifest.cells)].params["n"]
    monkeypatch.setenv("SIZES", str(last))
    for copy in ("longer", "wider", "all"):
        shutil.copytree("out", copy)
    assert [computed(run(study)) for _ in range(3)] == [[30], [30], [30, 30]]
    assert capsys.readouterr().err.count("Checked 1 stored result in 1 of 3 cells") == 3
    assert computed(run(study, "longer", reps=11)) == [30, 33]
    assert cli("run", study, "--out", "all", "--recheck", "--workers", 1).exit_code == 0
    assert computed(ss.load("all")) == [30, 30]
    wider = project(SHIFTED, '["shifted", "mean"]', grid=THREE_CELLS)
    assert computed(run(wider, "wider")) == [30, 60]


def test_an_edit_has_every_cell_checked_by_the_first_run_that_checks(run, no_budget, capsys):
    run(study := project(grid=THREE_CELLS))
    edit("plugins.py", "import numpy", "UNUSED = 1\nimport numpy")
    run(study, recheck=False)
    assert "Checked no stored results" in capsys.readouterr().err
    assert computed(run(study)) == [60]
    assert "3 of 3 cells by computing them again (after a change to plugins.py)" in (
        capsys.readouterr().err
    )


def test_a_plugin_that_never_repeats_is_stale_only_after_a_large_change(run, monkeypatch):
    more = SHIFTED.replace("+ is_reached", "+ np.random.default_rng().normal(0, 1e-2) + is_reached")
    run(study := project(more, '["shifted"]'))
    assert computed(run(study, reps=11)) == [10, 1]
    monkeypatch.setenv("SHIFT", "10")
    assert computed(run(study, reps=12)) == [10, 1, 12]


def test_a_part_of_the_sample_that_never_repeats_hides_no_change(run, monkeypatch):
    more = """
    import os, uuid
    @ss.design
    def stamped(rng):
        y = rng.normal(float(os.environ.get("SHIFT", 0)), 1, 5)
        return ss.Sample({"y": y, "id": uuid.uuid4().hex}, 0.0)
    """
    run(study := project(more, '["mean"]', grid='design = "stamped"'))
    monkeypatch.setenv("SHIFT", "0.1")
    assert computed(run(study)) == [10, 10]


def test_a_file_that_a_plugin_once_wrote_is_watched_when_it_only_reads(run):
    more = """
    import os
    @ss.estimator
    def capped(data, ctx):
        os.path.exists("cap.txt") or np.savetxt("cap.txt", [99])
        return min(data["y"][0], np.loadtxt("cap.txt"))
    """
    run(study := project(more, '["capped"]'))
    edit("plugins.py", 'os.path.exists("cap.txt") or np.savetxt("cap.txt", [99])', "")
    run(study)
    write("cap.txt", "50")
    assert ss.status("out").counts["stale"].sum() == 10


def test_a_longer_timeout_computes_the_rows_that_timed_out(run):
    more = """
    import time
    @ss.estimator
    def slow(data, ctx): return time.sleep(0.5 * (data["y"][0] > 0)) or data["y"][0]
    """
    failures = run(study := project(more, '["slow"]', 3, "timeout = 0.1")).summary["failures"][0]
    assert failures > 0
    edit(study, "timeout = 0.1", "timeout = 600")
    assert ss.plan(study, "out").counts["missing"].sum() == failures
    assert computed(results := run(study)) == [3, failures]
    assert results.summary["failures"][0] == 0


def manifest_of(cells, labels="e"):
    study = StudyRecord("study", list(cells), list(labels))
    return Manifest(study, cells, {label: EstimatorRecord(label) for label in labels}, {}, {})


@given(
    st.lists(st.tuples(st.sampled_from("ab"), st.floats(0.001, 30)), min_size=1, max_size=30),
    st.sampled_from([0, 20]),
)
def test_the_budget_holds_and_every_cell_gets_a_turn(paces, setup_seconds):
    reps, cells, calls, stored = RepSet.between(0, 100), {}, {}, {}
    for number, (design, pace) in enumerate(paces):
        cells[cell := f"{number:x}"] = CellRecord(design, {}, setup_seconds=setup_seconds)
        calls[cell] = Call(design, cell, len, {}, {}, setup=Call("setup", cell, len, {}, {}))
        stored |= {(cell, label): IndexEntry(reps, seconds=100 * pace) for label in "ef"}
    manifest, job, served = manifest_of(cells, "ef"), Job(0, calls, []), set()
    total = sum(held.seconds for held in stored.values()) + setup_seconds * len(cells)
    for _ in cells:
        counts, turn = budget.within_budget(stored, [], manifest, job)
        pairs = {(cells[cell].design, label) for cell, label in counts}
        assert pairs == {(design, label) for design, _ in paces for label in "ef"}
        spent = sum(count * stored[unit].seconds / 100 for unit, count in counts.items())
        spent += setup_seconds * len({cell for cell, _ in counts})
        assert spent <= max(0.02 * total, 5) or sum(counts.values()) == len(pairs)
        manifest.checked_cells = [c for c in manifest.checked_cells if c not in turn] + sorted(turn)
        served |= turn
    assert served == cells.keys()


def rows_with(estimates, truth=0.0):
    rows = ROWS.empty_table().to_pandas().reindex(range(len(estimates)))
    return rows.assign(
        cell_id="c", estimator="e", estimand="theta", status="ok", rep=range(len(estimates)),
        truth=truth, estimate=estimates,
    )  # fmt: skip


NOISE = np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize(
    "rows_at",
    [
        lambda shift: rows_with(NOISE + shift),
        lambda shift: rows_with(1e-9 * (NOISE + shift)),
        lambda shift: rows_with(1e7 + NOISE + shift),
        lambda shift: rows_with(np.append(NOISE + shift, 1e6)),
        lambda shift: rows_with(1e4 * NOISE[::-1] + NOISE + shift, 1e4 * NOISE[::-1]),
        lambda shift: rows_with(NOISE).assign(se=1 + shift),
        lambda shift: rows_with(NOISE).assign(p_value=np.exp(-((NOISE + shift + 6) ** 2) / 2)),
        lambda shift: rows_with(NOISE).assign(extras=[json.dumps({"k": x}) for x in NOISE + shift]),
        lambda shift: rows_with(np.nan * NOISE).assign(
            region=[json.dumps([[-np.inf, x], [x + 1, np.inf]]) for x in NOISE + shift]
        ),
    ],
)
@pytest.mark.parametrize(("shift", "differs"), [(5e-4, False), (5e-3, True)])
def test_rounding_is_a_thousandth_of_the_spread(rows_at, shift, differs):
    manifest, stored = manifest_of({"c": CellRecord("d", {})}), rows_at(0)
    assert bool(differing_rows(stored[:3], rows_at(shift), manifest, lambda _: stored)) == differs


@pytest.mark.slow
def test_each_run_records_its_versions_and_they_are_told_truly(run, monkeypatch, capsys):
    def upgrade(version, factor):
        install("shrinker", version, f"def fit(x): return {factor} * x", monkeypatch)

    more = """
    @ss.estimator
    def shrunk(data, ctx):
        import shrinker
        return shrinker.fit(data["y"][0])
    """
    upgrade("1.0", 0.5)
    run(study := project(more, '["shrunk"]'), "first", shard="1/2")
    upgrade("1.1", 0.50)
    run(study, "second", shard="2/2")
    with pytest.raises(ss.InputError, match="were run with shrinker 1.0 and 1.1"):
        ss.merge(["first", "second"], "out")
    assert computed(run(study, "first", shard="1/2")) == [5]
    merged = ss.merge(["first", "second"], "out")
    assert "computed with shrinker 1.0 and 1.1" in capsys.readouterr().err
    assert ss.verify(merged, workers=1).versions == {"shrinker": ("1.0 and 1.1", "1.1")}
    assert "shrinker 1.0 and 1.1." in " ".join(ss.describe(merged).split())
    upgrade("2.0", 1.0)
    runs = run(study, reps=12)._manifest.runs
    assert [(r.results, r.libraries["shrinker"]) for r in runs] == [
        (5, "1.0"),
        (5, "1.1"),
        (12, "2.0"),
    ]
    assert ss.verify("out", workers=1).versions == {}
    assert "shrinker 2.0." in " ".join(ss.describe("out").split())


def test_an_estimand_that_repeats_is_checked_beside_one_that_does_not(run, monkeypatch):
    timed = """
    import os, time

    @ss.design
    def unknown(rng):
        return ss.Sample(rng.normal(size=9), {"mean": 0, "clock": 0})

    @ss.estimator
    def timed(y, ctx):
        return {"mean": y.mean() + float(os.environ.get("SHIFT", 0)), "clock": time.perf_counter()}
    """
    before = run(study := project(timed, '["timed"]', grid='design = "unknown"')).summary["bias"][0]
    monkeypatch.setenv("SHIFT", "1")
    assert run(study).summary["bias"][0] == pytest.approx(before + 1)
