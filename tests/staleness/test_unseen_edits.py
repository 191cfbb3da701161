"""Changes that no walk over the code can see, which are found by watching and by computing."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import computed, edit, numbers, program, project, write

import simstudy as ss

INDIRECT = """
import sys
import pandas as pd

def bend(x): return 0.25 * x
FORMULA = "@bend(y)"

@ss.estimator
def formula(data, ctx):
    return pd.DataFrame(data).eval(FORMULA, local_dict=vars(sys.modules[__name__])).mean()

@ss.estimator
def by_name(data, ctx, rule: str = "bend"):
    return getattr(sys.modules[__name__], rule)(data["y"].mean())

class Rule: ...
class Shrink(Rule):
    def apply(self, x): return 0.25 * x

@ss.estimator
def subclass(data, ctx): return Rule.__subclasses__()[0]().apply(data["y"].mean())

if hasattr(pd.Series, "shrunk"):  # pandas warns if an accessor is registered twice.
    del pd.Series.shrunk

@pd.api.extensions.register_series_accessor("shrunk")
class Shrunk:
    def __init__(self, series): self.centre = 0.25 * series.mean()

@ss.estimator
def accessor(data, ctx): return pd.Series(data["y"]).shrunk.centre

RULES = {}
def rule(name, function=None):
    if name not in RULES:
        RULES[name] = function
    return RULES[name]
rule("shrink", lambda x: 0.25 * x)

@ss.estimator
def registry(data, ctx): return rule("shrink")(data["y"].mean())

class Trim(Rule):
    def apply(self, x): return 0.25 if x > 0.6 else x

@ss.estimator
def rarely(data, ctx): return Rule.__subclasses__()[1]().apply(data["y"].mean())
"""


def assert_is_fresh(run, results, study="study.toml"):
    pd.testing.assert_frame_equal(numbers(results), numbers(run(study, "afresh")))


@pytest.mark.slow
def test_indirect_edits_are_found_and_can_be_undone(run, capsys):
    edited = ["formula", "by_name", "subclass", "accessor", "registry", "rarely"]
    study = project(INDIRECT, str(["mean", *edited]), reps=100)
    before = numbers(run(study))
    edit("plugins.py", "0.25", "0.75")
    assert "There is a change to plugins.py" in str(ss.status("out"))
    assert computed(results := run(study)) == [700, 600]
    assert "100 results of estimator subclass are stale" in capsys.readouterr().err
    assert_is_fresh(run, results)
    edit("plugins.py", "0.75", "0.25")
    assert computed(results := run(study)) == [700, 600]
    pd.testing.assert_frame_equal(numbers(results), before)


def test_a_design_that_now_draws_otherwise_is_named(run, capsys):
    more = (
        INDIRECT
        + """
@ss.design
def scaled(rng): return ss.Sample({"y": Rule.__subclasses__()[0]().apply(rng.normal(size=5))}, 0)
"""
    )
    run(study := project(more, grid='design = ["normal", "scaled"]'))
    edit("plugins.py", "0.25", "0.75")
    assert computed(results := run(study)) == [40, 20]
    assert "20 results of design scaled are stale" in capsys.readouterr().err
    assert_is_fresh(run, results)


READERS = """
import functools, os
import pyarrow.csv

@ss.estimator
def in_folder(data, ctx, folder: str = "inputs"):
    return float(np.loadtxt(folder + "/weight.txt"))

@ss.estimator
def listing(data, ctx): return len(os.listdir("inputs"))

@ss.estimator
def by_arrow(data, ctx): return pyarrow.csv.read_csv("table.csv")["a"][0].as_py()

@functools.cache
def limit(): return float(open("lim" + "it.txt".lower()).read())

@ss.estimator
def capped(data, ctx): return min(data["y"][0], limit())

