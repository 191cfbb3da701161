"""Marks: their error rate, their power, and that they agree with the printed figures."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy as ss
from simstudy.reporting.marking import marks_for
from simstudy.reporting.options import Request
from simstudy.reporting.selection import Selection

CELLS = 300
REPS = 100
Z = stats.norm.ppf(0.975)


def unmarked(measure, errors, ses=None):
    """Return the share of cells in which each of these estimators is marked worse."""
    cells = {"cell": np.repeat(range(CELLS), REPS), "rep": np.tile(range(REPS), CELLS)}
    frame = pd.concat(
        pd.DataFrame({**cells, "method": str(at), "b": error, "se": se})
        for at, (error, se) in enumerate(zip(errors, ses or [1.0] * len(errors), strict=True))
    )
    results = ss.summarize(frame, estimate="b", se="se", truth=0, method="method", by=["cell"])
    marked = [
        label
        for _, _, label in marks_for(Selection(Request(results), [measure]))
        .by_measure[measure]
        .marks
    ]
    return [1 - marked.count(str(at)) / CELLS for at in range(len(errors))]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def noise(rng):
    return lambda: rng.normal(size=CELLS * REPS)


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize(
    "measure", ["rmse", "mse", "mae", "emp_se", "bias", "coverage", "ci_width"]
)
@pytest.mark.slow
def test_equals_are_rarely_marked_worse(measure, count, noise):
    shared = noise()
    errors = [0.8 * shared + 0.6 * noise() for _ in range(count)]
    assert max(unmarked(measure, errors, [np.exp(0.1 * noise()) for _ in errors])) <= 0.05


@pytest.mark.parametrize("shifts", [(0, 0.002), (0.001, -0.001), (0.5, -0.5)])
def test_bias_of_nearly_identical_estimators(shifts, noise):
    shared = 0.2 * noise()
    worse = unmarked("bias", [shared + 0.005 * noise() + shift for shift in shifts])
    assert max(worse[: 1 if shifts[0] == 0 else 2]) <= 0.05


def test_coverages_equally_far_from_the_level(noise):
    shared = noise()
    ses = [stats.norm.ppf(0.5 + rate / 2) / Z for rate in (0.91, 0.99)]
    assert max(unmarked("coverage", [shared, shared], ses)) <= 0.05


@pytest.mark.parametrize("measure", ["rmse", "emp_se"])
def test_against_an_equal_with_heavy_tails(measure, rng, noise):
    assert max(unmarked(measure, [noise(), rng.standard_t(4, CELLS * REPS) / np.sqrt(2)])) <= 0.05


@pytest.mark.parametrize(
    ("measure", "scale", "shift", "se"),
    [
        ("rmse", 1.2, 0, 1),
        ("emp_se", 1.2, 0, 1),
        ("bias", 1, 1, 1),
        ("coverage", 1, 0, 0.5),
        ("ci_width", 1, 0, 1.01),
    ],
)
def test_a_worse_one_is_found(measure, scale, shift, se, noise):
    shared = noise()
    good, poor = unmarked(measure, [shared, scale * shared + shift], [1, se])
    assert good == 0
    assert poor > 0.95


def marks(text):
    return re.findall(r"[\df]([*+])", text)


def test_no_marks_where_estimators_failed_on_different_replications(noise):
    error = noise()[:200]
    fragile = np.where(abs(error) < 1.2, 1.2 * error, np.nan)
    frame = pd.DataFrame({"rep": [*range(200)] * 2, "m": ["steady"] * 200 + ["fragile"] * 200})
    results = ss.summarize(frame.assign(b=[*error, *fragile]), estimate="b", truth=0, method="m")
    text = ss.table(results)
    assert not marks(text)
    assert "--common" in text
    line = ss.table(results, common=True).splitlines()[3]
    assert [marks(part) for part in line.split("|")] == [["*"], []]


def test_infinite_values_do_not_tie():
    frame = pd.DataFrame({"rep": [0, 1, 2] * 3, "m": [*"aaabbbccc"], "b": 0.0, "low": -1.0})
    frame["high"] = [3, 3, 3, 3, 3, np.inf, 3, np.inf, 3]
    results = ss.summarize(frame, estimate="b", truth=0, method="m", ci=("low", "high"))
    assert marks(ss.table(results, measures=["ci_width"])) == ["*"]
    assert marks(ss.table(results, measures=["ci_width"], estimators=["b", "c"])) == []
    assert results.differences("a", "ci_width")["paired_diff"].isna().all()
