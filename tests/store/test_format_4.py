"""A folder and an archive in format 4, of a study that uses what format 3 could not hold."""

import shutil
import sys

import pandas as pd
import pytest
from helpers import DATA, computed, numbers, written_and_read

import simstudy as ss

ROWS = 2 * 2 * 6 * 2  # There are 2 cells, 2 estimators and 6 replications, each with a score.


@pytest.fixture(autouse=True)
def stored(in_own_folder):
    shutil.copytree(DATA / "format-4", ".", dirs_exist_ok=True)


def test_it_opens_whole():
    written, read = written_and_read("results")
    columns = written.columns.drop(["result_form", "sample_extras"])
    pd.testing.assert_frame_equal(read[columns], written[columns])
    assert len(read) == ROWS
    assert read["sample_positive"].between(0, 5).all()
    assert "The truth was simulated" in " ".join(ss.table("results").split())


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=9)
    assert computed(grown) == [4 * 6, 4 * 3]
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=9)))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its pickle needs Python 3.11")
def test_the_archive_of_a_scripts_study_verifies():
    verification = ss.verify(DATA / "format-4-script.zip", workers=1)
    assert verification, verification


def test_the_archive_of_a_scripts_study_opens_whole():
    shutil.unpack_archive(DATA / "format-4-script.zip", "unpacked")
    assert len(ss.load("unpacked/results").replications) == ROWS
