"""Folders that the release with format 1 made."""

import shutil
import sys

import pandas as pd
import pytest
from helpers import DATA, computed, edit, numbers

import simstudy as ss


@pytest.fixture(autouse=True)
def released(in_own_folder):
    shutil.copytree(DATA / "format-1", ".", dirs_exist_ok=True)


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=14)
    assert computed(grown) == [48, 8]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=14)))
    assert len(pd.read_parquet("results/replications.parquet")) == 56


def test_an_edit_makes_it_stale_until_it_is_undone(run):
    old = numbers(ss.load("results")).drop(columns="fingerprint")
    edit("plugins.py", "y.mean()", "y.mean() + 1")
    assert list(ss.status("results").counts["stale"]) == [12, 0, 12, 0]
    assert computed(run("study.toml", "results")) == [48, 24]
    edit("plugins.py", "y.mean() + 1", "y.mean()")
    results = run("study.toml", "results")
    assert computed(results) == [48, 24]
    pd.testing.assert_frame_equal(numbers(results).drop(columns="fingerprint"), old)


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
    if sys.version_info[:2] == (3, 11):  # Format 1 hashed an Enum differently on each Python.
        assert computed(results) == [12, *again]
    pd.testing.assert_frame_equal(numbers(results), numbers(run("more/study.toml")))


def test_its_shards_merge_with_new_ones(run):
    run("study.toml", "second", shard="2/2")
    merged = ss.merge(["more/shard", "second"], "merged")
    pd.testing.assert_frame_equal(numbers(merged), numbers(run("study.toml")))
    edit("plugins.py", "y.mean()", "y.mean() + 1")
    run("study.toml", "second", shard="2/2")
    with pytest.raises(ss.InputError, match="differ in plugin code"):
        ss.merge(["more/shard", "second"], "refused")
