"""Getting a pool on dask: from a client, a scheduler's address, or a job queue."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from distributed import Client, LocalCluster

from simstudy.running.dask_pool import DaskPool
from simstudy.running.queues.cluster import queue_cluster
from simstudy.running.tls import separate_tls_errors
from simstudy.util.errors import InputError, RunError, error_text
from simstudy.util.progress import Progress
from simstudy.worker.supervisor import Assignment

_RECONNECT_SECONDS = 30
_LOOPBACK = "127.0.0.1"


@contextmanager
def dask_pool(
    assignment: Assignment,
    client: Client | None,
    scheduler: str | Path | None,
    queue: dict[str, Any] | None,
    progress: Progress,
) -> Iterator[DaskPool]:
    """Give a pool, and close whatever was started for it. A client that is passed in stays open."""
    with ExitStack() as stack:
        manager = None
        if client is None:
            stack.enter_context(_quiet_dask())
            stack.enter_context(separate_tls_errors())
        if client is None and scheduler is not None:
            client = stack.enter_context(_attach(str(scheduler)))
        elif client is None:
            assert queue is not None
            threads = assignment.packed.threads
            client, manager = stack.enter_context(queue_cluster(queue, threads, progress))
        if manager is None:
            _warn_if_open(client, progress)
        _check_installed(client)
        yield stack.enter_context(closing(DaskPool(assignment, client, manager)))


@contextmanager
def local_dask_pool(assignment: Assignment, count: int, progress: Progress) -> Iterator[DaskPool]:
    """Start a dask cluster on this machine, whose workers are threads that need no port."""
    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        with warnings.catch_warnings(action="ignore"):  # If the usual port is taken, any will do.
            cluster = LocalCluster(
                n_workers=count, threads_per_worker=1, processes=False, memory_limit=0,
                dashboard_address=f"{_LOOPBACK}:8787",
                worker_dashboard_address=f"{_LOOPBACK}:0", silence_logs=logging.CRITICAL,
            )  # fmt: skip
        client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        port = cluster.scheduler_info["services"]["dashboard"]
        lack = "" if find_spec("bokeh") else " It needs bokeh. Run: pip install bokeh"
        progress.say(f"The dashboard is at http://{_LOOPBACK}:{port}/status{lack}")
        yield stack.enter_context(closing(DaskPool(assignment, client, None)))


def _attach(scheduler: str) -> Client:
    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(
            f"scheduler {scheduler!r} is not 'local', a scheduler file or an address such as "
            "tcp://127.0.0.1:8786."
        )
    try:
        where: dict[str, Any] = {"scheduler_file" if is_file else "address": scheduler}
        client = Client(**where, set_as_default=False, timeout=10)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"could not connect to the scheduler at {scheduler}: {error}. Check that it is running."
        ) from error
    # dask has one timeout for connecting and for reconnecting.
    client._timeout = _RECONNECT_SECONDS
    return client


def _warn_if_open(client: Client, progress: Progress) -> None:
    """Warn of a scheduler without TLS that other machines may reach."""
    # A scheduler that listens everywhere gives its public address, however it was reached.
    addresses = [client.scheduler_info().get("address"), getattr(client.scheduler, "address", None)]
    if address := next(filter(_is_open, filter(None, addresses)), None):
        progress.warn(
            f"the scheduler at {address} runs without TLS, so anyone who can reach it can run "
            "code as its owner. Start it with TLS, as the manual's page on clusters shows."
        )


def _is_open(address: str) -> bool:
    parts = urlsplit(address)
    if parts.scheme not in ("tcp", "ws", "ucx"):
        return False
    try:
        return not ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return parts.hostname != "localhost"


def _check_installed(client: Client) -> None:
    def is_installed() -> bool:  # The function is nested so that it travels by value.
        import importlib.util

        return importlib.util.find_spec("simstudy") is not None

    try:
        has_it = {"the scheduler": client.run_on_scheduler(is_installed)}
        has_it |= client.run(is_installed, on_error="ignore")
    except Exception as error:
        raise RunError(
            f"the cluster cannot run this Python's code ({error_text(error)})"
        ) from error
    if lacking := [name for name, installed in has_it.items() if not installed]:
        raise InputError(
            f"simstudy is not installed on {', '.join(lacking[:3])}. Install it there."
        )


@contextmanager
def _quiet_dask() -> Iterator[None]:
    names = ("distributed", "distributed.client", "asyncio", "tornado.application")
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield
