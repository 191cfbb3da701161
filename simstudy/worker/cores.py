"""How many cores a run may use, and how many threads each worker's libraries get."""

import os
from collections.abc import Iterator

from simstudy.plugins.global_state import original_environment
from simstudy.util.wording import counted, listed

# These limits hold only if they are set before the libraries load. LightGBM asks joblib's.
_THREAD_LIMITS = (
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    *("VECLIB_MAXIMUM_THREADS", "LOKY_MAX_CPU_COUNT", "POLARS_MAX_THREADS", "RAYON_NUM_THREADS"),
    *("R_DATATABLE_NUM_THREADS", "MC_CORES"),
)
# Slurm, Grid Engine, PBS, Torque, LSF and HTCondor say in these what they have granted.
_ALLOCATIONS = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN"),
    *("LSB_DJOB_NUMPROC", "PYTHON_CPU_COUNT"),
)


def usable_cores() -> int:
    """Return the cores that this process may use, also where a queue has not pinned them."""
    from dask.system import cpu_count  # dask knows a container's limit, and the pinned cores.

    texts = (os.environ.get(name, "").strip() for name in _ALLOCATIONS)
    return min([cpu_count(), *(int(text) for text in texts if text.isdecimal() and int(text))])


def thread_limits(threads: int) -> dict[str, str]:
    """Return the environment variables that limit the libraries to this many threads."""
    return dict.fromkeys(_THREAD_LIMITS, str(threads))


def overridden_limits(threads: int) -> Iterator[str]:
    """Yield a note if the user has set another limit."""
    environment = original_environment()
    overridden = [
        f"{variable}={environment[variable]}"
        for variable in _THREAD_LIMITS
        if environment.get(variable) not in (None, "", str(threads))
    ]
    if overridden:
        yield (
            f"each worker gets {counted(threads, 'thread')}, in place of your "
            f"{listed(overridden)}. To change that, use --threads (threads= in Python)."
        )
