"""Feeding 120 worker threads on loopback, with plugins that sleep."""

import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster

import simstudy as ss

PROCESSES, THREADS = 4, 30
_IDLE = {"memory_limit": 0, "silence_logs": 50, "worker_dashboard_address": "127.0.0.1:0"}


def _calls(client, costs, reps):
    """Return the start and end of each call, and the process that made it."""

    @ss.design
    def costing(rng, cost: float, copy: int):
        return ss.Sample((cost, rng.random()), 0.0)

    @ss.estimator
    def sleeping(data, ctx):
        import os

        started = time.time()
        time.sleep(data[0])
        return ss.Estimate(0.0, extras={"start": started, "end": time.time(), "pid": os.getpid()})

    grid = {"design": costing, "cost": costs, "copy": [1, 2]}
    study = ss.Study(grid=grid, estimators=[sleeping], reps=reps)
    with tempfile.TemporaryDirectory() as out:
        return ss.run(study, out, client=client, progress=False).replications


def feeding():
    """Measure the share of 120 threads' time that goes to plugins, once all have started."""
    with (
        LocalCluster(
            n_workers=PROCESSES,
            threads_per_worker=THREADS,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            **_IDLE,
        ) as cluster,
        Client(cluster) as client,
    ):
        for costs, reps in (([0.5], 4500), ([0.03, 0.3, 3.0], 900)):
            calls = _calls(client, costs, reps)
            begun, end = calls.groupby("extra_pid")["extra_start"].min().max(), calls["extra_end"]
            busy = (end - np.maximum(calls["extra_start"], begun)).clip(lower=0).sum()
            share = busy / (PROCESSES * THREADS * (end.max() - begun))
            tail = end.max() - end.groupby(calls["extra_pid"]).max().median()
            print(
                f"calls of {costs} s: {share:.1%} of {end.max() - begun:.0f} s; "
                f"half of the threads are idle for the last {tail:.1f} s"
            )
