"""Stopping a run by a signal, wherever it arrives, and going on without a terminal."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import SIMSTUDY, cli, project, wait_for

import simstudy as ss
from simstudy.util.errors import RunError
from simstudy.util.signals import deferring_stop, raising_on_stop_signals

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows lacks these signals")

HANDLING = """
import os, signal
if os.getpid() == {driver}:
    try:
        signal.raise_signal(signal.{name})
    except BaseException:
        {reaction}
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("reaction", ["pass", "raise RuntimeError"])
def test_a_signal_stops_the_run_though_other_code_drops_or_replaces_its_exception(name, reaction):
    study = project(HANDLING.format(driver=os.getpid(), name=name, reaction=reaction))
    result = cli("run", study, "--out", "out")
    assert result.exit_code == 130 and result.stderr.startswith("Interrupted.")
    assert not any(map(len, map(pd.read_parquet, Path().glob("out/replications.parquet/*"))))
    assert cli("run", project(), "--out", "out").exit_code == 0


def test_a_signal_does_not_hide_a_failure_to_store_results():
    with pytest.raises(RunError), raising_on_stop_signals(SystemExit):
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            raise RunError("the disk is full")


def test_only_a_further_ctrl_c_cuts_a_deferred_stop_short():
    sent = []
    with pytest.raises(KeyboardInterrupt), raising_on_stop_signals(SystemExit), deferring_stop():
        for name in ("SIGINT", "SIGTERM", "SIGTERM", "SIGHUP", "SIGINT", "SIGUSR2"):
            sent.append(name)
            signal.raise_signal(getattr(signal, name))
    assert len(sent) == 5
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_signal_that_is_ignored_stays_so():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with pytest.raises(SystemExit) as raised, raising_on_stop_signals(SystemExit):
            signal.raise_signal(signal.SIGHUP)
            signal.raise_signal(signal.SIGUSR2)
        assert raised.value.code == signal.SIGUSR2
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        assert signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGHUP, before)


WAITING = """
import pathlib, time
def wait():
    pathlib.Path("waiting").touch()
    while not pathlib.Path("closed").exists():
        time.sleep(0.02)

@ss.estimator
def patient(data, ctx):
    wait()
    return 0.0
"""


@pytest.mark.slow
@pytest.mark.parametrize("on_import", ["wait()", ""], ids=["before the bar", "under the bar"])
def test_a_disowned_run_outlasts_its_terminal(on_import):
    study = project(WAITING + on_import, '["patient"]')
    window, terminal = os.openpty()
    words = [*SIMSTUDY, "run", study, "--out", "out"]
    with subprocess.Popen(words, stdout=terminal, stderr=terminal) as process:
        try:
            wait_for(Path("waiting").exists)
            os.close(terminal)
            os.close(window)
        finally:
            Path("closed").touch()
        assert process.wait(60) == 0
    assert ss.load("out").summary["reps"].tolist() == [10]
