"""Tables as they go into a paper, and as a notebook shows them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT, cli, project, typeset
from jupyter_client.manager import run_kernel

import simstudy as ss


def assert_fits_the_page(body):
    log = typeset(body)
    assert not re.search("Overfull|too large", log), log
    assert not re.search(r"\\(tiny|scriptsize)", body)
    return log


def test_measures_down_and_methods_across(rows, wrap):
    results = wrap(rows)
    table = ss.table(
        results, "latex", rows=["measure", "n"], columns=["estimator"], mcse=True, marks=False,
        measures=["bias", "coverage", "model_se_error_pct"], scale={"coverage": 100},
        digits={"bias": 2, "coverage": 1}, labels={"good": r"$\hat\theta_1$", "n": "$n$"},
        caption="50% of A & B",
    )  # fmt: skip
    figures = results.summary.query("estimator == 'poor' and n == 40").iloc[0]
    assert table.frame.shape == (3 * 2, 3)  # Measures and cells go down, and methods across.
    assert table.frame["poor"].iloc[1] == f"{figures['bias']:.2f} ({figures['bias_mcse']:.2f})"
    assert table.frame["poor"].iloc[3].startswith(f"{100 * figures['coverage']:.1f} (")
    assert all(text in table for text in (r"$\hat\theta_1$", r"50\% of A \& B", r"coverage (\%)"))
    assert not any(text in table for text in ("model\\_se", r"\textbf"))
    assert_fits_the_page(table)


def test_the_papers_table_fits_the_page():
    table = ss.table(
        ROOT / "results" / "paper", "latex", digits=2, where={"design": "beta"},
        estimators=["dr_plugin", "aml", "aml_plus", "dr_oracle"], labels={"aml_plus": "AML$^+$"},
    )  # fmt: skip
    assert table.frame.shape == (8, 4 * 3)  # 8 cells have 4 estimators, each with 3 measures.
    assert_fits_the_page(table)


def test_flags_do_what_options_do():
    folder = DATA / "format-1" / "results"
    flags = "--rows measure --columns estimator --scale coverage=100 --digits bias=2 --no-marks"
    printed = cli("table", folder, *flags.split(), "--labels", "mean=Mean", "--caption", "C").stdout
    assert printed == ss.table(
        folder, rows=["measure"], columns=["estimator"], scale={"coverage": 100},
        digits={"bias": 2}, marks=False, labels={"mean": "Mean"}, caption="C",
    )  # fmt: skip


def test_a_wide_table_is_split_by_measure_and_keeps_the_estimators_together(rows, wrap):
    text = ss.table(wrap(rows), measures=["rmse", "bias", "coverage", "emp_se"], mcse=True)
    *panels, _ = text.split("\n\n")
    assert len(panels) > 1
    assert all(name in panel for panel in panels for name in ("good", "twin", "poor"))


@pytest.mark.parametrize(
    "options", [{}, {"mcse": True}, {"rows": ["design", "estimator"]}], ids=str
)
def test_a_long_table_runs_across_pages_under_one_number(options):
    paper = ROOT / "results" / "paper"
    table = ss.table(paper, "latex", caption="All", latex_label="tab:all", **options)
    log = assert_fits_the_page(table + r"\typeout{tables \thetable}")
    assert int(re.search(r"\((\d+) pages", log)[1]) > 1
    assert "tables 1" in log
    assert "tab:all}{{1}" in Path("t.aux").read_text()


def test_long_labels_are_wrapped_to_fit(rows, wrap):
    words = "a scenario whose name goes on for rather longer than any line of a table could hold "
    assert_fits_the_page(ss.table(wrap(rows.assign(n=words + rows["n"].astype(str))), "latex"))


def test_a_parameter_across_the_top_has_one_heading(rows, wrap):
    options = {"measures": ["bias"], "columns": ["n"], "labels": {"n": "Sample size"}}
    for format in ("latex", "text", "html"):
        assert ss.table(wrap(rows), format, **options).count("Sample size") == 1
    assert r"\multicolumn{2}{c}{Sample size}" in ss.table(wrap(rows), "latex", **options)


def test_a_column_has_one_style_of_digits(rows, wrap):
    factors = rows["method"].map({"good": 1, "twin": 1e-9, "poor": 0.01}) ** (rows["n"] == 40)
    frame = ss.table(wrap(rows.assign(b=1 + (rows["b"] - 1) * factors)), measures=["rmse"]).frame
    styles = frame.map(lambda text: re.sub(r"\d", "0", text)).to_numpy().T.tolist()
    assert styles == [["0.000"] * 2, ["0.00e-00"] * 2, ["0.0000"] * 2]


def test_notes_can_be_replaced_and_name_no_flags_in_a_paper(rows, wrap):
    rows.loc[0, "b"] = np.nan
    results = wrap(rows, out="out")
    assert "--common" in " ".join(ss.table(results).split())
    assert not any(
        "common" in ss.table(results, format) for format in ("latex", "markdown", "html")
    )
    assert ss.table(results, "markdown", notes="Mine & 5%").endswith("|\n\nMine & 5%\n")
    assert cli("table", "out", "--no-notes").stdout == ss.table(results, notes=False)
    assert "replications" not in ss.table(results, "latex", notes=False)
    with pytest.raises(ss.InputError, match="latex_label"):
        ss.table(results, "latex", caption="C", latex_label=r"}\input{x")


def test_csv_keeps_its_names_and_small_values_their_digits(rows, wrap):
    results = wrap(rows.assign(b=1 + (rows["b"] - 1) / 1e4))
    assert "rmse" in ss.table(results, "csv", labels={"rmse": "Error"}).partition("\n")[0]
    shown = ss.table(results, "markdown", measures=["rmse"]).frame.to_numpy(float).ravel()
    assert shown == pytest.approx(results.summary["rmse"].to_numpy(), rel=0.05)


@pytest.mark.parametrize(
    "options", [{"rows": ["m"]}, {"rows": ["n"], "columns": ["n"]}, {"scale": {"covrage": 100}}]
)
def test_a_wrong_arrangement_is_refused(rows, wrap, options):
    with pytest.raises(ss.InputError, match="'(m|n|covrage)'"):
        ss.table(wrap(rows), **options)


@pytest.mark.slow
def test_a_real_kernel_shows_html(run, tmp_path):
    run(project())
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=200), "w": rng.integers(0, 2, 200), "y": rng.normal(size=200)}
    pd.DataFrame(data).to_csv("data.csv", index=False)
    expressions = {
        "table": "ss.table('out')",
        "latex": "ss.table('out', 'latex')",
        "results": "ss.load('out')",
        "plan": "ss.plan('study.toml')",
        "status": "ss.status('out')",
        "fit": "ss.estimate('data.csv', outcome='y', treatment='w', estimator='aml')",
    }
    with run_kernel(cwd=tmp_path) as kernel:
        reply = kernel.execute_interactive(
            "import simstudy as ss", user_expressions=expressions, timeout=200
        )
    for name, shown in reply["content"]["user_expressions"].items():
        assert shown["status"] == "ok", shown
        assert "<table" in shown["data"]["text/html"], name
        assert "\\n" not in shown["data"]["text/plain"].replace("\\no", ""), name
