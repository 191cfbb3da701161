"""A folder in format 3, of a study that uses what format 2 could not hold."""

import shutil
import sys

import pandas as pd
import pytest
from helpers import DATA, computed, numbers, written_and_read

import simstudy as ss


@pytest.fixture(autouse=True)
def stored(in_own_folder):
    shutil.copytree(DATA / "format-3", ".", dirs_exist_ok=True)


def test_it_opens_whole():
    written, read = written_and_read("results")
    pd.testing.assert_frame_equal(read[written.columns], written)
    assert "noisy mean" in ss.table("results")


def test_it_continues_to_the_same_numbers(run):
    grown = run("study.toml", "results", reps=9)
    assert computed(grown) == [4 * 6, 4 * 3]  # Each of 6 replications had 4 results.
    pd.testing.assert_frame_equal(numbers(grown), numbers(run("study.toml", reps=9)))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its pickle needs Python 3.11")
def test_the_archive_of_a_scripts_study_verifies():
    verification = ss.verify(DATA / "format-3-script.zip", workers=1)
    assert verification, verification


def test_the_archive_of_a_scripts_study_opens_whole():
    shutil.unpack_archive(DATA / "format-3-script.zip", "unpacked")
    # There are 2 cells, 3 estimators and 6 replications, each with an estimate and a score.
    assert len(ss.load("unpacked/results").replications) == 2 * 3 * 6 * 2
    assert "far" in ss.table("unpacked/results")
