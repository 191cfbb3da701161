"""Figures that compare estimators or combine cells: their values, their errors and their notes."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from repeated_studies import assert_errors_are_right, equals, figures, rivals, studies
from scipy import stats

import simstudy as ss


@pytest.fixture(scope="module", params=[0.0, 0.9], ids=["independent", "shared"])
def several(request):
    return studies(range(4), rivals, request.param)


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        ("bias", {}),
        ("coverage", {"difference_from": "b"}),
        ("rmse", {"ratio_to": "b", "combine": "geometric"}),
        ("emp_se", {"ratio_to": "b"}),
        ("mad", {"ratio_to": "b"}),
        ("model_se_error_pct", {}),
        ("rmse", {"ratio_to": "best"}),
        ("coverage", {"combine": "min"}),
        ("mse", {"combine": "max"}),
        ("quantile(error, 0.1)", {"difference_from": "a"}),
        ("miss_low", {}),
    ],
)
@pytest.mark.slow
def test_errors_over_cells_match_the_spread_across_studies(several, measure, options):
    assert_errors_are_right(figures(several, measure, over=["p"], **options))


@pytest.mark.parametrize(
    "options",
    [{"ratio_to": "best"}, {"combine": "rank"}, {"combine": "min"}, {"combine": "max"}],
    ids=str,
)
@pytest.mark.slow
def test_errors_where_the_order_is_all_noise(options):
    results = studies(range(12), equals, count=1000, reps=50)
    assert_errors_are_right(figures(results, "rmse", over=["p"], **options))


@pytest.mark.slow
def test_errors_of_ranks_among_unequal_estimators():
    assert_errors_are_right(
        figures(studies(np.linspace(-2, 4, 12), rivals, reps=50), "rmse", over="p", combine="rank")
    )


def test_errors_of_the_users_own_measure():
    results = studies([0, 1], rivals, shared=0.9, count=1, reps=100)
    custom = {"own": lambda rows: rows["estimate"].abs().mean()}
    options = {"over": "all", "ratio_to": "b"}
    theirs = figures(results, "own", custom=custom, **options)
    built_in = figures(results, "mae", **options)
    np.testing.assert_allclose(theirs["value"], built_in["value"])
    np.testing.assert_allclose(theirs["mcse"], built_in["mcse"], rtol=0.15)


def test_same_draws_across_is_allowed_for(run):
    @ss.design
    def normal(rng, shift: float, n: int):
        return ss.Sample(rng.normal(shift), 0.0)

    @ss.estimator
    def same(y, ctx):
        return y

    grid = {"design": normal, "shift": [0, 1, 2, 3], "n": [1, 2]}
    results = run(ss.Study(grid=grid, estimators=[same], reps=50, same_draws_across=["shift"]))
    single = results.summary.query("shift == 0")["bias_mcse"]
    np.testing.assert_allclose(results.measures(over=["shift"])["bias_mcse"], single)
    assert results.measures(over="all")["bias_mcse"][0] == pytest.approx(np.hypot(*single) / 2)


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_adjusted_power_of_a_z_test_with_the_wrong_variance(shared):
    results = studies([0, 2], lambda p, noise: {"z": 1.5 * (noise[0] + p)}, shared, reps=1000)
    frame = figures(results, "adjusted_power", null_cells={"p": 0})
    assert np.allclose(frame.query("p == 0")["value"], 0.05)
    power = stats.norm.sf(1.96 - 2) + stats.norm.cdf(-1.96 - 2)
    assert frame.query("p == 2")["value"].mean() == pytest.approx(power, abs=0.008)
    if not shared:  # Results made elsewhere cannot say that a null cell has the same draws.
        assert_errors_are_right(frame.query("p == 2"))


def test_the_values_are_those_that_pandas_gives():
    results = studies(range(3), rivals, count=2, reps=30)
    wide = results.summary.pivot(index=["study", "p"], columns="estimator", values="rmse")
    ratios = wide.div(wide.min(axis=1), axis=0).groupby("study")
    for options, expected in [
        ({"ratio_to": "best"}, ratios.mean()),
        ({"ratio_to": "best", "combine": "max"}, ratios.max()),
        ({"ratio_to": "best", "combine": "geometric"}, ratios.prod() ** (1 / 3)),
        (
            {"difference_from": "c", "combine": "min"},
            wide.sub(wide["c"], axis=0).groupby("study").min(),
        ),
        ({"combine": "rank"}, wide.rank(axis=1).groupby("study").mean()),
    ]:
        frame = results.measures(over=["p"], **options)
        assert "p" not in frame
        assert set(frame["cells"]) == {3}
        np.testing.assert_allclose(frame["rmse"], expected.to_numpy().ravel())
    rows = results.replications.groupby(["study", "p", "estimator"])["estimate"]
    frame = results.measures(add=["quantile(estimate,0.2)", "sd(estimate)", "miss_low", "truth"])
    np.testing.assert_allclose(frame["quantile(estimate,0.2)"], rows.quantile(0.2))
    np.testing.assert_allclose(frame["sd(estimate)"], rows.std())
    np.testing.assert_allclose(
        frame["miss_low"], rows.agg(lambda estimates: (estimates < stats.norm.ppf(0.025)).mean())
    )


def test_failures_and_missing_cells_are_never_passed_over():
    def brittle(p, noise):
        return {
            "steady": noise[0],
            "brittle": np.where((noise[0] > 1) | (p == 2), np.nan, 2 * noise[0]),
        }

    results = studies(range(3), brittle, count=1)
    frame = results.measures(over="all", ratio_to="best")
    assert (list(frame["rmse"]), list(frame["cells"])) == ([1, 2], [3, 2])
    assert "common replications" in " ".join(frame.attrs["notes"])
    table = ss.table(results, over="all", ratio_to="best", combine="max")
    assert table.frame["brittle", "cells"].tolist() == ["2"]
    assert "too extreme" in " ".join(table.split())


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        *(
            (name, {})
            for name in ("mad", "median_bias", "model_se_error_pct", "miss_low", "be_coverage")
        ),
        *(("rmse", {"over": "p", "combine": how}) for how in ("mean", "geometric")),
        ("coverage", {"over": "p"}),
        ("adjusted_power", {"null_cells": {"p": 0}, "where": {"p": 1}}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_equals_are_rarely_marked_worse(measure, options):
    def shifted(p, noise):
        return {
            label: estimates + 2 * p * (measure == "adjusted_power")
            for label, estimates in equals(p, noise).items()
        }

    results = studies(range(4 if "over" in options else 2), shifted, reps=100)
    lines = ss.table(results, measures=[measure], **options).split("\n\n")[0].splitlines()[3:]
    is_marked = np.array(
        [[bool({"*", "+"} & set(entry)) for entry in line.split("|")[1:]] for line in lines]
    )
    assert is_marked.mean(axis=0).min() >= 0.95


def test_the_users_own_measure_is_marked_and_called_once_without_errors():
    results = studies([0], lambda p, noise: {"good": noise[0], "poor": 3 * noise[0]}, count=1)
    calls = []

    def upper(rows):
        calls.append(1)
        return rows["estimate"].quantile(0.9)

    ss.table(results, measures=["upper"], custom={"upper": upper})
    assert len(calls) == 2
    line = ss.table(
        results, measures=["upper"], custom={"upper": ss.Measure(upper, "low")}
    ).splitlines()[3]
    assert ["*" in entry or "+" in entry for entry in line.split("|")] == [True, False]


def test_a_built_in_column_takes_an_underscore_if_the_user_has_its_name():
    frame = pd.DataFrame(
        {"rep": [0, 1] * 2, "cells": [1, 1, 2, 2], "n": 1, "b": [1.0, 3, 5, 7], "se": 1}
    )
    results = ss.summarize(frame, estimate="b", se="se", truth=0, by=["cells", "n"])
    measured = results.measures(
        custom={"miss_low": lambda rows: (7, 0)}, add=["miss_low_"], over="n"
    )
    assert measured[["cells", "cells_", "miss_low", "miss_low_"]].to_numpy().tolist() == [
        [1, 1, 7, 0],
        [2, 1, 7, 0],
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"measures": ["quantile(estimat, 0.1)"]}, "unknown quantity 'estimat'"),
        ({"measures": ["quantile(estimate, 5)"]}, "between 0 and 1"),
        ({"measures": ["mode(estimate)"]}, "unknown function"),
        ({"measures": ["shares(estimate)"]}, "more than 100 values"),
        ({"measures": ["adjusted_power"]}, "null_cells"),
        ({"null_cells": {"p": 9}}, "null_cells: unknown value of p"),
        ({"over": ["q"]}, "unknown parameter in over"),
        ({"over": ["p"], "rows": ["p"]}, "cannot also be shown"),
        ({"over": "all", "combine": "median"}, "unknown value of combine"),
        ({"combine": "min"}, "needs the parameters"),
        ({"ratio_to": "a", "difference_from": "b"}, "not both"),
        ({"ratio_to": "z"}, "unknown estimator"),
        ({"ratio_to": "best", "measures": ["mean_estimate"]}, "no better side"),
    ],
)
def test_bad_requests_are_explained(options, cause):
    with pytest.raises(ss.InputError, match=cause):
        ss.table(studies([0, 1], rivals, count=1), **options)


def test_the_command_takes_the_same_options():
    results = studies([0, 1], rivals, count=2, out="out")
    measures = ["quantile(error, 0.9)", "rmse"]
    flags = ["--measures", ",".join(measures), "--over", "all", "--rows", "p", "--ratio-to", "a"]
    assert cli("table", "out", *flags).stdout == ss.table(
        results, measures=measures, over="all", rows=["p"], ratio_to="a"
    )
    assert "which needs p-values" in " ".join(ss.table(results, measures=["mean(p_value)"]).split())
