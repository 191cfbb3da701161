"""The studies that every feature is tried on. A new feature adds a study or an option here."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import program

import simstudy as ss

PROJECT = Path(__file__).parent / "project"
EARLIER = "_before"  # A study file with this ending is run first, in the same results folder.
STUDY_FILES = sorted(path.stem for path in PROJECT.glob("*.toml") if EARLIER not in path.stem)
RUNNABLE = [*STUDY_FILES, "script"]
STUDIES = [*RUNNABLE, "elsewhere"]


def compute(name, project, out="results", shard=None):
    """Copy the project, run one of its studies, and return the results folder."""
    shutil.copytree(PROJECT, project, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__*"))
    folder = project / out
    if name == "in_r":
        program("Rscript")
    if name == "script":
        words = [sys.executable, "script.py", out, *([shard] if shard else [])]
        subprocess.run(words, cwd=project, check=True, capture_output=True)
    elif name == "elsewhere":
        _summarize_table(folder)
    else:
        for file in (project / f"{name}{EARLIER}.toml", project / f"{name}.toml"):
            if file.exists():
                ss.run(file, folder, workers=1, shard=shard, progress=False)
    return folder


def _summarize_table(folder):
    """The table has missing estimates and missing limits."""
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product([[8, 16], ["old", "new"], range(40)])
    rows = keys.to_frame(index=False, name=["n", "method", "rep"])
    estimates = rng.normal(0.3, rows["n"] ** -0.5)
    rows = rows.assign(
        b=np.where(rng.random(len(rows)) < 0.1, np.nan, estimates),
        se=0.3,
        low=np.where(rng.random(len(rows)) < 0.2, np.nan, estimates - 0.5),
        high=estimates + 0.5,
        converged=rng.random(len(rows)) < 0.8,
    )
    ss.summarize(
        rows, estimate="b", se="se", ci=["low", "high"], truth=0.3, method="method", by=["n"],
        out=folder,
    )  # fmt: skip
