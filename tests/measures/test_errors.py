"""Monte Carlo errors against the real spread of their figures, in the typical run."""

import numpy as np
import pandas as pd
import pytest
from repeated_studies import assert_typical_errors_are_right, equals, figures, rivals, studies
from scipy import special, stats

import simstudy as ss

LAWS = {"normal": stats.norm(), "exponential": stats.expon(-1), "t with 8 df": stats.t(8)}


@pytest.fixture(scope="module", params=LAWS)
def two_methods(request):
    def with_law(normals):
        return LAWS[request.param].ppf(special.ndtr(normals))

    def estimates(p, noise):
        return {"a": with_law(noise[0]), "b": 1.1 * with_law(0.6 * noise[0] + 0.8 * noise[1])}

    return studies([0], estimates, count=500, reps=500)


@pytest.mark.parametrize(
    "measure",
    [
        "bias", "emp_se", "mse", "rmse", "mae", "mad", "median_bias", "coverage", "miss_high",
        "rejection_rate", "model_se_error_pct", "sd(estimate)", "mean(error)",
        "quantile(estimate, 0.05)", "quantile(estimate, 0.9)",
    ],
)  # fmt: skip
@pytest.mark.slow
def test_errors_of_single_figures(two_methods, measure):
    assert_typical_errors_are_right(figures(two_methods, measure))


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        ("precision_gain_pct", {"reference": "a"}),
        ("rmse", {"ratio_to": "a"}),
        ("emp_se", {"ratio_to": "a"}),
        ("mad", {"difference_from": "a"}),
    ],
)
def test_errors_of_comparisons(two_methods, measure, options):
    assert_typical_errors_are_right(figures(two_methods, measure, **options))


@pytest.mark.parametrize(("cells", "methods"), [(2, equals), (12, equals), (4, rivals)])
def test_errors_of_mean_ranks(cells, methods):
    results = studies(range(cells), methods, count=400, reps=50)
    assert_typical_errors_are_right(figures(results, "rmse", over="p", combine="rank"))


@pytest.mark.parametrize("normal_theory", [False, True])
def test_a_figure_has_one_error(normal_theory):
    results = studies([0], lambda p, noise: {"a": np.exp(noise[0]), "b": noise[1]}, count=1)
    options = {"normal_theory": normal_theory, "reference": "a"}
    options["custom"] = {"top": lambda rows: rows["estimate"].quantile(0.8)}
    alone = results.measures(**options)
    combined = results.measures(over="all", **options)
    errors = [name for name in combined if name.endswith("_mcse")]
    pd.testing.assert_frame_equal(alone[errors], combined[errors])
    in_table = figures(results, "mad", difference_from="a")["mcse"].iloc[1]
    assert results.differences("a", "mad")["paired_diff_mcse"].item() == pytest.approx(in_table)


@pytest.mark.parametrize("over", [None, "p"])
@pytest.mark.parametrize("measure", ["bias", "rmse", "coverage", "emp_se", "median_bias"])
def test_errors_with_a_simulated_truth(measure, over):
    """Both cells of a study share one truth, whose error is as large as that of the bias."""
    rng = np.random.default_rng(0)
    count = 400
    reps = 100
    keys = pd.MultiIndex.from_product([range(count), [0, 1], range(reps)])
    rows = keys.to_frame(index=False, name=["study", "p", "rep"])
    rows = rows.assign(b=rng.normal(1, 1, len(rows)), se=1.0)
    rows["truth"] = rng.normal(0, 0.1, count)[rows["study"]]
    truth = ss.Truth("truth", se=0.1)
    results = ss.summarize(rows, estimate="b", se="se", truth=truth, by=["study", "p"])
    assert_typical_errors_are_right(figures(results, measure, over=over))


@ss.design(batch=400)
def nested(rng, batch, n: int):
    return ss.Sample(rng.normal(size=(batch, 160))[:, :n], truth=0.0)


@ss.estimator(batch=True)
def mean(y, ctx, drop: int = 0):
    return y[:, drop:].mean(axis=1)


def test_the_error_of_a_slope_under_shared_draws(run):
    sizes = [100, 120, 140, 160]
    rng = np.random.default_rng(0)
    grid = {"design": nested, "n": sizes}
    results = run(ss.Study(grid=grid, estimators=[mean], reps=400, same_draws_across=["n"]))
    stated = ss.plot(results, x="n", log="xy").slopes["slope_mcse"].item()

    def slope(samples):
        rmse = [np.sqrt(np.mean(samples[:, :size].mean(axis=1) ** 2)) for size in sizes]
        return np.polyfit(np.log(sizes), np.log(rmse), 1)[0]

    real = np.std([slope(rng.normal(size=(400, 160))) for _ in range(300)])
    assert stated == pytest.approx(real, rel=0.2)


def test_folders_that_share_their_samples_are_compared_in_pairs(run):
    def results(folder, drop, seed):
        estimators = [{"name": mean, "label": "mine", "drop": drop}]
        grid = {"design": nested, "n": 15}
        return run(ss.Study(grid=grid, estimators=estimators, reps=400, seed=seed), folder)

    old, new, reseeded = results("old", 0, 1), results("new", 1, 1), results("reseeded", 1, 2)
    gaps = new.replications["estimate"] ** 2 - old.replications["estimate"] ** 2
    paired = ss.compare(new, old).set_index("measure").loc["mse"]
    assert paired["z"] == pytest.approx(gaps.mean() / gaps.sem())
    apart = ss.compare(reseeded, old).set_index("measure").loc["mse"]
    error = np.hypot(apart["mcse"], apart["published_mcse"])
    assert apart["z"] == pytest.approx((apart["value"] - apart["published"]) / error)