@ss.estimator
def capped_too(data, ctx): return min(data["y"][1], limit())
"""


@pytest.mark.parametrize(
    ("file", "text", "again"),
    [
        ("inputs/weight.txt", "2", 10),
        ("inputs/another.txt", "", 10),
        ("table.csv", "a\n2\n", 10),
        ("limit.txt", "50", 20),  # No stored result shows it, and one reader never opens it.
    ],
)
def test_files_are_watched_without_being_declared(run, file, text, again):
    write("inputs/weight.txt", "1")
    write("table.csv", "a\n1\n")
    write("limit.txt", "99")
    study = project(READERS, '["mean", "in_folder", "listing", "by_arrow", "capped", "capped_too"]')
    run(study)
    write(file, text)
    assert computed(results := run(study)) == [60, again]
    assert_is_fresh(run, results)


@pytest.mark.slow
def test_a_change_is_remembered_for_an_estimator_that_is_out_of_the_study(run):
    run(project(INDIRECT, '["mean", "subclass"]'))
    run(project(INDIRECT.replace("0.25", "0.75"), '["mean"]'))
    study = project(INDIRECT.replace("0.25", "0.75"), '["mean", "subclass"]')
    assert_is_fresh(run, run(study))


EXTENSION = """
#include <Python.h>
static PyObject *factor(PyObject *self, PyObject *none) { return PyFloat_FromDouble(0.25); }
static PyMethodDef methods[] = {{"factor", factor, METH_NOARGS, ""}, {NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "fast", "", -1, methods};
PyMODINIT_FUNC PyInit_fast(void) { return PyModule_Create(&module); }
"""


@pytest.mark.skipif(sys.platform != "linux", reason="compiles with Linux's flags")
def test_a_compiled_module_is_watched(run):
    import sysconfig

    more = "@ss.estimator\ndef compiled(data, ctx):\n    import fast\n    return fast.factor()"
    study, headers = project(more, '["mean", "compiled"]'), sysconfig.get_path("include")
    if not Path(headers, "Python.h").exists():
        pytest.skip("Python's headers are not installed")
    for factor in ("0.25", "0.75"):
        write("fast.c", EXTENSION.replace("0.25", factor))
        subprocess.run(
            [program("cc"), "-shared", "-fPIC", "-I", headers, "fast.c", "-o", "fast.so"],
            check=True,
        )
        results = run(study)
    assert (computed(results), results.summary["bias"][1]) == ([20, 10], 0.75)


UNREPEATABLE = """
import functools, os

@ss.design
def unseeded(rng): return ss.Sample({"y": np.random.default_rng().normal(size=20)}, 0.0)

@functools.cache
def population_mean(): return np.random.normal()

@ss.design
def cached(rng): return ss.Sample({"y": rng.normal(size=20)}, population_mean())
"""


def test_a_continued_run_names_the_designs_that_do_not_repeat(run, capsys):
    study = project(UNREPEATABLE, '["mean"]', grid='design = ["normal", "unseeded", "cached"]')
    run(study)
    capsys.readouterr()
    results = run(study, reps=12, progress=False)
    warned = sorted(line.split()[2] for line in capsys.readouterr().err.splitlines())
    assert (warned, computed(results)) == (["cached", "unseeded"], [30, 6])
    assert "another sample" in " ".join(ss.table(results, where={"design": "cached"}).split())


def test_shards_that_read_different_files_do_not_merge(run):
    write("inputs/weight.txt", "1")
    run(study := project(READERS, '["in_folder"]'), "first", shard="1/2")
    write("inputs/weight.txt", "2")
    run(study, "second", shard="2/2")
    with pytest.raises(ss.InputError, match="different versions of inputs/weight.txt"):
        ss.merge(["first", "second"], "merged")


def test_numba_does_not_load_code_from_before_an_edit(run):
    write("kernels.py", "import numba, consts\n@numba.njit(cache=True)\ndef f(): return consts.K")
    study = project(
        "from kernels import f\n@ss.estimator\ndef k(data, ctx): return f()", '["k"]', 1
    )
    for value in (1, 2):
        write("consts.py", f"K = {value}")
        assert run(study).summary["bias"][0] == value
    assert ss.replay("out")["estimate"][0] == 2
