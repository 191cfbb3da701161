"""`search`: the values of some parameters at which a measure is worst."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import floor, log10
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special
from scipy.stats import qmc

from simstudy.errors import InputError, check_whole, unknown
from simstudy.measures.choosing import BEST, labels_named
from simstudy.measures.goals import at_level, other_level_problem
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.statistics import Mean, Rate
from simstudy.plugins.seeds import identity
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.running.driver.execution import Workers, execute, plugin_names
from simstudy.running.driver.progress import Progress
from simstudy.running.solving.candidates import Range, one_measure, ranges_of, with_blocks
from simstudy.running.solving.hunting import SURVEY_POINTS, Hunt, Hunting, Quarry
from simstudy.showing import Choice
from simstudy.store.columns import free_name
from simstudy.store.folder import is_unused
from simstudy.store.labelling import Labelling
from simstudy.store.manifest import Manifest
from simstudy.studies import planning
from simstudy.studies.settings import MAX_REPS
from simstudy.studies.study import ResolvedStudy, Study

if TYPE_CHECKING:
    from distributed import Client

MAX_PARAMETERS = 8
_MAX_REMAINING_CELLS = 50
_FEWEST_TO_JUDGE = 10
_LEAST_BUDGET = 200  # Each row of the answer needs this many replications.
# These are the fewest and the most for each remaining cell, and the aim for all cells.
_CANDIDATES = (512, 2048, 8192)
_OVERSHOOT = 0.2  # Later candidates are drawn from a wider box, so that many land on its faces.
_ALPHA = 0.025  # This is the chance of finding something where every surface is flat.


def search(
    study: Study | str | Path,
    measure: str,
    *,
    between: Mapping[str, Sequence[float]],
    budget: int = 20_000,
    estimators: Sequence[str] | None = None,
    ratio_to: str | None = None,
    goal: Literal["min", "max"] | None = None,
    level: float = 0.95,
    out: str | Path | None = None,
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
    """Find the values of some parameters at which a measure is worst.

    Parameters
    ----------
    study
        A `Study` or a study file. Its own values of these parameters are ignored.
    measure
        A measure or a score.
    between
        The lowest and highest value of each of up to eight numeric parameters.
    budget
        The most replications to draw, for all the answers together.
    estimators
        The labels of those to search for; by default all.
    ratio_to
        Search for the worst ratio to this estimator's figure; best means each point's best.
    goal
        "min" or "max". By default the measure's worse side.
    level
        Of intervals; tests are at α = 1 − `level`.
    out
        The results folder; by default ``results/<study name>-search-<measure>``.
    reps, seed, workers, scheduler, client, shard, retry_failed, accept_edit, progress, threads
        As for `run`. The search chooses its own `reps`, and `shard` is refused.
    recheck
        False checks no stored results. By default those of every cell are checked.

    Returns
    -------
    A row per remaining cell, estimator and estimand, with the parameters, and the measure and its
    `_mcse` from fresh replications there. `typical` is its mean over the whole space, and `found`
    says whether the point is clearly worse than that. If an estimator mostly fails at some points,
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
    where = Workers(workers, scheduler, client)
    if shard is not None:
        raise InputError(
            "search chooses each step from all results so far, so it cannot run in shards."
        )
    if not isinstance(between, Mapping) or not 0 < len(between) <= MAX_PARAMETERS:
        raise InputError(
            f"between = {between!r}; give the ranges of 1 to {MAX_PARAMETERS} parameters, "
            'as in {"n": (20, 200)}.'
        )
    check_whole("budget", budget, _LEAST_BUDGET, MAX_REPS)
    ranges, choice = ranges_of(study, between), at_level(level, ratio_to)
    resolved = _over_candidates(study, ranges, reps=reps or 1, seed=seed, threads=threads)
    named = one_measure(measure, "measure", resolved, choice)
    quarry = _quarry(measure, named, goal, choice)
    path = planning.results_folder(resolved, out, None)
    suffix = "".join(
        character if character.isalnum() or character in "._" else "-" for character in measure
    ).strip("-")
    path = path if out is not None else path.with_name(f"{path.name}-search-{suffix}")
    queue = where.queue_for(resolved, study)
    intent = planning.intent(resolved, path, None, plugin_names(accept_edit))
    whole, run_progress = intent.manifest, Progress(progress)
    if ratio_to not in (None, BEST):
        whole.check_estimator(ratio_to)
    hunting = Hunting(
        whole, ranges, quarry, labels_named(estimators or whole.study.estimators, whole), budget
    )
    if not hunting.hunts:
        raise InputError(f"there is no estimator to set against {ratio_to}.")
    if budget < (least := _LEAST_BUDGET * len(hunting.hunts)):
        raise InputError(
            f"budget = {budget:,} is too small for {len(hunting.hunts)} answers. Give at least "
            f"{least:,}."
        )
    stored = set() if is_unused(path) else set(Manifest.read(path).cells)
    intent = replace(intent, manifest=hunting.manifest(stored))
    intent = replace(intent, retry_failed=retry_failed, recheck=recheck)
    execute(intent, path, where, queue, hunting, run_progress)
    is_linear = type(named.statistic) in (Mean, Rate) and ratio_to is None
    return _answers(hunting.hunts, whole, list(between), quarry, is_linear, run_progress)


