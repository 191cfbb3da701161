"""`failed_if`, `fallback` and `alternative`, and what empty entries of a table mean."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli

import simstudy as ss


@pytest.fixture
def results(rows, wrap):
    return wrap(
        rows.assign(converged=(rows["rep"] % 4 > 0) | (rows["method"] != "good")), out="out"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"failed_if": "converged"}, "write it as a mapping"),
        ({"failed_if": {"converged": False}}, "extra_converged"),
        ({"failed_if": {"extra_convergd": False}}, "extra_converged"),
        ({"failed_if": {"extra_converged": "no"}}, "is never 'no'"),
        ({"failed_if": {"warnings": ""}}, "give text that occurs in the warning"),
        ({"fallback": ["good", "poor"]}, "write it as a mapping"),
        ({"fallback": {"good": "por"}}, "poor"),
        ({"fallback": {"good": "good"}}, "name another estimator"),
        ({"alternative": "bigger"}, "greater"),
    ],
    ids=str,
)
def test_a_bad_option_is_refused(results, options, message):
    for output in (results.measures, lambda **given: ss.table(results, **given)):
        with pytest.raises(ss.InputError, match=message):
            output(**options)


def test_the_options_have_flags(results):
    flags = "--failed-if extra_converged=false --fallback good=poor --alternative less"
    printed = " ".join(cli("table", "out", *flags.split(), "--measures", "bias").stdout.split())
    # Every fourth of its 2 × 200 replications has not converged.
    assert "good else poor uses poor where good failed: 100 of 400" in printed


def test_a_function_of_rows_gets_a_fallbacks_results(rows, wrap):
    results = wrap(rows.assign(b=rows["b"].mask((rows["method"] == "good") & (rows["rep"] < 50))))
    custom = {"mine": lambda rows: (rows["estimate"] - rows["truth"]).mean()}
    frame = results.measures(fallback={"good": "poor"}, custom=custom)
    assert frame.query("estimator == 'good else poor'")["reps"].tolist() == [200, 200]
    np.testing.assert_allclose(frame["mine"], frame["bias"])


def test_an_empty_p_value_is_not_replaced_by_a_wald_test(rows, wrap):
    results = wrap(rows.assign(p=np.where(rows["rep"] < 50, np.nan, 0.5)), p_value="p")
    assert set(results.summary["rejection_rate"]) == {0}
    assert set(results.summary["reps_with_p"]) == {200 - 50}


def test_an_empty_truth_costs_only_its_estimand():
    keys = pd.MultiIndex.from_product([range(4), ["all", "high"]])
    rows = keys.to_frame(index=False, name=["rep", "estimand"])
    rows = rows.assign(b=1.0, truth=[1, 1, 1, np.nan, 1, 1, 1, 1])
    summary = ss.summarize(rows, estimate="b", truth="truth", estimand="estimand").summary
    assert summary[["reps", "failures"]].to_numpy().tolist() == [[4, 0], [3, 1]]


@pytest.mark.parametrize("count", [75, 155, 615, 625, 995])
def test_a_tie_is_rounded_alike_at_every_scale(count):
    rows = pd.DataFrame({"rep": range(2000), "reject": np.arange(2000) < count})
    results = ss.summarize(rows, reject="reject")
    share = ss.table(results, digits=3).frame.iloc[0, 0]
    percent = ss.table(results, digits=1, scale={"rejection_rate": 100}).frame.iloc[0, 0]
    in_csv = ss.table(results, "csv", digits=3).frame["rejection_rate"].item()
    assert float(share) == in_csv == pytest.approx(float(percent) / 100)


def test_levels_that_are_written_alike_keep_their_rows(run):
    @ss.design
    def constant(rng, size):
        return ss.Sample(float(size), truth=0.0)

    @ss.estimator
    def itself(y, ctx):
        return y

    results = run(
        ss.Study(grid={"design": constant, "size": [1, "1"]}, estimators=[itself], reps=2)
    )
    assert len(ss.table(results).frame) == 2


@pytest.fixture
def vector():
    """Two methods give the same estimates of two estimands."""
    keys = pd.MultiIndex.from_product([["first", "second"], range(60), ["a", "b"]])
    rows = keys.to_frame(index=False, name=["method", "rep", "estimand"])
    return rows.assign(b=np.tile(np.random.default_rng(0).normal(size=120), 2), se=1.0)


def of_vector(rows):
    columns = {"estimate": "b", "se": "se", "method": "method", "estimand": "estimand"}
    return ss.summarize(rows, truth=0, **columns)


def test_pooling_centres_on_the_replications_that_it_uses(vector):
    is_lost = vector["rep"].isin(vector.query("estimand == 'a' and b > 0.5")["rep"])
    is_missing = is_lost & vector.eval("method == 'first' or estimand == 'b'")
    frame = of_vector(vector.assign(b=vector["b"].mask(is_missing))).measures(pool=True)
    variances = vector[~is_lost].query("method == 'first'").groupby("estimand")["b"].var()
    np.testing.assert_allclose(frame["emp_se"], np.sqrt(variances.mean()))


def test_figures_pooled_over_fewer_estimands_are_not_compared(vector):
    results = of_vector(vector.query("method == 'first' or estimand == 'a'"))
    table = " ".join(ss.table(results, pool=True).split())
    assert "second are pooled over only some" in table
    assert "*" not in table
    with pytest.raises(ss.InputError, match="only some of the estimands"):
        ss.table(results, pool=True, ratio_to="first")


def test_a_filter_spares_an_estimand_that_lacks_its_extra(vector):
    converged = (vector["rep"] < 40).where(vector["estimand"] == "a")
    frame = of_vector(vector.assign(converged=converged)).measures(where={"extra_converged": True})
    assert frame["reps"].tolist() == [40, 60, 40, 60]


def test_truths_that_were_simulated_apart_keep_their_errors_in_compare(rows, wrap):
    one, other = (wrap(rows, truth=ss.Truth(value, se=0.02)) for value in (1.0, 1.03))
    z = ss.compare(one, other).query("measure == 'bias'")["z"]
    np.testing.assert_allclose(z, 0.03 / np.hypot(0.02, 0.02))


def test_a_key_that_a_score_leaves_out_does_not_apply(run):
    @ss.design
    def uniform(rng):
        return ss.Sample(rng.random(2), 0.5)

    @ss.estimator
    def first(uniforms, ctx, limit: float):
        return uniforms[0] if uniforms[1] < limit else np.nan

    @ss.score
    def parts(result, sample):
        return {"any": result} | ({"high": result} if result > 0.5 else {})

    estimators = [
        {"name": first, "label": label, "limit": limit}
        for label, limit in {"frail": 0.7, "safe": 1}.items()
    ]
    results = run(
        ss.Study(grid={"design": uniform}, estimators=estimators, scores=[parts], reps=40)
    )
    rates = results.measures(fallback={"frail": "safe"}).groupby("estimator")["failure_rate"]
    assert (rates.nunique() == 1).all()
    assert (rates.max() > 0).to_dict() == {"frail": True, "frail else safe": False, "safe": False}
