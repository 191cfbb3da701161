"""`solve`: the sample size or effect at which a measure meets a target."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.measures.intervals import check_level
from simstudy.measures.options import Query
from simstudy.measures.statistics import Rate
from simstudy.running.execution import execute, plan_run
from simstudy.running.options import SolveRequest
from simstudy.running.solving.answers import answers
from simstudy.running.solving.candidates import (
    Range,
    is_finite_number,
    one_measure,
    ranges_of,
    with_blocks,
)
from simstudy.running.solving.root_finding import candidates_between
from simstudy.running.solving.search_loop import Goal, SolveLoop
from simstudy.staleness import planning
from simstudy.store.folder import is_unused
from simstudy.store.manifest import Manifest
from simstudy.studies.axes import MAX_CELLS
from simstudy.studies.settings import MAX_REPS
from simstudy.studies.study import ResolvedStudy, Study
from simstudy.util.errors import InputError, check_whole
from simstudy.util.options import with_options
from simstudy.util.progress import Progress

_CANDIDATES = 300
_FEWEST_CANDIDATES = 30
_FIRST_REPS = (50, 200)  # Each of the first values gets the study's `reps`, within these limits.


@with_options(SolveRequest)
def solve(request: SolveRequest) -> pd.DataFrame:
    """Find the value of a design's or an estimator's parameter at which a measure meets a target.

    `reps` is only for the first look at each value.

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
    request.refuse_shard("solve")
    goal = _goal(
        request.parameter, request.target, request.level, request.tolerance, request.max_reps
    )
    (span,) = ranges_of(request.study, {request.parameter: request.between})
    resolved = _over_candidates(request.study, span, **request.overrides)
    measure = one_measure(goal.measure, "target", resolved, Query(level=request.level))
    if isinstance(measure.statistic, Rate) and not 0 < goal.target < 1:
        raise InputError(
            f"{goal.measure} is a share, so its target lies between 0 and 1, not {goal.target:g}."
        )
    goal = replace(goal, better=measure.better)
    path = planning.results_folder(resolved, request.out, None)
    if request.out is None:
        path = path.with_name(f"{path.name}-solve-{request.parameter}")
    planned = plan_run(request, resolved, path)
    loop = SolveLoop(planned.manifest, goal)
    progress = Progress(request.progress)
    stored = set() if is_unused(path) else set(Manifest.read(path).cells)
    execute(replace(planned, manifest=loop.manifest(stored)), path, request, loop, progress)
    return answers(loop, planned.manifest, goal, progress)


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
