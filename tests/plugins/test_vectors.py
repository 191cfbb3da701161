"""Vectors and curves as estimands."""

import numpy as np
import pandas as pd
import pytest

import simstudy as ss
from simstudy.plugins.truths import truths_of
from simstudy.plugins.values import BadReturn


@ss.design
def signal(rng, p: int = 4):
    truth = np.arange(p, dtype=float)
    return ss.Sample(truth + rng.normal() + rng.normal(size=p), truth)


@ss.estimator
def raw(data, ctx):
    return ss.Estimate(data, se=np.full(len(data), 2**0.5))


def test_pooling_averages_within_each_replication_first(run):
    results = run(ss.Study(grid={"design": signal}, estimators=[raw], reps=300))
    rows = results.intervals().assign(error=lambda rows: rows["estimate"] - rows["truth"])
    by_rep = rows.groupby("rep")
    pooled = results.measures(pool=True).iloc[0]
    for name, values in {
        "bias": by_rep["error"].mean(),
        "mse": by_rep["error"].agg(lambda errors: np.mean(errors**2)),
        "coverage": by_rep["covered"].mean(),
        "joint_coverage": by_rep["covered"].min(),
    }.items():
        assert pooled[name] == pytest.approx(values.mean())
        assert pooled[name + "_mcse"] == pytest.approx(values.sem(), rel=0.005)
    assert results.summary["truth"].tolist() == [0, 1, 2, 3]


def test_series_are_matched_by_their_index(run):
    @ss.design
    def named(rng):
        return ss.Sample(None, pd.Series({"a": 1.0, "b": 2.0}), null=[1, 0])

    @ss.estimator
    def backwards(data, ctx):
        return ss.Estimate(pd.Series({"b": 2.0, "a": 1.0}), se=pd.Series({"a": 0.1, "b": 0.2}))

    summary = run(ss.Study(grid={"design": named}, estimators=[backwards], reps=2)).summary
    found = summary.set_index("estimand")[["bias", "model_se", "rejection_rate"]]
    assert found.loc[["a", "b"]].to_numpy() == pytest.approx(np.array([[0, 0.1, 0], [0, 0.2, 1]]))


@pytest.mark.parametrize("field", ["value", "se"])
def test_a_wrong_length_is_a_failure_that_names_the_estimator(run, field):
    @ss.estimator
    def short(data, ctx):
        return ss.Estimate(**{"value": data, "se": np.ones(4), field: np.ones(3)})

    rows = run(ss.Study(grid={"design": signal}, estimators=[short, raw], reps=1)).replications
    failed = rows[rows["status"] == "error"]
    assert set(failed["estimator"]) == {"short"}
    assert all(text in failed["message"].iloc[0] for text in ("3", "4"))
    assert "short" in failed["failed_in"].iloc[0]


def test_a_long_vector_is_pooled_in_tables_unless_asked(run):
    results = run(ss.Study(grid={"design": signal, "p": 200}, estimators=[raw], reps=5))
    assert len(ss.table(results).frame) == 1
    assert len(ss.table(results, pool=False).frame) == 200
    line = ss.plot(results, x="estimand", measure="mean_estimate").axes[0].lines[0]
    assert line.get_xdata().tolist() == list(range(200))


def test_the_length_has_a_limit():
    with pytest.raises(BadReturn, match="100,000"):
        truths_of(ss.draw(signal, p=100_001))
