"""The overview: what it finds, and how seldom it finds what is not there."""

import shlex
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli

import simstudy as ss

GRID = {"n": [25, 100, 400], "p": [2, 4, 8], "shape": ["flat", "bent"]}


def cells_of(levels):
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


def simulated(methods, cells=GRID, reps=100, seed=0, shared=0.0, draw="standard_normal", **options):
    """Simulate results. A method turns the rows and its noise into an estimate or (estimate, se).

    The share `shared` of the noise's variance is common to all the cells.
    """
    rng = np.random.default_rng(seed)
    cells = cells_of(cells) if isinstance(cells, dict) else cells
    rows = cells.merge(pd.DataFrame({"rep": range(reps)}), how="cross")

    def noise():
        sampler = getattr(rng, draw)
        return shared**0.5 * sampler(size=reps)[rows["rep"]] + (1 - shared) ** 0.5 * sampler(
            size=len(rows)
        )

    common = noise()
    frames = []
    for name, method in methods.items():
        returned = method(rows, 0.8 * common + 0.6 * noise())
        estimate, se = returned if isinstance(returned, tuple) else (returned, np.nan)
        frames.append(rows.assign(method=name, b=estimate, se=se))
    columns = {"estimate": "b", "se": "se", "truth": 0, "method": "method", "by": list(cells)}
    return ss.summarize(pd.concat(frames, ignore_index=True), **columns | options)


def calibrated(rows, noise):
    """Return an unbiased estimate, and its true standard error."""
    return noise / rows["n"] ** 0.5, rows["n"] ** -0.5


def in_corner(rows):
    return (rows["n"] <= 100) & (rows["shape"] == "bent")


@pytest.mark.parametrize(
    "options",
    [{"reps": 50, "shared": 0.9}, {"reps": 20, "draw": "laplace"}],
    ids=["shared", "heavy"],
)
@pytest.mark.slow
def test_noise_rarely_gives_a_region_a_factor_or_a_winner(options):
    def plain(rows, noise):
        return noise, (np.nan if "draw" in options else 1.0)

    found = []
    for seed in range(60):
        overview = ss.overview(simulated(dict.fromkeys("abc", plain), seed=seed, **options))
        is_odd = len(overview.checks) and "draw" not in options
        found.append(
            [len(overview.losses), overview.factors["share"].any(), " wins " in overview, is_odd]
        )
    assert (np.array(found, bool).mean(axis=0) <= 0.05).all()


HEAVY_TAILS = {
    "Cauchy": lambda rng, size: rng.standard_cauchy(size),
    "Pareto": lambda rng, size: rng.pareto(3, size),
    "lognormal": lambda rng, size: rng.lognormal(size=size) - np.exp(0.5),
    "rare outliers": lambda rng, size: (
        rng.normal(size=size) * (1 + 29 * (rng.random(size) < 0.002))
    ),
    "rare events": lambda rng, size: rng.random(size) < 0.02,
}


@pytest.mark.slow
@pytest.mark.parametrize("law", HEAVY_TAILS)
def test_heavy_tails_rarely_give_a_region_a_factor_or_a_winner(law):
    rng = np.random.default_rng(0)
    found = []
    methods = dict.fromkeys("ab", lambda rows, noise: 1.0 * HEAVY_TAILS[law](rng, len(rows)))
    for reps in [50, 300] * 60:
        overview = ss.overview(simulated(methods, {"n": [1, 2, 3], "p": [1, 2, 3]}, reps))
        found.append(
            len(overview.losses) or overview.factors["share"].any() or " wins " in overview
        )
    assert np.mean(np.array(found, bool)) <= 0.05


def words(overview):
    return " ".join(overview.split())


def test_where_wild_values_decide_the_rmse_the_median_does():
    rng = np.random.default_rng(0)
    methods = {
        label: lambda rows, noise, scale=scale: scale * rng.standard_cauchy(len(rows))
        for label, scale in [("a", 1), ("b", 1.5)]
    }
    overview = ss.overview(simulated(methods))
    assert "A few wild values decide the RMSE for a and b" in words(overview)
    assert "a wins on median absolute error" in words(overview)


