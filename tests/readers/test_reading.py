"""Reading tables as people save them, and refusing what is ambiguous."""

import json
import subprocess
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import cli, program, write
from openpyxl.styles import PatternFill

import simstudy as ss
from simstudy.readers import delimited, workbooks
from simstudy.readers.tables import find_column
from simstudy.readers.values import numbers

CLEAN = "name,size,count\ncafé,1.5,1\nb,-0.25,2\nNone,,1200\n"
EXPECTED = pd.DataFrame(
    {"name": ["café", "b", "None"], "size": [1.5, -0.25, np.nan], "count": [1, 2, 1200]}
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return ss.read_table("table.csv")


def assert_clean(frame):
    found = frame[[find_column(frame, name) for name in EXPECTED]].set_axis(
        EXPECTED.columns, axis=1
    )
    assert frame.shape == EXPECTED.shape
    pd.testing.assert_frame_equal(found.reset_index(drop=True), EXPECTED, check_dtype=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_utf_8_needs_no_option(encoding, line_end):
    assert_clean(read(CLEAN.replace("\n", line_end), encoding))
    assert_clean(ss.read_table("table.csv", encoding="utf-8"))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        GERMAN,
        GERMAN.replace("1200", "1.200"),
        "sep=;\n" + GERMAN,
        CLEAN.replace("1200", '"1,200"'),
        "My results\n\n" + CLEAN,
        "My results,,\nRun by,me,\n,,\n" + CLEAN + ",,\n",
        "Results, second try\n" + GERMAN,
        CLEAN.replace("\n", "\n\n").replace(",", " , "),
        CLEAN.replace("name,size,count", "NAME, Size ,Count"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("-", "−"),
        CLEAN.replace(",1\n", ",1,,\n  \n") + "# made by hand\n# today,,\n",
        CLEAN.replace("café,1.5", ' "café", "1.5"'),
        "  name   size  count\n  café    1.5      1\n     b  -0.25      2\n  None     NA   1200",
        '"","name","size","count"\n"1","café",1.5,1\n"2","b",-0.25,2\n"3","None",NA,1200\n',
        '"name" "size" "count"\n"1" "café" 1.5 1\n"2" "b" -0.25 2\n"3" "None" NA 1200\n',
        *(CLEAN.replace(",,", f",{missing},") for missing in (".", ".a", "NaN", "#N/A", "NA")),
    ],
)
def test_forms_read_like_the_clean_file(text):
    assert_clean(read(text))


CITIES = [("Łódź", "cp1250"), ("Zürich", "mac_roman"), ("Уфа", "cp1251"), ("Köln", "cp1252")]


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.csv.zip"])
@pytest.mark.parametrize(("city", "encoding"), [*CITIES, ("Łódź", "utf-16"), ("Rome", "utf-16-be")])
def test_another_encoding_is_read_only_if_it_is_given(name, city, encoding):
    pd.DataFrame({"city": ["Oslo", city], "b": [1, 2]}).to_csv(name, index=False, encoding=encoding)
    line = 1 if encoding.startswith("utf-16") else 3
    message = rf"{name} is not UTF-8 text \(see line {line}\). Save it as UTF-8, or give its enc"
    with pytest.raises(ss.InputError, match=message):
        ss.read_table(name)
    assert ss.read_table(name, encoding=encoding)["city"].tolist() == ["Oslo", city]


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        (b"a,b\n\xc3\xa9,1\n\xe9,2\n", None, "UTF-8 text .see line 3"),
        (b"\xef\xbb\xbfa,b\r\nc,1\r\n\xe9,2\r\n", None, "UTF-8 text .see line 3"),
        (b"a,b\rc,1\r\xe9,2\r", None, "UTF-8 text .see line 3"),
        (b"a,b\nc,1\n\0\0", None, "UTF-8 text .see line 3"),
        (b"a,b\n\x81,1\n", "cp1252", "cp1252 text .see line 2"),
        ("a,b\nc,1\n".encode("utf-16"), "cp1252", "cp1252 text .see line 1"),
        ("a,b\nĊ,1\n".encode("utf-16") + b"d", "utf-16", "utf-16 text .see line 3"),
    ],
)
def test_the_line_that_cannot_be_decoded_is_named(raw, encoding, message):
    Path("table.csv").write_bytes(raw)
    with pytest.raises(ss.InputError, match=f"table.csv is not {message}"):
        ss.read_table("table.csv", encoding=encoding)


