import ctypes
import io
import shutil
import subprocess
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

import simstudy as ss
from simstudy.cli.main import app
from simstudy.plugins.context import Context, Observer, Workspace
from simstudy.plugins.seeds import Stream

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SIMSTUDY = [sys.executable, "-m", "simstudy"]

ONE_DRAW = {"name": "aml_auto", "max_draws": 1}

on_both_pools = pytest.mark.parametrize("run", ["local", "dask"], indirect=True)

IS_WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")

PLUGINS = """
import numpy as np
import simstudy as ss

@ss.design
def normal(rng, n: int = 10, mu: float = 0.0):
    return ss.Sample({"y": rng.normal(mu, 1, n)}, mu)

@ss.estimator
def mean(data, ctx, shift: float = 0.0):
    return ss.Estimate(data["y"].mean() + shift, se=len(data["y"]) ** -0.5)

@ss.estimator
def noisy(data, ctx):
    return data["y"].mean() + ctx.rng.normal()
"""


def write(path, text):
    """Write a file and its folders, without the text's common indentation."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def project(more="", estimators='["mean", "noisy"]', reps=10, top="", grid='design = "normal"'):
    """Write plugins.py and study.toml in the working folder."""
    write("plugins.py", PLUGINS + textwrap.dedent(more))
    keys = f'seed = 1\nreps = {reps}\nplugins = ["plugins.py"]\nestimators = {estimators}\n{top}'
    return write("study.toml", f"{keys}\n[[grid]]\n{grid}\n")


def install(name, version, text, patch):
    """Put a library of one module where this process and its children import it, as pip would."""
    folder = Path("site-packages").resolve()
    shutil.rmtree(folder, ignore_errors=True)
    write(folder / f"{name}.py", text)
    write(folder / f"{name}-{version}.dist-info/METADATA", f"Name: {name}\nVersion: {version}\n")
    patch.setenv("PYTHONPATH", str(folder))
    patch.syspath_prepend(folder)


def cli(*words):
    """Run a command in this process."""
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def command(*words, **options):
    """Run a command in a process of its own."""
    words = [*SIMSTUDY, *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, timeout=200, **options)


def numbers(results):
    """Return the replications, less what depends on timing."""
    return results.replications.drop(columns=["seconds", "worker_seconds"])


def computed(results):
    """Return how many results each run of the folder computed."""
    return [run.results for run in results._manifest.runs]


def wait_for(condition, seconds=60):
    """Return the condition's value once it is true, or fail after so many seconds."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def sockets_of(processes):
    """Return the sockets of those processes that are still there."""
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += process.net_connections()
    return found


def contexts(data, oracle=None, rep=0):
    """Return a maker of contexts that share one replication's steps."""
    workspace = Workspace(data, Stream(0), rep, Observer())
    return lambda: Context(workspace, Stream(1), oracle)


def apply(estimator, data, rep=0, **params):
    """Call an estimator on some data, with a context of its own."""
    return estimator(data, contexts(data, rep=rep)(), **params)


def written_and_read(folder):
    """Return a folder's rows as pandas reads them and as simstudy does, in the same order."""
    frames = pd.read_parquet(Path(folder, "replications.parquet")), ss.load(folder).replications
    order = ["cell_id", "estimator", "estimand", "rep"]
    return [frame.sort_values(order, ignore_index=True) for frame in frames]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def reference(name):
    """Return the path of a reference file, or skip the test if it is absent."""
    path = ROOT.parent / "shared" / "reference" / name
    if not path.exists():
        pytest.skip(f"{name} may not be redistributed, and ../shared is absent")
    return path


def program(name):
    """Return the path of a program, or skip the test if it is not installed."""
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def needs_r_package(name):
    code = f'quit(status = !nzchar(system.file(package = "{name}")))'
    if subprocess.run([program("Rscript"), "-e", code]).returncode:
        pytest.skip(f"the R package {name} is not installed")


def edit(file, old, new):
    """Replace a text in a file, which must have it."""
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


def typeset(body, packages="booktabs,longtable"):
    """Compile a LaTeX document with this body, and return the log."""
    start = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    Path("t.tex").write_text(f"{start}\n{body}\\end{{document}}", "utf-8")
    words = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    return done.stdout


def summarized(*words):
    """Run the command `summarize`, and return its table as a data frame."""
    return pd.read_csv(io.StringIO(cli("summarize", *words, "--format", "csv").stdout))


def estimate(frame, estimator=ONE_DRAW, **options):
    return ss.estimate(frame, outcome="y", treatment="w", estimator=estimator, **options)


"""What the tests of several packages share."""
