"""The examples of each kind of study, against what is known about them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, program, reference, rms
from scipy import optimize, stats

import simstudy as ss

EXAMPLES = ROOT / "examples"


def assert_near(summary, measure, exact):
    """Allow four Monte Carlo errors, since there are many figures."""
    assert (abs(summary[measure] - exact) <= 4 * summary[measure + "_mcse"] + 1e-3).all()


def test_survival_agrees_with_morris_white_and_crowther(run):
    theirs = ss.summarize(
        reference("measures/morris.dta"), estimate="theta", se="se", truth=-0.5,
        method="method", by=["dgm"],
    ).summary  # fmt: skip
    ours = run(EXAMPLES / "survival").summary
    assert ours["estimator"].tolist() == theirs["estimator"].str.lower().tolist()
    for measure in ("bias", "emp_se", "model_se", "coverage"):
        error = np.hypot(ours[measure + "_mcse"], theirs[measure + "_mcse"])
        assert (abs(ours[measure] - theirs[measure]) < 4 * error).all()


def two_sample_power(n, effect):
    limit, shift = stats.t.isf(0.025, 2 * n - 2), effect * np.sqrt(n / 2)
    return stats.nct.sf(limit, 2 * n - 2, shift) + stats.nct.sf(limit, 2 * n - 2, -shift)


@pytest.mark.slow
def test_power_follows_the_noncentral_t(run):
    summary = run(EXAMPLES / "power", reps=400).summary
    exact = two_sample_power(summary["n"], summary["effect"])
    error = np.sqrt(exact * (1 - exact) / 400)
    gap = summary["rejection_rate"] - exact
    assert (abs(gap) <= 4 * error + 1e-3)[summary["estimator"] == "student"].all()
    assert (gap <= 4 * error + 1e-3).all()  # No test does better on normal samples.
    assert (gap > -0.15).all()


@pytest.mark.slow
def test_the_solved_sample_size_is_the_noncentral_ts():
    found = ss.solve(
        EXAMPLES / "power" / "size.toml", "n", between=(5, 300), target={"rejection_rate": 0.8},
        out="out",
    )  # fmt: skip
    exact = optimize.brentq(lambda n: two_sample_power(n, 0.5) - 0.8, 5, 300)
    assert found["n"][0] == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
def test_lasso_scores_are_those_of_soft_thresholding(run):
    summary = run(EXAMPLES / "lasso").summary
    for (signal, penalty), rows in summary.groupby(["signal", "penalty"]):
        noise = stats.norm(0, 0.1)
        recall = noise.sf(penalty - signal) + noise.cdf(-penalty - signal)
        true, false = np.arange(6)[:, None], np.arange(46)
        chances = stats.binom.pmf(true, 5, recall) * stats.binom.pmf(
            false, 45, 2 * noise.sf(penalty)
        )
        z = noise.ppf((np.arange(20_000) + 0.5) / 20_000)
        risks = [
            np.mean((np.sign(beta + z) * np.maximum(abs(beta + z) - penalty, 0) - beta) ** 2)
            for beta in (signal, 0)
        ]
        scores, share = rows.set_index("estimand"), false / np.maximum(true + false, 1)
        assert_near(scores.loc[["test_error"]], "mean_estimate", 1 + np.dot([5, 45], risks))
        # Exact errors: a run may see no false discovery, and then estimates its error as 0.
        for name, values in (("recall", true / 5), ("false_discoveries", share)):
            mean = (chances * values).sum()
            error = np.sqrt((chances * (values - mean) ** 2).sum() / 200)
            assert abs(scores.loc[name, "mean_estimate"] - mean) <= 4 * error


def test_smoother_covers_as_a_linear_smoother_must(run):
    results, points = run(EXAMPLES / "smoother"), np.linspace(-0.8, 0.8, 17)
    pooled = results.measures(pool=True).set_index(["n", "bandwidth"])
    for (n, bandwidth), rows in results.summary.groupby(["n", "bandwidth"]):
        x = np.linspace(-1, 1, n)
        weights = stats.norm.pdf(points[:, None], x, bandwidth)
        weights /= weights.sum(axis=1, keepdims=True)
        bias, covariance = weights @ np.sin(3 * x) - np.sin(3 * points), 0.09 * weights @ weights.T
        se = np.sqrt(np.diag(covariance))
        pointwise = stats.norm.cdf(1.96 - bias / se) - stats.norm.cdf(-1.96 - bias / se)
        errors = np.random.default_rng(0).multivariate_normal(bias, covariance, 100_000)
        assert_near(rows, "coverage", pointwise)
        assert_near(
            pooled.loc[[(n, bandwidth)]],
            "joint_coverage",
            (abs(errors) < 1.96 * se).all(axis=1).mean(),
        )


def test_adjusted_power_takes_away_what_hc0_gains_by_its_size(run):
    results = run(EXAMPLES / "robust_errors", reps=400)
    frame = results.measures(null_cells={"beta": 0}).set_index(["estimator", "beta", "gamma"])
    frame = frame.sort_index()
    assert (frame.loc[("HC0", 0), "rejection_rate"] > 0.1).all()
    np.testing.assert_allclose(frame.xs(0, level="beta")["adjusted_power"], 0.05)
    # HC1 is HC0 times a constant, so they are one test once their sizes are right.
    np.testing.assert_allclose(*(frame.loc[label, "adjusted_power"] for label in ("HC0", "HC1")))


def test_dickey_fuller_critical_values_are_fullers(run):
    published = {0.01: [-3.75, -3.51], 0.05: [-3.00, -2.89], 0.1: [-2.63, -2.58]}
    names = [f"quantile(estimate, {p})" for p in published]
    frame = run(EXAMPLES / "unit_root", reps=10_000).measures(add=names)
    for name, values in zip(names, published.values(), strict=True):
        assert_near(frame, name, values)
        assert frame[f"{name}_mcse"].max() < 0.05


def test_binomial_coverage_over_p_is_that_of_the_exact_sums(run):
    results, z = run(EXAMPLES / "binomial", reps=500), stats.norm.ppf(0.975)
    p, x, n = np.arange(1, 11)[:, None] / 20, np.arange(21), 20
    with np.errstate(divide="ignore"):
        distances = {
            "wald": (x / n - p) / np.sqrt(x / n * (1 - x / n) / n),
            "wilson": (x / n - p) / np.sqrt(p * (1 - p) / n),
        }
    for label, distance in distances.items():
        sides = {
            "miss_low": distance < -z,
            "miss_high": distance > z,
            "coverage": abs(distance) <= z,
        }
        exact = {
            name: (stats.binom.pmf(x, n, p) * rejects).sum(axis=1)
            for name, rejects in sides.items()
        }
        chosen = {"over": ["p"], "where": {"n": n}, "estimators": [label]}
        means = results.measures(add=["miss_low", "miss_high"], **chosen)
        for name, values in exact.items():
            assert_near(means, name, values.mean())
        assert_near(results.measures(combine="min", **chosen), "coverage", exact["coverage"].min())


def test_anderson_rubin_sets_cover_however_weak_the_instrument(run):
    summary = run(EXAMPLES / "weak_instruments").summary.set_index("estimator")
    assert_near(summary.loc["anderson_rubin"], "coverage", 0.95)
    assert summary.loc["two_stage", "coverage"].min() < 0.9


def r_package(name):
    if subprocess.run(
        [program("Rscript"), "-e", f"library({name})"], capture_output=True
    ).returncode:
        pytest.skip(f"the R package {name} is not installed")


@pytest.mark.slow
def test_a_study_in_r_with_the_package_survival(run):
    r_package("survival")
    results = run(EXAMPLES / "hazards", reps=50)
    assert_near(results.summary.query("estimator == 'cox' or shape == 1"), "bias", 0)
    assert (results.summary.query("estimator == 'exponential' and shape == 2")["bias"] > 0.15).all()
    assert "R package survival" in results._manifest.libraries


def test_plasmode_resamples_its_file_and_runs_r(run):
    r_package("MASS")
    results = run(EXAMPLES / "plasmode", reps=25)
    income, rows = (
        pd.read_csv(EXAMPLES / "plasmode" / "population.csv")["income"],
        results.replications,
    )
    assert rows["truth"].to_numpy() == pytest.approx(income.mean())
    means = results.summary.query("estimator != 'huber'")
    assert_near(means, "mse", income.var(ddof=0) / means["n"])
    assert (results.summary.query("estimator == 'huber'")["bias"] < 0).all()
    textbook, bootstrap = (rows[rows["estimator"] == name] for name in ("textbook", "bootstrap"))
    assert bootstrap["estimate"].to_numpy() == pytest.approx(textbook["estimate"].to_numpy())
    ideal = textbook["se"] * np.sqrt(1 - 1 / textbook["n"])  # This takes every resample.
    assert bootstrap["se"].to_numpy() == pytest.approx(ideal.to_numpy(), rel=0.12)


@pytest.mark.slow
def test_the_default_estimator_on_the_first_ihdp_draws(run, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "causal_benchmarks")
    from run import ihdp, standings

    grid = {"design": ihdp, "file": reference("benchmarks/ihdp.npz"), "instance": list(range(20))}
    rows = run(ss.Study(grid=grid, estimators=["aml_auto"], reps=1)).intervals()
    assert rms(rows["estimate"] - rows["truth"]) < 0.15
    assert standings(rows.assign(seed=1)).splitlines()[-1].split()[:2] == ["aml_auto", "20"]


def test_acics_entrants_are_ranked_and_drawn(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "causal_benchmarks")
    from run import entrants, plot_errors, standings

    rows = entrants(reference("benchmarks")).assign(seed=1, seconds=0.0)
    best = standings(rows).splitlines()[2].split()
    assert best[:5] == ["bart_on_pscore", "77", "0.067", "0.779", "0.206"]
    one_failed = rows.assign(estimate=rows["estimate"].mask(rows["instance"] == 1))
    assert standings(one_failed).splitlines()[2].split()[1] == "76"
    plot_errors(rows, "errors.svg")
    drawn = Path("errors.svg").read_text("utf-8")
    assert "bart_on_pscore" in drawn and "linear_model" not in drawn


@pytest.mark.slow
def test_intervals_example(run):
    coverage = (
        run(EXAMPLES / "intervals").summary.query("n == 10 and sigma == 1.5").set_index("estimator")
    )
    assert coverage.loc["bootstrap_t", "coverage"] > coverage.loc["t", "coverage"] + 0.05
    assert coverage["coverage_mcse"].max() <= 0.015


@pytest.mark.slow
def test_prediction_example_needs_no_main_guard():
    subprocess.run(
        [sys.executable, EXAMPLES / "prediction" / "study.py", "out"], check=True, timeout=200
    )
    rmse = ss.load("out").summary.set_index(["n", "estimand", "estimator"])["rmse"]
    assert len(rmse) == 8
    assert rmse[500, "centre", "10 neighbours"] < rmse[500, "centre", "line"]


@pytest.mark.slow
def test_doubleml_example(run):
    assert run(EXAMPLES / "doubleml", reps=1).summary["reps"].tolist() == [1] * 4


@pytest.fixture
def lottery(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "lottery")
    import table2

    return table2, table2.read_winners(reference("lottery.csv"))


def test_lottery_rows_that_need_no_folds(lottery):
    table2, winners = lottery
    assert table2.basis(winners).shape == (194, 1140)
    table = table2.table(winners, seeds=2)
    fixed = table.iloc[[0, 1, 5]]
    np.testing.assert_array_equal(
        fixed[["median", "median_se"]], fixed[["published", "published_se"]]
    )
    assert len(table) == 9
    table2.plot(table, "table.svg")
    assert "published" in Path("table.svg").read_text("utf-8")


def test_lottery_reads_the_public_file(lottery):
    table2, winners = lottery
    np.testing.assert_allclose(table2.read_winners(reference("lottery.RData")), winners, atol=1e-6)


STUDY_FILES = sorted(set(EXAMPLES.glob("*/study.toml")) - {EXAMPLES / "doubleml" / "study.toml"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", [*STUDY_FILES, None], ids=lambda f: f.parent.name if f else "quick"
)
def test_an_example_is_archived_and_verifies_with_the_original_gone(file):
    if file:
        shutil.copytree(file.parent, "example")
    if list(Path().glob("example/*.R")):
        program("Rscript")
    study = Path("example/study.toml") if file else "quick"
    if file:  # Running to a precision would take long.
        study.write_text(
            re.sub(r"(?m)^(target_mcse|max_reps) .*", "", study.read_text("utf-8")), "utf-8"
        )
    ss.archive(ss.run(study, "example/results", reps=2, workers=1), "study.zip")
    shutil.rmtree("example")
    assert ss.verify("study.zip", workers=1)