@pytest.mark.parametrize("encoding", ["klingon", "hex", "rot13", "undefined", "", "a\0", 1252])
def test_a_name_that_is_no_text_encoding_is_refused(encoding):
    with pytest.raises(ss.InputError, match="is not a known text encoding"):
        ss.read_table(write("table.csv", CLEAN), encoding=encoding)


def test_summarize_and_compare_take_an_encoding():
    Path("r.csv").write_text("rep,method,b\n1,Łódź,1\n2,Łódź,3\n", "cp1250")
    Path("p.csv").write_text("estimator,bias,bias_mcse\nŁódź,1,0\n", "cp1250")
    summarize = "summarize r.csv --estimate b --truth 0 --method method --out out"
    compare = "compare out --published p.csv --format csv"
    for words in (summarize.split(), compare.split()):
        refused = cli(*words)
        assert refused.exit_code == 2
        assert "--encoding" in refused.stderr
        assert "Łódź" in cli(*words, "--encoding", "cp1250").stdout
    assert ss.compare("out", "p.csv", encoding="cp1250")["z"].tolist() == [1]


def test_estimate_reads_its_data_and_its_target_in_the_encoding():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=60), "město": ["Łódź", "Oslo"] * 30})
    target = frame[["město"]].iloc[:45]
    frame.to_csv("data.csv", index=False, encoding="cp1250")
    target.to_csv("target.csv", index=False, encoding="cp1250")
    options = {"outcome": "y", "estimator": "aml_shift"}
    expected = pytest.approx(ss.estimate(frame, target=target, **options).estimate)
    fit = ss.estimate("data.csv", target="target.csv", encoding="cp1250", **options)
    assert fit.estimate == expected
    words = "data.csv --outcome y --estimator aml_shift --target target.csv --format json"
    printed = cli("estimate", *words.split(), "--encoding", "cp1250").stdout
    assert json.loads(printed)["estimate"] == expected


def test_other_kinds_of_file():
    EXPECTED.to_parquet("t.parquet")
    EXPECTED.to_stata("t.dta", write_index=False, version=118)
    EXPECTED.to_excel("t.xlsx", index=False, startrow=2, startcol=1)
    for name in ("t.parquet", "t.dta", "t.xlsx"):
        assert_clean(ss.read_table(name))