def test_a_small_lead_is_found_on_ordinary_data():
    methods = {"good": lambda rows, noise: noise, "worse": lambda rows, noise: 1.07 * noise}
    # The lead is 3.7 standard errors, which gives the test a power of 0.93.
    wins = ["good wins" in ss.overview(simulated(methods, seed=seed)) for seed in range(20)]
    assert np.mean(wins) >= 0.8


def test_a_method_that_mostly_fails_is_never_the_best():
    methods = {
        "quits": lambda rows, noise: np.where(abs(noise) < 0.2, noise, np.nan),
        "steady": lambda rows, noise: noise,
    }
    overview = ss.overview(simulated(methods))
    assert overview.standings[["estimator", "worst"]].iloc[0].tolist() == ["steady", 1]
    assert overview.losses.empty


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("share", [0.7, 1])
def test_a_failure_of_the_design_counts_against_no_method(share, pool):
    rng = np.random.default_rng(0)
    rows = cells_of({"n": [1, 2, 3, 4], "rep": range(100), "method": ["good", "poor"]})
    is_poor = rows["method"] == "poor"
    rows["b"] = rng.normal(size=len(rows)) * (1 + is_poor)
    rows["truth"] = np.where((rows["n"] == 1) & (rows["rep"] < 100 * share), np.nan, 0)
    rows.loc[is_poor & (rows["n"] == 4) & (rows["rep"] < 30), "b"] = np.nan
    results = ss.summarize(rows, estimate="b", truth="truth", method="method", by=["n"])
    overview = ss.overview(results, pool=pool)
    assert "good wins" in words(overview)
    assert overview.standings[["estimator", "failures"]].to_numpy().tolist() == [
        ["good", 0], ["poor", 30],
    ]  # fmt: skip
    gathered = overview.checks.query("check == 'failures gather'")
    assert gathered[["estimator", "where"]].to_numpy().tolist() == [["poor", {"n": [4]}]]
    text = ss.describe(results)
    assert f"left a truth undefined, in {100 * share:.0f} of 400 replications" in text
    assert f"poor failed in 30 of {400 - 100 * share:.0f} replications" in text
    assert "good failed" not in text


def test_the_cause_that_is_named_is_one_of_the_failures_that_are_counted(run):
    @ss.design
    def two(rng):
        return ss.Sample(rng.random(), {"mean": 0.5, "sd": np.nan if rng.random() < 0.7 else 1})

    @ss.estimator
    def flaky(data, ctx):
        if data < 0.2:
            raise RuntimeError("no convergence")
        return {"mean": data, "sd": data}

    results = run(ss.Study(grid={"design": two}, estimators=[flaky], reps=40))
    for estimand, place in {"mean": "estimator flaky", "sd": "design two"}.items():
        assert f"Most often, {place}" in words(ss.overview(results, where={"estimand": estimand}))


def with_two_estimands():
    """Only `both` estimates the second estimand, whose truth is undefined in 10 replications."""
    rows = cells_of({"rep": range(50), "method": ["both", "first"], "estimand": ["a", "b"]})
    rows = rows.query("method == 'both' or estimand == 'a'")
    return rows.assign(
        b=np.random.default_rng(0).normal(size=len(rows))
        * np.where(rows["method"] == "both", 1, 3),
        truth=np.where((rows["estimand"] == "b") & (rows["rep"] < 10), np.nan, 0),
        converged=rows["rep"] >= 5,
    )


def summarized(rows):
    return ss.summarize(rows, estimate="b", truth="truth", method="method", estimand="estimand")


def test_a_filter_leaves_out_no_result_that_the_design_lost():
    overview = ss.overview(summarized(with_two_estimands()), where={"extra_converged": True})
    counts = overview.standings.set_index(["estimand", "estimator"])["failures"]
    assert counts.to_dict() == {("a", "both"): 5, ("a", "first"): 5, ("b", "both"): 0}


