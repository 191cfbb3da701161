"""Fixtures of small results made elsewhere, for the tests of measures and reports."""

import numpy as np
import pandas as pd
import pytest

import simstudy as ss


@pytest.fixture
def rows():
    """The three methods share their noise: `twin` is nearly `good`, and `poor` is biased."""
    rng = np.random.default_rng(0)
    frames = []
    for n in (10, 40):
        noise = rng.normal(0, n**-0.5, 200)
        for method, error in {
            "good": noise,
            "twin": noise + rng.normal(0, 0.003, 200),
            "poor": noise + 0.3,
        }.items():
            frames.append(
                pd.DataFrame(
                    {"n": n, "method": method, "rep": range(200), "b": 1 + error, "se": n**-0.5}
                )
            )
    return pd.concat(frames, ignore_index=True)


@pytest.fixture
def wrap():
    return lambda rows, **more: ss.summarize(
        rows, **{"estimate": "b", "se": "se", "truth": 1, "method": "method", "by": ["n"], **more}
    )


@pytest.fixture
def hostile(rows, wrap):
    labels = {"good": "a_b & <c>", "twin": "=1+1", "poor": r"_$\x$ | 5% [σ] </script>"}
    rows.loc[0, "b"] = np.nan
    return wrap(
        rows.replace({"method": labels}).assign(n=rows["n"].map({10: "[a] *b*", 40: "@{#}~^"}))
    )
