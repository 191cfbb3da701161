"""Many independent copies of a study, whose spread shows the real Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest

import simstudy as ss

STUDIES, REPS = 250, 200


def studies(levels, make, shared=0.0, count=STUDIES, reps=REPS, seed=0, **options):
    """Simulate many independent studies. `make(p, noise)` gives each method's estimates.

    `shared` is the correlation of the noise between the cells of a study.
    """
    rng, frames = np.random.default_rng(seed), []
    common = rng.normal(size=(3, count * reps))
    for p in levels:
        noise = shared**0.5 * common + (1 - shared) ** 0.5 * rng.normal(size=common.shape)
        keys = {"study": np.repeat(range(count), reps), "rep": np.tile(range(reps), count), "p": p}
        frames += [
            pd.DataFrame(keys | {"method": m, "b": b, "se": 1.0}) for m, b in make(p, noise).items()
        ]
    frame = pd.concat(frames, ignore_index=True)
    return ss.summarize(
        frame, estimate="b", se="se", truth=0, method="method", by=["study", "p"], **options
    )


def rivals(p, noise):
    return {
        "a": noise[0] * (1 + p / 10),
        "b": 0.8 * noise[0] + 0.6 * noise[1] + 0.1,
        "c": 1.2 * noise[2],
    }


def equals(p, noise):
    return {"a": 0.6 * noise[0] + 0.8 * noise[1], "b": 0.6 * noise[0] + 0.8 * noise[2]}


def figures(results, measure, **options):
    """Compute this measure alone, which is quicker than `results.measures`."""
    table = ss.table(results, "csv", measures=[measure], **options).frame.reset_index()
    return table.rename(columns={measure: "value", f"{measure}_mcse": "mcse"})


def assert_errors_are_right(frame, by=("estimator",)):
    for key, own in frame.groupby(list(by)):
        if (spread := own["value"].std()) > 1e-9:
            assert np.sqrt((own["mcse"] ** 2).mean()) / spread == pytest.approx(1, abs=0.15), key


def assert_typical_errors_are_right(frame):
    """The median error, and the root mean square, must be within 20% of the real spread."""
    for label, rows in frame.groupby("estimator"):
        if (spread := rows["value"].std()) > 1e-9:
            assert rows["mcse"].median() / spread == pytest.approx(1, abs=0.2), label
            assert np.sqrt((rows["mcse"] ** 2).mean()) / spread == pytest.approx(1, abs=0.2), label