def test_several_sheets_need_a_choice():
    with pd.ExcelWriter("t.xlsx") as book:
        EXPECTED.iloc[:1].to_excel(book, sheet_name="old", index=False)
        EXPECTED.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(ss.InputError, match="sheets old, new"):
        ss.read_table("t.xlsx")
    assert_clean(ss.read_table("t.xlsx", "new"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("name,size,count\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("size\n1 100\n2 250\n", "no header"),
        (CLEAN + "c,1,2,3\n", "line 5 has 4 fields"),
        (CLEAN + "c,1\n", "line 5 has 2 fields"),
        (CLEAN + CLEAN, "line 5 repeats the header"),
        (CLEAN + "Total,1.25,1203\n", "line 5 looks like a row of totals"),
        ("rep,size,se\n1,1.5,1\n2,3,1\n,4.5,2\n", "line 4 looks like a row of totals"),
        ("rep,size,se\n1,1.5,1\n2,3,1\n,2.25,1\n", "line 4 looks like a row of totals or means"),
        ("rep,size\n1,0.01\n2,-0.02\nAverage,0\n", "line 4 looks like a row of totals or means"),
        ("rep,size\n1,1.5\nTotal,1.5\n", "line 3 looks like a row of totals"),
        ("name,size\na,1.5\nTotal,1.5\n", "line 3 looks like a row of totals"),
        ("rep,size\n1,1.5\nSource: ours,\n", "line 3 looks like a note"),
        ("rep,size\n1,1.5\n2,3\n,\nSource: ours,\n", "line 5 looks like a note"),
        ('size,note\n1,a\n2,"slow\n3,b\n', "line 3 has a quotation mark that is never closed"),
        ('size,note\n1,"slow\n2,a\n3,"fast\n4,b\n', "line 2 has a quotation mark that is never"),
        ('note,size\na,1\nb,2\n"slow,3\nc,4\n', "line 4 has a quotation mark that is never"),
        pytest.param(f"size,note\n1,{'x' * 140_000}\n", "over 131,072 characters", id="long cell"),
        (CLEAN.replace("count", "size"), "two columns named 'size'"),
        (CLEAN.replace("1.5", "1.5%"), "line 2 has '1.5%'"),
        ("name;size\na;1,234\nb;2,500\n", "ambiguous"),
        ("name;size\na;1.234\nb;2.500\n", "ambiguous"),
        ("name;size\na;1.5\nb;2,5\n", "ambiguous"),
    ],
)
def test_never_a_silent_misread(text, message):
    with pytest.raises(ss.InputError, match=message):
        numbers(read(text)["size"])


@pytest.mark.parametrize(
    "text",
    [
        "effect,n,size\ndirect,10,1\nindirect,10,2\ntotal,10,5\n",
        "note,n,size\na,10,1\nb,10,2\n,20,5\n",
        "penalty,size\n0.1,1\n0.2,2\ncv,5\n",
        'size,note\n1,"a"b\n2,"two\nlines" \n5,6" wide\n',
        "size\n1,0\n2\n\n5,00\n",
    ],
)
def test_unusual_data_is_not_taken_for_a_fault(text):
    assert read(text)["size"].tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    "cells",
    [
        ["log normal", "student t"],
        ["log normal", "skew normal", "gamma"],
        ["t 3", "t 5"],
        ["very heavy tails"],
    ],
)
def test_a_single_column_of_texts_is_not_split_at_its_spaces(cells):
    assert read("\n".join(["law", *cells])).to_dict("list") == {"law": cells}


@pytest.mark.parametrize("separator", " ,;\t")
@pytest.mark.parametrize("names", ["12", "ab"])
@pytest.mark.parametrize("header", ['"x"', '""{}"x"'])
def test_a_single_column_that_r_wrote_with_row_names(separator, names, header):
    text = header.format(separator)
    text += f'\n"{names[0]}"{separator}0.5\n"{names[1]}"{separator}-7e-04\n'
    assert read(text).to_dict("list") == {"x": [0.5, -0.0007]}


@pytest.mark.parametrize("separator", " ,;\t")
@pytest.mark.parametrize(
    "cells",
    [
        {r'"say \"hi\", then"': 'say "hi", then', r'"5\""': '5"'},  # R's write.table
        {r'"C:\runs\"': "C:\\runs\\", r'"a\""b"': r"a\"b"},  # Any other writer
    ],
)
def test_a_backslash_escapes_a_quotation_mark_only_where_r_wrote_it(separator, cells):
    text = "\n".join(f"{cell}{separator}{number}" for number, cell in enumerate(cells))
    assert read(f'"m"{separator}"b"\n{text}\n')["m"].tolist() == list(cells.values())


def test_a_title_of_one_word_above_columns_that_spaces_separate():
    assert read("Results\nlaw n\nnormal 10\n").to_dict("list") == {"law": ["normal"], "n": [10]}


@pytest.mark.parametrize("rows", ["median,10\nmean,10\n", "direct,10\ntotal,20\n"])
def test_the_second_of_two_scenarios_may_be_called_mean_or_total(rows):
    assert len(read(f"name,size\n{rows}")) == 2


@pytest.mark.parametrize("first", [-(2**53) - 2, 2**53, 2**64 - 2])
def test_long_whole_numbers_stay_exact(first):
    assert read(f"seed,b\n{first},1\n{first + 1},2\n")["seed"].tolist() == [first, first + 1]
    with_gap = read(f"seed,b\n{first},1\n{first + 1},2\nNA,3\n")["seed"]
    assert with_gap.dropna().tolist() == [str(first), str(first + 1)]
    assert numbers(with_gap).iloc[0] == float(first)


def test_a_formula_without_a_saved_value_is_refused():
    pd.DataFrame({"a": [1, 2], "b": [2, "=A3*2"]}).to_excel("t.xlsx", index=False)
    with pytest.raises(ss.InputError, match="line 3 has a formula with no saved value"):
        ss.read_table("t.xlsx")


