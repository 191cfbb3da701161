import numpy as np
import pandas as pd
import pytest
from helpers import cli, computed, project
from scipy import optimize, stats

import simstudy as ss
from simstudy.running.solving.root_finding import Observations, RootFinder, candidates_between

T_TEST = """
@ss.estimator
def t_test(data, ctx):
    y = data["y"]
    return ss.Estimate(y.mean(), se=y.std(ddof=1) / len(y) ** 0.5, df=len(y) - 1)
"""
EIGHTY = {"rejection_rate": 0.8}


def power(n, effect):
    limit, shift = stats.t.isf(0.025, n - 1), effect * np.sqrt(n)
    return stats.nct.sf(limit, n - 1, shift) + np.nan_to_num(stats.nct.cdf(-limit, n - 1, shift))


def exact_n(effect):
    return optimize.brentq(lambda n: power(n, effect) - 0.8, 5, 300)


def searched(candidates, rates, rng):
    search = RootFinder(candidates, 0.8, 200, 0.02, 100_000)
    counts, hits = np.zeros(len(rates), int), np.zeros(len(rates))
    while search.solution is None:
        for place, wanted in search.wanted.items():
            hits[place] += rng.binomial(wanted - counts[place], rates[place])
            counts[place] = wanted
        reps = np.where(counts > 0, counts, np.nan)
        share = hits / reps
        search.update(Observations(share, np.sqrt(share * (1 - share) / reps), reps, counts), True)
    return search.solution, counts


@pytest.mark.parametrize("effect", [0.3, 0.5, 0.8])
def test_the_answer_is_close_and_its_limits_cover(effect):
    rng, exact = np.random.default_rng(0), exact_n(effect)
    candidates = np.array(candidates_between(5, 300, True, 300), float)
    rates = power(candidates, effect).clip(0, 1)
    solutions, counts = zip(*(searched(candidates, rates, rng) for _ in range(500)), strict=True)
    assert max(abs(solution.value / exact - 1) for solution in solutions) < 0.05
    assert (
        0.92 <= np.mean([solution.low <= exact <= solution.high for solution in solutions]) <= 0.98
    )
    spent = np.sum(counts, axis=0)
    assert spent[abs(candidates / exact - 1) < 0.25].sum() > 0.7 * spent.sum()


@pytest.mark.slow
def test_solve_resumes_and_does_not_depend_on_the_workers(client):
    study = project(T_TEST, '["t_test"]', 200, grid='design = "normal"\nmu = [0.5, 0.8]')
    options = {"between": (5, 300), "target": EIGHTY}
    found = ss.solve(study, "n", out="two", client=client, **options)
    for row in found.itertuples():
        assert abs(row.n - exact_n(row.mu)) <= max(0.05 * row.n, 1)
        assert row.low <= row.n <= row.high
    spent = sum(computed(ss.load("two")))
    pd.testing.assert_frame_equal(ss.solve(study, "n", out="two", client=client, **options), found)
    assert sum(computed(ss.load("two"))) == spent
    ss.solve(study, "n", out="one", client=client, max_reps=3000, **options)
    pd.testing.assert_frame_equal(ss.solve(study, "n", out="one", workers=1, **options), found)


def test_solve_finds_an_effect():
    study = project(T_TEST, '["t_test"]', 200, grid='design = "normal"\nn = 20')
    found = ss.solve(study, "mu", between=(0, 2), target=EIGHTY)
    exact = optimize.brentq(lambda effect: power(20, effect) - 0.8, 0.1, 2)
    assert found["mu"][0] == pytest.approx(exact, rel=0.05)


def test_a_target_outside_the_range_is_explained():
    study = project(T_TEST, '["t_test"]', 200, grid='design = "normal"\nmu = 0.1')
    done = cli("solve", study, "n", "--between", "5,30", "--target", "rejection_rate=0.8")
    assert done.exit_code != 0
    assert "30" in done.output
    assert "0.8" in done.output


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parameter": "m"}, "'m'"),
        ({"between": (9, 5)}, "lowest and the highest"),
        ({"target": {"rejection_rate": 80}}, "between 0 and 1"),
        ({"target": {"joint_coverage": 95}}, "between 0 and 1"),
        ({"target": {"powr": 0.8}}, "powr"),
        ({"shard": "1/2"}, "shards"),
    ],
)
def test_bad_requests_are_refused(options, cause):
    usual = {"parameter": "n", "between": (5, 30), "target": EIGHTY}
    with pytest.raises(ss.InputError, match=cause):
        ss.solve(project(), **usual | options)


@pytest.mark.parametrize("own", ["interval", "decision"])
def test_there_is_no_answer_at_a_level_that_the_estimator_lacks(own, capsys):
    @ss.design
    def shifted(rng, effect: float):
        return ss.Sample(rng.normal(effect))

    @ss.estimator
    def with_se(z, ctx):
        return ss.Estimate(z, se=1.0)

    @ss.estimator
    def at_95(z, ctx, own: str):
        interval = ss.Estimate(z, ci=(z - 1.96, z + 1.96), level=0.95)
        return interval if own == "interval" else ss.Estimate(reject=abs(z) > 1.96)

    estimators = [with_se, {"name": at_95, "own": own}]
    study = ss.Study(grid={"design": shifted, "effect": 1.0}, estimators=estimators, reps=200)
    found = ss.solve(
        study, "effect", between=(1, 6), target={"rejection_rate": 0.8}, level=0.99,
        tolerance=0.05, workers=1,
    )  # fmt: skip
    assert found["effect"][0] == pytest.approx(2.576 + 0.842, rel=0.05)
    assert found["effect"].isna().tolist() == [False, True]
    assert "at the level 0.95, not 0.99" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["solve", "search"])
@pytest.mark.slow
def test_a_folder_that_varies_an_estimators_parameter_is_handed_on(command):
    study = project(estimators='["mean"]', reps=20)
    if command == "solve":
        ss.solve(study, "shift", between=(0, 2), target={"bias": 1}, out="out", workers=1)
    else:
        ss.search(study, "rmse", between={"shift": (0, 2)}, out="out", workers=1)
    row = ss.load("out").replications.iloc[-1]
    replayed = cli("replay", "out", "--cell", row["cell_id"], "--rep", row["rep"])
    assert (replayed.exit_code, cli("status", "out").exit_code) == (0, 0)
    sample = ss.redraw("out", cell=row["cell_id"], rep=row["rep"])
    assert sample.data["y"].mean() + row["shift"] == pytest.approx(row["estimate"])
    assert ss.verify(ss.archive("out", "out.zip"), workers=1).verdict == "identical"
