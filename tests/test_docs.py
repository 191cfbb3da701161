"""The docs' code samples run, each page in a folder of its own.

A block marked `title="NAME"` is saved as that file, `python` blocks run as one script, and `sh`
blocks run in a shell. A `text` or `latex` block after one of those must be what it printed, with
… for lines left out. `console` blocks need a cluster, a network or a long time, and do not run.
"""

import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, program, write

import simstudy as ss
import simstudy_estimators
from simstudy import toolkit
from simstudy.store.versions import versions_behind

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
SLOW = {"tutorial", "handing-on", "kinds", "index", "answers", "clusters", "r"}
RUNNABLE = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.stem in SLOW else [])
    for page in PAGES
    if re.search(r"^```(python|sh)\b", page.read_text("utf-8"), re.MULTILINE)
]


@pytest.mark.parametrize("page", RUNNABLE)
def test_samples_run(page):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    script, printed = "", None
    for language, title, code in BLOCK.findall(page.read_text("utf-8")):
        if title:
            write(title, code)
        elif language == "python":
            script += code
        elif language == "sh":
            result = subprocess.run(
                [program("bash"), "-ec", code], env=environment, capture_output=True, text=True
            )
            assert result.returncode == 0, code + result.stderr
            printed = result.stdout
        elif language in ("text", "latex") and printed is not None:
            assert re.fullmatch(".*".join(map(re.escape, code.split("…\n"))), printed, re.DOTALL)
    result = subprocess.run(
        [sys.executable, write("page.py", script)], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def documented():
    """Yield every public function and class, and the methods of those classes."""
    for package in (ss, simstudy_estimators, toolkit):
        for value in filter(callable, (getattr(package, name) for name in package.__all__)):
            yield value
            members = vars(value).items() if inspect.isclass(value) else ()
            yield from (
                member for name, member in members if name[0] != "_" and inspect.isfunction(member)
            )


@pytest.mark.slow
def test_the_docstrings_say_what_is_returned_and_their_examples_run():
    runner = doctest.DocTestRunner()
    for value in documented():
        [test] = doctest.DocTestFinder(recurse=False).find(value, globs={})
        assert test.examples or value in (ss.InputError, toolkit.Outcome), test.name
        assert inspect.isclass(value) or "Returns\n" in test.docstring, test.name
        runner.run(test)
    assert not runner.failures


def test_the_reference_is_that_of_the_docstrings():
    for page, text in runpy.run_path(ROOT / "docs" / "tools" / "reference.py")["PAGES"].items():
        assert (ROOT / "docs" / page).read_text("utf-8") == text(), "run: make docs"


def test_the_papers_plugins_bring_no_warning_of_unseen_code():
    plugins = ss.load(ROOT / "results" / "paper")._manifest.plugins
    assert [part for findings in plugins.values() for part in findings.unhashed] == []


def test_the_papers_results_are_fresh_and_as_the_readme_says():
    results, readme = ss.load(ROOT / "results" / "paper"), (ROOT / "README.md").read_text("utf-8")
    counts = ss.status(results).counts
    assert (counts["stored"].sum(), counts["missing"].sum()) == (32 * 7 * 200, 0)
    assert results.summary["reps"].tolist() == [200] * 32 * 7
    z, minutes = ss.compare(results)["z"], results._manifest.runs[0].seconds / 60
    assert len(z) == 512
    assert z.abs().max() <= 3
    for claim in (
        f"All {len(z)} published numbers are reproduced within 3",
        f"takes {minutes:.0f} minutes",
    ):
        assert claim in " ".join(readme.split())
    table = ss.table(
        results,
        where={"n": 600, "p": 6},
        measures=["rmse", "coverage"],
        estimators=["dr_plugin", "aml", "aml_plus", "dr_oracle"],
        digits=2,
        format="markdown",
    )
    assert str(table).split("\n\n")[0] in readme


def test_the_pinned_requirements_are_those_that_made_the_papers_results():
    folder = ROOT / "results" / "paper"
    lines = (folder / "requirements.txt").read_text("utf-8").split()
    pins = dict(line.split("==") for line in lines)
    versions = versions_behind(ss.load(folder)._manifest)
    del versions["python"], versions["simstudy"]
    assert {"numpy", "scipy", "numba"} <= versions.keys()
    assert versions == {name: [pins[name]] for name in versions}
