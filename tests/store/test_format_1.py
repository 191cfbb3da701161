"""Folders that the release with format 1 made.

The main one has 2 cells, 2 estimators and 12 replications.
"""

import shutil

import pandas as pd
import pytest
from helpers import DATA, computed, edit, numbers

import simstudy as ss


@pytest.fixture(autouse=True)
def released(in_own_folder):
    shutil.copytree(DATA / "format-1", ".", dirs_exist_ok=True)


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=14)
    assert computed(grown) == [4 * 12, 4 * 2]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=14)))
    assert len(pd.read_parquet("results/replications.parquet")) == 4 * 14


def test_rows_that_no_longer_recompute_are_set_aside(run):
    edit("plugins.py", "y.mean()", "y.mean() + 1")
    results = run("study.toml", "results")
    assert computed(results) == [4 * 12, 2 * 12]  # One estimator is computed again.
    assert len(pd.read_parquet("results/set-aside")) == 2 * 12
    pd.testing.assert_frame_equal(numbers(results), numbers(run("study.toml")))


@pytest.mark.parametrize(
    ("file", "old", "new", "again"),
    [
        ("plugins.py", "PATTERN =", "# A comment\nPATTERN =", []),
        ("plugins.py", '"a"', '"a|b"', [6]),
        ("shift.txt", "1", "2", [12]),
    ],
)
def test_edits_that_its_fingerprints_missed_are_found_by_computing(run, file, old, new, again):
    edit(f"more/{file}", old, new)
    results = run("more/study.toml", "more/whole")
    assert computed(results) == [12, *again]
    pd.testing.assert_frame_equal(numbers(results), numbers(run("more/study.toml")))


def test_its_shards_merge_with_new_ones_once_they_are_checked(run):
    run("study.toml", "second", shard="2/2")
    with pytest.raises(ss.InputError, match="Run every shard again"):
        ss.merge(["more/shard", "second"], "merged")
    assert len(computed(run("study.toml", "more/shard", shard="1/2"))) == 1
    merged = ss.merge(["more/shard", "second"], "merged")
    pd.testing.assert_frame_equal(numbers(merged), numbers(run("study.toml")))
