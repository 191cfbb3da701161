"""The commands new, check and list, and installed packages."""

import importlib
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from helpers import IS_WINE, PLUGINS, ROOT, cli, command, write

import simstudy as ss

EXAMPLES = ROOT / "examples"


def test_new_study_passes_its_check_and_is_not_overwritten():
    assert cli("new", "demo").exit_code == 0
    checked = " ".join(cli("check", "demo/plugins.py").stdout.split())
    assert checked == "ok design heavy_tails ok estimator mean"
    assert "already exists" in cli("new", "demo").stderr
    assert "mean(trim: float = 0.0)" in cli("list", "demo/plugins.py").stdout


@pytest.mark.slow
def test_check_explains_each_fault():
    text = """
    import importlib
    import numpy as np
    import simstudy as ss

    @ss.design
    def fine(rng, n: int): return ss.Sample(rng.normal(size=n), 0)
    @ss.design
    def bare(rng): return [1, 2]
    @ss.design
    def unseeded(rng): return ss.Sample(np.random.default_rng().normal(size=3), 0)

    CALLS = []
    @ss.estimator
    def stateful(data, ctx):
        CALLS.append(1)
        return len(CALLS)
    @ss.estimator
    def sorter(data, ctx):
        data.sort()
        return data[0]
    @ss.estimator
    def pair(data, ctx): return 1, 2
    @ss.estimator
    def hidden_import(data, ctx): return importlib.import_module("sibling").ONE
    """
    write("sibling.py", "ONE = 1")
    found = {
        name.split()[1]: " ".join(problems)
        for name, problems in ss.check(write("plugins.py", text)).items()
    }
    assert found.pop("fine") == ""
    expected = {
        "bare": "not a simstudy.Sample",
        "unseeded": "not deterministic",
        "stateful": "not deterministic",
        "sorter": "mutates its data",
        "pair": "type tuple",
        "hidden_import": "No module named 'sibling'",
    }
    assert {name: text for name, text in found.items() if expected[name] not in text} == {}
    assert found.keys() == expected.keys()


@pytest.mark.slow
def test_check_judges_an_estimator_on_the_first_sound_design_that_suits_it():
    text = """
    import numpy as np
    import simstudy as ss

    @ss.design
    def unsuitable(rng): return ss.Sample({"y": rng.normal(size=30)}, 0)
    @ss.design
    def unseeded(rng): return ss.Sample(np.sort(np.random.default_rng().normal(size=30)), 0)
    @ss.design
    def shuffled(rng): return ss.Sample(rng.normal(size=30), 0)
    @ss.design
    def ordered(rng): return ss.Sample(np.sort(rng.normal(size=30)), 0)

    @ss.estimator
    def sorter(data, ctx):
        data.sort()
        return data[0]
    """
    [problem] = ss.check(write("plugins.py", text))["estimator sorter"]
    assert "mutates its data" in problem


TWO_KINDS = """
import simstudy as ss

@ss.design
def vector(rng): return ss.Sample(rng.normal(size=5), 0)
@ss.design
def named(rng): return ss.Sample({"y": rng.normal(size=5)}, 0)

@ss.estimator
def for_vector(data, ctx): return data.mean()
@ss.estimator
def for_named(data, ctx): return data["y"].mean()
@ss.estimator
def misspelt(data, ctx): return data["y"].maen()
"""


@pytest.mark.slow
def test_check_tries_each_estimator_where_the_study_runs_it():
    write("plugins.py", TWO_KINDS)
    text = """
    reps = 5
    plugins = ["plugins.py"]
    estimators = ["for_named", "for_vector", { name = "for_vector", label = "misplaced" }]
    grid = [{ design = "vector", estimators = ["for_vector"] }, { design = "named" }]
    """
    found = ss.check(write("study.toml", text))
    faulty = {name: " ".join(problems) for name, problems in found.items() if problems}
    assert list(faulty) == ["estimator for_vector", "estimator misplaced"]
    assert all("of named" in text and "AttributeError" in text for text in faulty.values())


@pytest.mark.slow
def test_check_finds_a_fault_that_shows_only_on_a_later_design():
    sorter = """
@ss.estimator
def sorter(data, ctx):
    y = data["y"].copy() if isinstance(data, dict) else data
    y.sort()
    return y[2]
"""
    write("plugins.py", TWO_KINDS + sorter)
    text = """
    reps = 5
    plugins = ["plugins.py"]
    estimators = ["sorter"]
    grid = [{ design = ["named", "vector"] }]
    """
    [problem] = ss.check(write("study.toml", text))["estimator sorter"]
    assert "mutates its data" in problem


