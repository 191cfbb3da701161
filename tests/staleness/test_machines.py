"""Cores, threads, temporary files and interrupts, as other machines have them."""

import os
import signal
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import psutil
import pytest
from helpers import numbers, project, wait_for

import simstudy as ss
from simstudy.worker.cores import usable_cores

THREADS = """
@ss.estimator
def threads(data, ctx):
    import joblib, polars, threadpoolctl
    blas = max(each["num_threads"] for each in threadpoolctl.threadpool_info())
    return max(joblib.cpu_count(), polars.thread_pool_size(), blas)
"""
WAITING = """
import os, time
@ss.estimator
def waiting(data, ctx):
    with open("started", "w") as file:
        print(os.getpid(), file=file)
    while not os.path.exists("go"):
        time.sleep(0.02)
    return 0.0
"""


@pytest.mark.parametrize("threads", [None, 2])
def test_libraries_get_the_threads_that_were_asked_for(threads, monkeypatch, capsys):
    monkeypatch.setenv("POLARS_MAX_THREADS", "3")
    results = ss.run(project(THREADS, '["threads"]', 1), threads=threads, progress=False)
    assert results.replications["estimate"].tolist() == [threads or 1]
    assert results._manifest.runs[0].workers == max(usable_cores() // (threads or 1), 1)
    assert "POLARS_MAX_THREADS=3" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC"])
def test_a_queues_allocation_limits_the_cores(name, monkeypatch):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 64)
    monkeypatch.delenv("NCPUS")
    for granted, cores in (("3", 3), ("128", 64), ("2(x3)", 64), ("0", 64)):
        monkeypatch.setenv(name, granted)
        assert usable_cores() == cores


def test_a_local_dask_cluster_serves_its_dashboard_on_loopback(capsys):
    study, said = project(WAITING, '["noisy", "waiting"]'), ""
    before = psutil.Process().net_connections()
    with ThreadPoolExecutor() as pool:
        running = pool.submit(ss.run, study, "out", scheduler="local", workers=1)
        try:
            wait_for(lambda: running.done() or Path("started").exists())
            said = capsys.readouterr().err
            new = [
                connection
                for connection in psutil.Process().net_connections()
                if connection not in before
            ]
            address = next(word for word in said.split() if word.startswith("http://127.0.0.1:"))
            assert urlopen(address.replace("status", "health")).read() == b"ok"
        finally:
            Path("go").touch()
        assert numbers(running.result()).equals(numbers(ss.run(study, "plain", workers=1)))
    listening = {connection.laddr.ip for connection in new if connection.status == "LISTEN"}
    if sys.platform == "win32" and not listening:
        pytest.skip("Wine does not list the sockets that a process listens on")
    assert listening == {"127.0.0.1"}


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_that_reaches_a_plugin_is_not_its_failure():
    with ThreadPoolExecutor() as pool:
        running = pool.submit(ss.run, project(WAITING, '["waiting"]', 1), workers=1)
        try:
            wait_for(Path("started").exists)
            os.kill(int(wait_for(Path("started").read_text)), signal.SIGINT)
        finally:
            Path("go").touch()
        assert running.result().replications["status"].tolist() == ["ok"]


def test_a_timeout_leaves_no_temporary_files(monkeypatch):
    littering = """
    import os, tempfile, time
    @ss.estimator
    def littering(data, ctx):
        for folder in (None, os.environ["TMPDIR"], os.environ["JOBLIB_TEMP_FOLDER"]):
            tempfile.mkstemp(dir=folder)
        time.sleep(60)
    """
    for name in ("TMPDIR", "JOBLIB_TEMP_FOLDER"):
        Path(name).mkdir()
        monkeypatch.setenv(name, os.path.abspath(name))
    monkeypatch.setattr(tempfile, "tempdir", None)
    results = ss.run(project(littering, '["littering"]', 1, "timeout = 0.5"), workers=1)
    assert results.replications["status"].tolist() == ["timeout"]
    assert os.listdir("TMPDIR") == os.listdir("JOBLIB_TEMP_FOLDER") == []
