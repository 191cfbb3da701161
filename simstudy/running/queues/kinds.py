"""The kinds of queue, and asking one which jobs it has."""

import getpass
import re
import subprocess
from typing import Any, NamedTuple

from simstudy.util.errors import check_whole, located, unknown


class QueueKind(NamedTuple):
    cluster: str  # This names the class in dask-jobqueue.
    listing: str  # This command prints a line for each of a user's jobs, starting with its id.
    # This pattern matches the words with which the command fails if there is no job.
    nothing: str = ""


KINDS = {
    "slurm": QueueKind("SLURMCluster", "squeue --all --noheader --format=%i,%T,%r --user"),
    "pbs": QueueKind("PBSCluster", "qstat -u"),
    "sge": QueueKind("SGECluster", "qstat -u"),
    "lsf": QueueKind("LSFCluster", "bjobs -u", r"No (\w+ )?job found"),
    "htcondor": QueueKind("HTCondorCluster", "condor_q -nobatch"),
}


def check_queue(settings: dict[str, Any]) -> None:
    if settings.get("type") not in list(KINDS):
        raise unknown("type in [cluster]:", settings.get("type"), KINDS)
    with located("[cluster]"):
        check_whole("jobs", settings.get("jobs", 1), 1)


def listed_jobs(kind: QueueKind) -> dict[str, str] | None:
    """Return the queue's line for each job, by number, or None if it does not answer."""
    try:
        command = [*kind.listing.split(), getpass.getuser()]
        done = subprocess.run(command, capture_output=True, timeout=20, text=True, errors="replace")
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
    if done.returncode:
        return {} if kind.nothing and re.search(kind.nothing, done.stderr + done.stdout) else None
    lines = re.finditer(r"^\s*(\d+).*", done.stdout, re.MULTILINE)
    return {line[1]: " ".join(line[0].replace(",", " ").split()) for line in lines}
