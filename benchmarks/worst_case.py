"""Where the default estimator does worst, among the problems that the design `ordinary` spans."""

import os
import tempfile
from typing import get_args

import numpy as np
import pandas as pd

import simstudy as ss
from benchmarks.intervals import estimate_of
from simstudy_designs.ordinary import Shape, ordinary

SEED = int(os.environ.get("SIMSTUDY_BENCHMARK_SEED", 12))
SHAPES = get_args(Shape)
LINEAR = dict.fromkeys(["size", "width", "categorical", "density", "alignment"], (0.0, 1.0))
LINEAR["selection"] = (0.0, 2.0)
CURVED = LINEAR | {"bend": (0.0, 1.0), "shape": (0, len(SHAPES) - 1)}
CORNERS = [
    ("smooth", 200, 0.8, 1.0, 1.0, 1.0, 2.0),
    ("many_products", 400, 1.0, 1.0, 0.8, 0.9, 1.5),
]


def rows(size):
    """Return from 60 to 2,000 rows, evenly on a log scale."""
    return round(60 * (2000 / 60) ** size)


@ss.design
def problem(
    rng, size: float, width: float, categorical: float, density: float, alignment: float,
    selection: float, dose: bool, variation: float = 0.0, bend: float = 0.0, shape: int = 0,
    bound: float = 0.05,
):  # fmt: skip
    return ordinary(
        rng, rows(size), width, categorical, density, SHAPES[shape], bend, variation, alignment,
        selection, bound, dose,
    )  # fmt: skip


@ss.estimator
def least_squares(data, ctx):
    """Regress y on w and the covariates, with the HC1 standard error."""
    columns = np.column_stack([data["w"], np.ones(len(data["w"])), data["x"]])
    inverse = np.linalg.pinv(columns)
    coefficients = inverse @ data["y"]
    residuals = data["y"] - columns @ coefficients
    df = len(columns) - columns.shape[1]
    variance = np.sum((inverse[0] * residuals) ** 2) * len(columns) / df
    return ss.Estimate(coefficients[0], np.sqrt(variance), df=df)


@ss.estimator
def with_warnings(data, ctx):
    """This is `aml_auto` as `ss.estimate` gives it, on one draw of the folds as in a study."""
    frame = pd.DataFrame(data["x"]).add_prefix("x").assign(w=data["w"], y=data["y"])
    one_draw = {"name": "aml_auto", "max_draws": 1}
    return estimate_of(frame, ctx, ("Poor overlap", "Only one arm"), estimator=one_draw)


@ss.score(better="high")
def covers_or_warns(result, sample):
    low, high = result.ci
    return float(low <= sample.truth <= high or result.extras["warned"])


def worst(measure, between, fixed, estimator="aml_auto", scores=(), **options):
    starts = {name: low for name, (low, _) in between.items()}
    study = ss.Study(
        grid={"design": problem, "dose": [False, True], **starts, **fixed},
        estimators=[estimator, least_squares] if "ratio_to" in options else [estimator],
        scores=list(scores),
        reps=1,
        seed=SEED,
    )
    with tempfile.TemporaryDirectory() as out:
        found = ss.search(study, measure, between=between, out=out, progress=False, **options)
    print(found.assign(n=found["size"].map(rows)).round(3).T.to_string(header=False), flush=True)


def coverage():
    """Find the default estimator's lowest coverage, with propensities from 0.05 to 0.95."""
    worst("coverage", CURVED, {"variation": 0.5}, budget=4000)


def corners():
    """Measure it and least squares where the rows are too few to learn the confounding."""
    names = ["shape", "n", "width", "density", "bend", "alignment", "selection"]
    scenarios = pd.DataFrame(CORNERS, columns=names)
    grid = {"design": ordinary, "scenarios": scenarios, "variation": 0.5, "dose": [False, True]}
    with tempfile.TemporaryDirectory() as out:
        study = ss.Study(grid=grid, estimators=["aml_auto", least_squares], reps=100, seed=SEED)
        found = ss.run(study, out, progress=False).measures()
    shown = [*names, "dose", "estimator", "bias", "rmse", "coverage"]
    print(found[shown].round(3).to_string(index=False))


def overlap():
    """Find where it least often covers or warns, with propensities that come near 0 and 1."""
    fixed = {"variation": 0.5, "bound": 0.0, "dose": False}
    between = CURVED | {"selection": (1.0, 6.0)}
    worst("covers_or_warns", between, fixed, with_warnings, [covers_or_warns], budget=2000)


def spread():
    """Find where its standard error most exceeds the spread, where least squares is correct."""
    worst("model_se_error_pct", LINEAR, {}, goal="max", budget=4000)


def error():
    """Find its greatest RMSE over that of least squares, where that is correct."""
    worst("rmse", LINEAR, {}, ratio_to="least_squares", budget=4000)
