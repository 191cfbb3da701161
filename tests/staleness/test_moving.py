"""A project gives the same numbers wherever it is, and keeps its results when it moves."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from helpers import computed, numbers, write

import simstudy as ss
from simstudy.hashing.paths import PathNames

PLUGINS = """
from pathlib import Path
import numpy as np
import simstudy as ss

HERE = Path(__file__).resolve().parent
DATA = HERE.parent / "data"
CONFIG = {"weight": str(HERE / "weight.txt"), "command": f"cat {DATA}/weight.txt"}

def weight(): return float(np.loadtxt(DATA / "weight.txt"))

@ss.design
def from_file(rng, path: Path = HERE / "weight.txt", texts=(str(DATA / "weight.txt"),), f=weight):
    return ss.Sample(float(np.loadtxt(path)) * rng.normal(size=5), 0.0)

def step(y, ctx, file): return ctx.rng.normal()

@ss.estimator
def jittered(y, ctx, folder: str = str(DATA)):
    noise = ctx.rng.normal() + ctx.shared(step, file=CONFIG["weight"])
    return weight() * y.mean() + noise
"""
STUDY = 'reps = 3\nplugins = ["src/plugins.py"]\nestimators = ["jittered"]\n'


def test_a_moved_project_computes_nothing_and_a_clone_gives_the_same_numbers(run, tmp_path):
    write("first/src/plugins.py", PLUGINS)
    write("first/study.toml", STUDY + '[[grid]]\ndesign = "from_file"')
    write("first/src/weight.txt", "2")
    write("first/data/weight.txt", "3")
    shutil.copytree("first", "deeper/clone")
    before = numbers(run("first/study.toml", "first/out"))
    shutil.move("first", "second")
    results = run("second/study.toml", "second/out")
    assert computed(results) == [3]
    pd.testing.assert_frame_equal(numbers(run("deeper/clone/study.toml")), before)
    assert tmp_path.name not in Path("second/out/manifest.json").read_text() + ss.table(results)
    assert ss.table(results, where={"path": tmp_path / "second/src/weight.txt"})


def test_a_full_path_in_a_study_is_stored_from_its_folder(run, tmp_path):
    write("src/plugins.py", PLUGINS)
    write("src/weight.txt", "2")
    write("data/weight.txt", "3")
    grid = f'[[grid]]\ndesign = "from_file"\npath = "{(tmp_path / "data/weight.txt").as_posix()}"'
    stored = run(write("study.toml", STUDY + grid)).replications["estimate"][1]
    assert tmp_path.name not in Path("out/manifest.json").read_text()
    assert ss.replay("out", rep=1)["estimate"][0] == stored


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("/a/b/src/x.csv", "./x.csv"),
        ("/a/b/src/", "./"),
        ("/a/b", ".."),
        ("/a/b/x.csv", ".../x.csv"),
        ("/data/2020/raw/x.csv", ".../raw/x.csv"),
        ("Rscript /a/b/src/fit.R /a/b/x.csv", "Rscript ./fit.R ../x.csv"),
        ("/", "/"),
        ("x/y", "x/y"),
    ],
)
def test_names_of_paths(text, name):
    assert PathNames(Path("/a/b/src")).in_text(text) == name


def test_two_paths_never_share_a_name():
    names = PathNames(Path("/a/b"))
    assert names.in_text("/data/2020/raw/x.csv") != names.in_text("/data/2021/raw/x.csv")


def test_a_dataclass_is_shown_and_seeded_by_its_fields(run):
    @ss.design
    def normal(rng, scenario):
        return ss.Sample(rng.normal(0, scenario.sd, scenario.n), 0.0)

    @ss.estimator
    def mean(y, ctx, like):
        return y.mean() + ctx.rng.normal()

    def results(**methods):
        fields = {"__annotations__": {"n": int, "sd": float}, "sd": 1.0, "__module__": __name__}
        scenario = dataclass(frozen=True)(type("Scenario", (), fields | methods))
        grid = {"design": normal, "scenario": [scenario(10), scenario(50)]}
        found = run(ss.Study(grid=grid, estimators=[{"name": mean, "like": scenario(1)}], reps=2))
        assert "n=10" not in ss.table(found, where={"scenario": scenario(50)})
        return numbers(found).drop(columns="fingerprint")

    before = results()
    assert set(before["scenario"]) == {"Scenario(n=10, sd=1.0)", "Scenario(n=50, sd=1.0)"}
    assert set(before["estimator"]) == {"mean[like=Scenario(n=1, sd=1.0)]"}
    pd.testing.assert_frame_equal(results(unused=lambda self: 1), before)
