import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from scipy import stats

import simstudy as ss


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    age = rng.normal(40, 10, 300)
    region = rng.choice(["north", "south", "west"], 300)
    treated = rng.random(300) < 0.5 + 0.2 * np.tanh((age - 40) / 10)
    income = 0.1 * age + (region == "west") + 2 * treated + rng.normal(size=300)
    return pd.DataFrame(
        {
            "income": income,
            "treated": treated * 1,
            "age": age.round(2),
            "region": region,
            "urban": rng.random(300) < 0.5,
        }
    )


def estimate(frame, **options):
    return ss.estimate(frame, **{"outcome": "income", "treatment": "treated", **options})


def test_result(frame):
    fit = estimate(frame)
    assert abs(fit.estimate - 2) < 3 * fit.se
    squares = fit.weights**2
    t = stats.t(squares.sum() ** 2 / (squares**2).sum() - 1, fit.estimate, fit.se)
    assert fit.confint(0.9) == pytest.approx(t.interval(0.9))
    assert fit.p_value == pytest.approx(2 * t.cdf(0))
    means = frame.groupby("treated")["age"].mean()
    assert fit.balance.loc["age", "before"] == pytest.approx(
        (means[1] - means[0]) / frame["age"].std(ddof=0)
    )
    assert fit.balance["after"].abs().max() < fit.balance["before"].abs().max() / 50
    assert (fit.weights * frame["treated"]).mean() == pytest.approx(1)
    assert fit.influence.std() / np.sqrt(300) * fit.diagnostics["allowance"] == pytest.approx(
        fit.se, rel=0.05
    )
    assert 150 < fit.diagnostics["effective_n"] < 300
    assert fit.largest_weights.abs().iloc[0] == fit.weights.abs().max()
    assert fit.warnings == []
    assert "solver's gap" in fit.summary()


def test_the_summary_of_an_effect_states_its_assumption(frame):
    fit = estimate(frame)
    assert "enough rows to learn" in " ".join(fit.summary().split())
    assert "enough rows to learn" in fit._repr_html_()
    assert "confounder" not in estimate(frame, estimator="aml_mean").summary()


def test_seeds_and_repeats(frame):
    one, averaged = estimate(frame, seed=1), estimate(frame, seed=1, repeats=3)
    assert one.estimate == estimate(frame, seed=1).estimate != estimate(frame, seed=2).estimate
    assert 0 < abs(averaged.estimate - one.estimate) < one.se


def test_column_types_and_arrays_give_one_answer(frame):
    typed = frame.astype(
        {"treated": "boolean", "region": "category", "urban": "Int64", "income": "Float64"}
    )
    typed["age"] = [Decimal(str(age)) for age in frame["age"]]
    expected = estimate(frame).estimate
    assert estimate(typed).estimate == expected
    mistyped = frame["region"].mask(frame.index < 9, frame["region"].str.upper() + ".")
    assert estimate(frame.assign(region=mistyped)).estimate == expected
    matrix = np.column_stack([frame["age"], pd.get_dummies(frame["region"]), frame["urban"]])
    assert (
        ss.estimate(
            outcome=frame["income"].to_numpy(), treatment=list(frame["treated"]), covariates=matrix
        ).estimate
        == expected
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.assign(age=f["age"].mask(f.index == 7)),
            "'age' is missing in 1 row, first on row 7.*drop-missing",
        ),
        (lambda f: f.assign(age=f["age"].mask(f.index == 7, np.inf)), "'age' is infinite on row 7"),
        (
            lambda f: f.assign(age=f["age"].astype(object).mask(f.index == 7, "old")),
            "'age' must hold numbers",
        ),
        (lambda f: f.assign(treated=1), "treatment 'treated' is constant"),
        (lambda f: f.assign(treated=f["treated"] + 1), "'treated' coded 0/1"),
        (lambda f: f.assign(treated=f["region"]), "'treated' holds text"),
        (
            lambda f: f.assign(person=[f"p{i}" for i in f.index]),
            "'person' looks like an identifier",
        ),
        (lambda f: f.assign(id=f.index), "'id' looks like an identifier"),
        (lambda f: f.assign(copy=2 * f["treated"]), "'copy' is the treatment"),
        (lambda f: f.assign(day=pd.Timestamp("2020-01-01")), "'day' holds dates"),
        (lambda f: f.iloc[:10], "too few rows"),
        (lambda f: f.rename(columns={"income": "incomes"}), "Did you mean 'incomes'"),
    ],
)
def test_errors_name_the_column(frame, change, message):
    with pytest.raises(ss.InputError, match=message):
        estimate(change(frame), estimator="aml_ate")


def test_dropping_is_counted(frame):
    fit = estimate(frame.assign(age=frame["age"].mask(frame.index < 5)), drop_missing=True)
    assert (fit.n, fit.dropped, fit.weights.index[0]) == (295, 5, 5)
    assert fit.estimate == estimate(frame.iloc[5:]).estimate


def test_poor_overlap_is_warned_of(frame):
    frame["treated"] = (frame["age"] + np.random.default_rng(1).normal(0, 2, 300) > 40) * 1
    assert estimate(frame).warnings[0].startswith("Poor overlap")


def test_missing_outcomes_and_shifts(frame):
    seen = frame.assign(income=frame["income"].where(frame["treated"] == 1))
    mean = estimate(seen, estimator="aml_mean")
    truth = 0.1 * 40 + 1 / 3 + 2  # The mean age is 40, a third live in the west, the effect is 2.
    assert abs(mean.estimate - truth) < 3 * mean.se
    assert mean.balance["after"].abs().max() < 0.1 < mean.balance["before"].abs().max()
    older = frame.assign(age=frame["age"] + 5)
    shift = ss.estimate(
        frame,
        outcome="income",
        estimator={"name": "aml_shift", "function_class": "raw"},
        target=older,
    )
    assert shift.estimate == pytest.approx(0.1 * 5, abs=0.1)


def test_an_estimator_without_a_standard_error_says_so(frame):
    fit = estimate(frame, estimator="mlin")
    assert fit.se is None
    assert "gives no standard error" in fit.summary()
    with pytest.raises(ss.InputError, match="oracle"):
        estimate(frame, estimator="dr_oracle")


def test_command(frame):
    frame.to_csv("data.csv", index=False, sep=";", decimal=",")
    result = cli(
        *[
            "estimate",
            "data.csv",
            "--outcome",
            "Income",
            "--treatment",
            "treated",
            "--format",
            "json",
            "--plot",
            "b.svg",
        ]
    )
    found = json.loads(result.stdout)
    fit = estimate(frame)
    assert [found[key] for key in ("estimate", "se", "ci_low", "ci_high", "n")] == [
        fit.estimate,
        fit.se,
        *fit.confint(),
        300,
    ]
    assert "after weighting" in Path("b.svg").read_text()
