"""The report, with its controls worked in Chromium."""

import json
import os
import re
import shlex
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cli, program

import simstudy as ss

PROBE = """<script>addEventListener("load", async () => {
  const found = [], all = selector => [...document.querySelectorAll(selector)];
  const choose = (name, text) => {
    const menu = document.querySelector(`select[name=${name}]`);
    menu.value = [...menu.options].find(option => option.text === text).value;
    menu.dispatchEvent(new Event("change"));
  };
  const tick = (name, text) =>
    all(`input[name="${name}"]`).find(box => box.parentNode.textContent === text).click();
  const look = () => found.push({
    values: all("#figures td").map(cell => +cell.dataset.value),
    errors: all("#figures td").map(cell => +cell.dataset.mcse),
    plotted: document.getElementById("plot").data.flatMap(trace => trace.y),
    cell: document.getElementById("cell-plot").data
      ?.filter(trace => trace.hovertext).map(trace => trace.x),
    legend: all("#plot .legendtext").map(each => each.textContent),
    commands: all("#commands code").map(each => each.textContent),
    isHacked: "hacked" in window,
  });
  STEPS
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
})</script>"""


def seen(page, steps):
    """Return what the page shows at each `look()` among these steps."""
    text, probe = page.read_text("utf-8"), PROBE.replace("STEPS", steps)
    page.write_text(text.removesuffix("</body>\n</html>") + probe, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --window-size=1400,900"
    flags += " --disable-background-networking --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [program("chromium"), *flags.split(), *as_root, "--user-data-dir=profile", "--dump-dom"]
    dom = subprocess.run([*words, page.resolve().as_uri()], capture_output=True, timeout=120).stdout
    return json.loads(unescape(re.search(r"<body>FOUND(.*)END", dom.decode())[1]))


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
        assert sorted(view["plotted"]) == sorted(view["values"])
    plot, table = (shlex.split(each.replace("DIR", "out"))[1:] for each in views[2]["commands"])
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
    assert (view["legend"], view["isHacked"]) == (names, False)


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
