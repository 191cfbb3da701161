"""The draft of a paper's section, the archive, and its verification."""

import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pyarrow.compute as pc
import pytest
from helpers import DATA, cli, edit, program, project, typeset, write
from jupyter_client.manager import run_kernel

import simstudy as ss
from simstudy.store.writer import open_for_writing

PLUGINS = """
from pathlib import Path
import numpy as np
import simstudy as ss
from tools.centres import middle

DATA = Path(__file__).parent.parent / "data" / "people.csv"

@ss.design
def resample(rng, n: int = 5):
    "Draws from our people, 100% at random."
    people = np.loadtxt(DATA)
    return ss.Sample(rng.choice(people, n), people.mean())

@ss.estimator
def centre(y, ctx):
    import time
    return ss.Estimate(middle(y), extras={"clock": time.time()})
"""
STUDY = (
    'reps = 6\nplugins = ["plugins.py"]\nestimators = ["centre"]\ngrid = { design = "resample" }\n'
)


@pytest.fixture
def home():
    write("home/data/people.csv", "1\n2\n4\n8\n")
    write("home/data/private.csv", "unrelated")
    write("home/code/tools/centres.py", "def middle(y):\n    return y.mean()\n")
    return Path("home").resolve()


def unpacked(archive, home):
    """Return the names in the archive, once the original is gone."""
    shutil.rmtree(home)
    with ZipFile(archive) as file:
        file.extractall("elsewhere")
        assert not [
            name for name in file.namelist() if str(home.parent).encode() in file.read(name)
        ]
        return sorted(
            name for name in file.namelist() if not name.startswith(("results/", "wheels/"))
        )


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_an_archive_proves_itself_elsewhere_and_shows_changed_data(home, capsys):
    write("home/code/plugins.py", PLUGINS)
    results = ss.run(write("home/code/study.toml", STUDY), home / "out", workers=1)
    edit("home/code/tools/centres.py", "y.mean()", "y.max()")
    with pytest.raises(ss.InputError, match="stale"):
        ss.archive(results, "study.zip")
    edit("home/code/tools/centres.py", "y.max()", "y.mean()")
    ss.archive(results, "study.zip")
    assert "study/home/data/people.csv" in capsys.readouterr().err
    packed = ["code/plugins.py", "code/study.toml", "code/tools/centres.py", "data/people.csv"]
    assert unpacked("study.zip", home) == [
        *("README.md", "report.html", "requirements.txt"),
        *(f"study/home/{name}" for name in packed),
    ]
    assert "numpy==" in Path("elsewhere/requirements.txt").read_text()
    assert "def middle(y)" in Path("elsewhere/report.html").read_text("utf-8")

    done = cli("verify", "study.zip", "--workers", 1)
    assert done.exit_code == 0
    assert "identical" in done.stdout and "runs the code" in done.stderr
    edit("elsewhere/study/home/data/people.csv", "8", "9")
    edit("elsewhere/results/manifest.json", '"numpy": "', '"numpy": "0.')
    before = files_in("elsewhere")
    done = cli("verify", "elsewhere", "--workers", 1)
    assert done.exit_code == 1 and files_in("elsewhere") == before
    for part in ("different", "../data/people.csv", "here, and was 0."):
        assert part in done.stdout


@pytest.mark.slow
def test_a_scripts_study_moves_too(home):
    more = """
study = ss.Study(grid={"design": resample}, estimators=[centre], reps=4)
ss.archive(ss.run(study, "out", workers=1), "../../study.zip")
"""
    script = write("home/code/run.py", PLUGINS + more)
    subprocess.run([sys.executable, script.name], cwd=script.parent, check=True)
    assert {"study/code/run.py", "study/data/people.csv"} <= set(unpacked("study.zip", home))
    assert ss.verify("study.zip", workers=1).verdict == "identical"


@pytest.mark.slow
def test_coding_lines_hold_on_workers_and_in_an_archive(home):
    start = "# coding: cp1250\n"
    middle = 'def middle(y):\n    return ord("Ł")\n'
    Path("home/code/tools/centres.py").write_text(start + middle, "cp1250")
    more = """
study = ss.Study(grid={"design": resample}, estimators=[centre], reps=1, aim="Łódź")
ss.archive(ss.run(study, "out", workers=1), "../../study.zip")
"""
    Path("home/code/run.py").write_text(start + PLUGINS + more, "cp1250")
    subprocess.run([sys.executable, "run.py"], cwd="home/code", check=True)
    unpacked("study.zip", home)
    assert ss.load("elsewhere/results").replications["estimate"].tolist() == [ord("Ł")]
    assert "Łódź" in Path("elsewhere/study/code/run.py").read_text("cp1250")


