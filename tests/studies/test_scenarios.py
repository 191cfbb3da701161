"""A grid block with a cell for each row of a table."""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from helpers import cli, computed, numbers, project, write

import simstudy as ss
from simstudy.studies.study import resolve

BLOCK = 'design = "normal"\nscenarios = "cells.csv"'


def test_rows_are_the_cells_that_a_grid_would_give(run):
    write("cells.csv", "Our scenarios\n\nN;Mu\n10;0,5\n20;1\n")
    from_file = run(project(grid=BLOCK))
    blocks = [{"design": "normal", "n": n, "mu": mu} for n, mu in [(10, 0.5), (20, 1.0)]]
    by_hand = ss.Study(
        grid=blocks, estimators=["mean", "noisy"], reps=10, seed=1, plugins=["plugins.py"]
    )
    pd.testing.assert_frame_equal(numbers(from_file), numbers(run(by_hand, "other")))
    write("cells.csv", "n,mu\n10,0.5\n20,1\n30,1\n")
    assert "out" not in cli("status", "out").stderr
    assert computed(run("study.toml")) == [40, 20]


def test_a_frame_is_crossed_with_the_other_keys(run):
    @ss.design
    def mixed(rng, n: int, skew: bool, shift: float):
        return ss.Sample(rng.normal(size=n).mean() + shift, shift)

    @ss.estimator
    def same(y, ctx):
        return y

    rows = pd.DataFrame({"n": [5.0, 9.0], "skew": [0, 1]})
    grid = {"design": mixed, "scenarios": rows, "shift": [0, 1]}
    summary = run(ss.Study(grid=grid, estimators=[same], reps=2)).summary
    cells = [[5, False, 0], [5, False, 1], [9, True, 0], [9, True, 1]]
    assert summary[["n", "skew", "shift"]].to_numpy().tolist() == cells


def test_a_parameter_called_scenarios_keeps_its_meaning(run):
    @ss.design
    def counted(rng, scenarios: int):
        return ss.Sample(scenarios, 0)

    @ss.estimator
    def same(y, ctx):
        return y

    study = ss.Study(grid={"design": counted, "scenarios": [1, 2]}, estimators=[same], reps=1)
    assert run(study).summary["bias"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n,mu\n10,0\n20,1\n10,0.0\n", "line 4 of the scenarios repeats line 2"),
        ("n,mu\n10,0\n20,\n10,1\n20,\n", "line 3 of the scenarios has no value for mu"),
        ("n,mu\nNA,NA\n,\n", "no rows"),
        ("n,mu\n10,\n20,1\n", "line 2 of the scenarios has no value for mu"),
        ("n,mu\n", "no rows"),
        ("n,nu\n10,0\n", "nu"),
        ("n,mu\n10.5,0\n", "10.5"),
    ],
)
def test_bad_scenarios_are_refused_before_any_work(text, cause):
    write("cells.csv", text)
    with pytest.raises(ss.InputError, match=cause):
        ss.run(project(grid=BLOCK), "out")
    assert not Path("out").exists()


NAMED = """
@ss.design
def named(rng, city: str, mu: float):
    return ss.Sample({"y": rng.normal(mu, 1, 3)}, ord(city[0]))
"""


@pytest.mark.parametrize("has_study_file", [True, False])
@pytest.mark.slow
def test_the_encoding_of_scenarios_is_kept_with_the_results(has_study_file):
    Path("cells.csv").write_text("city,mu\nŁódź,0\nOslo,1\n", "cp1250")
    block = BLOCK.replace("normal", "named")
    with pytest.raises(ss.InputError, match="cells.csv is not UTF-8 text .see line 2.*study file"):
        ss.plan(project(NAMED, grid=block))
    study = project(NAMED, grid=block, top='encoding = "cp1250"')
    if not has_study_file:
        study.unlink()
        study = ss.Study(
            grid={"design": "named", "scenarios": "cells.csv"},
            estimators=["mean"],
            reps=2,
            plugins=["plugins.py"],
            encoding="cp1250",
        )
    results = ss.run(study, "out", workers=1)
    assert set(results.summary["city"]) == {"Łódź", "Oslo"}
    assert ss.status("out").counts[["stale", "missing"]].to_numpy().sum() == 0
    assert ss.redraw("out", cell={"city": "Łódź"}).truth == ord("Ł")
    assert ss.verify(ss.archive("out", "out.zip"), workers=1).verdict == "identical"
    shutil.unpack_archive("out.zip", "elsewhere")
    [packed] = Path("elsewhere").rglob("*.toml")
    assert tomllib.loads(packed.read_text("utf-8"))["encoding"] == "cp1250"


def test_a_table_with_empty_rows_reads_like_a_clean_one():
    @ss.design
    def untyped(rng, n, mu, kind):
        return ss.Sample(0.0, 0.0)

    def cells(table):
        study = ss.Study(grid={"design": untyped, "scenarios": table}, estimators=["aml"], reps=1)
        return repr([cell.params for cell in resolve(study).cells])

    expected = repr([{"n": 10, "mu": 0.5, "kind": "a"}, {"n": 20, "mu": 1.0, "kind": "b"}])
    gaps = pd.DataFrame({"n": [10, None, 20], "mu": [0.5, None, 1], "kind": ["a", " ", "b"]})
    gaps.to_excel("cells.xlsx", index=False)
    gaps.to_parquet("cells.parquet")
    write("excel.csv", "n,mu,kind\n,,\n10,0.5,a\n\n,,\n20,1,b\n,,\n")
    write("r.csv", '"","n","mu","kind"\n"1",10,0.5,"a"\n"2",NA,NA,NA\n"3",20,1,"b"\n')
    for table in (gaps, "cells.xlsx", "cells.parquet", "excel.csv", "r.csv"):
        assert cells(table) == expected