def test_rows_keep_their_lines_below_cells_of_several_lines():
    text = 'Title\n\nnote,b\n"one\ntwo",1\n\n"x, ""y""",2,\n \n"\n\nz",3\nend,4\n'
    found = read(text)
    assert found["note"].to_dict() == {5: "one two", 7: 'x, "y"', 11: "z", 12: "end"}
    with pytest.raises(ss.InputError, match="line 13 has 1 fields"):
        read(text + "short\n")


def long_text(last_line):
    """Return a table that is longer than the samples from which its form is judged."""
    return "".join(["a;b;c\n", *(f"{i};{i},5;u{i}\n" for i in range(12_000)), last_line])


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("7;1e3;x", [7, 1000.0, "x"]),
        (" 7 ; −1.234,5 ; x\u00a0 y ;", [7, -1234.5, "x y"]),
        ("nULL;.b;NA", [None, None, None]),
        ("-nan;0x10;none", ["-nan", "0x10", "none"]),
    ],
)
def test_the_last_line_of_a_long_file_counts_like_the_first(line, expected, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 50_000)
    last = read(long_text(line)).loc[12_002]
    assert [None if pd.isna(value) else value for value in last] == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1;2", "line 12002 has 2 fields"),
        ("1;2;3;4", "line 12002 has 4 fields"),
        ("# note\n1;2;3", "line 12002 has 1 fields"),
        ("a;b;c", "line 12002 repeats the header"),
        ("Total;2;", "line 12002 looks like a row of totals"),
        pytest.param('1;2;"x\n' + "1;2;3\n" * 10**6, "line 12002 .* never closed", id="quote"),
    ],
)
def test_a_fault_far_down_is_named(line, message):
    with pytest.raises(ss.InputError, match=message):
        read(long_text(line))


def test_numbers_are_read_to_the_last_bit_and_can_be_changed():
    values = np.random.default_rng(0).normal(size=2000) * 10.0 ** np.arange(-100, 100, 0.1)
    found = read("b\n" + "\n".join(map(repr, values.tolist())))
    assert found["b"].tolist() == values.tolist()
    found.iloc[0, 0] = 0


@pytest.mark.parametrize("cells", [["XFD1"], ["A1048576"], ["XFD2", "XFD3", "XFD1048576"]])
def test_a_shaded_cell_far_away_is_no_part_of_a_sheet(cells):
    with pd.ExcelWriter("t.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="data", index=False)
        for cell in cells:
            book.sheets["data"][cell].fill = PatternFill("solid", fgColor="FFFF00")
    assert_clean(ss.read_table("t.xlsx"))
    sheet = workbooks.sheets(Path("t.xlsx"), None)["data"]
    assert {line: len(row) for line, row in sheet.items()} == {1: 3, 2: 3, 3: 3, 4: 2}


def test_one_stray_comma_changes_no_other_column():
    assert read('codes,dose\n"1,2",2.000\n3,1.500\n')["dose"].tolist() == [2, 1.5]


def test_one_value_label_leaves_a_stata_column_numeric():
    frame = pd.DataFrame({"age": [20, 35, 50, 90], "site": [1, 2, 3, 1]})
    labels = {"age": {90: "90 or more"}, "site": {1: "a", 2: "b", 3: "c"}}
    frame.to_stata("t.dta", write_index=False, value_labels=labels)
    found = ss.read_table("t.dta")
    assert found["age"].tolist() == [20, 35, 50, 90]
    assert found["site"].tolist() == ["a", "b", "c", "a"]


def read_stata(values, labels):
    frame = pd.DataFrame({"b": values, "other": range(len(values))})
    frame.to_stata("t.dta", write_index=False, value_labels={"b": labels})
    return ss.read_table("t.dta")["b"]


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([-2, 2, -99], {-99: "missing"}, [-2, 2, None]),
        ([0.5, 1.5, 999], {999: "(Missing value)"}, [0.5, 1.5, None]),
        ([1, 2, 0], {0: "N/A"}, [1, 2, None]),
        ([-99, -99], {-99: "missing"}, [None, None]),
        ([0, 1, 9], {0: "no", 1: "yes", 9: "missing"}, [0, 1, None]),
        ([1, 2, -1], {1: "a", 2: "b", -1: "missing"}, ["a", "b", None]),
        ([1, 2], {1: "complete", 2: "missing"}, ["complete", "missing"]),
        ([0, 1], {0: "observed", 1: "missing"}, [0, 1]),
        ([7, 8, 9], {9: "extremely"}, [7, 8, 9]),
        ([-1, 0, 1], {-1: "against", 1: "for"}, [-1, 0, 1]),
    ],
)
def test_a_stata_code_that_is_plainly_missing_is_read_so(values, labels, expected, capsys):
    column = read_stata(values, labels).astype(object)
    assert column.where(column.notna(), None).tolist() == expected
    assert ("is read as missing" in capsys.readouterr().err) == (None in expected)


