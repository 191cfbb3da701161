"""Small files that stand for huge tables are refused before they are read."""

import gzip
import subprocess
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rdata
from helpers import cli, program, write

import simstudy as ss
from simstudy.readers import delimited, limits

FRAME = pd.DataFrame({"a": [1.5, 2.5, 3.5], "b": [0.5, 1.0, 2.0]})
WRITERS = {
    "t.csv": lambda name: FRAME.to_csv(name, index=False),
    "t.csv.gz": lambda name: FRAME.to_csv(name, index=False),
    "t.csv.zip": lambda name: FRAME.to_csv(name, index=False),
    "t.xlsx": lambda name: FRAME.to_excel(name, index=False),
    "t.parquet": FRAME.to_parquet,
    "t.dta": lambda name: FRAME.to_stata(name, write_index=False),
    "t.dta.xz": lambda name: FRAME.to_stata(name, write_index=False),
    "t.rds": lambda name: rdata.write_rds(name, FRAME),
}
LONG = "x" * 30_000


@pytest.fixture
def one_megabyte(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 10**6)
    monkeypatch.setattr(limits, "MAX_BINARY_BYTES", 10**6)
    return pytest.raises(ss.InputError, match=r"^t\S*( in t.zip)?: it unpacks to more than .* 1 MB")


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_has_a_limit_on_rows_columns_and_values(name, monkeypatch):
    WRITERS[name](name)
    for things, size in {"rows": 3, "columns": 2, "values": 6}.items():
        with monkeypatch.context() as patch:
            patch.setattr(limits, f"MAX_{things.upper()}", size - 1)
            with pytest.raises(ss.InputError, match=f"{name}: .* limit of {size - 1} {things}"):
                ss.read_table(name)
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    monkeypatch.setattr(limits, "MAX_COLUMNS", 2)
    assert ss.read_table(name).to_dict("list") == FRAME.to_dict("list")


def test_the_command_refuses_in_one_line():
    Path("t.csv.gz").write_bytes(gzip.compress(b"b\n" + b"1\n" * (limits.MAX_ROWS + 1), 1))
    result = cli("summarize", "t.csv.gz", "--estimate", "b", "--truth", "0")
    assert (result.exit_code, result.stderr) == (
        2,
        "Error: t.csv.gz: it has more than the limit of 10,000,000 rows. Keep only the rows and "
        "columns that you need.\n",
    )


@pytest.mark.parametrize("name", ["t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.zip", "t.dta.gz"])
def test_unpacking_stops_at_the_limit(name, one_megabyte):
    frame = pd.DataFrame({"text": [f"{number:0200}" for number in range(5500)]})
    frame.to_stata(name) if "dta" in name else frame.to_csv(name)
    with one_megabyte:
        ss.read_table(name)


def test_a_file_may_be_compressed_twice_but_no_more():
    FRAME.to_csv("t.csv.gz", index=False)
    with ZipFile("t.zip", "w") as archive:
        archive.write("t.csv.gz")
    assert ss.read_table("t.zip")["a"].tolist() == [1.5, 2.5, 3.5]
    Path("t.gz").write_bytes(gzip.compress(Path("t.zip").read_bytes()))
    with pytest.raises(ss.InputError, match="^t.csv.gz in t.gz is compressed several times"):
        ss.read_table("t.gz")


@pytest.mark.parametrize(
    ("cell", "kind", "options"),
    [
        (LONG, pa.string(), {}),
        (LONG, pa.large_string(), {}),
        (LONG, pa.string(), {"use_dictionary": False}),
        (LONG, pa.string(), {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}),
        (LONG.encode(), pa.binary(len(LONG)), {}),
        ([LONG], None, {}),
        ({"number": 1, "texts": [LONG]}, None, {}),
        ([("key", LONG)], pa.map_(pa.string(), pa.string()), {}),
    ],
    ids=["dictionary", "large", "plain", "delta", "fixed", "list", "struct", "map"],
)
def test_a_repeated_text_in_parquet_counts_each_time(cell, kind, options, one_megabyte):
    def read(rows):
        table = pa.table({"a": pa.array([cell] * rows, kind)})
        pq.write_table(table, "t.parquet", row_group_size=15, compression="zstd", **options)
        return ss.read_table("t.parquet")

    assert len(read(30)) == 30
    with one_megabyte:
        read(40)


def test_lists_and_folders_of_parquet_count_in_full(monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 10)
    pq.write_table(pa.table({"a": [np.zeros(11)]}), "list.parquet")
    Path("folder.parquet").mkdir()
    for part in "12":
        FRAME.to_parquet(f"folder.parquet/{part}.parquet")
    for name in ("list.parquet", "folder.parquet"):
        with pytest.raises(ss.InputError, match="limit of 10 values"):
            ss.read_table(name)


def test_a_repeated_text_in_stata_or_excel_counts_each_time(one_megabyte):
    frame = pd.DataFrame({"a": [LONG] * 40, "b": 1})
    frame.to_stata("t.dta", version=118)
    frame.to_excel("t.xlsx", index=False)
    for name in ("t.dta", "t.xlsx"):
        with one_megabyte:
            ss.read_table(name)


R_RULES = """
save_column <- function(x, name) {
  saveRDS(structure(list(x = x), class = "data.frame", row.names = c(NA, -length(x))), name)
}
save_column(1:2e9, "sequence.rds")
save_column(as.character(1:200), "deferred.rds")
save_column(rep("a", 200), "texts.rds")
save_column(factor(rep("a", 200)), "factor.rds")
"""


def test_r_vectors_count_by_their_length(monkeypatch):
    subprocess.run([program("Rscript"), write("make.R", R_RULES)], check=True)
    monkeypatch.setattr(limits, "MAX_R_OBJECTS", 100)
    for name, limit in {"sequence": "000 values", "deferred": "100 t", "texts": "100 t"}.items():
        with pytest.raises(ss.InputError, match=f"^{name}.rds: it has more than .*{limit}"):
            ss.read_table(f"{name}.rds")
    assert ss.read_table("factor.rds")["x"].tolist() == ["a"] * 200


def test_lines_that_python_has_to_split_are_limited(monkeypatch):
    Path("t.csv").write_text("a,b\n1,2\n1,2\n" + " \n" * 3)
    assert len(ss.read_table("t.csv")) == 2
    monkeypatch.setattr(delimited, "_MAX_OTHER_ROWS", 2)
    with pytest.raises(ss.InputError, match="too many lines have only spaces"):
        ss.read_table("t.csv")
