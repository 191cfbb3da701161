"""The report, with its controls worked in Chromium."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import seen
from helpers import DATA, cli

import simstudy as ss


@pytest.fixture
def results():
    """The method `new` is biased where n is 10 and the shape is skewed."""
    rng = np.random.default_rng(0)
    levels = {"n": [10, 20, 40], "p": [1, 2], "shape": ["even", "skewed"], "target": ["a", "b"]}
    levels |= {"method": ["old", "new"], "rep": range(150)}
    rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    bias = rows.eval("(method == 'new') & (n == 10) & (shape == 'skewed')")
    rows = rows.assign(se=rows["n"] ** -0.5)
    rows["b"] = bias + rows["se"] * rng.standard_t(9, len(rows))
    options = {"estimate": "b", "se": "se", "truth": 0, "method": "method", "estimand": "target"}
    return ss.summarize(rows, by=["n", "p", "shape"], out="out", **options)


@pytest.mark.slow
def test_the_controls_give_the_numbers_of_measures_and_commands_that_run(results):
    steps = """look();
    choose("estimand", "b"); choose("measure", "coverage"); tick("panels", "p"); look();
    choose("measure", "empirical SE"); choose("x", "p");
    tick("level n", "20"); tick("estimators", "old"); look();
    document.querySelector("p[data-row] button").click();
    document.querySelector("#figures td").click(); look();
    """
    *views, region = seen(ss.report(results, "report.html"), steps)
    choices = [
        ("rmse", {"where": {"estimand": "a"}}),
        ("coverage", {"where": {"estimand": "b"}, "over": "p"}),
        ("emp_se", {"where": {"estimand": "b", "n": [10, 40]}, "over": "n", "estimators": ["new"]}),
    ]
    for view, (measure, options) in zip(views, choices, strict=True):
        wanted = results.measures(**options).sort_values([measure, f"{measure}_mcse"])
        shown = sorted(zip(view["values"], view["errors"], strict=True))
        np.testing.assert_allclose(shown, wanted[[measure, f"{measure}_mcse"]], rtol=1e-9)
        assert sorted(np.concatenate(view["panels"])) == sorted(view["values"])
    plot, table = (
        shlex.split(command.replace("DIR", "out"))[1:] for command in views[2]["commands"]
    )
    assert cli(*plot).exit_code == 0
    assert all(f"{value:.3f}" in cli(*table).stdout for value in views[2]["values"])

    assert "--where n=10 --where shape=skewed" in region["commands"][0]
    rows = results.replications.query("n == 10 and p == 1 and shape == 'skewed'")
    rows = rows[rows["estimand"] == re.search(r"estimand=(\w)", region["commands"][0])[1]]
    assert region["cell"][1][5:-5] == pytest.approx(sorted(rows["estimate"][150:])[5:-5], abs=1e-6)


def test_users_text_stays_text(rows, wrap):
    names = ["<b>a</b> & %{y}", "</script><img src=x onerror='hacked=1'>", "<!-- $x$"]
    results = wrap(
        rows.replace({"method": dict(zip(["good", "twin", "poor"], names, strict=True))})
    )
    page = ss.report(results, "report.html", labels={"n": r"$\gamma_1$ <i>"})
    assert "γ₁ &lt;i&gt;" in page.read_text("utf-8")
    [view] = seen(page, "look();")
    assert set(names) <= set(view["drawn"])
    assert not view["isHacked"]


def test_without_scripts_it_has_the_overview_and_the_chosen_table(results):
    page = ss.report(results, "report.html", where={"p": 2}, measures=["mae"], ratio_to="old")
    text = re.sub(r"<script.*?</script>", "", page.read_text("utf-8"), flags=re.DOTALL)
    table = ss.table(results, "html", where={"p": 2}, measures=["mae"], ratio_to="old")
    assert table in text and "Who wins" in text
    assert not re.search(r'(src|href)="(?!data:|#)', text)


def test_it_has_failures_and_provenance_but_no_full_path():
    assert cli("report", DATA / "format-1" / "results", "--out", "r.html").exit_code == 0
    page = Path("r.html").read_text("utf-8")
    for part in ("ValueError: too large", "simstudy replay DIR --cell", "seed = 1", "numpy "):
        assert part in page
    assert str(DATA) not in page


@pytest.mark.slow
def test_the_address_holds_the_view(results):
    page = ss.report(results, "report.html")
    steps = """look(); choose("measure", "bias"); look(); tick("level shape", "even"); look();
    document.querySelector("nav a").click(); await back(); look();"""
    first, second, third, after_back = seen(page, steps)
    [linked] = seen(page, "look();", third["address"])
    for shown in ("values", "controls", "commands"):
        assert first[shown] != second[shown] == after_back[shown] != third[shown] == linked[shown]


def test_a_view_says_what_it_shows_and_a_click_opens_the_worst_cell(results):
    steps = """tick("panels", "shape"); tick("level p", "1");
    document.querySelector("#figures td:last-child button").click(); look();"""
    [view] = seen(ss.report(results, "report.html"), steps)
    assert (
        "Only p = 2; estimand = a. Each point is the mean over shape (2 cells)."
        in view["inPlot"][-1]
    )
    assert view["cellName"] == "n = 10, p = 2, shape = skewed, a"


def test_a_regions_button_shows_its_measure_although_the_report_has_others(results):
    steps = """[...document.querySelectorAll("p[data-row]")]
    .find(line => line.textContent.includes("covers")).querySelector("button").click(); look();"""
    [view] = seen(ss.report(results, "report.html", measures=["rmse"]), steps)
    assert view["inPlot"][0] == "coverage"


def test_nothing_overlaps_with_long_names_on_a_phone_or_on_paper(results):
    long = {
        name: f"a very long name for {name}, which goes on" for name in ["new", "shape", "skewed"]
    }
    steps = """choose("x", "a very long name for shape, which goes on"); tick("panels", "n");
    dispatchEvent(new Event("beforeprint")); look(document.querySelector("#printed-plots div"));
    dispatchEvent(new Event("afterprint"));
    document.getElementById("plot").style.width = "366px"; tick("level p", "1"); look();"""
    views = seen(ss.report(results, "report.html", labels=long), steps)
    assert [view["overlaps"] for view in views] == [0, 0]


def test_the_aim_of_results_made_elsewhere(rows, wrap):
    page = ss.report(wrap(rows, aim=r"Is $\sigma^2 = \frac{1}{n+1}$ enough?"), "report.html")
    assert "Is σ² = 1/(n+1) enough?" in page.read_text("utf-8")
