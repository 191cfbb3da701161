"""The results folder stays whole, and damage to it is named."""

import errno
import json
import os
import re
import shutil
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import DATA, cli, numbers, project, write
from hypothesis import given
from hypothesis import strategies as st

import simstudy as ss
from simstudy.measures import stored
from simstudy.measures.source import RowSource
from simstudy.staleness.classify_rows import adopt, classify_rows, find_restorable
from simstudy.store import writer
from simstudy.store.columns import ROWS
from simstudy.store.folder import Folder
from simstudy.store.parts import read_part, write_part
from simstudy.store.records import Evidence, PluginRecord
from simstudy.store.repsets import RepSet


@given(st.sets(st.integers(0, 3000)), st.sets(st.integers(0, 30) | st.integers(0, 3000)))
def test_repsets_behave_as_sets(one, other):
    def members(reps):
        return set(np.flatnonzero(reps.window(0, 3001)))

    first, second = (RepSet.of(np.array(sorted(integers), np.int64)) for integers in (one, other))
    assert (first - second) | (first & second) == first
    assert first.start == min(one, default=0)
    assert first.stop == max(one, default=-1) + 1
    assert (RepSet.decode(first.encode()), len(first)) == (first, len(one))
    assert [members(reps) for reps in (first | second, first & second, first - second)] == [
        one | other,
        one & other,
        one - other,
    ]


def test_a_late_set_takes_no_room_for_earlier_replications():
    late = RepSet.between(0, 10**7) - RepSet.between(0, 10**7 - 100)
    assert RepSet.decode(late.encode()).bits.bit_length() == late.bits.bit_length() == 100


@pytest.fixture
def format_1_project():
    """Copy a folder of format 1, whose 2 cells, 2 estimators and 12 replications make 48 rows."""
    return Path(shutil.copytree(DATA / "format-1", "released"))


def test_format_1_opens_whole(format_1_project):
    results = ss.load(format_1_project / "results")
    on_disk = pd.read_parquet(format_1_project / "results" / "replications.parquet")
    assert len(results.replications) == len(on_disk) == 48
    assert set(results.replications["status"]) == {"ok", "error"}
    assert results.replications["extra_size"].max() == 20
    pd.testing.assert_frame_equal(results.measures(), results.summary)
    assert "failed" in ss.table(results)


def test_format_1_continues_and_its_seeds_still_hold(format_1_project, run):
    old = ss.load(format_1_project / "results")
    assert (
        ss.plan(format_1_project / "study.toml", format_1_project / "results")
        .counts["missing"]
        .sum()
        == 0
    )
    new = run(format_1_project / "study.toml")
    pd.testing.assert_frame_equal(
        *(numbers(results).drop(columns="fingerprint") for results in (new, old))
    )


def test_other_folders_are_refused_untouched(format_1_project):
    write("mine/notes.txt", "precious")
    assert "not a simstudy results folder" in cli("run", project(), "--out", "mine").stderr
    assert os.listdir("mine") == ["notes.txt"]
    assert (
        "seed 1, not seed 2"
        in cli("run", "study.toml", "--out", format_1_project / "results", "--seed", 2).stderr
    )
    manifest = format_1_project / "results" / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    for words in (["table", manifest.parent], ["run", "study.toml", "--out", manifest.parent]):
        result = cli(*words)
        assert result.exit_code == 2
        assert "Upgrade simstudy" in result.stderr


def test_a_second_writer_is_refused(format_1_project):
    with writer.open_for_writing(
        format_1_project / "results", Folder(format_1_project / "results").manifest
    ):
        assert (
            "another run is writing"
            in cli("run", project(), "--out", format_1_project / "results").stderr
        )


@pytest.mark.parametrize("failing_write", range(12))
def test_a_full_disk_at_any_write_leaves_a_whole_folder(
    format_1_project, monkeypatch, failing_write
):
    source = Folder(format_1_project / "results")
    rows = pa.concat_tables(source.rows())
    edited = deepcopy(source.manifest)
    edited.plugins["estimator mean"] = PluginRecord("edited", "plugins.py", None, {})
    monkeypatch.setattr(writer, "PART_ROWS", 16)

    def fill_edit_and_undo():
        with writer.open_for_writing(Path("out"), source.manifest) as out:
            adopt(out, source.manifest, classify_rows(out, source.manifest, Evidence()))
            for rep in range(12):
                out.add(rows.filter(np.equal(rows["rep"], rep)))
            out.flush()
            adopt(out, edited, classify_rows(out, edited, Evidence()))
            find_restorable(classified := classify_rows(out, source.manifest, Evidence()), out)
            adopt(out, source.manifest, classified)

    writes = iter(range(1000))

    def fsync(descriptor):
        if next(writes) >= failing_write:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        fill_edit_and_undo()
    if failing_write:
        assert not ss.load("out").replications.duplicated(["cell_id", "estimator", "rep"]).any()
    fill_edit_and_undo()
    pd.testing.assert_frame_equal(ss.load("out").replications, ss.load(source.path).replications)


