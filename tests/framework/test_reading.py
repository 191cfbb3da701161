import subprocess
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import program

import simstudy as ss
from simstudy.reading.tables import find_column
from simstudy.reading.values import numbers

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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    assert_clean(read(CLEAN.replace("\n", "\r\n"), encoding))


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
        '"","name","size","count"\n"1","café",1.5,1\n"2","b",-0.25,2\n"3","None",NA,1200\n',
        '"name" "size" "count"\n"1" "café" 1.5 1\n"2" "b" -0.25 2\n"3" "None" NA 1200\n',
        *(CLEAN.replace(",,", f",{missing},") for missing in (".", ".a", "NaN", "#N/A", "NA")),
    ],
)
def test_forms_read_like_the_clean_file(text):
    assert_clean(read(text))


@pytest.mark.parametrize("raw", ["Москва".encode("cp1251"), "é".encode() + "é".encode("cp1252")])
def test_other_code_pages_and_mixtures_are_refused(raw):
    Path("table.csv").write_bytes(b"name,size\n" + raw + b",1\n")
    with pytest.raises(ss.InputError, match="line 2.*UTF-8"):
        ss.read_table("table.csv")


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
        (CLEAN + "c,1,2,3\n", "line 5 has 4 fields"),
        (CLEAN + "c,1\n", "line 5 has 2 fields"),
        (CLEAN + CLEAN, "line 5 repeats the header"),
        (CLEAN + "Total,1.25,1203\n", "totals"),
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


def test_one_stray_comma_changes_no_other_column():
    assert read('codes,dose\n"1,2",2.000\n3,1.500\n')["dose"].tolist() == [2, 1.5]


def test_one_value_label_leaves_a_stata_column_numeric():
    frame = pd.DataFrame({"age": [20, 35, 50, 90], "site": [1, 2, 3, 1]})
    labels = {"age": {90: "90 or more"}, "site": {1: "a", 2: "b", 3: "c"}}
    frame.to_stata("t.dta", write_index=False, value_labels=labels)
    found = ss.read_table("t.dta")
    assert found["age"].tolist() == [20, 35, 50, 90]
    assert found["site"].tolist() == ["a", "b", "c", "a"]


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
