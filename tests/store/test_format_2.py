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
    results = ss.load("results", dropped=True)
    order = ["cell_id", "estimator", "estimand", *(["rep"] if table == "replications" else [])]
    written, read = (
        frame.sort_values(order, ignore_index=True)
        for frame in (
            pd.read_parquet(f"results/{table}.parquet"),
            results.replications
            if table == "replications"
            else results.measures(normal_theory=True),
        )
    )
    pd.testing.assert_frame_equal(read[written.columns], written)


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=8)
    assert computed(grown) == [4 * 6, 4 * 2]  # Each of 6 replications had 4 results.
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=8)))


@pytest.mark.parametrize(("folder", "count"), [("more/results", 8), ("more/longer", 12)])
def test_rows_with_its_seeds_for_paths_and_objects_are_set_aside(run, folder, count):
    assert len(ss.load(folder).replications) == count
    assert computed(run("more/study.toml", folder, reps=5)) == [count, 10]
    assert len(pd.read_parquet(f"{folder}/set-aside")) == count