@pytest.mark.slow
def test_a_notebooks_study_moves_too(home, capsys):
    cells = [
        "import numba, numpy as np, simstudy as ss\nfrom tools.centres import middle",
        "people, password = np.loadtxt('../data/people.csv'), 'not for strangers'",
        "@ss.design\ndef resample(rng):\n    return ss.Sample(rng.choice(people, 3), 0.0)",
        "@numba.njit\ndef double(y):\n    return 2 * y",
        "@ss.estimator\ndef centre(y, ctx):\n    return middle(double(y))",
        "study = ss.Study(grid={'design': resample}, estimators=[centre], reps=4)",
        "%time results = ss.run(study, 'out', workers=1)",
    ]
    with run_kernel(cwd=home / "code") as kernel:
        for cell in cells:
            reply = kernel.execute_interactive(cell, timeout=200, output_hook=lambda message: None)
            assert reply["content"]["status"] == "ok", reply
    ss.archive(home / "code" / "out", "study.zip")
    assert "data that they use. A notebook itself is not packed" in capsys.readouterr().err
    assert "study/tools/centres.py" in unpacked("study.zip", home)
    saved = Path("elsewhere/results/plugins.pickle").read_bytes()
    assert b"not for strangers" not in saved and b"ipykernel" not in saved
    assert "def double(y)" in Path("elsewhere/report.html").read_text("utf-8")
    assert ss.verify("study.zip", workers=1).verdict == "identical"


@pytest.mark.slow
def test_a_study_in_r_built_from_python_gets_a_study_file(home, monkeypatch):
    program("Rscript")
    write("home/code/tools/more.R", "centre <- function(y) mean(y)\n")
    design = (
        "resample <- function(file) list(data = sample(scan(file, quiet = TRUE), 2), truth = 0)"
    )
    write("home/code/methods.R", f'source("tools/more.R")\n{design}\n')
    with monkeypatch.context() as patch:
        patch.chdir("home/code")
        grid = {"design": "resample", "file": "../data/people.csv"}
        study = ss.Study(grid=grid, estimators=["centre"], reps=4, plugins=["methods.R"])
        stored = ss.run(study, workers=1).replications["estimate"]
        ss.archive("results/study", "../../study.zip")
    assert "study/code/tools/more.R" in unpacked("study.zip", home)
    assert "Rscript" in Path("elsewhere/README.md").read_text()
    again = ss.run("elsewhere/study/code/study.toml", workers=1)
    assert again.replications["estimate"].equals(stored)


def test_rounding_is_told_from_a_difference(run):
    results = run(project())
    with open_for_writing(results.path, results._manifest) as writer:
        [rows] = writer.rows()
        writer.clear()
        writer.update(results._manifest)
        place = rows.schema.get_field_index("estimate")
        writer.add(rows.set_column(place, "estimate", pc.multiply(rows["estimate"], 1 + 1e-12)))
        writer.flush()
    assert ss.verify(results, workers=1).verdict == "equal up to rounding"


def test_a_full_path_in_the_code_is_named(home, run):
    full = repr(str(home / "data" / "people.csv"))
    write("home/code/plugins.py", PLUGINS.replace("(DATA)", f"({full})"))
    with pytest.raises(ss.InputError, match="plugins.py has the full path"):
        ss.archive(run(write("home/code/study.toml", STUDY)), "study.zip")


@pytest.mark.parametrize("name", ["../escaped", "/escaped", "a\\..\\..\\escaped"])
def test_nothing_is_unpacked_outside_its_folder(name):
    with ZipFile("bad.zip", "w") as file:
        file.writestr(name, "")
    with pytest.raises(ss.InputError, match="leads outside"):
        ss.verify("bad.zip")


def test_the_draft_says_what_was_run_and_marks_the_rest(run):
    more = """
    @ss.estimator
    def picky(data, ctx):
        "Uses 50% of y_1 & fails at times."
        assert data["y"][0] < 1
        return data["y"][0]
    """
    top = """aim = 'Is $\\mu$ found?'\nsame_draws_across = ["mu"]\nlabels = { mu = '$\\mu$' }"""
    grid = 'design = "normal"\nn = [5, 10]\nmu = [0.0, 2.5]'
    results = run(project(more, '["mean", "picky"]', top=top, grid=grid))
    text = ss.describe(results)
    summary = results.summary
    for part in (
        "Is $\\mu$ found?", "Its 4 settings are every combination", "- n: 5, 10",
        "differ only in $\\mu$ use the same random", "true values from 0 to 2.5",
        "TODO: Describe mean,", "Uses 50% of y_1",
        "RMSE: $\\sqrt{E(\\hat\\theta - \\theta)^2}$", "has 10 replications",
        f"picky failed in {summary['failures'].sum()} of 40",
        f"{summary['bias_mcse'].max():.2g} at most", "with the seed 1", "numpy ",
    ):  # fmt: skip
        assert part in text
    typeset(cli("describe", "out", "--format", "latex").stdout, packages="")


def test_a_draft_of_an_old_folder_has_gaps_for_what_it_lacks():
    assert "TODO: Say how the data are drawn" in ss.describe(DATA / "format-1" / "results")
