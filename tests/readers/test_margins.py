"""What stands beside and below a table's data: row names, summaries and empty rows."""

from pathlib import Path

import numpy as np
import pytest
from helpers import write

import simstudy as ss


def read(text):
    return ss.read_table(write("table.txt", text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"law"\n"1" "log normal"\n"2" "gamma"\n', {"law": ["log normal", "gamma"]}),
        ('"","law"\n"1","normal"\n"2","gamma"\n', {"law": ["normal", "gamma"]}),
        ("b\n1 1.5\n2 2.25\n3 4\n", {"b": [1.5, 2.25, 4]}),
        ("b\n1,1.5\n2,2.25\n3,4\n", {"b": [1.5, 2.25, 4]}),
        ('"b"\n0,5\nNA\n1,5e-04\n', {"b": [0.5, np.nan, 0.00015]}),
        ('"b" "se"\n1,5 0,5\n2,5 0,25\n', {"b": [1.5, 2.5], "se": [0.5, 0.25]}),
        ('"b" "se"\n"1" 1,5 0,5\n"2" 2,5 0,25\n', {"b": [1.5, 2.5], "se": [0.5, 0.25]}),
        ('"n" "b"\n"1" 10 0.5\n"1" 10 0.7\n', {"n": [10, 10], "b": [0.5, 0.7]}),
        ("dose\n1 mg\n2 mg\n3 mg\n", {"dose": ["1 mg", "2 mg", "3 mg"]}),
        ('"b"\n1,5\n2,5\n3,5\n', {"b": [1.5, 2.5, 3.5]}),
        ("method\n1\tols\n2\tiv\n3\tgmm\n", {"method": ["ols", "iv", "gmm"]}),
        ("method\n1,ols\n2,iv\n", {"method": ["ols", "iv"]}),
        ("b\n1,5\n2,5\n", {"b": [1.5, 2.5]}),
        ("m b\nols 0,5\niv 1,5\ngmm 2,5\n", {"m": ["ols", "iv", "gmm"], "b": [0.5, 1.5, 2.5]}),
        (
            "law\nlog normal\nt 3\nchi sq\nskew t\n",
            {"law": ["log normal", "t 3", "chi sq", "skew t"]},
        ),
        ('"m" "b"\n"x,y" 1,5\n"z" 2,5\n"w" 3,5\n', {"m": ["x,y", "z", "w"], "b": [1.5, 2.5, 3.5]}),
        ("b,se\n0.5,1,\n0.7,2,\n", {"b": [0.5, 0.7], "se": [1, 2]}),
        ('"n" "b"\n"x" 10 1\n"x" 20 2\n', {"n": [10, 20], "b": [1, 2]}),
        ("n b\n1 10 1\n2 20 2\n1 30 3\n", {"n": [10, 20, 30], "b": [1, 2, 3]}),
        ("n,p,b\n1,10,2,0.5\n2,20,4,0.7\n", {"n": [10, 20], "p": [2, 4], "b": [0.5, 0.7]}),
        ("law m b\n1 t iv 1\n2 t ols 2\n", {"law": ["t", "t"], "m": ["iv", "ols"], "b": [1, 2]}),
        (
            "m b\nf(x,w) 1\nf(x,z) 2\nf(x,w) 3\n",
            {"m": ["f(x,w)", "f(x,z)", "f(x,w)"], "b": [1, 2, 3]},
        ),
        ("m b\n(1|i) 1\n(x|i) 2\n(1|j) 3\n", {"m": ["(1|i)", "(x|i)", "(1|j)"], "b": [1, 2, 3]}),
        ("My results\nm, b\nols, 1\niv, 2\n", {"m": ["ols", "iv"], "b": [1, 2]}),
        (
            '"","n","b"\n"1","50,100",0.5\n"2","5,200",1\n',
            {"n": ["50,100", "5,200"], "b": [0.5, 1]},
        ),
        ('"n";"b"\n"10,20";0,5\n"20,10";1\n', {"n": ["10,20", "20,10"], "b": [0.5, 1]}),
        ('n,b\n"50,100",0.5\n"5,200",1\n', {"n": [50100, 5200], "b": [0.5, 1]}),
        ('"n";"b"\n"10,5";"0,5"\n"20";"1"\n', {"n": [10.5, 20], "b": [0.5, 1]}),
        ("a,b\na,a\nb,b\n", {"a": ["a", "b"], "b": ["a", "b"]}),
        ("n,b\n10,1,\n10,2,\n", {"n": [10, 10], "b": [1, 2]}),
    ],
)
def test_row_names_and_decimal_commas_are_told_from_values(text, expected):
    np.testing.assert_equal(read(text).to_dict("list"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"b"\t"se"\t"error"\n"1"\t0.5\t1\t\n"2"\t0.7\t2\t\n', "one field more than the header"),
        ("m,b\nols, cv,1\niv, cv,2\nols, cv,3\n", "a value contains the separator"),
        ("rep,m,b\n1,a, x,1\n1,b, x,2\n2,a, x,3\n2,b, x,4\n", "a value contains the separator"),
        ("rep,m,b\n1,lm(y~x,w),0.5\n2,lm(y~z,w),0.7\n", "a value contains the separator"),
        ("rep,bin,b\n1,(0,1],0.5\n2,(1,2],0.7\n", "a value contains the separator"),
        ("rep m b\n1 least squares 0.5\n2 two stage 0.7\n", "a value contains the separator"),
        ("rep,n,b\n1,50,-1,5\n2,50,2,25\n", "a value contains the separator"),
        (
            "m,n,b\n1,f(x,w),10,0.5\n2,f(x,z),20,0.7\n3,f(x,z),9,1\n",
            "line 1 has 3 names, but the rows below it have 5",
        ),
        (",,n,m,b\nx,0,10,ols,0.5\nx,1,20,iv,0.7\n", "line 1 has 3 names"),
        ("m,b\nols,1,5\nols,2,25\n", "a value contains the separator"),
        ("rep,b,m\n1,0.5,lasso, cv\n2,0.7,lasso, cv\n", "a value contains the separator"),
        ("m,b\na,1\nm,b,se,p\nc,1,2,3\nc,2,2,3\nc,3,2,3\n", "line 3 a wider one"),
        ("m,b\na,1\nc,1,2,3\nc,2,2,3\nc,3,2,3\n", "line 3 a wider one"),
        ("m,b,se\na,1,2\nse,m,b\n2,c,1\n", "line 3 repeats the header"),
        ("n\n1 100\n2 250\n3 400\n", "may be row names"),
        ("n\n1,50\n2,100\n3,200\n", "may be row names"),
        ("rep,b\n1,1.0\n2,3.0\nMean,2.0\nSD,1.41\n", "line 4 looks like a row of totals"),
        ("rep,b\n1,1.0\n2,3.0\nSD,1.41\nMCSE,1\n", "line 4 looks like a row of totals"),
        ("m,b\nols,1.0\nols,3.0\nMean,2.0\nSD,1.41\n", "line 4 looks like a row of totals"),
    ],
)
def test_a_field_or_a_row_that_may_be_no_data_is_refused(text, message):
    with pytest.raises(ss.InputError, match=message):
        read(text)


@pytest.mark.parametrize(("rep", "is_said"), [("", True), ("{},", False)])
def test_summarize_mentions_empty_rows_that_may_be_failures(rep, is_said, capsys):
    lines = [rep.format("rep") + "b", rep.format(1) + "0.5", '""', rep.format(3) + "0.7"]
    Path("b.csv").write_text("\n".join(lines))
    assert ss.summarize("b.csv", estimate="b", truth=0).summary["reps"].item() == 2
    assert ("1 empty row" in capsys.readouterr().err) == is_said


def test_summarize_refuses_rows_of_summaries_among_the_replications():
    lines = [f"{rep},{method},0.{at}" for at, rep in enumerate([1, 2, 3, "all"]) for method in "ab"]
    write("b.csv", "\n".join(["rep,method,b", *lines]))
    with pytest.raises(ss.InputError, match="line 8 has 'all' where others have the number"):
        ss.summarize("b.csv", estimate="b", method="method", truth=0)
