"""Samples, timing and memory, for all benchmarks."""

import subprocess
import time
import warnings
from contextlib import suppress

import numpy as np
import psutil

from simstudy.plugins.context import Context, Observer, Workspace
from simstudy.plugins.seeds import Stream
from simstudy_designs import paper as designs
from simstudy_estimators import paper

SIX = [paper.dr_plugin, paper.aml, paper.aml_plus, paper.dr_oracle, paper.mlin, paper.mlin_plus]
SMALL, LARGE = ("beta", 600, 6, 3), ("poisson", 1200, 12, 3)
KS = {"beta": (3, 4), "scaled_gaussian": (1, 2), "poisson": (3, 4), "lognormal": (4, 5)}
CELLS = [(d, n, p, k) for d, ks in KS.items() for n in (600, 1200) for p in (6, 12) for k in ks]


def draw(cell, rep=0):
    """Return a sample with its folds fixed, so that every contender has the same."""
    rng = Stream("benchmark", cell).generator(rep)
    sample = getattr(designs, cell[0])(rng, *cell[1:])
    sample.data["folds"] = rng.permutation(cell[1]) % 10
    return sample


def replicate(sample, estimators=SIX):
    """Return the estimates by name, and the workspace that holds the shared steps."""
    workspace = Workspace(sample.data, Stream(0), 0, Observer())
    with warnings.catch_warnings(action="ignore"):
        estimates = {
            estimator.__name__: estimator(
                sample.data, Context(workspace, Stream(0), sample.oracle)
            ).value
            for estimator in estimators
        }
    return estimates, workspace


def timed(function, *args, repeats=1):
    """Return the median seconds and the result. With repeats, an untimed call comes first."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        started = time.perf_counter()
        result = function(*args)
        times.append(time.perf_counter() - started)
    return float(np.median(times[-repeats:])), result


def watched(command, combine=max):
    """Run a command: its seconds, its peak MB, and the peak MB of its largest child with theirs.

    With `combine=sum`, the last is of all its children together.
    """
    started, peak, children = time.perf_counter(), 0, 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
            families = ([child, *child.children(recursive=True)] for child in process.children())
            sizes = [sum(process.memory_info().rss for process in family) for family in families]
            children = max(children, combine([0, *sizes]))
        time.sleep(0.1)
    if process.returncode:
        raise RuntimeError(f"{command} exited with {process.returncode}")
    return time.perf_counter() - started, peak / 1e6, children / 1e6
