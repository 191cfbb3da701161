"""Comparing with a published table as people type it."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli, write

import simstudy as ss

HEADER = "N,Robust,Estimator,Bias,bias_mcse\n"


@pytest.fixture
def results():
    rows = pd.DataFrame({"rep": [1, 2], "b": [1.0, 3.0], "n": 10, "robust": True})
    both = pd.concat([rows.assign(method="Least squares"), rows.assign(method="ridge")])
    options = {"method": "method", "by": ["n", "robust"], "out": "saved"}
    return ss.summarize(both, estimate="b", truth=0, **options)


def test_names_match_whatever_their_case_and_spacing(results):
    write("theirs.csv", HEADER + "10,TRUE,LEAST  SQUARES,2,1\n10.0,true,Ridge,0,0\n")
    figures = ss.compare(results, "theirs.csv")
    # Our bias is 2, with an error of 1. Theirs are 2 and 0, and the second has no error.
    assert figures[["n", "estimator", "z"]].to_numpy().tolist() == [
        [10, "Least squares", 0],
        [10, "ridge", pytest.approx(2)],
    ]


@pytest.mark.parametrize("format", ["text", "csv"])
def test_figures_without_a_match_are_counted(results, format):
    write("theirs.csv", HEADER + "10,true,ridge,2,1\n10,true,lasso,2,1\n10.5,true,ridge,2,1\n")
    done = cli("compare", "saved", "--published", "theirs.csv", "--format", format)
    assert "no match for 2 published values" in done.output


def test_a_bad_number_is_placed_in_its_file(results):
    write("theirs.csv", HEADER + "10,true,ridge,about 2,1\n")
    with pytest.raises(ss.InputError, match=r"theirs\.csv.*line 2"):
        ss.compare(results, "theirs.csv")


def test_compare_counts_combined_standard_errors(rows, wrap):
    results = wrap(rows)
    theirs = results.summary[["n", "estimator", "bias", "bias_mcse"]]
    theirs.assign(bias=theirs["bias"] - 2 * theirs["bias_mcse"]).to_csv(
        "published.csv", index=False
    )
    # Each figure is two errors off, and the difference has √2 times the error of one figure.
    np.testing.assert_allclose(ss.compare(results, "published.csv")["z"], [np.sqrt(2)] * 6)
    theirs.replace({"poor": "other"}).to_csv("published.csv", index=False)
    assert ss.compare(results, "published.csv").attrs["unmatched"] == 2
    assert ss.compare(results, "published.csv")["n"].dtype == results.summary["n"].dtype
    with pytest.raises(ss.InputError, match="no value of n in common"):
        ss.compare(results, theirs.assign(n=theirs["n"] + 0.5))
