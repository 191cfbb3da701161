"""From a study's [cluster] table to the options of dask-jobqueue, for each kind of queue."""

import inspect
import math
import re
import shlex
from collections.abc import Callable
from typing import Any

from dask.utils import parse_bytes

from simstudy.running.queues.jobs import setting
from simstudy.util.errors import InputError, check_whole, unknown
from simstudy.util.progress import Progress

_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):(\d+):(\d+)")
_DEFAULT_DISK = "1GB"
# These are Slurm's words, and names that dask-jobqueue has given up.
_OTHER_NAMES = {
    "partition": "queue",
    "time": "walltime",
    "mem": "memory",
    "extra": "worker_extra_args",
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
}

Options = dict[str, Any]


def job_options(table: Options, threads: int, progress: Progress) -> Options:
    """Return the options for a cluster whose workers each use so many threads."""
    options = {key: value for key, value in table.items() if key not in ("type", "jobs")}
    options.setdefault("config_name", table["type"])
    for key, example in (("cores", "8"), ("memory", '"16GB"')):
        if setting(options, key) is None:
            raise InputError(f"the key {key!r} is missing. Add it, as in {key} = {example}.")
    if not isinstance(memory := setting(options, "memory"), str):
        raise InputError(f'memory = {memory!r}; give it with a unit, as in memory = "16GB".')
    cores = setting(options, "cores")
    check_whole("cores", cores, 1)
    processes = options.setdefault("processes", max(cores // threads, 1))
    check_whole("processes", processes, 1)
    if processes * threads > cores:
        needs = f"threads = {threads}" + (f" in {processes} processes" if processes > 1 else "")
        raise InputError(f"cores = {cores} is too few for {needs}. Give each job more cores.")
    if adapt := _ADAPTERS.get(table["type"]):
        adapt(options, progress)
    return options


def check_keys(options: Options, cluster_class: Any) -> None:
    """Refuse a key that neither this class of dask-jobqueue nor its class of jobs takes."""
    known = {
        name
        for base in (*cluster_class.__mro__, *cluster_class.job_cls.__mro__)
        for name, parameter in inspect.signature(base.__init__).parameters.items()
        if parameter.default is not parameter.empty
    }
    for key in options:
        if key in _OTHER_NAMES:
            raise InputError(f"unknown key {key!r}. Write {_OTHER_NAMES[key]} in its place.")
        if key not in known:
            raise unknown("key", key, sorted(known))


def job_class(base: Any, threads: int) -> Any:
    """Return dask-jobqueue's class of jobs, made to leave each worker so many cores."""

    class Job(base):
        @property
        def worker_process_threads(self) -> int:
            return self.worker_cores // (self.worker_processes * threads)

        @staticmethod
        async def _call(command: list[str], **options: Any) -> str:
            # Ctrl-C would otherwise end the command before it has said which job it submitted.
            return await base._call(command, start_new_session=True, **options)

        async def _submit_job(self, script: str) -> str:
            if not getattr(self, "use_stdin", False):
                return await super()._submit_job(script)
            # dask-jobqueue's own command for LSF discards the reason for a refusal.
            return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)

    return Job


def _seconds(walltime: Any) -> int | None:
    """Return a time of the form [days-]hours:minutes:seconds in seconds, or else None."""
    if not (match := _WALLTIME.fullmatch(str(walltime).strip())):
        return None
    days, hours, minutes, seconds = map(int, match.groups("0"))
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def _without_days(options: Options, progress: Progress) -> None:
    if seconds := _seconds(setting(options, "walltime")):
        options["walltime"] = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _for_lsf(options: Options, progress: Progress) -> None:
    if seconds := _seconds(setting(options, "walltime")):
        minutes = math.ceil(seconds / 60)
        options["walltime"] = f"{minutes // 60:02}:{minutes % 60:02}"


def _for_grid_engine(options: Options, progress: Progress) -> None:
    """See that the job asks for its cores and memory, under names that each site chooses."""
    _without_days(options, progress)
    cores = setting(options, "cores")
    directives = " ".join(map(str, setting(options, "job_extra_directives") or []))
    slots = re.search(r"(?<!\S)-pe\s+\S+\s+(\d*)", directives)
    if cores > (int(slots[1] or 1) if slots else 1):
        raise InputError(
            f"Grid Engine gives a job {cores} cores only if it asks for as many slots. Add "
            f'job_extra_directives = ["-pe smp {cores}"], with your site\'s name in place of smp '
            "(`qconf -spl` lists them)."
        )
    if not setting(options, "resource_spec") and not re.search(r"(?<!\S)-l\s", directives):
        per_slot = math.ceil(parse_bytes(setting(options, "memory")) / cores / 2**20)
        progress.warn(
            "Grid Engine is not asked for memory, since each site has its own name for that. Add "
            f'one such as resource_spec = "mem_free={per_slot}M" to [cluster]; it is for each slot.'
        )


def _for_htcondor(options: Options, progress: Progress) -> None:
    options["disk"] = setting(options, "disk") or _DEFAULT_DISK
    if (queue := options.pop("queue", None)) is not None:
        progress.warn(f"HTCondor has no queues, so queue = {queue!r} is not used.", "Note")
    directives = setting(options, "job_extra_directives") or {}
    if not isinstance(directives, dict):
        raise InputError('for HTCondor, job_extra_directives is a table: { name = "value" }.')
    if (walltime := options.pop("walltime", None)) is None:
        return
    if not (seconds := _seconds(walltime)):
        raise InputError(f'walltime = {walltime!r}; give hours, minutes and seconds: "02:00:00".')
    rules = {key: rule for key, rule in directives.items() if key.lower() == "periodic_remove"}
    overdue = f"JobStatus == 2 && time() - EnteredCurrentStatus > {seconds}"  # 2 is running.
    others = {key: value for key, value in directives.items() if key not in rules}
    options["job_extra_directives"] = others | {
        "periodic_remove": " || ".join(f"({rule})" for rule in [overdue, *rules.values()])
    }


_ADAPTERS: dict[str, Callable[[Options, Progress], None]] = {
    "pbs": _without_days,
    "sge": _for_grid_engine,
    "lsf": _for_lsf,
    "htcondor": _for_htcondor,
}
