"""Running or continuing a study."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.results import Results, load
from simstudy.running.driver.execution import Workers, execute, plugin_names
from simstudy.running.driver.precision import grow_to_precision
from simstudy.running.driver.progress import Progress
from simstudy.studies import planning
from simstudy.studies.study import Study, resolve

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: Study | str | Path,
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | Path | None = None,
    client: "Client | None" = None,
    shard: str | None = None,
    retry_failed: bool = False,
    accept_edit: Sequence[str] = (),
    progress: bool = True,
    threads: int | None = None,
    recheck: bool | None = None,
) -> Results:
    """Compute whatever the results folder lacks of a study.

    Parameters
    ----------
    study
        A `Study`, a study file, or the name of a bundled study.
    out
        The results folder; by default ``results/<study name>``.
    reps, seed, threads
        In place of the study's own.
    workers
        Local worker processes; by default one per core.
    scheduler, client
        A dask scheduler's address or scheduler file, or a client, in place of local workers. The
        scheduler "local" is a dask cluster on this machine, with a dashboard.
    shard
        "I/N": compute only the I-th of N shares, counting from 1, for `merge` to join.
    retry_failed
        Compute failed replications again.
    accept_edit
        Names of plugins whose edits leave their stored results valid.
    progress
        Whether to write progress and messages to standard error. Warnings that bear on whether
        the results can be trusted are written in any case.
    recheck
        Whether to compute a few stored results of every cell again and compare them, or of none.
        By default a run checks the cells that it adds to, and others within a budget of time.

    Returns
    -------
    The results in the folder.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> len(results.replications)  # 4 cells, 6 estimators
    72
    """
    where = Workers(workers, scheduler, client)
    resolved = resolve(study, reps=reps, seed=seed, threads=threads)
    share = planning.parse_shard(shard)
    queue = None if share else where.queue_for(resolved, study)
    path = planning.results_folder(resolved, out, share)
    intent = planning.intent(resolved, path, share, plugin_names(accept_edit))
    intent = replace(intent, retry_failed=retry_failed, recheck=recheck)
    execute(intent, path, where, queue, grow_to_precision, Progress(progress))
    return load(path)
