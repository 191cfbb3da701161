"""DoubleML's interactive regression model: the average effect of a 0/1 treatment."""

import doubleml
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import simstudy as ss


@ss.estimator(treatment="binary")
def double_ml(data, ctx, trees: int = 50) -> ss.Estimate:
    """Cross-fitted AIPW with random forests. It draws from numpy's seeded global state."""
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData.from_arrays(data["x"], data["y"], data["w"]),
        RandomForestRegressor(trees, min_samples_leaf=2),
        RandomForestClassifier(trees, min_samples_leaf=10, max_features=None),
    ).fit()
    return ss.Estimate(model.coef[0], se=model.se[0])
