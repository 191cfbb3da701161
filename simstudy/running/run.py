"""Running or continuing a study."""

from simstudy.results.results import Results, load
from simstudy.running.execution import execute, plan_run
from simstudy.running.options import RunRequest
from simstudy.running.precision import grow_to_precision
from simstudy.staleness import planning
from simstudy.studies.study import resolve
from simstudy.util.options import with_options
from simstudy.util.progress import Progress


@with_options(RunRequest)
def run(request: RunRequest) -> Results:
    """Compute whatever the results folder lacks of a study.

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
    study = resolve(request.study, **request.overrides)
    path = planning.results_folder(study, request.out, planning.parse_shard(request.shard))
    planned = plan_run(request, study, path)
    execute(planned, path, request, grow_to_precision, Progress(request.progress))
    return load(path)