def test_a_method_with_fewer_estimands_gets_no_pooled_ratio():
    overview = ss.overview(summarized(with_two_estimands()), pool=True)
    assert "first (has fewer estimands)" in words(overview)
    assert overview.standings["worst"].isna().tolist() == [False, True]
    assert overview.losses.empty


@pytest.mark.parametrize("truth", [0, np.nan])
def test_a_note_says_when_pooling_leaves_out_results_that_succeeded(truth):
    rows = with_two_estimands().fillna({"truth": truth})
    rows.loc[rows["rep"] == 20, "b"] = np.nan
    for output in (ss.overview, ss.table, ss.describe):
        text = words(output(summarized(rows), pool=True))
        assert ("leaves out a whole replication" in text) == np.isnan(truth)


def test_separate_regions_are_each_named_with_the_largest_first():
    factors = {0: 3.0, 5: 4.0}
    methods = {
        "a": lambda rows, noise: noise * rows["p"].map(factors).fillna(1),
        "b": lambda rows, noise: noise,
    }
    losses = ss.overview(simulated(methods, {"n": [1, 2], "p": range(6)}, reps=500)).losses
    assert losses["where"].tolist() == [{"p": [5]}, {"p": [0]}]
    np.testing.assert_allclose(losses["elsewhere"], 1, atol=0.03)


def test_only_estimators_that_share_cells_are_compared(rows, wrap):
    results = wrap(rows.query("method == 'poor' or (method == 'good') == (n == 10)"))
    overview = ss.overview(results)
    assert overview.standings["is_level_with_first"].sum() == 1
    assert "good shares no cell with twin" in words(overview)


def test_a_point_mass_at_a_boundary_is_not_wild():
    methods = {"variance": lambda rows, noise: np.maximum(noise + 0.02, 0)}
    assert ss.overview(simulated(methods, reps=400)).checks.empty


def test_a_finding_of_two_like_estimators_is_printed_once(rows, wrap):
    twins = pd.concat([rows, rows.query("method == 'poor'").assign(method="copy")])
    text = words(ss.overview(wrap(twins)))
    assert "poor and copy have" in text
    assert "poor has" not in text


@pytest.mark.skipif(sys.platform == "win32", reason="shlex splits words as a POSIX shell does")
def test_a_level_with_a_line_break_can_be_pasted(run):
    @ss.design
    def normal(rng, group: str):
        return ss.Sample((rng.normal(), 4 if "\n" in group else 1), truth=0.0)

    @ss.estimator
    def scaled(data, ctx, power: int):
        return data[0] * data[1] ** power

    grid = {"design": normal, "group": ["c\nd", "c d", "e"]}
    estimators = [{"name": scaled, "vary": {"power": [0, 1]}}]
    overview = ss.overview(run(ss.Study(grid=grid, estimators=estimators, reps=30)))
    [flags] = [line for line in overview.splitlines() if "--where" in line]
    pasted = cli("table", "out", "--format", "csv", *shlex.split(flags)).stdout
    assert pasted == ss.table("out", "csv", where={"group": "c\nd"})


@pytest.mark.parametrize("seed", range(5))
def test_planted_regions_are_found_exactly(seed):
    methods = {
        "good": calibrated,
        "noisy": lambda rows, noise: tuple(
            np.where(in_corner(rows), 1.5, 1) * x for x in calibrated(rows, noise)
        ),
        "narrow": lambda rows, noise: (
            noise / rows["n"] ** 0.5,
            np.where(rows.eval("p == 8 and n == 400"), 0.6, 1) / rows["n"] ** 0.5,
        ),
    }
    losses = ss.overview(simulated(methods, reps=200, seed=seed)).losses.set_index("estimator")
    assert losses["where"].to_dict() == {
        "noisy": {"n": [25, 100], "shape": ["bent"]},
        "narrow": {"n": [400], "p": [8]},
    }
    assert losses.loc["noisy", "value"] == pytest.approx(1.5, rel=0.1)
    assert losses.loc["narrow", ["measure", "cells"]].tolist() == ["coverage", 2]


