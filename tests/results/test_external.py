"""Results made elsewhere."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import cli, project, reference, summarized

import simstudy as ss

USUAL = ["--estimate", "b", "--se", "se", "--truth", "1", "--method", "method"]


def test_frailty_has_methods_in_two_columns():
    path = reference("measures/frailty2.csv.gz")
    flags = "--estimate b --se se --method m_baseline,m_frailty --by fv_dist"
    theirs = pd.read_csv(path)
    errors = theirs["b"] - theirs["par"].map({"fv": 0.75, "trt": -0.5})
    means = errors.groupby(
        [theirs[name] for name in ("par", "fv_dist", "m_baseline", "m_frailty")]
    ).mean()
    found = summarized(path, *flags.split(), "--estimand", "par", "--truth", "fv=0.75,trt=-0.5")
    assert sorted(found["bias"]) == pytest.approx(sorted(means))
    assert "'par'" in cli("summarize", path, *flags.split(), "--truth", 0).output


def test_a_wide_stata_file_with_a_truth_for_each_estimand():
    path = reference("measures/simlongESTPM_longE_wideM.dta")
    flags = "--estimate est1,est2 --se se1,se2 --truth true --by dgm --estimand estimand"
    theirs = pd.read_stata(path)
    errors = theirs[["est1", "est2"]].astype(float).sub(theirs["true"], axis=0)
    expected = errors.groupby([theirs["dgm"], theirs["estimand"]]).mean().to_numpy().ravel()
    assert sorted(summarized(path, *flags.split())["bias"]) == pytest.approx(
        sorted(expected), abs=1e-6
    )


def test_every_shape_gives_the_same_figures(rows, wrap):
    expected = wrap(rows).summary["model_se_error_pct"].tolist()
    wide = rows.pivot(index=["n", "rep"], columns="method", values=["b", "se"])
    wide.columns = wide.columns.map("_".join)
    methods = ["good", "twin", "poor"]
    columns = {
        "estimate": [f"b_{method}" for method in methods],
        "se": [f"se_{method}" for method in methods],
    }
    for results in (
        wrap(wide, method=None, **columns),
        wrap(rows.assign(v=rows["se"] ** 2), se=None, variance="v"),
        wrap(pl.from_pandas(rows)),
        wrap(pa.Table.from_pandas(rows)),
        wrap(rows.sort_values("n", ascending=False, kind="stable")),
    ):
        assert results.summary["model_se_error_pct"].tolist() == pytest.approx(expected)
        assert results.summary["estimator"].tolist() == methods * 2


def test_p_values_and_other_columns_are_kept(rows, wrap):
    results = wrap(rows.assign(p=rows["rep"] / 199, steps=2.0 * rows["rep"]), p_value="p")
    measures = results.measures(custom={"effort": lambda successes: successes["steps"].mean()})
    assert set(measures["rejection_rate"]) == {10 / 200}  # Ten p-values are below 0.05.
    assert set(measures["effort"]) == {2 * rows["rep"].mean()}


def test_a_repeated_option_adds_to_its_list(rows):
    pd.concat([rows.assign(dgm=1), rows.assign(dgm=2)]).to_csv("r.csv", index=False)
    assert len(summarized("r.csv", *USUAL, "--by", "n", "--by", "dgm")) == 2 * 2 * 3


@pytest.mark.parametrize("name", ["i", "idrep", "sim_ID", "rep"])
def test_a_forgotten_by_is_refused_under_the_usual_names(rows, wrap, name):
    with pytest.raises(ss.InputError, match="--by"):
        wrap(rows.rename(columns={"rep": name}), by=[])


def test_likely_pooling_is_pointed_out(rows, wrap, capsys):
    wrap(rows)
    assert capsys.readouterr().err == ""
    wrap(rows.drop(columns="rep"), by=[])
    said = capsys.readouterr().err
    assert "'n' looks like a factor" in said
    assert "--rep" in said


def test_a_wild_replication_is_named_by_line(rows):
    rows.loc[40, "b"] = 250
    rows.to_csv("r.csv", index=False)
    # Lines count from 1, and the first is the header.
    assert "line 42 (250)" in cli("summarize", "r.csv", *USUAL, "--by", "n").stderr


def test_normal_errors_are_hardly_ever_called_wild(capsys):
    for seed in range(100):
        frame = pd.DataFrame({"rep": range(30), "b": np.random.default_rng(seed).normal(size=30)})
        ss.summarize(frame, estimate="b", truth=0)
    assert capsys.readouterr().err.count("wild") <= 1


def test_a_saved_folder_is_for_tables_plots_and_reports(rows):
    rows.to_csv("r.csv", index=False)
    printed = cli("summarize", "r.csv", *USUAL, "--by", "n", "--out", "out").stdout
    assert cli("table", "out").stdout == printed
    for command, name in (("plot", "p.png"), ("report", "r.html")):
        assert cli(command, "out", "--out", name).exit_code == 0
        assert Path(name).stat().st_size > 5000
    assert "made elsewhere" in cli("run", project(), "--out", "out").output
    assert cli("table", "out").stdout == printed


def test_a_studys_folder_is_not_overwritten(rows, wrap, run):
    run(project())
    with pytest.raises(ss.InputError, match="out"):
        wrap(rows, out="out")
    assert len(ss.load("out").replications) == 20


@pytest.mark.parametrize(
    "levels", [("1.1", "1.10"), ("01", "1"), ("none", "some"), ("None", "holm"), ("a;b", "c;d;e")]
)
def test_levels_are_read_as_written(levels):
    lines = [f"{rep},{level},{rep + at}" for at, level in enumerate(levels) for rep in range(3)]
    Path("r.csv").write_text("\n".join(["rep,scenario,b", *lines]))
    summary = ss.summarize("r.csv", estimate="b", truth=0, by=["scenario"]).summary
    assert dict(zip(summary["scenario"], summary["bias"], strict=True)) == {
        levels[0]: 1,
        levels[1]: 2,
    }


def test_a_no_break_space_makes_no_second_method():
    Path("r.csv").write_text("rep,m,b\n1,a b,1\n2,a\xa0b,2\n3,a b\xa0,3\n", "utf-8")
    assert ss.summarize("r.csv", estimate="b", truth=0, method="m").summary["reps"].tolist() == [3]


def test_stata_levels_keep_their_labels_and_their_decimals():
    frame = pd.DataFrame({"rep": 1, "m": [0, 1], "rho": np.float32(0.3), "b": 1.0})
    frame.to_stata("r.dta", write_index=False, value_labels={"m": {0: "CC", 1: "MI"}})
    summary = ss.summarize("r.dta", estimate="b", truth=0, method="m", by=["rho"]).summary
    assert summary[["estimator", "rho"]].to_numpy().tolist() == [["CC", 0.3], ["MI", 0.3]]


def test_the_only_sheet_with_the_named_columns_is_used(rows, wrap):
    with pd.ExcelWriter("r.xlsx") as book:
        pd.DataFrame({"note": ["read me"], "by": ["us"]}).to_excel(book, sheet_name="about")
        rows.to_excel(book, sheet_name="runs", index=False)
    assert wrap("r.xlsx").summary["bias"].tolist() == pytest.approx(
        wrap(rows).summary["bias"].tolist()
    )


def test_an_empty_row_is_the_designs_failure_only_if_no_method_has_the_truth():
    lines = ["rep,m,b,true", "1,a,1,0", "1,b,,", "2,a,,", "2,b,,", "3,a,1,", "3,b,,", "4,a,1,0"]
    Path("r.csv").write_text("\n".join([*lines, "4,b,2,0"]))
    rows = ss.summarize("r.csv", estimate="b", truth="true", method="m").replications
    failed = rows[rows["status"] != "ok"].set_index(["rep", "estimator"])["message"].sort_index()
    assert failed.tolist() == ["the estimate is missing", *["the truth is missing"] * 4]
