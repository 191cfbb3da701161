"""How often the intervals of `ss.estimate` cover, under each of its options."""

import tempfile

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import simstudy as ss

REPS = 100


def case(frame, truth, **options):
    return ss.Sample((frame, options), truth)


@ss.design
def overlap(rng, s: float, aim: str):
    """By symmetry, the overlap-weighted effect is the average effect."""
    x = rng.normal(size=(600, 5))
    w = rng.random(600) < expit(s * x[:, 0])
    y = x[:, 0] + np.sin(2 * x[:, 0]) + w * (1 + x[:, 0]) + rng.normal(size=600)
    return case(pd.DataFrame(x).add_prefix("x").assign(w=w, y=y), 1.0, estimand=aim)


@ss.design
def clusters(rng, treated_by: str, are_equal: bool):
    """40 clusters, each with its own level and its own effect."""
    group = np.repeat(np.arange(40), 15 if are_equal else rng.integers(3, 40, 40))
    wealth, keenness, level, effect = rng.normal(size=(4, 40))[:, group]
    x = rng.normal(size=len(group)) + wealth / 2
    if treated_by == "cluster":
        w = rng.random(40)[group] < expit(0.7 * wealth)
    else:
        w = rng.random(len(group)) < expit(x / 2 + keenness)
    y = x + wealth + level + w * (1 + effect / 2) + rng.normal(size=len(group))
    frame = pd.DataFrame({"y": y, "w": w, "x": x, "wealth": wealth, "group": group})
    return case(frame, 1.0, cluster="group")


@ss.design
def survey(rng, sampled_by: str):
    """About 800 of 60,000 people. The young, a tenth, are nine times as likely to be asked."""
    x, z, noise = rng.normal(size=(3, 60_000))
    young = rng.random(60_000) < 0.1
    w = rng.random(60_000) < expit(0.6 * x + young)
    y = x + w * (3 * young + z / 2) + noise
    chance = np.where(young, 9, 1) * np.exp(0.4 * noise * w * (sampled_by == "outcome"))
    chance *= 800 / chance.sum()
    frame = pd.DataFrame({"y": y, "w": w, "x": x, "z": z, "young": young, "s": 1 / chance})
    return case(frame[rng.random(60_000) < chance], 0.3, weights="s")


@ss.design
def three_arms(rng):
    x = rng.normal(size=(600, 3))
    chances = softmax(np.outer(x[:, 0], [-0.4, -0.4, 0.6]), axis=1)
    w = np.array(list("abc"))[(chances.cumsum(axis=1) < rng.random((600, 1))).sum(axis=1)]
    y = x[:, 0] + np.sin(2 * x[:, 1]) + (w == "b") * (1 + 2 * x[:, 0]) + rng.normal(size=600)
    return case(pd.DataFrame(x).add_prefix("x").assign(w=w, y=y), 1.0, treated="b", control="a")


@ss.design
def gaps(rng, decided_on: str):
    """Three values in ten of a confounder are missing, and more of the high ones."""
    x, z = rng.normal(size=(2, 600))
    is_missing = rng.random(600) < expit(x - 1)
    w = rng.random(600) < expit(np.where(is_missing & (decided_on == "seen"), 0.8, x / 2))
    y = w + x + z + rng.normal(size=600)
    frame = pd.DataFrame({"y": y, "w": w, "x": np.where(is_missing, np.nan, x), "z": z})
    return case(frame, 1.0, missing="indicate")


@ss.estimator
def default(data, ctx):
    """Return the answer of `ss.estimate` on one draw of the folds, and whether it warned."""
    frame, options = data
    fit = ss.estimate(
        frame, outcome="y", treatment="w", **options,
        estimator={"name": "aml_auto", "max_draws": 1},
        seed=int(ctx.rng.integers(2**31)), progress=False,
    )  # fmt: skip
    warned = any(text.startswith("Poor overlap") for text in fit.warnings)
    return ss.Estimate(fit.estimate, ci=fit.confint(), extras={"warned": warned})


def coverage():
    """Measure the default estimator's coverage, and its overlap warning."""
    for grid in (
        {"design": overlap, "s": [0.0, 1.0, 2.0, 4.0], "aim": ["ate", "overlap"]},
        {"design": clusters, "treated_by": ["cluster", "row"], "are_equal": [True, False]},
        {"design": survey, "sampled_by": ["age", "outcome"]},
        {"design": three_arms},
        {"design": gaps, "decided_on": ["seen", "all"]},
    ):
        with tempfile.TemporaryDirectory() as out:
            study = ss.Study(grid=grid, estimators=[default], reps=REPS)
            found = ss.run(study, out, progress=False).measures(extras=["warned"])
        shown = [*grid, "reps", "bias", "rmse", "coverage", "ci_width", "extra_warned"]
        print(found[shown].round(3).to_string(index=False))