def _quarry(name: str, measure: NamedMeasure, goal: str | None, choice: Choice) -> Quarry:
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
    return Quarry(name, choice, side, measure.ideal or 0.0, is_size)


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
    hunts: list[Hunt],
    whole: Manifest,
    names: list[str],
    quarry: Quarry,
    is_linear: bool,
    run_progress: Progress,
) -> pd.DataFrame:
    if all(hunt.other_level for hunt in hunts):
        raise InputError(_nothing_found(hunts[0], whole, names, quarry))
    if all(hunt.fresh is None for hunt in hunts):
        raise InputError(
            f"there is no {quarry.measure} to search: the estimators failed, or do not give what "
            "it needs."
        )
    keys = {
        "estimator": [hunt.estimator for hunt in hunts],
        "cell_id": [hunt.worst or hunt.cells[0] for hunt in hunts],
    }
    frame = Labelling(whole).in_front_of(pa.table(keys)).to_pandas()
    frame[names] = frame[names].where(pd.Series([hunt.fresh is not None for hunt in hunts]), axis=0)
    if {hunt.estimand for hunt in hunts} - {SOLE_ESTIMAND, quarry.measure, ""}:
        frame["estimand"] = [hunt.estimand for hunt in hunts]
    fresh = pd.DataFrame([{} if hunt.fresh is None else dict(hunt.fresh) for hunt in hunts])
    are_worse = [_is_clearly_worse(hunt, quarry, is_linear, _ALPHA / len(hunts)) for hunt in hunts]
    name = free_name(quarry.measure, frame.columns)
    frame[name], frame[f"{name}_mcse"] = fresh["value"], fresh["mcse"]
    more = {
        "reps": fresh["reps"].fillna(0).astype(int),
        "typical": [hunt.survey["value"].mean() for hunt in hunts],
        "found": are_worse,
    }
    if any(hunt.failing for hunt in hunts):
        more["failing_share"] = [len(hunt.failing) / max(hunt.surveyed, 1) for hunt in hunts]
        more["failing_region"] = [_failing_region(hunt, whole, names) for hunt in hunts]
    frame = frame.assign(**{free_name(key, frame.columns): column for key, column in more.items()})
    frame["cell_id"] = frame.pop("cell_id")
    failures = [_on_failures(hunt, whole, names) for hunt in hunts if hunt.failing]
    frame.attrs["notes"] = failures + [
        _nothing_found(hunt, whole, names, quarry)
        for hunt, is_found in zip(hunts, are_worse, strict=True)
        if not is_found
    ]
    if (rival := quarry.choice.rival) is not None:
        frame.attrs["notes"].append(f"{name} and typical are ratios to {rival}.")
    for text in frame.attrs["notes"]:
        run_progress.warn(text, "Note")
    return frame


def _is_clearly_worse(hunt: Hunt, quarry: Quarry, is_linear: bool, alpha: float) -> bool:
    """Compare with the survey's mean, whose figures may be biased by their few replications."""
    if hunt.fresh is None or hunt.fresh["reps"] < _FEWEST_TO_JUDGE:
        return False
    values, errors = hunt.survey["value"].to_numpy(), hunt.survey["mcse"].fillna(0).to_numpy()
    gap = quarry.badness(hunt.fresh["value"]) - quarry.badness(values).mean()
    if not is_linear:
        gap -= min((errors**2).mean() / (abs(values.mean()) or np.inf), errors.mean() / 4)
    error = np.hypot(hunt.fresh["mcse"], np.linalg.norm(errors) / len(errors))
    return bool(gap > 1e-12 * np.abs(values).max() - special.ndtri(alpha) * error)


def _failing_region(hunt: Hunt, whole: Manifest, names: list[str]) -> str:
    """Return the smallest box around the points at which the estimator mostly fails."""
    values = {name: [whole.cells[cell].params[name] for cell in hunt.failing] for name in names}
    return ", ".join(f"{name}={min(v):g}..{max(v):g}" for name, v in values.items() if v)


def _on_failures(hunt: Hunt, whole: Manifest, names: list[str]) -> str:
    return (
        f"{hunt.estimator} mostly fails at {len(hunt.failing) / hunt.surveyed:.0%} of the surveyed "
        f"points of {whole.cell_label(hunt.cells[0], without=names)}, all within "
        f"{_failing_region(hunt, whole, names)}. The figures use only its successes."
    )


def _nothing_found(hunt: Hunt, whole: Manifest, names: list[str], quarry: Quarry) -> str:
    if hunt.other_level:
        return other_level_problem(hunt.estimator, hunt.other_level, quarry.choice.level)
    rest = whole.cell_label(hunt.cells[0], without=names)
    estimand = "" if hunt.estimand in (SOLE_ESTIMAND, quarry.measure, "") else f", {hunt.estimand},"
    reason = (
        f"it has no {quarry.measure}"
        if hunt.fresh is None
        else f"no point has a clearly worse {quarry.measure} than is typical"
    )
    rest += " apart from its failures" * bool(hunt.failing)
    return f"the search found nothing for {hunt.estimator}{estimand} in {rest}: {reason}."
