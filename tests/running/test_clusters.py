"""A scheduler and workers started apart from the run, with none of the user's files."""

import os
import shutil
import socket
import ssl
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, Security
from helpers import cli, command, numbers, project, wait_for, write

import simstudy as ss
from simstudy.running import clusters
from simstudy.running.direct import run_here
from simstudy.running.shipping import job_for, pack
from simstudy.running.tls import separate_tls_errors
from simstudy.staleness.inspection import Inspection
from simstudy.studies.study import resolve
from simstudy.util.errors import RunError
from simstudy.util.progress import Progress
from simstudy.worker.arrow import deserialise
from simstudy.worker.job import Chunk

TRAVELLING = """
import time
from numpy.random import normal as legacy_normal
from pathlib import Path
from tools.scaling import scale

OFFSET = float((Path(__file__).parent / "offset.txt").read_text())

@ss.estimator
def far(data, ctx):
    import late
    time.sleep(0.02)
    return scale(data["y"].mean()) + late.one() + OFFSET + legacy_normal()
"""


def travelling(reps):
    write("offset.txt", "100")
    write("late.py", "from tools import deep\ndef one():\n    return deep.ONE\n")
    write("tools/deep.py", "ONE = 1")
    write("tools/__init__.py", "")
    write(
        "tools/scaling.py", "import functools\n@functools.cache\ndef scale(x):\n    return 2 * x\n"
    )
    return project(TRAVELLING, '["far"]', reps).resolve()


@pytest.fixture
def dask(tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    started = []

    def start(*words):
        common = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard"
        common += " --scheduler-file scheduler.json"
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *common.split()],
                cwd=elsewhere,
                stderr=subprocess.DEVNULL,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.terminate()
    for process in started:
        process.wait(30)


