"""A private scheduler in the driver, and the jobs that bring it workers."""

import os
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import dask.config
from distributed import Client, Security

from simstudy.running.queues.job_manager import JobManager
from simstudy.running.queues.jobs import Jobs, setting
from simstudy.running.queues.kinds import KINDS
from simstudy.running.queues.options import check_keys, job_class, job_options
from simstudy.util.errors import InputError
from simstudy.util.progress import Progress
from simstudy.util.signals import deferring_stop, raising_on_stop_signals

_PRIVATE = "127.0.0.1:0"
# With no dashboard to feed, dask's monitoring only takes time from the study.
_UNWATCHED = {
    "distributed.scheduler.http.routes": [],
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def queue_cluster(
    settings: dict[str, Any], threads: int, progress: Progress
) -> Iterator[tuple[Client, JobManager]]:
    """Start a scheduler, and keep jobs for it in the queue. Each worker gets `threads` cores."""
    try:
        # Importing it would make Ctrl-C end Python silently, and fails outside the main thread.
        with mock.patch("signal.signal"):
            import dask_jobqueue
    except ImportError:
        raise InputError("[cluster] needs dask-jobqueue. Run: pip install dask-jobqueue") from None
    kind = KINDS[settings["type"]]
    cluster_class = getattr(dask_jobqueue, kind.cluster)
    with _errors_in_table():
        options = job_options(settings, threads, progress)
        check_keys(options, cluster_class)
    with ExitStack() as stack:
        # A script, too, has to cancel its jobs and delete the keys before it ends.
        stack.enter_context(raising_on_stop_signals(lambda number: SystemExit(128 + number)))
        # An exception while the cluster starts or closes would leave jobs in the queue.
        stack.enter_context(deferring_stop())
        folder = stack.enter_context(_private_folder(options))
        arguments = _secure(options, folder, progress) + _hide_dashboards(options, stack)
        with _errors_in_table():
            cluster = cluster_class(job_cls=job_class(cluster_class.job_cls, threads), **options)
        stack.callback(_close, cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        manager = JobManager(
            Jobs(cluster, folder, arguments), kind, settings.get("jobs", 1), progress
        )
        yield client, stack.enter_context(closing(manager))


@contextmanager
def _errors_in_table() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"[cluster]: {str(error).splitlines()[0]}") from error


def _close(cluster: Any) -> None:
    with suppress(Exception):
        cluster.close()


@contextmanager
def _private_folder(options: dict[str, Any]) -> Iterator[Path]:
    """Make a folder for the keys and the jobs' errors, which only this user's nodes can see."""
    named = str(setting(options, "shared_temp_directory") or ".")
    parent = Path(os.path.expandvars(named)).expanduser().resolve()
    try:
        folder = tempfile.TemporaryDirectory("", ".simstudy-jobs-", parent, True)
    except OSError as error:
        raise InputError(
            f"[cluster]: cannot write to {parent}: {error.strerror}. Set shared_temp_directory "
            "to a folder that the nodes can see."
        ) from error
    with folder as name:
        yield Path(name)


def _secure(options: dict[str, Any], folder: Path, progress: Progress) -> list[str]:
    """Set up TLS with keys of this run's own, unless the user chose otherwise.

    Gives the workers' arguments, since dask-jobqueue would not quote the paths in them.
    """
    security, protocol = options.get("security"), options.get("protocol")
    protocol = protocol or (setting(options, "scheduler_options") or {}).get("protocol")
    if security is False or (security is None and str(protocol).startswith("tcp")):
        options["security"] = None
        progress.warn(
            "the scheduler runs without TLS, so anyone who can reach it can run code as you."
        )
        return []
    has_site_keys = dask.config.get("distributed.comm.tls.ca-file", None)
    if security not in (None, True) or (security is None and protocol and has_site_keys):
        return []
    made = Security.temporary().get_tls_config_for_role("worker")
    key, certificate = (str(folder / name) for name in ("key.pem", "certificate.pem"))
    for path, text in ((key, made["key"]), (certificate, made["cert"])):
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(text)
    files = {
        f"tls_{role}_{part}": path
        for role in ("scheduler", "worker", "client")
        for part, path in (("key", key), ("cert", certificate))
    }
    options["security"] = Security(require_encryption=True, tls_ca_file=certificate, **files)
    words = ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return [shlex.quote(word) for word in words]


def _hide_dashboards(options: dict[str, Any], stack: ExitStack) -> list[str]:
    """Keep dask's open web pages private, and return the workers' arguments for that."""
    given = dict(setting(options, "scheduler_options") or {})
    if not given.get("dashboard_address"):
        options["scheduler_options"] = given | {"dashboard_address": _PRIVATE, "dashboard": False}
        stack.enter_context(dask.config.set(_UNWATCHED))
    return ["--no-dashboard", "--dashboard-address", _PRIVATE]
