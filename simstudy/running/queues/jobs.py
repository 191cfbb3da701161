"""Submitting and cancelling single jobs through dask-jobqueue, and reading what they left."""

import re
import shlex
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.config

from simstudy.util.errors import printable

# Grid Engine joins both streams in the .o file, and HTCondor's numbers have two parts.
_LOGS = ("*-{}.err", "slurm-{}.out", "*.e{}", "*.o{}", "worker-{}.*.err")
# Grid Engine may run a script in the queue's own shell. This line is valid in sh and in csh.
_INTO_BASH = 'env | grep -q ^SIMSTUDY_BASH= || exec env SIMSTUDY_BASH=1 bash "$0"'
_ROUTINE = re.compile(r" - INFO - |^\s|^$|^Traceback")


def setting(options: dict[str, Any], name: str) -> Any:
    """Return a setting from [cluster], or else from dask's configuration."""
    if (value := options.get(name)) is not None:
        return value
    return dask.config.get(f"jobqueue.{options['config_name']}.{name}", None)


class Refused(Exception):
    """The queue did not take a job."""


def _reason(error: str) -> str:
    """Return a command's own words from dask-jobqueue's error, whichever stream they were on."""
    if streams := re.search(r"Exit code: (\S+).*?\nstdout:\n(.*)\nstderr:\n(.*)", error, re.DOTALL):
        code, output, errors = streams.groups()
        error = f"{errors} {output}".strip() or f"the command ended silently, with code {code}"
    return " ".join(error.split())


@dataclass(eq=False)
class QueueJob:
    name: str  # The names of the job's workers start with this.
    handle: Any
    submitted: float = field(default_factory=time.monotonic)
    last_seen: float | None = None  # This is when the scheduler last had one of the job's workers.
    listing: str = ""  # This is the queue's latest word on the job.
    absences: int = 0  # The job has been absent from this many of the queue's lists in a row.

    @property
    def number(self) -> str:
        return str(self.handle.job_id).partition(".")[0]


class Jobs:
    def __init__(self, cluster: Any, folder: Path, worker_arguments: list[str]) -> None:
        self._cluster = cluster
        self._folder = folder
        self._count = 0
        self._options = options = dict(cluster.new_spec["options"])
        if "--tls-key" in worker_arguments:
            options["security"] = None
        self._kind = cluster.job_cls.config_name
        self._is_bash = "bash" in (setting(options, "shebang") or "")
        if self._kind == "htcondor":  # Otherwise HTCondor keeps no log.
            options["log_directory"] = setting(options, "log_directory") or str(folder)
        if self._kind == "sge" and self._is_bash:
            directives = setting(options, "job_extra_directives") or []
            options["job_extra_directives"] = ["-S /bin/bash", *directives]
        # The user's arguments come last, and so prevail.
        options["worker_extra_args"] = [
            *worker_arguments,
            *(setting(options, "worker_extra_args") or []),
        ]

    def submit(self) -> QueueJob:
        self._count += 1
        name = f"simstudy-{self._count}"
        prologue = [*self._recording(name), *(setting(self._options, "job_script_prologue") or [])]
        options = self._options | {"job_script_prologue": prologue}
        handle = self._cluster.new_spec["cls"](self._cluster.scheduler_address, name, **options)
        try:
            self._cluster.sync(handle.start)
        except (OSError, RuntimeError, ValueError) as error:
            raise Refused(_reason(str(error))) from error
        return QueueJob(name, handle)

    def cancel(self, job: QueueJob) -> bool:
        """Ask the queue to cancel a job, and tell whether it did. It may have ended already."""
        command = [*shlex.split(job.handle.cancel_command), job.handle.job_id]
        try:
            # In a session of its own, the command is out of reach of Ctrl-C and a closed terminal.
            subprocess.run(
                command, capture_output=True, check=True, timeout=30, start_new_session=True
            )
        except (OSError, subprocess.SubprocessError):
            return False
        return True

    def connected(self) -> set[str]:
        """Return the names of the jobs that have a worker at the scheduler."""
        workers = list(self._cluster.scheduler.workers.values())
        return {"-".join(str(worker.name).split("-")[:2]) for worker in workers}

    def has_ended(self, job: QueueJob) -> bool:
        return (self._folder / f"{job.name}.ended").exists()

    def last_error_line(self, job: QueueJob) -> str:
        """Return a job's error from the queue's own log, or else from our copy."""
        logs = Path(setting(self._options, "log_directory") or ".")
        files = [file for pattern in _LOGS for file in logs.glob(pattern.format(job.number))]
        for file in [*files, self._folder / f"{job.name}.err"]:
            with suppress(OSError):
                lines = file.read_bytes()[-20_000:].decode(errors="replace").splitlines()
                if telling := [line for line in lines if not _ROUTINE.search(line)]:
                    return printable(" ".join(telling[-3:]), 600)
        return ""

    def _recording(self, name: str) -> list[str]:
        """Return lines of bash that keep a copy of the job's errors, and mark its end."""
        if not self._is_bash or self._kind == "htcondor":
            return []
        errors, ended = (
            shlex.quote(str(self._folder / f"{name}.{ending}")) for ending in ("err", "ended")
        )
        # The mark must follow the copy, which lags. A process that the job left behind can keep
        # the copier alive, so the wait is bounded.
        finish = (
            "exec 2>/dev/null; "
            "for _ in {1..50}; do kill -0 $simstudy_copier || break; sleep 0.1; done; "
            f": > {ended}"
        )
        return [
            *([_INTO_BASH] if self._kind == "sge" else []),
            # The copier ends with the job.
            f"exec 2> >(trap '' TERM INT USR2; exec tee -a {errors} >&2)",
            "simstudy_copier=$!",
            f"trap {shlex.quote(finish)} EXIT",
        ]
