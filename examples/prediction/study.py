"""How well do regressors recover a curve at its centre and at its edge?

python study.py [RESULTS_FOLDER]
"""

import sys

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import simstudy as ss

POINTS = {"centre": 0.0, "edge": 0.9}


@ss.design
def random_wave(rng, n: int) -> ss.Sample:
    """A sine wave with a new phase, and so a new truth, in each replication."""
    phase, x = rng.uniform(0, 2 * np.pi), rng.uniform(-1, 1, n)
    y = np.sin(2 * x + phase) + rng.normal(0, 0.5, n)
    truth = {name: np.sin(2 * point + phase) for name, point in POINTS.items()}
    return ss.Sample({"x": x[:, None], "y": y}, truth)


@ss.estimator
def predict(data, ctx, model: BaseEstimator):
    """Each call gets its own copy of the model."""
    predictions = model.fit(data["x"], data["y"]).predict([[point] for point in POINTS.values()])
    return dict(zip(POINTS, predictions, strict=True))


def mean_absolute_error(rows):
    return (rows["estimate"] - rows["truth"]).abs().mean()


study = ss.Study(
    name="prediction",
    seed=1,
    reps=100,
    grid={"design": random_wave, "n": [50, 500]},
    estimators=[
        {"name": predict, "label": "line", "model": LinearRegression()},
        {"name": predict, "label": "10 neighbours", "model": KNeighborsRegressor(10)},
    ],
)
results = ss.run(study, *sys.argv[1:2])
print(ss.table(results, measures=["rmse", "bias", "mae"], custom={"mae": mean_absolute_error}))
print(results.differences("line").drop(columns="cell_id").round(3).to_string(index=False))
