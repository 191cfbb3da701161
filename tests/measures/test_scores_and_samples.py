"""Ideal values of scores, scores in custom measures, and the extras of samples."""

import numpy as np
import pytest
from helpers import program, write

import simstudy as ss


@ss.design
def counted(rng, sample_size: int):
    y = rng.normal(size=sample_size)
    return ss.Sample(y, 0.0, extras={"size": int((y > 0).sum()), "sign": "+" if y[0] > 0 else "-"})


@ss.estimator
def shifted(y, ctx, shift: float):
    return y.mean() + shift


@ss.score(ideal=1)
def factor(result, sample):
    return np.exp(result)


@ss.score
def sides(result, sample):
    return {"low": result - 1, "positives": sample.extras["size"]}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    study = ss.Study(
        grid={"design": counted, "sample_size": [20, 40]},
        estimators=[{"name": shifted, "vary": {"shift": [-1.0, 0.0, 1.0]}}],
        scores=[factor, sides],
        reps=50,
    )
    return ss.run(study, tmp_path_factory.mktemp("scores") / "out", workers=1, progress=False)


def test_the_score_nearest_to_its_ideal_is_the_best(results):
    for measure in ("factor", "mean(factor)", "median(factor)"):
        frame = ss.table(results, "markdown", measures=[measure], columns=["estimator"])
        bold = [line.split("|") for line in str(frame).splitlines() if "**" in line and "|" in line]
        values = [float(entry.strip("* ")) for line in bold for entry in line if "**" in entry]
        assert len(values) == 2 and np.allclose(values, 1, atol=0.2)
    assert "no better side" not in str(ss.overview(results, measure="factor"))


def test_a_plot_has_a_line_at_the_ideal(results):
    figure = ss.plot(results, measure="factor", x="sample_size")
    assert any(list(line.get_ydata()) == [1, 1] for line in figure.axes[0].lines)


@pytest.mark.parametrize("ideal", ["0.9", float("nan"), [1]])
def test_an_ideal_is_a_number(ideal):
    with pytest.raises(ss.InputError, match="give a number"):
        ss.score(ideal=ideal)


def test_a_score_with_an_ideal_has_no_better_side():
    with pytest.raises(ss.InputError, match="not both"):
        ss.score(better="high", ideal=0.9)


def test_a_score_in_r_has_an_ideal_and_sees_the_extras():
    program("Rscript")
    write(
        "plugins.R",
        """
        draw <- function() list(data = rnorm(5), truth = 0, extras = c(first = 2))
        centre <- function(y) mean(y)
        first <- function(result, sample) sample$extras[["first"]]
        attr(first, "ideal") <- 2
        """,
    )
    study = ss.Study(
        plugins=["plugins.R"], grid={"design": "draw"}, estimators=["centre"], scores=["first"],
        reps=12,
    )  # fmt: skip
    results = ss.run(study, "out", workers=1, progress=False)
    assert (results.replications.query("estimand == 'first'")["estimate"] == 2).all()
    assert (results.replications["sample_first"] == 2).all()
    assert results._source.scores[0].ideal == 2


@pytest.mark.slow
def test_a_custom_measure_has_a_column_for_each_score(results):
    custom = {
        "log_factor": lambda rows: np.log(rows["factor"]).mean(),
        "above_low": lambda rows: (rows["estimate"] - rows["sides[low]"]).mean(),
    }
    frame = results.measures(custom=custom).query("estimand == 'value'")
    np.testing.assert_allclose(frame["log_factor"], frame["mean_estimate"])
    np.testing.assert_allclose(frame["above_low"], 1)


def test_a_parameter_keeps_its_name_beside_an_extra_of_the_sample(results):
    rows = results.replications.query("sample_size == 20")
    positives = rows.query("estimand == 'sides[positives]'")
    assert (positives["estimate"] == positives["sample_size_"]).all()
    frame = results.measures(where={"sample_size": 20}, extras=["sample_size_"])
    np.testing.assert_allclose(frame["sample_size_"].dropna(), positives["estimate"].mean())


def test_shares_of_a_text_about_the_sample(results):
    frame = results.measures(where={"sample_size": 20}, add=["shares(sample_sign)"])
    signs = results.replications.query("sample_size == 20")["sample_sign"]
    np.testing.assert_allclose(frame["shares(sample_sign)[+]"].dropna(), (signs == "+").mean())


def test_extras_that_cannot_be_stored_fail_the_design():
    @ss.design
    def listing(rng):
        return ss.Sample(rng.normal(size=3), 0.0, extras={"all": [1, 2]})

    study = ss.Study(grid={"design": listing}, estimators=[{"name": shifted, "shift": 0}], reps=1)
    assert "extras['all'] is a value of type list, not a number or text" in str(ss.check(study))