def test_regions_of_sampled_scenarios_can_be_pasted():
    rng = np.random.default_rng(0)
    names = rng.choice(["a, b", "it's $x", "c"], 240)
    cells = pd.DataFrame({"n": 100, "x": rng.random(240), "idle": rng.random(240), "kind": names})
    methods = {
        "good": lambda rows, noise: noise,
        "odd": lambda rows, noise: (
            noise * np.where((rows["x"] > 0.5) & (rows["kind"] != "c"), 2, 1)
        ),
    }
    overview = ss.overview(simulated(methods, cells, reps=50, out="out"))
    [(where, count)] = overview.losses[["where", "cells"]].to_numpy()
    assert (set(where), min(where["x"])) == ({"x", "kind"}, pytest.approx(0.5, abs=0.05))
    [flags] = [line for line in overview.splitlines() if "--where" in line]
    pasted = cli("table", "out", "--format", "csv", *shlex.split(flags)).stdout
    assert pasted == ss.table("out", "csv", where=where)
    assert pasted.count("\n") == 2 * count + 1
    assert not overview.factors.query("term.str.contains('idle')")["share"].any()


def test_shares_are_those_of_the_true_biases():
    def biased(rows, noise):
        first, second = rows["p"] == 8, np.where(rows["shape"] == "bent", 1, -1)
        return noise + 0.3 * first + 0.1 * second + 0.3 * (first - 1 / 3) * second

    # An indicator of one level in three has the variance 2/9, and a sign has the variance 1.
    variances = pd.Series({"p": 0.09 * 2 / 9, "shape": 0.01, "p:shape": 0.09 * 2 / 9, "n": 0})
    overview = ss.overview(simulated({"a": biased}, GRID | {"n": range(1, 21)}), "bias")
    shares = overview.factors.set_index("term")["share"]
    np.testing.assert_allclose(shares[variances.index], variances / variances.sum(), atol=0.06)


def test_the_standings_and_their_errors_are_those_of_the_combined_table():
    methods = {
        "poor": lambda rows, noise: 1.3 * noise,
        "a": lambda rows, noise: noise,
        "b": lambda rows, noise: noise,
    }
    results = simulated(methods, shared=0.9)
    standings = ss.overview(results).standings.set_index("estimator")[["rmse", "rmse_mcse"]]
    table = results.measures(over="all", ratio_to="best", combine="geometric").set_index(
        "estimator"
    )
    assert standings.index[-1] == "poor"
    np.testing.assert_allclose(standings, table.loc[standings.index, list(standings)], rtol=0.02)
    rival = ss.overview(results, ratio_to="poor").standings.set_index("estimator")["rmse"]
    assert rival["poor"] == 1 > rival["a"]


def test_a_rivals_failures_do_not_excuse_wild_answers():
    def is_hard(rows):
        return in_corner(rows) & (rows["rep"] % 10 == 0)

    methods = {
        "mine": lambda rows, noise: np.where(is_hard(rows), 30, 0.95 * noise),
        "careful": lambda rows, noise: np.where(is_hard(rows), np.nan, noise),
        "absent": lambda rows, noise: np.where(rows["p"] == 8, np.nan, 0.99 * noise),
    }
    results = simulated(methods, reps=200)
    overview = ss.overview(results)
    # The grid has 3 × 3 × 2 cells, and `absent` lacks one of the three values of p.
    assert overview.standings[["estimator", "cells"]].to_numpy().tolist() == [
        ["careful", 18], ["mine", 18], ["absent", 12],
    ]  # fmt: skip
    assert "mine is first" in " ".join(overview.split())
    assert ss.overview(results, common=True).standings["estimator"][0] == "mine"
    checks = overview.checks.set_index(["estimator", "check"]).sort_index()
    assert checks.loc[("careful", "failures gather"), "where"] == {
        "n": [25, 100],
        "shape": ["bent"],
    }
    wild = checks.loc[("mine", "wild estimate")]
    rows = (
        results.replications.set_index(["cell_id", "rep"])
        .sort_index()
        .loc[wild["cell"], wild["rep"]]
    )
    assert rows["estimate"].max() == 30


