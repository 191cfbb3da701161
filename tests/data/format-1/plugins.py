import numpy as np

import simstudy as ss


@ss.design
def normal(rng, n: int):
    return ss.Sample({"y": rng.normal(0, 1, n)}, 0.0)


def shock(data, ctx):
    return ctx.rng.random()


@ss.estimator
def mean(data, ctx):
    y = data["y"]
    return ss.Estimate(y.mean(), se=len(y) ** -0.5, df=len(y) - 1, extras={"size": len(y)})


@ss.estimator
def erratic(data, ctx):
    value = ctx.rng.random() + ctx.shared(shock) + np.random.random()
    if value > 1.8:
        raise ValueError("too large")
    return ss.Estimate(value, ci=(value - 1, value + 1))
