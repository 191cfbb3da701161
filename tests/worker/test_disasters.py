"""Crashing and hanging plugins, and killed workers and drivers."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from helpers import (
    IS_WINE,
    SIMSTUDY,
    command,
    edit,
    numbers,
    on_both_pools,
    project,
    sockets_of,
    wait_for,
)

import simstudy as ss

IS_WINDOWS = sys.platform == "win32"
sends_signals = pytest.mark.skipif(IS_WINDOWS, reason="it sends POSIX signals")

DISASTERS = """
import faulthandler, os, re
import psutil

def unlucky(data):
    return data["y"][0] == FIRST

def hang_holding_the_gil():
    re.match("(a+)+b", "a" * 100)

@ss.estimator
def segfault(data, ctx):
    print("noise on standard output")
    return faulthandler._sigsegv() if unlucky(data) else 0

@ss.estimator
def out_of_memory(data, ctx):
    return psutil.Process().kill() if unlucky(data) else 0

@ss.estimator
def hang(data, ctx):
    return hang_holding_the_gil() if unlucky(data) else 0

def step(data, ctx):
    return os._exit(7) if unlucky(data) else 0

@ss.estimator
def asker(data, ctx, k: int = 0):
    return ctx.shared(step)

@ss.estimator
def first(data, ctx):
    return data["y"][0]
"""

SLOW = """
import time

@ss.estimator
def slow(data, ctx, seconds: float = 0.03):
    time.sleep(seconds)
    return ctx.rng.normal()
"""


@on_both_pools
def test_each_disaster_is_one_row(run):
    first = run(project("FIRST = None" + DISASTERS, '["first"]'), "calm").replications["estimate"]
    labels = (
        '["mean", "segfault", "out_of_memory", "hang", "asker", { name = "asker", k = 1 }, "first"]'
    )
    rows = run(project(f"FIRST = {first[6]}" + DISASTERS, labels, top="timeout = 1.5")).replications
    failed = rows[rows["status"] != "ok"]
    assert (len(rows), set(failed["rep"])) == (70, {6})
    assert list(failed["status"]) == ["crash", "crash", "timeout", "crash", "crash"]
    assert list(failed["failed_in"])[2:] == [
        "estimator hang",
        "shared step step",
        "shared step step",
    ]
    causes = ["code", "code"] if IS_WINDOWS else ["SIGSEGV", "out of memory"]
    for message, part in zip(
        failed["message"], [*causes, "1.5 s", "code 7", "code 7"], strict=True
    ):
        assert part in message
    assert list(rows.loc[rows["estimator"] == "first", "estimate"]) == list(first)


def test_a_crashing_design_counts_against_every_estimand(run):
    more = """
    import os
    @ss.design
    def fragile(rng):
        return os.abort() if rng.random() < 0.3 else ss.Sample(1.0, {"a": 1, "b": 2})
    @ss.estimator
    def both(data, ctx):
        return {"a": data, "b": data}
    """
    results = run(project(more, '["both"]', grid='design = "fragile"'))
    failed = results.replications.query("status == 'crash'")
    assert set(failed["failed_in"]) == {"design fragile"}
    assert results.summary[["estimand", "reps", "failures"]].to_numpy().tolist() == [
        [name, 10 - len(failed), len(failed)] for name in "ab"
    ]


def test_exit_code_is_1_when_an_estimator_never_succeeds():
    result = command(
        "run", project("@ss.estimator\ndef broken(data, ctx): return 1 / 0", '["mean", "broken"]')
    )
    assert result.returncode == 1
    assert "failed" in result.stdout
    assert "Traceback" not in result.stderr


def stored():
    try:
        return len(pd.read_parquet("out/replications.parquet"))
    except (OSError, ValueError):
        return 0


@contextmanager
def driver(study):
    """Start a run, and yield it with its processes once it has stored something new."""
    before = stored()
    process = psutil.Popen(
        [*SIMSTUDY, "run", study, "--out", "out", "--workers", "2"],
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        wait_for(lambda: stored() > before)
        yield process, process.children(recursive=True)
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.communicate()


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@sends_signals
@pytest.mark.slow
def test_interrupted_and_killed_runs_end_bit_identical(run):
    study = project(SLOW, '["mean", "slow"]', reps=400)
    with driver(study) as (process, family):
        assert "LISTEN" not in [connection.status for connection in sockets_of([process, *family])]
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert "run the same command" in process.stderr.read()
    with driver(study) as (process, family):
        process.kill()
        wait_for(lambda: all(map(gone, family)))
    assert 0 < len(ss.load("out").replications) == stored() < 800
    assert ss.load("out").summary["reps"].sum() == stored()
    with driver(study) as (process, family):
        for victim in family:
            with suppress(psutil.NoSuchProcess):  # It may have ended with its parent.
                victim.kill()
        assert process.wait(100) == 0
    calm = run(
        project(SLOW.replace("time.sleep(seconds)", ""), '["mean", "slow"]', reps=400), "calm"
    )
    pd.testing.assert_frame_equal(
        *(numbers(results).drop(columns="fingerprint") for results in (ss.load("out"), calm))
    )


@sends_signals
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_an_interrupt_inside_generated_code_has_the_same_exit_code(name):
    # Libraries run such code as they are imported, to make their dataclasses.
    study = project(f"import signal; exec('signal.raise_signal(signal.{name})')")
    assert command("run", study).returncode == 130


@sends_signals
@pytest.mark.slow
def test_finished_work_is_stored_while_a_slow_estimator_runs():
    study = project(SLOW, '["slow", { name = "slow", label = "endless", seconds = 1e4 }]', reps=1)
    edit("plugins.py", "0.03", "0.3")
    with driver(study) as (process, family):
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait(30) == 130
        wait_for(lambda: all(map(gone, family)))
    assert list(ss.load("out").replications["estimator"]) == ["slow"]


NAPPING = """
import time
from pathlib import Path

@ss.estimator
def napping(data, ctx):
    Path("started").touch()
    while not Path("resumed").exists():
        time.sleep(0.01)
    time.sleep(0.5)
    return 0.0
"""


@pytest.mark.parametrize("with_the_driver", [True, False])
@pytest.mark.slow
def test_time_spent_suspended_is_no_timeout(with_the_driver):
    if IS_WINE and not with_the_driver:
        pytest.skip("Wine does not report that a process is suspended")
    study = project(NAPPING, '["napping"]', reps=1, top="timeout = 2")
    driver = psutil.Popen([*SIMSTUDY, "run", study, "--workers", "1", "--out", "out"])
    wait_for(Path("started").exists)
    processes = [driver] * with_the_driver + driver.children(recursive=True)
    for process in processes:
        process.suspend()
    time.sleep(2.5)
    Path("resumed").touch()
    for process in processes:
        process.resume()
    assert driver.wait(60) == 0
    assert list(ss.load("out").replications["status"]) == ["ok"]
