"""`solve`: the sample size or effect at which a measure meets a target."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.errors import InputError, check_whole
from simstudy.measures.intervals import check_level
from simstudy.measures.statistics import Rate
from simstudy.running.driver.execution import Workers, execute, plugin_names
from simstudy.running.driver.progress import Progress
from simstudy.running.solving.answers import answers
from simstudy.running.solving.candidates import (
    Range,
    is_finite_number,
    one_measure,
    ranges_of,
    with_blocks,
)
from simstudy.running.solving.root_finding import candidates_between
from simstudy.running.solving.steering import Goal, Steering
from simstudy.showing import Choice
from simstudy.store.folder import is_unused
from simstudy.store.manifest import Manifest
from simstudy.studies import planning
from simstudy.studies.axes import MAX_CELLS
from simstudy.studies.settings import MAX_REPS
from simstudy.studies.study import ResolvedStudy, Study

if TYPE_CHECKING:
    from distributed import Client

_CANDIDATES, _FEWEST_CANDIDATES = 300, 30
_FIRST_REPS = (50, 200)  # Each of the first values gets the study's `reps`, within these limits.


def solve(
    study: Study | str | Path,
    parameter: str,
    *,
    between: Sequence[float],
    target: Mapping[str, float],
    out: str | Path | None = None,
    level: float = 0.95,
    tolerance: float = 0.02,
    max_reps: int = 100_000,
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
) -> pd.DataFrame:
    """Find the value of a design's or an estimator's parameter at which a measure meets a target.

    Parameters
    ----------
    study
        A `Study` or a study file. Its own values of `parameter` are ignored.
    parameter, between
        The parameter's name, and the lowest and highest values to try. The measure must rise, or
        fall, all the way between them.
    target
        One measure or score and its value, as in ``{"rejection_rate": 0.8}``.
    out
        The results folder; by default ``results/<study name>-solve-<parameter>``.
    level
        Of intervals; tests are at α = 1 − `level`.
    tolerance
        It stops when the 95% limits are within this share of the answer.
    max_reps
        Or when it has spent this many replications on an answer.
    reps, seed, workers, scheduler, client, shard, retry_failed, accept_edit, progress, threads
        As for `run`. `reps` is only for the first look, and `shard` is refused.
    recheck
        False checks no stored results. By default those of every cell are checked.

    Returns
    -------
    A row per remaining cell and estimator, with the value under the parameter's name and its 95%
    limits `low` and `high`. A whole number is rounded to the side that meets the target, and its
    limits outwards. Where the target lies outside the range they are missing.

    Examples
    --------
    >>> import simstudy as ss
    >>> from statistics import NormalDist
    >>> @ss.design
    ... def shifted(rng, effect: float):
    ...     return ss.Sample(rng.normal(effect))
    >>> @ss.estimator
    ... def z_test(z, ctx):
    ...     return ss.Estimate(p=NormalDist().cdf(-z))
    >>> study = ss.Study(grid={"design": shifted, "effect": 1.0}, estimators=[z_test], reps=200)
    >>> found = ss.solve(study, "effect", between=(0.5, 5), target={"rejection_rate": 0.8})
    >>> bool(abs(found["effect"][0] - 2.49) < 0.1)
    True
    """
    where = Workers(workers, scheduler, client)
    if shard is not None:
        raise InputError(
            "solve chooses each step from all results so far, so it cannot run in shards."
        )
    goal = _goal(parameter, target, level, tolerance, max_reps)
    resolved = _over_candidates(
        study, ranges_of(study, {parameter: between})[0], reps=reps, seed=seed, threads=threads
    )
    measure = one_measure(goal.measure, "target", resolved, Choice(level=level))
    if isinstance(measure.statistic, Rate) and not 0 < goal.target < 1:
        raise InputError(
            f"{goal.measure} is a share, so its target lies between 0 and 1, not {goal.target:g}."
        )
    goal = replace(goal, better=measure.better)
    path = planning.results_folder(resolved, out, None)
    path = path if out is not None else path.with_name(f"{path.name}-solve-{parameter}")
    queue = where.queue_for(resolved, study)
    intent = planning.intent(resolved, path, None, plugin_names(accept_edit))
    steering, run_progress = Steering(intent.manifest, goal), Progress(progress)
    stored = set() if is_unused(path) else set(Manifest.read(path).cells)
    whole, intent = intent.manifest, replace(intent, manifest=steering.manifest(stored))
    intent = replace(intent, retry_failed=retry_failed, recheck=recheck)
    execute(intent, path, where, queue, steering, run_progress)
    return answers(steering, whole, goal, run_progress)


def _goal(
    parameter: str, target: Mapping[str, float], level: float, tolerance: float, max_reps: int
) -> Goal:
    if (
        not isinstance(target, Mapping)
        or len(target) != 1
        or not all(map(is_finite_number, target.values()))
    ):
        raise InputError(
            f'target = {target!r}; give one measure and its value, as in {{"rejection_rate": 0.8}}.'
        )
    [(measure, value)] = target.items()
    if not is_finite_number(tolerance) or not 0 < tolerance < 1:
        raise InputError(f"tolerance = {tolerance!r}; give a share between 0 and 1, such as 0.02.")
    check_level(level)
    check_whole("max_reps", max_reps, 1, MAX_REPS)
    return Goal(parameter, measure, float(value), level, tolerance, max_reps)


def _over_candidates(study: Study | str | Path, span: Range, **overrides: Any) -> ResolvedStudy:
    """Return the study with a cell for each value that a search may try."""

    def with_values(count: int) -> ResolvedStudy:
        values = candidates_between(span.low, span.high, span.is_whole, count)
        return with_blocks(
            study,
            [span],
            [{span.name: values}],
            lambda reps: min(max(reps, _FIRST_REPS[0]), _FIRST_REPS[1]),
            **overrides,
        )

    values = (cell.arguments.identity[span.name] for cell in with_values(5).cells)
    if (count := min(_CANDIDATES, MAX_CELLS // max(Counter(values).values()))) < _FEWEST_CANDIDATES:
        raise InputError(
            f"solve takes at most {MAX_CELLS // _FEWEST_CANDIDATES:,} remaining cells."
        )
    return with_values(count)
