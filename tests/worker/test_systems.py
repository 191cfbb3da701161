"""What differs between Linux, macOS and Windows, and between versions of Python."""

import os
import pickle
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest
from helpers import PLUGINS, SIMSTUDY, cli, command, edit, program, project, wait_for, write

import simstudy as ss
from simstudy.hashing.files import FileDigests
from simstudy.staleness.planning import plan_in_folder
from simstudy.studies.study import resolve_keys
from simstudy.util.wording import quoted_for_windows
from simstudy.worker.pickling import Pickler
from simstudy.worker.portable import loaded
from simstudy.worker.sandbox_process import Sandbox

STUCK = """
import os, re, subprocess, sys
from pathlib import Path

@ss.estimator
def stuck(data, ctx):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(200)"])
    Path("starting").write_text(f"{os.getpid()} {child.pid}")
    os.replace("starting", "pids")
    re.match("(a+)+b", "a" * 100)  # Like compiled code, this keeps the interpreter's lock.
"""


READS_A_FILE = """
@ss.design
def reads(rng, file):
    return ss.Sample({"y": rng.normal(size=3)}, 0.0)
"""
# These are the cell's id, which names its seeds, and the digest of the folder.
ON_LINUX = {str: ("1dc7f6e083acefc4", "d2916fbe18d0"), Path: ("1b6b932970de9a14", "d2916fbe18d0")}


@pytest.fixture
def temporary_folder(monkeypatch):
    folder = Path("temporary").resolve()
    folder.mkdir()
    for name in ("TMPDIR", "TEMP", "TMP"):
        monkeypatch.setenv(name, str(folder))
    return folder


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_busy_plugin_and_its_children_end_with_a_killed_run(temporary_folder):
    study = project(STUCK, '["stuck"]')
    with subprocess.Popen([*SIMSTUDY, "run", study, "--workers", "1"]) as driver:
        try:
            wait_for(Path("pids").exists)
            processes = [psutil.Process(int(pid)) for pid in Path("pids").read_text().split()]
        finally:
            driver.kill()
    try:
        wait_for(lambda: all(map(has_ended, processes)), 10)
    finally:
        for process in processes:
            if not has_ended(process):
                process.kill()
    wait_for(lambda: not os.listdir(temporary_folder), 20)


def test_a_run_leaves_no_temporary_folder_and_notes_only_the_projects_files(temporary_folder):
    more = """
    import os

    @ss.estimator
    def crashing(data, ctx):
        import sqlite3, ssl  # On Windows these load libraries from Python's own folder.
        import tempfile
        os.chmod(tempfile.mkstemp()[1], 0o444)  # Windows refuses to delete such a file.
        return os._exit(3) if data["y"][0] > 1 else 0.0
    """
    done = command("run", project(more, '["crashing"]'), "--out", "out", "--workers", 1)
    assert done.returncode == 0, done.stderr
    results = ss.load("out")
    assert set(results.replications["status"]) == {"ok", "crash"}
    assert os.listdir(temporary_folder) == []
    assert list(results._manifest.evidence.files) == ["plugins.py"]


def test_a_crash_of_r_with_windows_exit_code_costs_one_row(monkeypatch):
    program("Rscript")
    write(
        "imitation/sitecustomize.py",
        """
        import subprocess

        def wait(self, timeout=None, _wait=subprocess.Popen.wait):
            code = _wait(self, timeout)
            return 0xC0000005 if code == 9 and "Rscript" in str(self.args[0]) else code

        subprocess.Popen.wait = wait
        """,
    )
    write(
        "plugins.R",
        """
        draw <- function() list(data = rnorm(5), truth = 0)
        first <- function(y) y[1]
        fragile <- function(y) if (y[1] > 1) quit(status = 9) else 0
        """,
    )
    keys = 'reps = 10\nplugins = ["plugins.R"]\nestimators = ["first", "fragile"]'
    write("study.toml", f'{keys}\n[[grid]]\ndesign = "draw"')
    monkeypatch.setenv("PYTHONPATH", str(Path("imitation").resolve()))
    command("run", "study.toml", "--out", "out", "--workers", 1)
    rows = ss.load("out").replications.set_index(["estimator", "rep"])
    is_unlucky = rows.loc["first", "estimate"] > 1
    assert is_unlucky.any() and (rows.loc["first", "status"] == "ok").all()
    assert rows.loc["fragile", "status"].equals(is_unlucky.map({True: "crash", False: "ok"}))


def test_a_path_is_pickled_so_that_any_system_can_load_it():
    pickled = Pickler().dumps(Path("data", "x.csv"))
    assert b"data/x.csv" in pickled and type(Path()).__name__.encode() not in pickled
    for name in (b"PosixPath", b"WindowsPath"):  # Release 0.3 stored these classes.
        stored = pickle.dumps(PureWindowsPath("x.csv"), 0).replace(b"PureWindowsPath", name)
        assert loaded(stored, ".") == Path("x.csv")


