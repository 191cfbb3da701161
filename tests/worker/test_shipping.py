"""What runs in a sandbox is what was written, and what `replay` runs."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from helpers import command, on_both_pools, project, write

import simstudy as ss
from simstudy.plugins.global_state import original_environment
from simstudy.studies.study import resolve

SETTINGS = """
import decimal, warnings
warnings.simplefilter("error", UserWarning)
decimal.getcontext().prec = 60

@ss.estimator
def strict(data, ctx):
    warnings.warn("did not converge")
    return 99.0

@ss.estimator
def precise(data, ctx):
    return decimal.getcontext().prec
"""

POOLS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from joblib import Parallel, delayed

def square(x):
    return x * x

@ss.estimator
def pooled(data, ctx, kind: str):
    if kind == "joblib":
        return sum(Parallel(2)(delayed(square)(x) for x in range(4)))
    with ProcessPoolExecutor(1, multiprocessing.get_context(kind)) as pool:
        return sum(pool.map(square, range(4)))
"""


def script(text):
    result = subprocess.run(
        [sys.executable, write("script.py", text)], capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    return result


@on_both_pools
def test_top_level_settings_hold_in_run_and_replay_but_not_in_the_driver(run):
    filters = list(warnings.filters)
    stored = run(project(SETTINGS, '["strict", "precise"]', reps=1)).replications
    for rows in (stored, ss.replay("out")):
        assert (list(rows["status"]), rows["estimate"][1]) == (["error", "ok"], 60)
    assert [rule for rule in warnings.filters if rule[0] == "error" and rule not in filters] == []


def test_settings_hold_past_a_line_that_fails_on_the_worker(run, capsys):
    top = f"import os\nSHIFT = 5.0 if os.getpid() == {os.getpid()} else open('absent')\n"
    results = run(
        project(top + SETTINGS.replace(".prec\n", ".prec + SHIFT\n"), '["precise"]', reps=1)
    )
    assert results.replications["estimate"][0] == 65
    assert "failed at FileNotFoundError" in capsys.readouterr().err


def test_a_constant_that_differs_in_each_import_is_the_drivers(run, capsys):
    more = "import os\nPID = os.getpid()\n@ss.estimator\ndef pid(data, ctx): return PID"
    assert set(run(project(more, '["pid"]')).replications["estimate"]) == {os.getpid()}
    assert "gives another PID" in capsys.readouterr().err


def test_plugins_made_in_a_loop(run):
    more = """
    for k in (1, 2):
        def constant(data, ctx, k=k): return k
        constant.__name__ = f"always_{k}"
        ss.estimator(constant)
    """
    assert list(run(project(more, '["always_1", "always_2"]')).summary["bias"]) == [1, 2]


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
@on_both_pools
def test_pools_take_module_level_functions(run):
    kinds = [f'{{ name = "pooled", kind = "{kind}" }}' for kind in ("fork", "spawn", "joblib")]
    results = run(project(POOLS, f"[{', '.join(kinds)}]", reps=1))
    assert list(results.replications["estimate"]) == [14] * 3


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
def test_a_scripts_plugins_travel_by_value_and_its_settings_are_said_not_to():
    result = script(
        "import functools, numpy as np, simstudy as ss\n"
        + POOLS
        + """
np.seterr(all="raise")
CACHE, CHAIN = {}, None
for link in range(20_000):
    CHAIN = {"next": CHAIN}

@functools.cache
def one(): return 1

@ss.design
def flat(rng): return ss.Sample(rng.random(), 0)

@ss.estimator
def cached(data, ctx):
    return CACHE.setdefault(0, float(data > -1)) + one() + len(CHAIN) + 1 / np.float64("inf") ** 0

@ss.estimator
def lax(data, ctx): return np.exp(np.float64(-1e4))

cached(-5, None)
estimators = [cached, lax, {"name": pooled, "kind": "fork"}]
stored = ss.run(ss.Study(grid={"design": flat}, estimators=estimators, reps=1), "out", workers=1)
print(list(stored.replications["estimate"]), list(ss.replay("out")["estimate"]), CACHE)
"""
    )
    assert result.stdout.strip() == "[3.0, 0.0, 14.0] [3.0, 0.0, 14.0] {0: 0.0}"
    assert "(numpy.seterr) does not hold" in result.stderr


def test_an_imported_modules_settings_hold(run, monkeypatch):
    write(
        "precise_module.py",
        "import simstudy as ss\n"
        + SETTINGS.replace('warnings.simplefilter("error", UserWarning)', ""),
    )
    project()
    monkeypatch.syspath_prepend(".")
    import decimal

    with decimal.localcontext():
        from precise_module import precise
    study = ss.Study(
        plugins=["plugins.py"], grid={"design": "normal"}, estimators=[precise], reps=1
    )
    assert run(study).replications["estimate"][0] == ss.replay("out")["estimate"][0] == 60
    del sys.modules["precise_module"]


def test_workers_start_from_the_environment_before_plugins(monkeypatch):
    monkeypatch.setenv("SIMSTUDY_TEST", "before")
    resolve(project("import os\nos.environ['SIMSTUDY_TEST'] += '!'"))
    resolve("study.toml")
    assert original_environment()["SIMSTUDY_TEST"] == "before"
    more = "import os\nos.environ['PYTHONHOME'] = '/nowhere'"
    assert command("run", project(more, reps=1), "--workers", 1).returncode == 0


def test_a_process_that_cannot_start_says_why():
    write(
        "site/sitecustomize.py",
        "import sys\nif 'sandbox.main' in str(sys.orig_argv):\n    sys.modules['numpy'] = None",
    )
    environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
    result = command("run", project(), "--workers", 1, env=environment)
    assert result.returncode == 1
    assert "cannot start" in (last := result.stderr.splitlines()[-1])
    assert "ModuleNotFoundError" in last


def test_the_manifest_has_the_versions_of_imported_libraries(run, monkeypatch):
    write("site/half_removed-1.dist-info/RECORD", "half_removed.py,,\n")
    monkeypatch.syspath_prepend("site")
    more = "import yaml\n@ss.estimator\ndef late(data, ctx):\n    import psutil\n    return 0"
    run(project(more, '["late"]', reps=1))
    libraries = json.loads(Path("out/manifest.json").read_text())["libraries"]
    assert {"pyyaml", "psutil"} <= set(map(str.lower, libraries))


@pytest.mark.slow
def test_quick_plugins_that_only_read_the_global_generators_are_seeded(run):
    more = """
    import copy, random
    @ss.estimator
    def peeking(data, ctx):
        if data["y"][0] < 1:
            return 0.0
        twin = random.Random()
        twin.setstate(random.getstate())
        return copy.deepcopy(np.random.mtrand._rand).rand() + twin.random()
    """
    study = project(more, '["peeking"]', reps=200)
    rows = ss.run(study, "out", workers=1).replications.query("estimate > 0")
    assert list(rows["estimate"]) == [ss.replay("out", rep=i)["estimate"][0] for i in rows["rep"]]
    assert rows["estimate"].nunique() == len(rows) > 20
    assert list(run(study, "two").replications["estimate"][rows.index]) == list(rows["estimate"])


@pytest.mark.slow
def test_what_a_function_remembers_is_sent_whatever_its_names_and_is_checked():
    text = """
    import numpy as np, simstudy as ss
    FIXED = {}
    def fixed(gen, n):
        if n not in FIXED:
            FIXED[n] = gen.normal()
        return FIXED[n]
    fixed(np.random.default_rng(SEED), 5)

    @ss.design
    def flat(rng): return ss.Sample(rng.random(), fixed(rng, 5))
    @ss.estimator
    def same(data, ctx): return data

    for reps in (2, 4):
        results = ss.run(ss.Study(grid={"design": flat}, estimators=[same], reps=reps), workers=1)
    assert set(results.replications["truth"]) == {FIXED[5]}
    """
    script(text.replace("SEED", "7"))
    assert "of design flat are stale" in script(text.replace("SEED", "8")).stderr


def test_what_only_a_formula_names_reaches_the_workers_from_a_script():
    text = """
    import numpy as np, pandas as pd, simstudy as ss
    POWER, SHIFT = 2, 10
    def bend(x): return x ** POWER

    @ss.design
    def three(rng): return ss.Sample(pd.DataFrame({"x": [3.0]}), 0)
    @ss.estimator
    def modelled(data, ctx, formula: str): return data.eval(formula)[0]

    entry = {"name": modelled, "formula": "@bend(x) + @np.floor(x) + @SHIFT"}
    study = ss.Study(grid={"design": three}, estimators=[entry], reps=1)
    print(ss.run(study, workers=1).replications["estimate"][0])
    """
    assert script(text).stdout.strip() == "22.0"
