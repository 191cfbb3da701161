"""Where the default estimator does worst, among the problems that the design `ordinary` spans."""

import os
import tempfile

import numpy as np
import pandas as pd

import simstudy as ss
from simstudy_designs.ordinary import ordinary

SEED = int(os.environ.get("SIMSTUDY_BENCHMARK_SEED", 12))
CORNERS = [
    ("smooth", 200, 0.8, 1.0, 1.0, 1.0, 2.0),
    ("many_products", 400, 1.0, 1.0, 0.8, 0.9, 1.5),
]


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


def corners():
    """Measure the default estimator and least squares with too few rows for the confounding."""
    names = ["shape", "n", "width", "density", "bend", "alignment", "selection"]
    scenarios = pd.DataFrame(CORNERS, columns=names)
    grid = {"design": ordinary, "scenarios": scenarios, "variation": 0.5, "dose": [False, True]}
    with tempfile.TemporaryDirectory() as out:
        study = ss.Study(grid=grid, estimators=["aml_auto", least_squares], reps=100, seed=SEED)
        found = ss.run(study, out, progress=False).measures()
    shown = [*names, "dose", "estimator", "bias", "rmse", "coverage"]
    print(found[shown].round(3).to_string(index=False))