@pytest.mark.parametrize(
    ("values", "code", "label"),
    [
        ([-2, 2], 0, "missing"),
        ([1, 7], 8, "Don't know"),
        ([-200.5, 200], -99, "did not converge"),
        ([-2, 2], -50, "fehlend"),
        ([18, 90], 99, "keine Angabe"),
        ([0, 40], -1, "sans objet"),
    ],
)
def test_a_stata_code_that_may_be_missing_is_never_a_number(values, code, label):
    assert read_stata([*values, code], {code: label}).tolist() == [*values, label]
    with pytest.raises(ss.InputError, match=rf"{code} is .{label}.*mvdecode b, mv\({code}\)"):
        ss.summarize("t.dta", estimate="b", truth=0)
    assert ss.summarize("t.dta", estimate="other", truth=0).summary["bias"].tolist() == [1]
    by_method = ss.summarize("t.dta", estimate="other", truth=0, method="b")
    assert label in by_method.summary["estimator"].tolist()


def test_a_missing_stata_estimate_is_a_failure():
    read_stata([1, 2, 6, -99], {-99: "missing"})
    results = ss.summarize("t.dta", estimate="b", truth=0)
    assert results.summary["bias"].tolist() == [3]
    assert (results.replications["status"] == "ok").tolist() == [True, True, True, False]


@pytest.mark.parametrize("name", ["y", "w", "x"])
def test_estimate_refuses_a_stata_code_that_may_be_missing(name):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["y", "w", "x"])
    frame.loc[:40, name] = -99
    frame.to_stata("t.dta", write_index=False, value_labels={name: {-99: "refused"}})
    with pytest.raises(ss.InputError, match=f"mvdecode {name}"):
        ss.estimate("t.dta", outcome="y", treatment="w")


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1250"])
@pytest.mark.parametrize("part", ["name", "value", "label", "long value"])
def test_stata_text_is_utf_8_or_in_the_given_encoding(version, encoding, part):
    raw = "Łódź".encode(encoding)
    stand_in = "Q" * len(raw)
    name = stand_in if part == "name" else "city"
    frame = pd.DataFrame({name: [2, 3] if part == "label" else ["Oslo", stand_in]})
    frame.to_stata(
        "t.dta",
        write_index=False,
        version=version,
        value_labels={name: {2: "Oslo", 3: stand_in}} if part == "label" else None,
        convert_strl=[name] if part == "long value" and version > 114 else None,
    )
    Path("t.dta").write_bytes(Path("t.dta").read_bytes().replace(stand_in.encode(), raw))
    if encoding != "utf-8":
        with pytest.raises(ss.InputError, match=r"t.dta: the text .* is not UTF-8.*--encoding"):
            ss.read_table("t.dta")
    found = ss.read_table("t.dta", encoding=None if encoding == "utf-8" else encoding)
    assert found.to_dict("list") == {"Łódź" if part == "name" else "city": ["Oslo", "Łódź"]}


def test_stata_text_that_is_not_read_needs_no_encoding():
    pd.DataFrame({"b": [2, 3]}).to_stata(
        "t.dta", write_index=False, variable_labels={"b": "é"}, value_labels={"b": {4: "é"}}
    )
    assert ss.read_table("t.dta")["b"].tolist() == [2, 3]


def test_a_named_parquet_index_is_a_column():
    EXPECTED.set_index("name").to_parquet("t.parquet")
    assert ss.read_table("t.parquet")["name"].tolist() == EXPECTED["name"].tolist()


