"""A folder in format 2, of a study that uses what format 1 could not hold."""

import shutil

import pandas as pd
import pytest
from helpers import DATA, computed, edit, numbers

import simstudy as ss


@pytest.fixture(autouse=True)
def stored(in_own_folder):
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("table", ["replications", "summary"])
def test_it_opens_whole(table):
    results = ss.load("results", dropped=True)
    order = ["cell_id", "estimator", "estimand", *(["rep"] if table == "replications" else [])]
    written, read = (
        each.sort_values(order, ignore_index=True)
        for each in (
            pd.read_parquet(f"results/{table}.parquet"),
            results.replications
            if table == "replications"
            else results.measures(normal_theory=True),
        )
    )
    pd.testing.assert_frame_equal(read[written.columns], written)


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=8)
    assert computed(grown) == [24, 8]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=8)))


def test_it_keeps_the_seeds_of_paths_and_objects_wherever_it_is_moved(run):
    """That release computed `longer`, and both folders in another place."""
    columns = ["cell_id", "rep", "estimate"]
    whole = ss.load("more/longer").replications[columns]
    assert ss.status("more/results").counts["stale"].sum() == 0
    run("more/study.toml", "more/results", reps=5)
    shutil.move("more", "moved")
    edit("moved/plugins.py", "    n: int", "    n: int\n    'Described.'")
    grown = run("moved/study.toml", "moved/results", reps=6)
    assert computed(grown) == [8, 2, 2]
    pd.testing.assert_frame_equal(grown.replications[columns], whole)
    assert "/srv" not in (table := ss.table(grown))
    assert "Scenario(n=5)" in table