@pytest.mark.slow
def test_workers_join_and_die_and_have_no_files(dask, run, tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    study, out, address = (
        travelling(250),
        tmp_path / "out",
        tmp_path / "elsewhere" / "scheduler.json",
    )
    dask("scheduler", "--port", "0")
    expected = numbers(run(study, tmp_path / "local"))
    monkeypatch.chdir(tmp_path)
    wait_for(address.exists)
    # A failure must not wait for this thread, since a run without workers never ends.
    running = ThreadPoolExecutor().submit(ss.run, study, out, scheduler=address)
    wait_for((out / "replications.parquet").exists)
    # On Windows a file cannot be removed while the run is reading it.
    wait_for(lambda: shutil.rmtree(study.parent, ignore_errors=True) or not study.parent.exists())
    doomed = dask("worker", "--nthreads", "1", "--no-nanny")
    wait_for(lambda: running.done() or len(ss.load(out).replications))
    doomed.kill()
    dask("worker", "--nthreads", "2")  # A worker under a nanny is daemonic.
    results = running.result(100)
    assert set(expected["status"]) == {"ok"}
    pd.testing.assert_frame_equal(numbers(results), expected)


def attempt(study, **changes):
    inspection = Inspection(resolve(study))
    packed = replace(pack(job := job_for(inspection), inspection), folders=[], **changes)
    chunk = Chunk(inspection.study.cells[0].id, np.arange(1), np.ones((1, 1), bool), 10)
    return run_here(job, packed, None, [chunk])[0]


def test_version_mismatches():
    warnings.resetwarnings()  # A filter that raises would get a notice of its own.
    study = project(estimators='["mean"]')
    assert attempt(study, versions={"numpy": "0.1"}).notices == [
        f"version mismatch: numpy is {np.__version__} on a worker but 0.1 here. Results may differ."
    ]
    for versions in ({"python": "2.7.18"}, {"simstudy": "0.0.1"}):
        with pytest.raises(RunError, match="version mismatch"):
            attempt(study, versions=versions, essential=("simstudy",))


def test_unpicklable_globals_travel_as_source_and_threads_are_limited():
    more = """
    import threading, threadpoolctl
    LOCK = threading.Lock()
    @ss.estimator
    def threads(data, ctx):
        with LOCK:
            return max([1] + [pool["num_threads"] for pool in threadpoolctl.threadpool_info()])
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "OPENBLAS_NUM_THREADS", "4")
        assert deserialise(attempt(project(more, '["threads"]')).rows)["estimate"].to_pylist() == [
            1
        ]


def test_an_absent_scheduler_file_is_a_clear_error():
    result = cli("run", project(), "--scheduler", "absent.json")
    assert (result.exit_code, "absent.json" in result.stderr) == (2, True)


@pytest.mark.slow
def test_a_dropped_connection_and_a_restart_cost_only_the_chunks_in_flight(client):
    def drop(dask_scheduler, name):
        dask_scheduler.client_comms[name].comm.abort()

    def leftovers(dask_scheduler):
        names = [*dask_scheduler.tasks, *dask_scheduler.plugins, *dask_scheduler._broker._topics]
        return [name for name in names if str(name).startswith(("simstudy", "chunk"))]

    def stored():
        return len(ss.load("out").replications) if Path("out/manifest.json").exists() else 0

    more = "import time\n@ss.estimator\ndef slow(data, ctx): return time.sleep(0.05) or 0.0"
    with (
        ThreadPoolExecutor() as pool,
        Client(client.scheduler.address, set_as_default=False) as second_client,
    ):
        running = pool.submit(ss.run, project(more, '["slow"]', 200), "out", client=second_client)
        before = wait_for(stored)
        client.run_on_scheduler(drop, name=second_client.id)
        wait_for(lambda: running.done() or stored() > before + 40)
        client.restart()
        assert running.result(60).summary["reps"].tolist() == [200]
        wait_for(lambda: not client.run_on_scheduler(leftovers), 10)


def test_a_sites_demand_for_encryption_leaves_local_runs_alone():
    environment = os.environ | {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
    assert command("run", project(), env=environment).returncode == 0


def test_a_second_run_sees_the_present_environment_and_nothing_of_the_first(monkeypatch):
    @ss.estimator
    def traces(data, ctx):
        seen = int(os.environ["NUMBER"]) + hasattr(np, "trace_of_a_run")
        np.trace_of_a_run = True
        return seen

    family = psutil.Process().children(recursive=True)
    study = ss.Study(grid={"design": "beta", "n": 30, "p": 3, "k": 2}, estimators=[traces], reps=1)
    for number in (10, 20):
        monkeypatch.setenv("NUMBER", str(number))
        assert ss.run(study, f"out{number}").replications["estimate"].tolist() == [number]
    assert set(psutil.Process().children()) <= set(family)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pipe that breaks at once")
def test_a_broken_tls_connection_leaves_the_others_alone():
    security = Security.temporary()
    server = security.get_listen_args("scheduler")["ssl_context"]
    caller = security.get_connection_args("client")["ssl_context"]

    def connection():
        near, far = socket.socketpair()
        with ThreadPoolExecutor() as pool:
            accepted = pool.submit(server.wrap_socket, near, server_side=True)
            return caller.wrap_socket(far), accepted.result()

    with separate_tls_errors():
        (gone, broken), (other, sound) = connection(), connection()
    gone.close()
    with pytest.raises(OSError):
        broken.send(b"x")
    sound.setblocking(False)
    with broken, other, sound, pytest.raises(ssl.SSLWantReadError):
        sound.recv(1)


@pytest.mark.parametrize(
    ("reached", "reported", "warns"),
    [
        ("tcp://192.0.2.1:8786", "tcp://192.0.2.1:8786", True),
        ("tcp://node.invalid:8786", None, True),
        ("tcp://127.0.0.1:8786", "tcp://192.0.2.1:8786", True),
        ("tcp://localhost:8786", "tcp://127.0.0.1:8786", False),
        ("tcp://[::1]:8786", "tcp://[::1]:8786", False),
        ("tls://192.0.2.1:8786", "tls://192.0.2.1:8786", False),
        ("inproc://192.0.2.1/1/1", "inproc://192.0.2.1/1/1", False),
    ],
)
def test_a_scheduler_that_others_can_reach_without_tls(reached, reported, warns, capsys):
    client = mock.MagicMock()
    client.scheduler.address = reached
    client.scheduler_info.return_value = {"address": reported}
    with (
        mock.patch.multiple(
            clusters,
            _attach=lambda address: nullcontext(client),
            _check_installed=mock.DEFAULT,
            DaskPool=mock.DEFAULT,
        ),
        clusters.dask_pool(mock.Mock(), None, reached, None, Progress()),
    ):
        assert ("without TLS" in capsys.readouterr().err) == warns
