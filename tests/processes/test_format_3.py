"""A folder in format 3, of a study that uses what format 2 could not hold."""

import shutil

import pandas as pd
import pytest
from helpers import DATA, computed, numbers

import simstudy as ss


@pytest.fixture(autouse=True)
def stored(in_own_folder):
    shutil.copytree(DATA / "format-3", ".", dirs_exist_ok=True)


def test_it_opens_whole():
    order = ["cell_id", "estimator", "estimand", "rep"]
    written, read = (
        each.sort_values(order, ignore_index=True)
        for each in (
            pd.read_parquet("results/replications.parquet"),
            ss.load("results").replications,
        )
    )
    pd.testing.assert_frame_equal(read[written.columns], written)
    assert "noisy mean" in ss.table("results")


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=9)
    assert computed(grown) == [24, 12]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=9)))