@pytest.mark.parametrize(
    "name", ["t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.csv.zip", "t.rds", "t.rda"]
)
def test_compressed_and_r_files(name):
    frame = EXPECTED[["size", "count"]].astype(float)
    if name == "t.rds":
        rdata.write_rds(name, frame)
    elif name == "t.rda":
        rdata.write_rda(name, {"results": frame, "seed": 1})
    else:
        frame.to_csv(name, index=False)
    np.testing.assert_array_equal(ss.read_table(name).to_numpy(float), frame.to_numpy())
    Path(name).write_bytes(Path(name).read_bytes()[:-20])
    with pytest.raises(ss.InputError, match=name):
        ss.read_table(name)


def test_a_zip_file_with_several_members():
    with ZipFile("t.zip", "w") as archive:
        archive.writestr("data/t.csv", CLEAN)
        archive.writestr("__MACOSX/data/._t.csv", "")
    assert_clean(ss.read_table("t.zip"))
    with ZipFile("t.zip", "a") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(ss.InputError, match=r"2 files \(data/t.csv, notes.txt\)"):
        ss.read_table("t.zip")
    with pytest.raises(ss.InputError, match="^notes.txt in t.zip"):
        ss.read_table("t.zip", "notes.txt")
    assert_clean(ss.read_table("t.zip", "data/t.csv"))


def test_excels_numbers_as_labels_read_as_the_sheet_shows_them():
    given = {"penalty": [0.25, "cv", 0.1 + 0.2], "estimate": [1.234, 2.5, 3.0], 0.5: [1, 1, 1]}
    pd.DataFrame(given).to_excel("t.xlsx", index=False)
    assert ss.read_table("t.xlsx").to_dict("list") == {
        "penalty": ["0.25", "cv", "0.3"],
        "estimate": [1.234, 2.5, 3],
        "0.5": [1, 1, 1],
    }


R_FILES = """
d <- data.frame(y = c(1, 2, 4), x = c(3, 1, 2))
with_x <- function(x) { d$x <- x; d }
f <- function(x) x + 1; fit <- lm(y ~ x, d)
save(d, f, fit, file = "workspace.RData")
save(f, d, file = "ascii.RData", ascii = TRUE)
saveRDS(d, "ascii.rds", ascii = TRUE)
saveRDS(with_x(scale(d$x, FALSE, FALSE)), "scaled.rds")
saveRDS(with_x(structure(d$x * 2^-1074, class = "integer64")), "big.rds")
saveRDS(with_x(list(3, c(a = 1), 2L)), "lists.rds")
saveRDS(with_x(I(array(d$x, 3, list(c("a", "b", "c"))))), "named.rds")
saveRDS(cbind(d, data.frame(y = 7:9)), "twice.rds")
saveRDS(with_x(list(1, 2:3, 4)), "ragged.rds")
d$ci <- cbind(low = 1:3, high = 4:6); d$m <- matrix(1:6, 3); d$inner <- data.frame(z = 7:9)
d$f <- factor(c("b", NA, "a"), c("b", "a")); d$t <- c("é", NA, ""); d$l <- list("u", NULL, NA)
d$b <- c(TRUE, NA, FALSE); d$i <- structure(c(-0, 2^-1074, 0), class = "integer64")
saveRDS(d, "rich.rds")
"""


def test_files_that_r_wrote():
    Path("make.R").write_text(R_FILES.replace("é", "\\u00e9"))
    subprocess.run([program("Rscript"), "make.R"], check=True)
    files = "workspace.RData ascii.RData ascii.rds scaled.rds big.rds lists.rds named.rds"
    for name in files.split():
        assert ss.read_table(name).to_dict("list") == {"y": [1, 2, 4], "x": [3, 1, 2]}, name
    for name, cause in (("twice", "two columns named 'y'"), ("ragged", "'x' has several values")):
        with pytest.raises(ss.InputError, match=cause):
            ss.read_table(f"{name}.rds")
    rich = ss.read_table("rich.rds").iloc[:, 2:].astype(object)
    assert rich.where(rich.notna(), None).to_dict("list") == {
        "ci.low": [1, 2, 3],
        "ci.high": [4, 5, 6],
        "m.1": [1, 2, 3],
        "m.2": [4, 5, 6],
        "inner.z": [7, 8, 9],
        "f": ["b", None, "a"],
        "t": ["é", None, ""],
        "l": ["u", None, None],
        "b": [True, None, False],
        "i": [None, 1, 0],
    }


