"""The docs' code samples run, each page in a folder of its own.

A block marked `title="NAME"` is saved as that file, `python` blocks run as one script, and `sh`
blocks run in a shell. `console` blocks need a cluster, a network or a long time, and do not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, program, write

import simstudy as ss

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
RUNNABLE = [
    page for page in PAGES if re.search(r"^```(python|sh)\b", page.read_text("utf-8"), re.MULTILINE)
]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_samples_run(page):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    script = ""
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
    result = subprocess.run(
        [sys.executable, write("page.py", script)], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_committed_replication_agrees_with_the_paper():
    results = ss.load(ROOT / "results" / "paper")
    assert results.summary["reps"].tolist() == [200] * 32 * 7
    z = ss.compare(results)["z"]
    assert len(z) == 512
    assert (z.abs() <= 3).mean() >= 0.97
