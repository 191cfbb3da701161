import gc
import os
import signal

# The limits must be set before numpy loads.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# A run takes this for the cores that it was granted, and so starts one worker by default.
os.environ["NCPUS"] = "1"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from simstudy.plugins.global_state import unusual_settings  # noqa: E402
from simstudy.util.signals import STOP_SIGNALS  # noqa: E402
from simstudy.worker.sandbox_process import KEEP_MEMORY  # noqa: E402

pytest_plugins = ["example_results"]

os.environ.update(KEEP_MEMORY)  # The tests' child processes gain from it, as workers do.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure():
    # A script's background job ignores Ctrl-C, and nohup a hang-up. So would every run in a test.
    for number in (signal.SIGINT, *STOP_SIGNALS):
        if signal.getsignal(number) == signal.SIG_IGN:
            is_ctrl_c = number == signal.SIGINT
            signal.signal(number, signal.default_int_handler if is_ctrl_c else signal.SIG_DFL)


def pytest_collection_finish():
    # Looking for cycles among the libraries' objects only costs time.
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_remark_on_pytests_warning_filter(monkeypatch):
    """Keep runs from warning that pytest's filter does not hold for the plugins."""

    def set_by_the_test():
        return {
            name: value for name, value in unusual_settings().items() if value != "['Warning ']"
        }

    monkeypatch.setattr("simstudy.running.shipping.unusual_settings", set_by_the_test)


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Start one dask cluster of real processes, on loopback, for the tests that share it."""
    from distributed import Client, LocalCluster

    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, memory_limit=0, silence_logs=50,
            local_directory=tmp_path_factory.mktemp("dask"), worker_dashboard_address="127.0.0.1:0",
            **private,
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):  # fmt: skip
        yield connected


@pytest.fixture
def run(request):
    """Run a study on one local worker, or under `on_both_pools` on two and on a dask cluster."""
    import simstudy as ss

    kind = getattr(request, "param", None)
    pool = {"workers": 2 if kind == "local" else 1}
    if kind == "dask":
        pool = {"client": request.getfixturevalue("client")}
    return lambda study, out="out", **options: ss.run(study, out, **pool | options)
