"""`search`: the values of some parameters at which a measure is worst."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from math import floor, log10
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special
from scipy.stats import qmc

from simstudy.measures.filtering import BEST, labels_named
from simstudy.measures.goals import at_level, other_level_problem
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Query
from simstudy.measures.statistics import Mean, Rate
from simstudy.plugins.seeds import identity
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.running.execution import execute, plan_run
from simstudy.running.options import SearchRequest
from simstudy.running.solving.candidates import Range, one_measure, ranges_of, with_blocks
from simstudy.running.solving.search_stages import (
    SURVEY_POINTS,
    Objective,
    SearchStages,
    SearchTask,
)
from simstudy.staleness import planning
from simstudy.store.columns import free_name
from simstudy.store.folder import is_unused
from simstudy.store.labelling import Labelling
from simstudy.store.manifest import Manifest
from simstudy.studies.settings import MAX_REPS
from simstudy.studies.study import ResolvedStudy, Study
from simstudy.util.errors import InputError, check_whole, unknown
from simstudy.util.options import with_options
from simstudy.util.progress import Progress

MAX_PARAMETERS = 8
_MAX_REMAINING_CELLS = 50
_FEWEST_TO_JUDGE = 10
_LEAST_BUDGET = 200  # Each row of the answer needs this many replications.
# These are the fewest and the most for each remaining cell, and the aim for all cells.
_CANDIDATES = (512, 2048, 8192)
_OVERSHOOT = 0.2  # Later candidates are drawn from a wider box, so that many land on its faces.
_ALPHA = 0.025  # This is the chance of finding something where every surface is flat.


@with_options(SearchRequest)
def search(request: SearchRequest) -> pd.DataFrame:
    """Find the values of some parameters at which a measure is worst.

    The search chooses its own `reps`.

    Returns
    -------
    A row per remaining cell, estimator and estimand, with the parameters, and the measure and its
    `_mcse` from fresh replications there. `typical` is its mean over the whole space, and `found`
    says whether the point is clearly worse than that. If most replications fail at some points,
    `failing_share` is their share, and `failing_region` has the ranges that hold them.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.design
    ... def normal(rng, mu: float):
    ...     return ss.Sample(rng.normal(mu), truth=mu)
    >>> @ss.estimator
    ... def halved(y, ctx):
    ...     return y / 2
    >>> study = ss.Study(grid={"design": normal, "mu": 0}, estimators=[halved], reps=1)
    >>> found = ss.search(study, "rmse", between={"mu": (0, 4)}, budget=2000)
    >>> bool(found["mu"][0] > 3.5)
    True
    """
    request.refuse_shard("search")
    between, budget, ratio_to = request.between, request.budget, request.ratio_to
    if not isinstance(between, Mapping) or not 0 < len(between) <= MAX_PARAMETERS:
        raise InputError(
            f"between = {between!r}; give the ranges of 1 to {MAX_PARAMETERS} parameters, "
            'as in {"n": (20, 200)}.'
        )
    check_whole("budget", budget, _LEAST_BUDGET, MAX_REPS)
    ranges = ranges_of(request.study, between)
    choice = at_level(request.level, ratio_to)
    overrides = request.overrides | {"reps": request.reps or 1}
    resolved = _over_candidates(request.study, ranges, **overrides)
    named = one_measure(request.measure, "measure", resolved, choice)
    objective = _objective(request.measure, named, request.goal, choice)
    path = planning.results_folder(resolved, request.out, None)
    if request.out is None:
        suffix = re.sub(r"[^\w.]", "-", request.measure).strip("-")
        path = path.with_name(f"{path.name}-search-{suffix}")
    planned = plan_run(request, resolved, path)
    whole = planned.manifest
    if ratio_to not in (None, BEST):
        whole.check_estimator(ratio_to)
    labels = labels_named(request.estimators or whole.study.estimators, whole)
    stages = SearchStages(whole, ranges, objective, labels, budget)
    if not stages.tasks:
        raise InputError(f"there is no estimator to set against {ratio_to}.")
    if budget < (least := _LEAST_BUDGET * len(stages.tasks)):
        raise InputError(
            f"budget = {budget:,} is too small for {len(stages.tasks)} answers. Give at least "
            f"{least:,}."
        )
    stored = set() if is_unused(path) else set(Manifest.read(path).cells)
    progress = Progress(request.progress)
    execute(replace(planned, manifest=stages.manifest(stored)), path, request, stages, progress)
    is_linear = type(named.statistic) in (Mean, Rate) and ratio_to is None
    return _answers(stages.tasks, whole, list(between), objective, is_linear, progress)


def _objective(name: str, measure: NamedMeasure, goal: str | None, choice: Query) -> Objective:
    sides = {"max": 1, "min": -1}
    if goal is not None and goal not in sides:
        raise unknown("goal", goal, sides)
    is_undecided = not measure.has_side or (measure.ideal is not None and not measure.has_best)
    if goal is None and (is_undecided or (measure.better is None and choice.rival)):
        raise InputError(f'{name} has no side that is always worse. Give goal="min" or goal="max".')
    side = sides[goal] if goal else {"low": 1, "high": -1, None: 0}[measure.better]
    is_size = bool(side) and (
        bool(choice.rival) or not measure.is_share and measure.better == "low"
    )
    return Objective(name, choice, side, measure.ideal or 0.0, is_size)


def _over_candidates(
    study: Study | str | Path, ranges: list[Range], **overrides: Any
) -> ResolvedStudy:
    """Return the study with a cell for each point that the search may try."""

    def with_points(count: int, seed: int) -> ResolvedStudy:
        return with_blocks(study, ranges, _points(ranges, count, seed), lambda reps: 1, **overrides)

    names = dict.fromkeys(span.name for span in ranges)
    cells = (trial := with_points(SURVEY_POINTS // 4, 0)).cells
    remaining = len({identity(cell.design.name, cell.arguments.identity | names) for cell in cells})
    if remaining > _MAX_REMAINING_CELLS:
        raise InputError(
            f"search takes at most {_MAX_REMAINING_CELLS} remaining cells, not {remaining:,}."
        )
    fewest, most, aim = _CANDIDATES
    return with_points(int(np.clip(aim // remaining, fewest, most)), trial.settings.seed)


def _points(ranges: list[Range], count: int, seed: int) -> list[dict[str, list[float]]]:
    """Return Sobol points. After the survey's come the corners, and points of a wider box."""
    unit = qmc.Sobol(len(ranges), seed=seed % 2**32).random_base2(int(np.ceil(np.log2(count))))[
        :count
    ]
    if count > SURVEY_POINTS:
        wider = (unit[SURVEY_POINTS:] * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clip(0, 1)
        unit = np.vstack([unit[:SURVEY_POINTS], list(product((0, 1), repeat=len(ranges))), wider])
    columns = [_values(span, unit[:, at]) for at, span in enumerate(ranges)]
    distinct = dict.fromkeys(zip(*columns, strict=True))
    return [
        {span.name: [value] for span, value in zip(ranges, point, strict=True)}
        for point in distinct
    ]


def _values(span: Range, shares: Floats) -> list[float]:
    if span.is_whole:
        steps = np.minimum(shares * (span.high - span.low + 1), span.high - span.low)
        return [int(span.low) + int(step) for step in steps]
    places = 3 - floor(log10(span.high - span.low))
    values = (span.low + shares * (span.high - span.low)).round(places)
    return (values.clip(span.low, span.high) + 0.0).tolist()


def _answers(
    tasks: list[SearchTask],
    whole: Manifest,
    names: list[str],
    objective: Objective,
    is_linear: bool,
    run_progress: Progress,
) -> pd.DataFrame:
    if all(task.other_level for task in tasks):
        raise InputError(_nothing_found(tasks[0], whole, names, objective))
    if all(task.fresh is None for task in tasks):
        raise InputError(
            f"there is no {objective.measure} to search: the estimators failed, or do not give "
            "what it needs."
        )
    keys = {
        "estimator": [task.estimator for task in tasks],
        "cell_id": [task.worst or task.cells[0] for task in tasks],
    }
    frame = Labelling(whole).in_front_of(pa.table(keys)).to_pandas()
    frame[names] = frame[names].where(pd.Series([task.fresh is not None for task in tasks]), axis=0)
    if {task.estimand for task in tasks} - {SOLE_ESTIMAND, objective.measure, ""}:
        frame["estimand"] = [task.estimand for task in tasks]
    fresh = pd.DataFrame([{} if task.fresh is None else dict(task.fresh) for task in tasks])
    are_worse = [
        _is_clearly_worse(task, objective, is_linear, _ALPHA / len(tasks)) for task in tasks
    ]
    name = free_name(objective.measure, frame.columns)
    frame[name], frame[f"{name}_mcse"] = fresh["value"], fresh["mcse"]
    more = {
        "reps": fresh["reps"].fillna(0).astype(int),
        "typical": [task.survey["value"].mean() for task in tasks],
        "found": are_worse,
    }
    if any(task.failing for task in tasks):
        more["failing_share"] = [len(task.failing) / max(task.surveyed, 1) for task in tasks]
        more["failing_region"] = [_failing_region(task, whole, names) for task in tasks]
    frame = frame.assign(**{free_name(key, frame.columns): column for key, column in more.items()})
    frame["cell_id"] = frame.pop("cell_id")
    failures = [_on_failures(task, whole, names, objective) for task in tasks if task.failing]
    frame.attrs["notes"] = failures + [
        _nothing_found(task, whole, names, objective)
        for task, is_found in zip(tasks, are_worse, strict=True)
        if not is_found
    ]
    if (rival := objective.choice.rival) is not None:
        frame.attrs["notes"].append(f"{name} and typical are ratios to {rival}.")
    for text in frame.attrs["notes"]:
        run_progress.warn(text, "Note")
    return frame


def _is_clearly_worse(
    task: SearchTask, objective: Objective, is_linear: bool, alpha: float
) -> bool:
    """Compare with the survey's mean, whose figures may be biased by their few replications."""
    if task.fresh is None or task.fresh["reps"] < _FEWEST_TO_JUDGE:
        return False
    values = task.survey["value"].to_numpy()
    errors = task.survey["mcse"].fillna(0).to_numpy()
    gap = objective.badness(task.fresh["value"]) - objective.badness(values).mean()
    if not is_linear:
        gap -= min((errors**2).mean() / (abs(values.mean()) or np.inf), errors.mean() / 4)
    error = np.hypot(task.fresh["mcse"], np.linalg.norm(errors) / len(errors))
    return bool(gap > 1e-12 * np.abs(values).max() - special.ndtri(alpha) * error)


def _failing_region(task: SearchTask, whole: Manifest, names: list[str]) -> str:
    """Return the smallest box around the points at which most replications fail."""
    values = {name: [whole.cells[cell].params[name] for cell in task.failing] for name in names}
    return ", ".join(f"{name}={min(v):g}..{max(v):g}" for name, v in values.items() if v)


def _subject(task: SearchTask, objective: Objective) -> str:
    """Name the task's estimator, with its estimand if there are several."""
    is_sole = task.estimand in (SOLE_ESTIMAND, objective.measure, "")
    return task.estimator if is_sole else f"{task.estimator} ({task.estimand})"


def _on_failures(task: SearchTask, whole: Manifest, names: list[str], objective: Objective) -> str:
    share = len(task.failing) / task.surveyed
    return (
        f"for {_subject(task, objective)}, most replications fail at {share:.0%} of the surveyed "
        f"points of {whole.cell_label(task.cells[0], without=names)}, all within "
        f"{_failing_region(task, whole, names)}. Measures of its estimates use only its successes."
    )


def _nothing_found(
    task: SearchTask, whole: Manifest, names: list[str], objective: Objective
) -> str:
    if task.other_level:
        return other_level_problem(task.estimator, task.other_level, objective.choice.level)
    rest = whole.cell_label(task.cells[0], without=names)
    reason = (
        f"it has no {objective.measure}"
        if task.fresh is None
        else f"no point has a clearly worse {objective.measure} than is typical"
    )
    rest += " apart from its failures" * bool(task.failing and objective.measure != "failure_rate")
    return f"the search found nothing for {_subject(task, objective)} in {rest}: {reason}."