R_TEXT = """
bytes <- function(...) rawToChar(as.raw(c(...)))
marked <- function(text, encoding) `Encoding<-`(text, encoding)
city <- bytes(0xa3, 0xf3, 0x64, 0x9f)
saveRDS(data.frame(city = city), "value.rds")
saveRDS(data.frame(city = structure(1L, levels = city, class = "factor")), "level.rds")
saveRDS(setNames(data.frame(1), city), "name.rds")
saveRDS(data.frame(city = marked(city, "UTF-8")), "mismarked.rds")
saveRDS(data.frame(city = marked(bytes(0x80, 0xe9), "latin1")), "latin.rds")
saveRDS(data.frame(city = bytes(0xc3, 0xa9)), "old.rds", version = 2)
saveRDS(data.frame(city = bytes(0xc3, 0xa9)), "new.rds")
saveRDS(data.frame(city = city), "native.rds", ascii = TRUE, compress = FALSE)
"""


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_r_text_is_utf_8_or_in_the_marked_or_given_encoding(locale, monkeypatch):
    monkeypatch.setenv("LC_ALL", locale)
    subprocess.run([program("Rscript"), write("make.R", R_TEXT)], check=True)
    for name in ("value.rds", "level.rds", "name.rds"):
        with pytest.raises(ss.InputError, match=f"^{name}: the text .* is not UTF-8.*--encoding"):
            ss.read_table(name)
        assert "Łódź" in ss.read_table(name, encoding="cp1250").to_csv()
    with pytest.raises(ss.InputError, match="iconv"):
        ss.read_table("mismarked.rds")
    # The fifth and sixth lines name the encoding of the session that saved the file.
    lines = Path("native.rds").read_text().split("\n")
    Path("native.rds").write_text("\n".join([*lines[:4], "6", "CP1250", *lines[6:]]))
    for name, text in {"latin": "€é", "old": "é", "new": "é", "native": "Łódź"}.items():
        assert ss.read_table(f"{name}.rds")["city"].tolist() == [text]


SIMDESIGN = """
tibble <- c("tbl_df", "tbl", "data.frame")
rows <- data.frame(size = rep(c(10, 40), each = 4), p = c(0.01, 0.2, 0.3, 0.4, 0, 0, 0, 0.9))
class(rows) <- tibble
rates <- data.frame(size = c(10, 40), p = c(0.25, 0.75), rate = 0, REPLICATIONS = 4)
study <- function(...) structure(rates, class = c("SimDesign", tibble), ...)
stored <- study(extra_info = list(sessionInfo = sessionInfo(), stored_results = rows))
saveRDS(stored, "stored.rds")
saveRDS(study(), "bare.rds")
saveRDS(study(extra_info = list(ncores = 1)), "absent.rds")
saveRDS(study(extra_info = list(stored_results = NULL)), "null.rds")
saveRDS(study(extra_info = list(stored_results = split(rows, rows$size))), "lists.rds")
saveRDS(study(extra_info = list(stored_results = rows, analyse = mean)), "unparsed.rds")
unstored <- study()
save(stored, unstored, file = "both.RData")
save(rows, unstored, file = "extracted.RData")
"""


def test_the_summary_rows_of_simdesign_are_never_replications():
    subprocess.run([program("Rscript"), write("make.R", SIMDESIGN)], check=True)
    for name in ("stored.rds", "both.RData", "extracted.RData"):
        results = ss.summarize(name, p_value="p", by=["size"])
        assert len(results.replications) == 8
        assert results.summary["rejection_rate"].tolist() == [0.25, 0.75]
    for name in ("bare.rds", "absent.rds", "null.rds", "lists.rds", "unparsed.rds"):
        with pytest.raises(ss.InputError, match=rf"^{name}.*SimResults\(x\)"):
            ss.summarize(name, p_value="p", by=["size"])
    with pytest.raises(ss.InputError, match="SimResults"):
        ss.read_table("both.RData", "unstored")
