"""The table that `solve` returns, and what it says of searches that found no answer."""

import math

import pandas as pd
import pyarrow as pa

from simstudy.measures.goals import other_level_problem
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.running.solving.root_finding import Solution
from simstudy.running.solving.search_loop import Goal, RootSearch, SolveLoop
from simstudy.store.columns import free_name
from simstudy.store.labelling import Labelling
from simstudy.store.manifest import Manifest
from simstudy.util.errors import InputError
from simstudy.util.progress import Progress


def answers(loop: SolveLoop, whole: Manifest, goal: Goal, progress: Progress) -> pd.DataFrame:
    """Return the table of `solve`, with a row for each cell and estimator."""
    root_searches = loop.root_searches
    solutions = [root_search.search.solution or Solution() for root_search in root_searches]
    problems = [
        _problem(root_search, solution, loop, whole, goal)
        for root_search, solution in zip(root_searches, solutions, strict=True)
        if solution.problem
    ]
    if all(math.isnan(solution.value) for solution in solutions):
        raise InputError(
            problems[0]
            + (" No other cell or estimator has an answer either." if problems[1:] else "")
        )
    for text in dict.fromkeys(problems):
        progress.warn(text)
    keys = {
        "estimator": [root_search.estimator for root_search in root_searches],
        "cell_id": [root_search.cells[0] for root_search in root_searches],
    }
    frame = Labelling(whole).in_front_of(pa.table(keys)).to_pandas()
    frame = frame.drop(columns=["cell_id", goal.parameter])
    if {root_search.estimand for root_search in root_searches} - {SOLE_ESTIMAND, goal.measure, ""}:
        frame["estimand"] = [root_search.estimand for root_search in root_searches]
    if type(loop.value_in(root_searches[0].cells[0])) is int:
        solutions = [_rounded(solution, goal.better) for solution in solutions]
    frame[goal.parameter] = [solution.value for solution in solutions]
    for name in ("low", "high"):
        frame[free_name(name, frame.columns)] = [getattr(solution, name) for solution in solutions]
    return frame


def _rounded(solution: Solution, better: str | None) -> Solution:
    if math.isnan(solution.value):
        return solution
    to_meet = math.ceil if solution.rises == (better == "high") else math.floor
    value, low, high = (
        round(number, 9) for number in (solution.value, solution.low, solution.high)
    )
    return solution._replace(
        value=to_meet(value) if better else round(value), low=math.floor(low), high=math.ceil(high)
    )


def _problem(
    root_search: RootSearch, solution: Solution, loop: SolveLoop, whole: Manifest, goal: Goal
) -> str:
    name = goal.parameter
    if stated := loop.other_levels.get(root_search.estimator):
        return other_level_problem(root_search.estimator, stated, goal.level)
    rest = whole.cell_label(root_search.cells[0], without=[name])
    low, high = (loop.value_in(root_search.cells[at]) for at in (0, -1))
    subject = f"{goal.measure} of {root_search.estimator} in {rest}"
    ends = " and ".join(
        f"{value:.3g} at {name} = {at:g}"
        for value, at in zip(root_search.ends, (low, high), strict=True)
    )
    if solution.problem == "outside":
        return (
            f"the target {goal.target:g} is outside the range of the {subject}, "
            f"which is {ends}. Widen `between`."
        )
    if solution.problem == "twice":
        return f"the {subject} passes {goal.target:g} more than once. Narrow `between` to one side."
    if solution.problem == "unknown":
        return f"there is no {subject} to solve for: it failed, or does not give what that needs."
    return (
        f"the {subject} changes too slowly to reach the tolerance within max_reps = "
        f"{goal.max_reps:,}, so its limits are wide."
    )
