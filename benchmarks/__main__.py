"""python -m benchmarks [NAME…]: run the named benchmarks, or all, on one thread each."""

import os
import platform
import sys

if "SIMSTUDY_BENCHMARK" not in os.environ:  # The limits must be set before numpy and malloc start.
    import subprocess

    from simstudy.worker.sandbox_process import sandbox_environment

    environment = sandbox_environment() | {"SIMSTUDY_BENCHMARK": "1"}
    sys.exit(
        subprocess.call([sys.executable, "-u", "-m", "benchmarks", *sys.argv[1:]], env=environment)
    )

from benchmarks import (
    answers,
    in_r,
    intervals,
    kernels,
    many_workers,
    published,
    reading,
    runner,
    scale,
    search,
    worst_case,
)

BENCHMARKS = {
    "replication": kernels.replication,
    "weights": kernels.weights,
    "lasso": kernels.lasso,
    "shortcut": scale.shortcut,
    "profile": scale.profile,
    "large-n": scale.large_n,
    "real-data": scale.real_data,
    "real-data-limit": scale.real_data_limit,
    "coverage": intervals.coverage,
    "published": published.compare,
    "worst-corners": worst_case.corners,
    "search": search.pockets,
    "answers": answers.large,
    "reading": reading.million_rows,
    "reading-limits": reading.at_the_limits,
    "startup": runner.startup,
    "waiting": runner.waiting,
    "feeding": many_workers.feeding,
    "workers": runner.workers,
    "million": runner.million,
    "vectors": runner.long_vectors,
    "ten-million": runner.ten_million,
    "batches": runner.batches,
    "r": in_r.calls,
}

if __name__ == "__main__":
    if strangers := [name for name in sys.argv[1:] if name not in BENCHMARKS]:
        sys.exit(f"unknown benchmark {strangers[0]!r}; choose from {', '.join(BENCHMARKS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}: {BENCHMARKS[name].__doc__}")
        BENCHMARKS[name]()
