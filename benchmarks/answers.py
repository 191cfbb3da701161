"""The overview and the report of large studies."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy as ss
from benchmarks.common import timed


def results_with(cells):
    """Five estimators and 100 replications, of which one is biased in a corner of the grid."""
    rng = np.random.default_rng(0)
    levels = {"n": 25 * 2 ** np.arange(5), "p": [1, 2, 5, 10], "rho": np.arange(10) / 10}
    levels |= {"shape": range(cells // 200), "method": list("abcde"), "rep": range(100)}
    rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    rows["se"] = rows["n"] ** -0.5
    is_biased = rows.eval("(method == 'e') & (p == 10) & (rho > 0.55)")
    rows["b"] = rows["se"] * (rng.normal(size=len(rows)) + is_biased)
    by = ["n", "p", "rho", "shape"]
    return ss.summarize(rows, estimate="b", se="se", truth=0, method="method", by=by)


def large():
    """Time the overview of 1,000 cells, and the report of 2,000."""
    print(f"overview: {timed(ss.overview, results_with(1000))[0]:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        seconds, page = timed(ss.report, results_with(2000), Path(folder, "report.html"))
        print(f"report: {seconds:.1f} s, {page.stat().st_size / 1e6:.1f} MB")
