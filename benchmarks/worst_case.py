"""Where the default estimator does worst, among the problems that the design `ordinary` spans."""

import os
import tempfile

import numpy as np

import simstudy as ss
from simstudy_designs.ordinary import ordinary

SEED = int(os.environ.get("SIMSTUDY_BENCHMARK_SEED", 8))
SHAPES = ("smooth", "stepped", "interacting")
LINEAR = dict.fromkeys(["size", "width", "categorical", "density", "alignment"], (0.0, 1.0))
LINEAR["selection"] = (0.0, 2.0)


def rows(size):
    """Return from 60 to 2,000 rows, evenly on a log scale."""
    return round(60 * (2000 / 60) ** size)


@ss.design
def problem(
    rng, size: float, width: float, categorical: float, density: float, alignment: float,
    selection: float, dose: bool, variation: float = 0.0, bend: float = 0.0, shape: int = 0,
):  # fmt: skip
    return ordinary(
        rng, rows(size), width, categorical, density, SHAPES[shape], bend, variation, alignment,
        selection, dose=dose,
    )  # fmt: skip


@ss.estimator
def least_squares(data, ctx):
    columns = np.column_stack([data["w"], np.ones(len(data["w"])), data["x"]])
    return np.linalg.lstsq(columns, data["y"])[0][0]


def worst(measure, between, fixed, **options):
    starts = {name: low for name, (low, _) in between.items()}
    study = ss.Study(
        grid={"design": problem, "dose": [False, True], **starts, **fixed},
        estimators=["aml_auto", least_squares],
        reps=1,
        seed=SEED,
    )
    with tempfile.TemporaryDirectory() as out:
        found = ss.search(
            study, measure, between=between, estimators=["aml_auto"], out=out, progress=False,
            **options,
        )  # fmt: skip
    print(found.assign(n=found["size"].map(rows)).round(3).T.to_string(header=False), flush=True)


def coverage():
    """Find the default estimator's lowest coverage, with propensities from 0.05 to 0.95."""
    worst(
        "coverage", LINEAR | {"bend": (0.0, 1.0), "shape": (0, 2)}, {"variation": 0.5}, budget=4000
    )


def error():
    """Find its greatest RMSE over that of least squares, where that is correct."""
    worst("rmse", LINEAR, {}, ratio_to="least_squares", budget=4000)
