"""The runner's own cost, measured on whole commands."""

import subprocess
import tempfile
from pathlib import Path
from statistics import median
from sys import executable

import simstudy as ss
from benchmarks import batched, trivial, vectors
from benchmarks.common import timed, watched

SIMSTUDY = [executable, "-m", "simstudy"]


def startup():
    """Time simstudy --help."""
    seconds, _ = timed(
        lambda: subprocess.run([*SIMSTUDY, "--help"], capture_output=True, check=True), repeats=9
    )
    print(f"{seconds:.2f} s")


def workers():
    """Time 20 replications of the paper's study, on one worker and on two."""
    seconds = []
    for count in ("1", "2"):
        with tempfile.TemporaryDirectory() as out:
            whole, _, memory = watched(
                [*SIMSTUDY, "run", "paper", "--reps", "20", "--workers", count, "--out", out]
            )
            seconds.append(ss.load(out)._manifest.runs[0].seconds)
        print(
            f"{count}: {seconds[-1]:.1f} s of running, {whole:.1f} s in all; "
            f"a worker peaks at {memory:.0f} MB"
        )
    print(f"speed-up {seconds[0] / seconds[1]:.2f}×")


def _trivial_study(reps):
    with tempfile.TemporaryDirectory() as out:
        seconds, memory, _ = watched([executable, "-P", trivial.__file__, str(reps), out])
        files = [path for path in Path(out).rglob("*") if path.is_file()]
        size = sum(path.stat().st_size for path in files) / 1e6
    print(
        f"{reps:,} replications: {seconds:.1f} s; driver {memory:.0f} MB; "
        f"{len(files)} files, {size:.0f} MB"
    )
    return seconds


def million():
    """Time the mean and median of 100 normals on two workers, against a bare loop on one."""
    # Half before and half after, since a shared machine's speed drifts.
    before, _ = timed(trivial.bare_loop, 500_000)
    ours = _trivial_study(1_000_000)
    bare = before + timed(trivial.bare_loop, 500_000)[0]
    print(f"bare loop: {bare:.1f} s; ratio {ours / bare:.2f}")


def ten_million():
    """Time ten million replications of the mean and median of 100 normals."""
    _trivial_study(10_000_000)


def batches():
    """Time ten million in batches on two workers, against numpy on one core."""
    before, _ = timed(batched.bare_loop, 5_000_000)
    with tempfile.TemporaryDirectory() as out:
        command = [executable, "-P", batched.__file__, "10000000", out]
        seconds, driver, workers = watched(command, sum)
    bare = before + timed(batched.bare_loop, 5_000_000)[0]
    print(f"{seconds:.1f} s; numpy {bare:.1f} s; ratio {seconds / bare:.2f}")
    print(f"peak memory: driver {driver:.0f} MB; workers {workers:.0f} MB")


def long_vectors():
    """Time 1,000 coefficients × 1,000 replications × 3 estimators, on two workers."""
    with tempfile.TemporaryDirectory() as out:
        seconds, driver, worker = watched([executable, "-P", vectors.__file__, out])
    print(f"{seconds:.1f} s; driver {driver:.0f} MB; a worker {worker:.0f} MB")


def waiting():
    """Time whole commands: a small study, and a run with nothing to compute."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words):
            options = {"cwd": folder, "capture_output": True, "check": True}
            return timed(lambda: subprocess.run([*SIMSTUDY, *words], **options))[0]

        seconds("new", ".")
        small = (seconds("run", "study.toml", "--out", str(number)) for number in range(3))
        print(f"the study of `simstudy new`: {median(small):.1f} s")
        seconds("run", "quick")
        print(f"nothing to compute: {median(seconds('run', 'quick') for _ in range(3)):.1f} s")