def test_a_lasting_bias_is_found_whatever_the_size_is_called():
    def biased(power):
        return lambda rows, noise: (noise + 2 * (rows["rows"] / 25) ** power) / rows["rows"] ** 0.5

    methods = {"lasting": biased(0.5), "fading": biased(0), "quick": biased(-0.5)}
    results = simulated(methods, {"rows": [25, 100, 400], "n": [1, 2]})
    checks = ss.overview(results).checks
    assert checks[["estimator", "check"]].to_numpy().tolist() == [["lasting", "lasting bias"]]
    assert "with rows" in checks["text"][0]


def test_a_test_that_rejects_too_often_does_not_win():
    from scipy import stats

    rows = cells_of({"effect": [0, 1, 2], "n": [1, 2], "rep": range(500)})
    z = np.random.default_rng(0).normal(rows["effect"])
    scales = {"liberal": 1.5, "exact": 1, "timid": 0.7}
    frame = pd.concat(
        rows.assign(method=label, p=stats.norm.sf(scale * z)) for label, scale in scales.items()
    )
    columns = {"p_value": "p", "method": "method", "by": ["effect", "n"]}
    known = ss.overview(ss.summarize(frame, truth="effect", **columns))
    assert known.standings["estimator"].tolist() == ["exact", "timid", "liberal"]
    assert known.losses.query("measure == 'size'")["estimator"].tolist() == ["liberal"]
    assert known.losses.query("measure == 'size'")["where"].tolist() == [{"effect": [0]}]
    assert "exact" not in set(known.losses["estimator"])
    results = ss.summarize(frame, **columns)
    assert "--null-cells" in ss.overview(results)
    adjusted = ss.overview(results, null_cells={"effect": 0}).standings
    assert (adjusted["adjusted_power"] == 0).all()


def test_any_study_fits_a_screen_and_text_stays_text(hostile):
    methods = {
        f"m{number}": lambda rows, noise, number=number: (noise * (1 + number / 10), 1.0)
        for number in range(25)
    }
    results = simulated(
        methods, {"n": [1, 2], "part": list("abcdefgh")}, reps=30, by=["n"], estimand="part"
    )
    overview = ss.overview(results)
    assert len(overview.splitlines()) <= 60
    assert len(overview.standings) == len(methods) * len("abcdefgh")
    assert set(methods) <= set(overview.replace(",", " ").split())
    assert "</script>" not in ss.overview(hostile)._repr_html_()
    assert "too few" in ss.overview(simulated({"a": calibrated, "b": calibrated}, reps=1))


def test_the_papers_overview():
    overview = ss.overview(ROOT / "results" / "paper")
    assert overview.standings["estimator"].tolist()[:2] == ["aml_auto", "aml_plus"]
    worst = overview.losses.query("estimator == 'aml' and measure == 'coverage'")["where"]
    assert worst.tolist() == [{"design": ["scaled_gaussian", "poisson"]}]


def test_what_matters_where_designs_have_different_parameters():
    first = cells_of({"design": ["A"], "n": [25, 100], "a": [1, 2, 4]})
    cells = pd.concat([first, cells_of({"design": ["B"], "n": [25, 100], "c": [1, 2]})])
    methods = {"mean": lambda rows, noise: noise * rows["a"].fillna(1) / rows["n"] ** 0.5}
    shares = ss.overview(simulated(methods, cells)).factors.set_index("term")["share"]
    assert shares[["n", "a"]].sum() > 0.95


def test_a_breakdown_in_a_fifth_of_the_cells_is_found():
    rng = np.random.default_rng(0)

    def mean(rows, noise):
        return np.where(rows["df"] == 1, 3 * rng.standard_cauchy(len(rows)), noise)

    cells = {"n": [1, 2], "df": [1, 3, 5, 10, 30]}
    overview = ss.overview(
        simulated({"mean": mean, "trim": lambda rows, noise: noise}, cells, reps=200)
    )
    assert overview.losses[["estimator", "where"]].to_numpy().tolist() == [["mean", {"df": [1]}]]
