"""Every study can be inspected, replayed, merged, archived and verified."""

import shutil
from contextlib import chdir
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest
from common.collection import RUNNABLE, compute
from helpers import cli, numbers

import simstudy as ss

UNSHARDED = ["unequal_reps"]  # A study that runs to a precision cannot be split.


@pytest.mark.parametrize("study", RUNNABLE)
@pytest.mark.slow
def test_status_and_replay_give_the_stored_numbers(folder_of, study):
    folder = folder_of(study)
    counts = ss.status(folder).counts
    assert not counts[["stale", "missing"]].any(axis=None)
    rows = ss.load(folder).replications.dropna(subset="estimate")
    for row in rows.tail(1).itertuples():
        printed = cli("replay", folder, "--cell", row.cell_id, "--rep", row.rep)
        assert repr(row.estimate) in printed.stdout


@pytest.mark.slow
@pytest.mark.parametrize("study", [name for name in RUNNABLE if name not in UNSHARDED])
def test_merged_shards_equal_one_run(folder_of, study):
    shards = [compute(study, Path.cwd(), f"shard{number}", f"{number}/2") for number in (1, 2)]
    merged = ss.merge(shards, "merged")
    whole = ss.load(folder_of(study))
    pd.testing.assert_frame_equal(numbers(merged), numbers(whole))


@pytest.mark.slow
@pytest.mark.parametrize("study", RUNNABLE)
def test_an_archive_verifies_with_the_original_gone(study):
    (project := Path("project").resolve()).mkdir()
    with chdir(project):
        expected = numbers(ss.load(folder := compute(study, project)))
        archive = ss.archive(folder, project.parent / "study.zip")
    shutil.rmtree(project)
    assert cli("verify", archive).exit_code == 0
    ZipFile(archive).extractall("unpacked")
    packed = ss.load("unpacked/results", dropped=True)
    pd.testing.assert_frame_equal(numbers(packed), expected)
