"""numba's cache on a file system that several kinds of node share, or that is full."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import write

SCRIPT = """
from simstudy_estimators.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def run_script(before="", **environment):
    """Return the script's result and its number of cache hits, after the shell command `before`."""
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache"} | environment
    command = ["sh", "-c", f'{before} "$0" script.py', sys.executable]
    return subprocess.check_output(command, env=environment, text=True).split()


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files with a POSIX shell")
@pytest.mark.slow
def test_the_cache_is_per_processor_and_its_faults_are_harmless():
    write("script.py", SCRIPT)
    assert run_script("ulimit -f 4;") == ["42", "0"]
    assert run_script() == run_script(NUMBA_CPU_NAME="generic") == ["42", "0"]
    assert run_script() == ["42", "1"]
    assert len(indexes := list(Path("cache").rglob("*.nbi"))) == 2
    for index in indexes:
        index.write_bytes(index.read_bytes()[:40])
    assert run_script() == ["42", "0"]


@pytest.mark.slow
def test_a_change_in_numbas_private_parts_costs_only_speed():
    script = """
    import sys
    import numpy as np
    import numba.core.caching, numba.extending
    del numba.core.caching.CompileResultCacheImpl
    numba.njit(lambda: 0)()
    sys.modules["numba.core.cgutils"] = None
    from simstudy_estimators.solvers.quantised import QuantisedMatrix

    matrix, vectors = np.random.default_rng(0).normal(size=(2, 7, 50))
    values, slack = QuantisedMatrix(matrix).products(vectors)
    print((abs(values - vectors @ matrix.T) <= slack).all(), slack.max() < 0.1)
    """
    assert (
        subprocess.check_output([sys.executable, write("script.py", script)]).split()
        == [b"True"] * 2
    )