@pytest.mark.slow
def test_check_blames_the_design_for_an_undefined_truth():
    text = """
    import simstudy as ss

    @ss.design
    def undefined(rng): return ss.Sample(rng.normal(), {"a": 0, "b": float("nan")})
    @ss.estimator
    def both(data, ctx): return {"a": data, "b": data}
    """
    found = ss.check(write("plugins.py", text))
    assert found["estimator both"] == []
    assert "the truth of 'b' is NaN" in found["design undefined"][0]


@pytest.mark.slow
def test_check_gives_each_failure_of_an_estimator_that_no_design_suits():
    found = ss.check(write("plugins.py", TWO_KINDS))
    on_vector, on_named = found.pop("estimator misspelt")
    assert "IndexError" in on_vector and "maen" in on_named
    assert not any(found.values())


def install(source, target):
    """Install from a copy, so that building leaves nothing behind in the checkout."""
    if IS_WINE:
        pytest.skip("Wine lacks CopyFile2, which pip needs to build a package")
    ignored = shutil.ignore_patterns(".*", "build", "results", "tests", "__pycache__", "*.egg-info")
    copy = shutil.copytree(source, "source", ignore=ignored)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target]
    subprocess.run([*pip, f"./{copy}"], check=True, timeout=200)
    shutil.rmtree(copy)
    return os.environ | {"PYTHONPATH": str(Path(target).resolve())}


@pytest.mark.slow
def test_plugin_package_is_found_beside_a_broken_one():
    environment = install(EXAMPLES / "plugin_package", "site-packages")
    write("site-packages/broken-1.dist-info/METADATA", "Name: broken\nVersion: 1\n")
    write(
        "site-packages/broken-1.dist-info/entry_points.txt",
        "[simstudy.estimators]\nghost = absent:ghost\n",
    )
    listing = command("list", env=environment).stdout
    assert "ghost (broken)" in listing
    assert "james_stein(strength: float = 1.0)" in listing
    assert command("run", "shrinkage", env=environment).returncode == 0
    rmse = ss.load("results/shrinkage").summary["rmse"]
    assert rmse[0] < 0.7 * rmse[1]


@pytest.mark.slow
def test_quick_runs_from_a_wheel_whose_cache_cannot_be_written():
    """Both workers compile at once, into the fallback cache."""
    environment = install(ROOT, "site-packages") | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    for cache in list(Path("site-packages/simstudy_estimators").rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()  # A file in the folder's place stops even root.
    result = command("run", "quick", "--reps", 3, "--workers", 2, env=environment)
    assert result.returncode == 0, result.stderr
    assert max(map(len, result.stdout.splitlines())) <= 80
    assert ss.load("results/quick").summary["reps"].tolist() == [3] * 24
    if sys.platform == "linux":
        assert list(Path("cache").rglob("*.nbi"))
    assert command("report", "results/quick", env=environment).returncode == 0


def test_check_finds_the_plugins_in_a_packages_modules(monkeypatch):
    write("my_package/__init__.py", "from my_package import methods")
    write("my_package/methods.py", PLUGINS)
    monkeypatch.syspath_prepend(".")
    try:
        assert "estimator mean" in ss.check(importlib.import_module("my_package"))
    finally:
        del sys.modules["my_package"], sys.modules["my_package.methods"]


@pytest.mark.slow
def test_check_takes_a_function_or_a_module(monkeypatch):
    unseeded = """
    @ss.estimator
    def unseeded(data, ctx):
        return np.random.default_rng().normal()
    """
    write("my_plugins.py", PLUGINS + textwrap.dedent(unseeded))
    monkeypatch.syspath_prepend(".")
    module = importlib.import_module("my_plugins")
    try:
        assert ss.check(module.normal) == {"design normal": []}
        assert ss.check(module.mean) == {"estimator mean": []}
        assert [name for name, texts in ss.check(module).items() if texts] == ["estimator unseeded"]
    finally:
        del sys.modules["my_plugins"]
    with pytest.raises(ss.InputError, match="len is no plugin"):
        ss.check(len)
