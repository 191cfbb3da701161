"""Tables in each format, and their options."""

import io
from xml.etree import ElementTree

import pandas as pd
import pytest
from helpers import DATA, cli, typeset
from markdown_it import MarkdownIt

import simstudy as ss


def cells(html):
    return [
        "".join(node.itertext())
        for node in ElementTree.fromstring(f"<div>{html}</div>").iter()
        if node.tag in ("th", "td")
    ]


def test_best_and_tied_are_marked_and_oracles_do_not_compete(rows, wrap):
    results = wrap(rows)
    line = ss.table(results, where={"n": 10}, measures=["rmse"]).splitlines()[3]
    good, twin, poor = (part.strip()[-1] for part in line.split("|"))
    assert ({good, twin}, poor.isdigit()) == ({"*", "+"}, True)
    for label in ("good", "twin"):
        results._manifest.estimators[label].oracle = True
    assert "*" not in ss.table(results)


def test_text_fits_80_columns(rows, wrap):
    text = ss.table(
        wrap(rows),
        measures=["rmse", "bias", "coverage", "emp_se", "model_se", "ci_width"],
        mcse=True,
    )
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("format", ["html", "markdown"])
def test_labels_stay_text_and_failures_show(hostile, format):
    text = ss.table(hostile, format)
    found = cells(MarkdownIt().enable("table").render(text) if format == "markdown" else text)
    for label in [*hostile.summary["estimator"], *hostile.summary["n"]]:
        assert any(cell.startswith(label) for cell in found), label
    assert any(cell.endswith("failed") for cell in found)


def test_csv_has_no_formulas_and_keeps_its_numbers(hostile):
    found = pd.read_csv(io.StringIO(ss.table(hostile, "csv")))
    assert list(found["estimator"][:2]) == ["a_b & <c>", "'=1+1"]
    assert list(found["bias"]) == pytest.approx(list(hostile.summary["bias"]), rel=1e-12)


def test_latex_compiles(hostile):
    body = ss.table(hostile, "latex", mcse=True)
    assert r"a\_b \& \textless{}c\textgreater{}" in body
    typeset(body, "booktabs")


def test_flags_choose_figures_and_mistaken_ones_are_explained():
    folder = DATA / "format-1" / "results"
    flags = "--estimator mean --where n=20 --measures bias --digits 5 --mcse"
    text = cli("table", folder, *flags.split()).stdout
    row = ss.load(folder).summary.query("n == 20 and estimator == 'mean'").iloc[0]
    assert text.splitlines()[3].endswith(f"{row['bias']:.5f} ({row['bias_mcse']:.5f})")
    for *flags, message in (
        ["--where", "n=21", "unknown value of n"],
        ["--measures", "rsme", "Did you mean 'rmse'"],
        ["--estimator", "meen", "Did you mean 'mean'"],
        ["--level", "95", "between 0 and 1"],
        ["--format", "tex", "unknown format"],
    ):
        result = cli("table", folder, *flags)
        assert result.exit_code == 2
        assert message in result.stderr


@pytest.mark.parametrize("value", [1.0, float("nan")])
def test_a_reference_that_is_constant_or_always_fails_gives_no_gain(rows, wrap, value):
    rows.loc[rows["method"] == "poor", "b"] = value
    text = ss.table(
        wrap(rows), reference="poor", measures=["precision_gain_pct"], estimators=["good"]
    )
    assert text.splitlines()[3].endswith("-")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": "0.9"}, "between 0 and 1"),
        ({"digits": 2.5}, "whole number"),
        ({"where": "n=10"}, "as a mapping"),
        ({"where": {"n": []}}, "no cell meets"),
    ],
)
def test_mistaken_options_are_explained(rows, wrap, options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.table(wrap(rows), **options)


@pytest.mark.parametrize("name", ["scenario", "cell", "difference", "value"])
def test_everyday_parameter_names_survive(rows, wrap, name):
    results = wrap(rows.rename(columns={"n": name}), by=[name])
    assert set(pd.read_csv(io.StringIO(ss.table(results, "csv")))[name]) == {10, 40}
    assert set(results.differences("good")[name]) == {10, 40}
