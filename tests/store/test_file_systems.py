"""Results folders on file systems without locks, or with passing faults."""

import errno
import json
import os
import shutil
import socket
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from helpers import DATA, project

import simstudy as ss
from simstudy.store import disk, lock
from simstudy.store.folder import Folder
from simstudy.store.writer import open_for_writing
from simstudy.util.errors import RunError


@pytest.fixture
def folder(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr(disk, "_PAUSES", (0, 0, 0))
    return Path(shutil.copytree(DATA / "format-1" / "results", "results"))


def failing(function, code, times):
    """Return a version of the function whose first calls fail with this error code."""
    errors = [OSError(code, os.strerror(code))] * times

    def replacement(*args, **kwargs):
        if errors:
            raise errors.pop()
        return function(*args, **kwargs)

    return replacement


def writing(folder):
    return open_for_writing(folder, Folder(folder).manifest)


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, 524])
def no_locks(request, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    monkeypatch.setattr(fcntl, "flock", failing(None, request.param, 100))


@pytest.mark.parametrize("host", [socket.gethostname(), "node7"])
def test_without_locks_a_live_run_is_named_and_a_dead_one_replaced(
    folder, no_locks, monkeypatch, host
):
    with writing(folder):
        left = json.loads((folder / ".holder").read_text())
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        with pytest.raises(ss.InputError, match=f"process {os.getpid()} on .* holds .*holder"):
            writing(folder).__enter__()
    (folder / ".holder").write_text(json.dumps(left | {"started": 0}))
    with writing(folder) as writer:
        assert writer.index
    assert not (folder / ".holder").exists()


def test_a_run_that_was_taken_for_dead_writes_no_more(folder):
    with writing(folder) as writer:
        other = {"host": "node7", "pid": 1, "started": 0, "token": "other"}
        (folder / ".holder").write_text(json.dumps(other))
        with pytest.raises(RunError, match="process 1 on node7 has taken over"):
            writer.clear()
    assert Folder(folder).index and (folder / ".holder").exists()


@pytest.mark.parametrize("asleep_in", ["fsync", "replace"])
@pytest.mark.parametrize("change", ["clear", "save_manifest", "flush"])
def test_a_run_that_wakes_after_its_successor_has_ended_writes_nothing(
    folder, no_locks, monkeypatch, change, asleep_in
):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    def sleep_through_a_successor(*args):
        monkeypatch.setattr(os, asleep_in, real)
        monkeypatch.setattr(lock.Lease, "_remove_if_dead", lambda self, _: self._file.unlink())
        with writing(folder):
            pass
        left.update(contents())
        return real(*args)

    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 60)
    real = getattr(os, asleep_in)
    left = {}
    with pytest.raises(RunError, match="another run has taken over"), writing(folder) as writer:
        rows = next(writer.rows())
        writer.add(rows.set_column(1, "rep", [rows["rep"].to_numpy() + 100]))
        monkeypatch.setattr(os, asleep_in, sleep_through_a_successor)
        getattr(writer, change)()
        writer.save_manifest()
    assert contents() == left


@pytest.mark.parametrize("reader", ["read_schema", "ParquetFile"])
def test_a_read_error_is_retried_and_never_called_damage(folder, monkeypatch, reader):
    expected = ss.load(folder).replications
    real = getattr(pq, reader)
    monkeypatch.setattr(pq, reader, failing(real, errno.ESTALE, 2))
    pd.testing.assert_frame_equal(ss.load(folder).replications, expected)
    monkeypatch.setattr(pq, reader, failing(real, errno.EIO, 100))
    with pytest.raises(ss.InputError, match="cannot be read just now: Input/output error"):
        len(ss.load(folder).replications)


def test_a_blocked_rename_is_retried(folder, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(os.replace, errno.EACCES, 3))
    disk.write_atomically(folder / "new", lambda file: file.write(b"whole"), folder)
    assert (folder / "new").read_bytes() == b"whole"


def test_other_programs_can_read_the_rows_in_the_middle_of_any_write(monkeypatch, capsys):
    rows = Path("out/replications.parquet")
    counts = []

    def read(descriptor):
        if any(rows.glob("*")):
            assert all(file.suffix == ".parquet" for file in rows.iterdir())
            counts.append((len(pl.read_parquet(rows)), ds.dataset(rows).count_rows()))

    monkeypatch.setattr(os, "fsync", read)
    more = "@ss.design\ndef sized(rng, n: int = 3, N: int = 9): return normal(rng, n)"
    ss.run(project(more, grid='design = "sized"'), "out", workers=1)
    assert (counts[0], counts[-1]) == ((0, 0), (20, 20))
    assert "n and N differ only in letter case" in capsys.readouterr().err
