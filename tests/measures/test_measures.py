"""The measures' values, against Stata, pandas and hand calculation."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference, summarized
from scipy import stats

import simstudy as ss

STATA = {
    "bias": "bias",
    "empse": "emp_se",
    "relprec": "precision_gain_pct",
    "mse": "mse",
    "modelse": "model_se",
    "relerror": "model_se_error_pct",
    "cover": "coverage",
    "power": "rejection_rate",
}


def test_matches_stata():
    flags = "--estimate b --se se --truth 0.5 --method method --reference CC --normal-theory"
    ours = summarized(reference("measures/MIsim.csv"), *flags.split()).set_index("estimator")
    for row in pd.read_csv(reference("measures/MIsim_res_stata.csv")).itertuples():
        found = ours.loc[row.method, [STATA[row.stat], STATA[row.stat] + "_mcse"]]
        assert list(found) == pytest.approx([row.est, row.mcse], rel=1e-5), row


def test_an_rds_file_matches_stata():
    results = ss.summarize(
        reference("measures/relhaz.rds"), estimate="theta", se="se", truth=-0.5, method="model",
        by=["n", "baseline"],
    )  # fmt: skip
    ours = results.measures(reference="Cox", normal_theory=True).set_index(
        ["estimator", "n", "baseline"]
    )
    for row in pd.read_csv(reference("measures/relhaz_res_stata.csv")).itertuples():
        figures = ours.loc[("Cox", "Exp", "RP(2)")[row.model - 1], row.n, row.baseline]
        found = [figures[STATA[row.stat]], figures[STATA[row.stat] + "_mcse"]]
        assert found == pytest.approx([row.est, row.mcse], rel=1e-5, abs=1e-6), row


@pytest.mark.parametrize("flags", [["--ci", "conf.low,conf.high"], ["--df", "df"]])
def test_own_limits_and_degrees_of_freedom(flags):
    path = reference("measures/tt.csv")
    theirs = pd.read_csv(path)
    expected = (
        ((theirs["conf.low"] <= -1) & (theirs["conf.high"] >= -1))
        .groupby([theirs["dgm"], theirs["method"]])
        .mean()
    )
    columns = "--estimate diff --se se --truth -1 --method method --by dgm"
    ours = summarized(path, *columns.split(), *flags)
    np.testing.assert_allclose(
        ours.set_index(["dgm", "estimator"])["coverage"].sort_index(), expected
    )


def test_by_hand_with_varying_truth_and_missing_values():
    rows = pd.DataFrame(
        {"b": [1.5, 1, 5, np.nan, 4], "t": [1, 2, 3, 4, 4], "se": [1, np.nan, 0.5, 1, 2]}
    )
    found = ss.summarize(rows, estimate="b", se="se", truth="t").measures(level=0.5).iloc[0]
    errors = np.array([0.5, -1, 2, 0])
    z = stats.norm.ppf(0.75)
    errors_squared = errors**2
    rmse = np.sqrt(errors_squared.mean())
    ses = np.array([1, 0.5, 2])  # The second result has no se, and the fourth has failed.
    coverage = np.mean(np.abs(errors[[0, 2, 3]]) <= z * ses)
    expected = {
        "reps": 4, "failures": 1, "reps_with_se": 3, "failure_rate": 1 / 5,
        "bias": errors.mean(), "bias_mcse": stats.sem(errors),
        "rel_bias": np.mean(errors / [1, 2, 3, 4]), "emp_se": errors.std(ddof=1),
        "rmse": rmse, "rmse_mcse": stats.sem(errors_squared) / (2 * rmse),
        "model_se": np.sqrt(np.mean(ses**2)),
        "coverage": coverage, "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(ses)),
        "be_coverage": np.mean(np.abs(errors[[0, 2, 3]] - errors.mean()) <= z * ses),
        "ci_width": 2 * z * ses.mean(), "rejection_rate": np.mean(z * ses < [1.5, 5, 4]),
    }  # fmt: skip
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_monte_carlo_errors_match_the_spread_over_studies():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "study": np.repeat(range(400), 200),
            "b": rng.normal(1.3, 1, 80_000),
            "se": rng.uniform(0.6, 1.2, 80_000),
        }
    )
    summary = ss.summarize(rows, estimate="b", se="se", truth=1, by=["study"]).summary
    for measure in (
        "bias",
        "rel_bias",
        "emp_se",
        "mse",
        "rmse",
        "model_se",
        "model_se_error_pct",
        "coverage",
        "be_coverage",
        "ci_width",
        "rejection_rate",
    ):
        assert summary[f"{measure}_mcse"].mean() == pytest.approx(
            summary[measure].std(), rel=0.12
        ), measure


def test_bias_elimination(rows, wrap):
    summary = wrap(rows).summary.query("n == 40").set_index("estimator")
    assert (
        summary.loc["poor", "be_coverage"]
        == summary.loc["good", "be_coverage"]
        > summary.loc["poor", "coverage"] + 0.3
    )


def test_differences_are_joined_on_replication(rows, wrap):
    found = (
        wrap(rows.iloc[20:].sample(frac=1, random_state=0))
        .differences("good", "bias")
        .query("estimator == 'poor'")
        .sort_values("n")
    )
    assert list(found["paired_reps"]) == [200 - 20, 200]  # `good` lacks its first 20.
    assert list(found["paired_diff"]) == pytest.approx([0.3, 0.3])
    assert found["paired_diff_mcse"].max() < 1e-12


def test_common_replications(rows, wrap):
    rows.loc[:49, "b"] = np.nan
    separate, common = (
        wrap(rows).measures(common=is_common).query("n == 10") for is_common in (False, True)
    )
    assert (list(separate["reps"]), list(common["reps"])) == ([150, 200, 200], [150] * 3)
    assert list(common["failures"]) == [50, 0, 0]
    assert common["bias"][2] - common["bias"][0] == pytest.approx(0.3)


def test_own_measure_gets_a_bootstrap_error(rows, wrap):
    found = wrap(rows).measures(
        custom={
            "mine": lambda rows: (rows["estimate"] - rows["truth"]).mean(),
            "fixed": lambda rows: (1.0, 2.0),
        }
    )
    np.testing.assert_allclose(found["mine"], found["bias"])
    np.testing.assert_allclose(found["mine_mcse"], found["bias_mcse"], rtol=0.2)
    assert set(found["fixed_mcse"]) == {2.0}


def test_pairing_is_never_guessed(rows, wrap):
    with pytest.raises(ss.InputError, match="repeats rep = 0"):
        wrap(rows, by=[])
    with pytest.raises(ss.InputError, match="--rep"):
        wrap(rows.drop(columns="rep")).differences("good")
    assert "*" not in ss.table(wrap(rows.drop(columns="rep")))


def test_robust_measures_and_their_errors(wrap):
    """Each cell is a study of its own, so the spread over cells is the true Monte Carlo error."""
    errors = np.random.default_rng(0).standard_t(3, size=(600, 200)) + 0.5
    cells, reps = np.indices(errors.shape).reshape(2, -1)
    frame = pd.DataFrame({"n": cells, "rep": reps, "b": 1 + errors.ravel(), "se": 1, "method": "m"})
    summary = wrap(frame).summary
    for name, exact in {
        "mean_estimate": 1 + errors.mean(axis=1),
        "median_bias": np.median(errors, axis=1),
        "mae": abs(errors).mean(axis=1),
        "mad": np.median(abs(errors), axis=1),
    }.items():
        assert summary[name].to_numpy() == pytest.approx(exact)
        assert summary[name + "_mcse"].mean() == pytest.approx(exact.std(), rel=0.1)


def test_pooled_errors_allow_for_correlated_estimands():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(300, 60, 1)) + 0.5 * rng.normal(size=(300, 60, 4))
    frame = pd.DataFrame(np.indices(errors.shape).reshape(3, -1).T, columns=["n", "rep", "j"])
    frame = frame.assign(b=errors.ravel(), se=0.8)
    pooled = ss.summarize(frame, estimate="b", se="se", truth=0, by=["n"], estimand="j").measures(
        pool=True
    )
    for name in ("bias", "mse", "rmse", "emp_se", "mae", "coverage", "joint_coverage"):
        assert pooled[name + "_mcse"].mean() == pytest.approx(pooled[name].std(), rel=0.13), name


def test_custom_measures_are_computed_only_where_shown(rows, wrap):
    seen = []

    def size(successes):
        seen.append(set(successes["estimator"]) | set(successes["n"]))
        return len(successes), 0

    custom = {"size": size, "unused": lambda successes: 1 / 0}
    ss.table(wrap(rows), measures=["size"], custom=custom, estimators=["good"], where={"n": 10})
    assert seen == [{"good", 10}]


def test_custom_measures_have_paired_differences(rows, wrap):
    custom = {"own": lambda successes: (successes["estimate"] - successes["truth"]).abs().mean()}
    mine, built_in = (
        wrap(rows).differences("good", name, custom=custom) for name in ("own", "mae")
    )
    assert mine["paired_diff"].tolist() == pytest.approx(built_in["paired_diff"].tolist())
    errors = built_in["paired_diff_mcse"].tolist()
    assert mine["paired_diff_mcse"].tolist() == pytest.approx(errors, rel=0.2)


def test_a_custom_measure_may_have_a_newer_measures_name(rows, wrap):
    assert set(wrap(rows).measures(custom={"mae": lambda successes: (7, 0)})["mae"]) == {7}
