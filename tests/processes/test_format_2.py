"""A folder in format 2, of a study that uses what format 1 could not hold."""

import shutil

import pandas as pd
import pytest
from helpers import DATA, computed, numbers

import simstudy as ss


@pytest.fixture(autouse=True)
def stored(in_own_folder):
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("table", ["replications", "summary"])
def test_it_opens_whole(table):
    order = ["cell_id", "estimator", "estimand", *(["rep"] if table == "replications" else [])]
    written, read = (
        each.sort_values(order, ignore_index=True)
        for each in (
            pd.read_parquet(f"results/{table}.parquet"),
            getattr(ss.load("results"), table),
        )
    )
    pd.testing.assert_frame_equal(read[written.columns], written)


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=8)
    assert computed(grown) == [24, 8]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=8)))