ANNOTATED = """
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple
import simstudy as ss

if TYPE_CHECKING:
    from numpy import ndarray
    from numpy.random import Generator

@dataclass
class Data:
    y: ndarray

class Pair(NamedTuple):
    total: ndarray
    count: int

def centre(rng: Generator, n: int):
    return 0.0

def total(y: ndarray, ctx, power: int) -> ndarray:
    return Pair(Data(y).y.sum() ** power, 1).total

@ss.design(setup=centre)
def normal(rng: Generator, setup, n: int, shifts: list[ndarray] | None = None) -> ss.Sample:
    return ss.Sample(rng.normal(size=n), truth=setup)

@ss.estimator
def mean(y: ndarray, ctx, weights: ndarray = None):
    return ctx.shared(total, power=1) / len(y)

if __name__ == "__main__":
    study = ss.Study(grid={"design": normal, "n": 4}, estimators=[mean], reps=3)
    assert (ss.run(study, "script", workers=1).replications["status"] == "ok").all()
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are deferred from Python 3.14")
def test_annotations_may_use_names_that_only_type_checkers_import():
    write("plugins.py", ANNOTATED)
    keys = {"plugins": ["plugins.py"], "estimators": ["mean"], "reps": 3}
    results = ss.run(ss.Study(grid={"design": "normal", "n": 4}, **keys), "out", workers=1)
    assert (results.replications["status"] == "ok").all()
    with pytest.raises(ss.InputError, match="valid integer"):
        ss.plan(ss.Study(grid={"design": "normal", "n": "four"}, **keys))
    subprocess.run([sys.executable, "plugins.py"], check=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_r_ignores_the_signal_of_lsfs_time_limit(run):
    program("Rscript")
    write(
        "plugins.R",
        """
        draw <- function() list(data = rnorm(5), truth = 0)
        signalled <- function(y) {
          tools::pskill(Sys.getpid(), tools::SIGUSR2)
          Sys.sleep(0.01)
          mean(y)
        }
        """,
    )
    keys = {"plugins": ["plugins.R"], "estimators": ["signalled"], "reps": 3}
    rows = run(ss.Study(grid={"design": "draw"}, **keys)).replications
    assert (rows["status"] == "ok").all() and not Path(".RData").exists()


def test_a_scripts_functions_are_not_run_by_another_python(run, monkeypatch):
    design = ss.design(lambda rng: ss.Sample(rng.normal(), 0))
    run(ss.Study(grid={"design": design}, estimators=[ss.estimator(lambda y, ctx: y)], reps=2))
    monkeypatch.setattr("platform.python_version", lambda: "3.99.0")
    with pytest.raises(ss.InputError, match=r"Python 3\.99 cannot run them"):
        ss.replay("out")


def test_a_replay_that_crashes_leaves_no_temporary_folder(temporary_folder):
    study = project(
        "import os\n@ss.estimator\ndef dying(data, ctx): os._exit(3)", '["dying"]', reps=1
    )
    command("run", study, "--out", "out")
    assert "ended, with the code 3" in command("replay", "out").stderr
    assert not list(temporary_folder.iterdir())


def test_a_sandbox_that_cannot_be_started_leaves_no_temporary_folder(monkeypatch):
    monkeypatch.setattr("simstudy.worker.sandbox_process.command_for", lambda *_: ["./absent"])
    os.mkdir("scratch")
    # The error's traceback keeps the sandbox from being collected, which would hide the fault.
    with pytest.raises(FileNotFoundError) as _error:
        Sandbox(SimpleNamespace(threads=1), "scratch")
    assert not os.listdir("scratch")


def test_only_the_folders_of_a_merge_are_taken_for_a_pattern(run):
    for number in (1, 2):
        run(project(), f"shard-{number}", shard=f"{number}/2")
    assert cli("merge", "shard-*", "--out", "all").exit_code == 0
    done = command("table", "all", "--caption", "shard-*", "--labels", "mean=$PATH$")
    assert "shard-*" in done.stdout
    assert "PATH" in done.stdout


@pytest.mark.parametrize("kind", [str, Path])
def test_a_joined_path_as_a_parameter_has_the_same_seeds_and_inputs_on_every_system(kind):
    for name in ("study/data/a.txt", "study/data/B.txt"):
        write(name, "1")
    write("study/code/plugins.py", PLUGINS + READS_A_FILE)
    keys = {"plugins": ["code/plugins.py"], "estimators": ["mean"], "reps": 1}
    keys["grid"] = {"design": "reads", "file": kind(os.path.join("data", "a.txt"))}
    study = resolve_keys(keys, Path("study").resolve(), Path("study").resolve())
    manifest = plan_in_folder(study, Path("out")).manifest
    [(cell, record)] = manifest.cells.items()
    assert "data/a.txt" in record.inputs
    assert (cell, FileDigests().of([Path("study/data")])) == ON_LINUX[kind]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows opens such paths")
@pytest.mark.parametrize(("plugins", "file"), [("a\\p.py", "a/x.csv"), ("a/p.py", "a\\x.csv")])
def test_a_path_with_backslashes_is_refused_with_its_portable_form(plugins, file):
    write("a/x.csv", "1")
    write("a/p.py", PLUGINS + READS_A_FILE)
    grid = {"design": "reads", "file": file}
    with pytest.raises(ss.InputError, match="only Windows can open .* Write it as a/"):
        ss.plan(ss.Study(plugins=[plugins], grid=grid, estimators=["mean"], reps=1))


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("out\\a-1", "out\\a-1"),
        ("x>0", '"x>0"'),
        ("n^2", '"n^2"'),
        ("a[j=2,k=4]", '"a[j=2,k=4]"'),
        ('a&"b"\\', '"a&\\"b\\"\\\\"'),
        ("", '""'),
    ],
)
def test_a_printed_command_is_quoted_for_the_shells_of_windows(word, quoted):
    assert quoted_for_windows(word) == quoted


@pytest.mark.parametrize(("old", "new"), [("plugins.py", "Plugins.py"), ("data/", "Data/")])
def test_an_archive_refuses_a_path_in_another_letter_case(run, old, new):
    if not write("data/x.csv", "1").with_name("X.csv").exists():
        pytest.skip("this file system tells letter cases apart")
    study = project(READS_A_FILE, '["mean"]', 2, grid='design = "reads"\nfile = "data/x.csv"')
    edit(study, old, new)
    with pytest.raises(ss.InputError, match=f"the study writes {new.rstrip('/')} for"):
        ss.archive(run(study), "a.zip")
