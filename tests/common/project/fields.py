"""Estimators that give each field of `Estimate`, or miss it. fields.R has the same in R."""

import numpy as np

import simstudy as ss


@ss.design
def plain_design(rng):
    return ss.Sample(rng.random(2), truth=0.5)


@ss.design(batch=8)
def batch_design(rng, batch):
    return ss.Sample(rng.random((batch, 2)), truth=0.5)


def fields_of(value, chance, field):
    """The field is missing where `chance` is below 0.3."""

    def sometimes(given):
        return np.where(chance < 0.3, np.nan, given)[()]

    with_se = {"value": value, "se": value / 4}
    return {
        "value": {"value": sometimes(value)},
        "se": {"value": value, "se": sometimes(value / 4)},
        "df": with_se | {"df": sometimes(2 + value)},
        "low": with_se | {"ci": (sometimes(value - 0.25), value + 0.25), "level": 0.9},
        "ci": with_se | {"ci": (sometimes(value - 0.25), sometimes(value + 0.25))},
        "p": with_se | {"p": sometimes(value / 8)},
        "only_p": {"p": sometimes(value / 8)},
        "reject": with_se | {"reject": sometimes(value > 0.5)},
        "extras": {"value": value, "extras": {"size": sometimes(value)}},
    }[field]


@ss.estimator
def plain(uniforms, ctx, field: str):
    return ss.Estimate(**fields_of(uniforms[0], uniforms[1], field))


@ss.estimator(batch=True)
def batch(uniforms, ctx, field: str):
    return ss.Estimate(**fields_of(uniforms[:, 0], uniforms[:, 1], field))