@pytest.mark.parametrize("command", ["merge", "summarize"])
def test_a_folder_that_was_being_written_never_looks_whole(format_1_project, monkeypatch, command):
    def save():
        if command == "merge":
            return ss.merge([format_1_project / "results"], "out")
        return ss.summarize(pd.DataFrame({"b": np.arange(48.0)}), estimate="b", truth=0, out="out")

    def add_and_stop(self, rows):
        add(self, rows.slice(0, 10))
        self.flush()
        raise KeyboardInterrupt

    add = writer.Writer.add
    for _ in range(2):  # The second time there is a whole folder to replace.
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(writer.Writer, "add", add_and_stop)
            save()
        for read in (ss.load, ss.status):
            with pytest.raises(ss.InputError, match=f"unfinished: {command} was stopped"):
                read("out")
        assert not list(Path("out").glob("*.parquet"))
        save()
        assert len(pd.read_parquet("out/replications.parquet")) == 48


def test_summary_in_blocks_equals_the_summary_at_once(format_1_project, monkeypatch):
    def summary():
        folder = Folder(format_1_project / "results")
        return RowSource(
            folder.manifest, folder, dict.fromkeys(folder.manifest.cells, range(99))
        ).summary

    whole = summary()
    monkeypatch.setattr(stored, "BLOCK_ROWS", 10)
    pd.testing.assert_frame_equal(summary(), whole, rtol=1e-11)


def test_a_damaged_file_is_named(format_1_project):
    part = next((format_1_project / "results" / "replications.parquet").iterdir())
    part.write_bytes(part.read_bytes()[:100])
    assert f"{part.name} is damaged" in cli("table", format_1_project / "results").stderr


@given(share=st.floats(0, 1))
def test_damage_anywhere_in_a_file_is_named_or_harmless(tmp_path_factory, share):
    source = Folder(DATA / "format-3" / "results")
    path = tmp_path_factory.mktemp("part") / "a"
    rows = pa.concat_tables(source.rows())
    write_part(path, rows, source.index, path.parent)
    column = pq.read_metadata(path).row_group(0).column(ROWS.names.index("estimate"))
    content = bytearray(path.read_bytes())
    size = column.total_compressed_size
    content[column.data_page_offset + int(share * (size - 1))] ^= 1
    path.write_bytes(content)
    try:
        assert read_part(path).equals(rows)
    except ss.InputError as error:
        assert f"{path} is damaged" in str(error)


def test_status_and_run_name_a_damaged_page(run):
    run(study := project())
    part = next(Path("out/replications.parquet").iterdir())
    column = pq.read_metadata(part).row_group(0).column(pq.read_schema(part).names.index("se"))
    content = bytearray(part.read_bytes())
    content[column.data_page_offset + column.total_compressed_size - 1] ^= 1
    part.write_bytes(content)
    for words in (["status", "out"], ["run", study, "--out", "out"]):
        assert f"{part.name} is damaged" in cli(*words).stderr


@pytest.mark.parametrize("name", ["part-000000 (conflicted copy).parquet", "part-000001.parquet"])
def test_a_copied_file_is_refused_by_name_in_every_reader(format_1_project, name):
    folder = format_1_project / "results"
    rows = folder / "replications.parquet"
    shutil.copy(rows / "part-000000.parquet", rows / name)
    for read in (
        lambda: ss.load(folder),
        lambda: ss.status(folder),
        lambda: ss.run(format_1_project / "study.toml", folder),
        lambda: ss.merge([folder], "merged"),
        lambda: ss.replay(folder),
        lambda: ss.read_table(rows),
    ):
        with pytest.raises(ss.InputError, match=re.escape(name)):
            read()
    (rows / name).unlink()
    assert len(ss.load(folder).replications) == 48
