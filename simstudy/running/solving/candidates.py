"""A study with a cell for each value of a parameter that may be tried."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from simstudy.measures.goals import checked_goals
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Query
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.seeds import identity
from simstudy.store.manifest import Manifest
from simstudy.studies.axes import as_axis
from simstudy.studies.settings import Settings
from simstudy.studies.study import ResolvedStudy, Study, parameters_in, resolve
from simstudy.util.errors import InputError, unknown
from simstudy.util.log import warn

_FEW_WHOLE_NUMBERS = 10
_MAX_ESTIMANDS = 30


class Range(NamedTuple):
    """The values that one parameter may take."""

    name: str
    low: float
    high: float
    is_whole: bool
    is_passed_on: bool  # A parameter of the estimators, and of no design, is passed on.


def ranges_of(study: Study | str | Path, between: Mapping[str, Any]) -> list[Range]:
    """Check the ranges in `between` against the parameters of the study's plugins."""
    designs, estimators, entries = parameters_in(study)
    ranges = []
    for name, ends in between.items():
        low, high = _checked(name, ends)
        with_options = [design for design in designs if name in design.named or design.takes_any]
        having = with_options or [estimator for estimator in estimators if name in estimator.named]
        if not having:
            raise unknown(
                "parameter",
                name,
                {n: None for parameters in designs + estimators for n in parameters.named},
            )
        is_whole = _is_whole(having[0], name, low, high, _written_values(entries, name))
        if is_whole and having[0].types.get(name, Any) is Any:
            warn(
                f"only whole numbers are tried for {name}. For others, write {low}.0 as its end.",
                "Note",
            )
        kind = int if is_whole else float
        ranges.append(Range(name, kind(low), kind(high), is_whole, not with_options))
    return ranges


def _checked(name: str, ends: Any) -> tuple[float, float]:
    ends = list(ends) if isinstance(ends, list | tuple) else [ends]
    if len(ends) != 2 or not all(map(is_finite_number, ends)) or not ends[0] < ends[1]:
        raise InputError(
            f"between = {ends!r} for {name}; give the lowest and the highest value, as in (5, 300)."
        )
    low, high = (int(end) if isinstance(end, Integral) else float(end) for end in ends)
    return low, high


def is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _written_values(entries: list[Mapping[str, Any]], name: str) -> list[Any]:
    """Return the values that the study itself gives a parameter."""
    tables = [
        *entries,
        *(entry["vary"] for entry in entries if isinstance(entry.get("vary"), Mapping)),
    ]
    return [value for table in tables if name in table for value in as_axis(name, table[name])]


def _is_whole(
    parameters: Parameters, name: str, low: float, high: float, written: list[Any]
) -> bool:
    """Judge by the parameter's type; or else by the study's values and the ends of a wide range."""
    kind = parameters.types.get(name, Any)
    if kind is Any:
        has_fraction = any(isinstance(value, float) for value in written)
        return (
            type(low) is type(high) is int and high - low >= _FEW_WHOLE_NUMBERS and not has_fraction
        )
    ends = [parameters.checked(name, end) for end in (low, high)]
    return type(ends[0]) is type(ends[1]) is int


def with_blocks(
    study: Study | str | Path,
    ranges: Sequence[Range],
    points: Sequence[Mapping[str, Sequence[float]]],
    first_reps: Callable[[int], int],
    **overrides: Any,
) -> ResolvedStudy:
    """Repeat each of the study's blocks with each of these settings of the parameters."""
    names = [span.name for span in ranges]

    def edit(settings: Settings) -> Settings:
        return settings.model_copy(
            update={
                "grid": [block | dict(point) for point in points for block in settings.grid],
                "reps": first_reps(settings.reps),
                "target_mcse": None,
                "max_reps": None,
                # The cells must be independent.
                "same_draws_across": [
                    name for name in settings.same_draws_across if name not in names
                ],
                "passed_on": [span.name for span in ranges if span.is_passed_on],
            }
        )

    return resolve(study, edit, **overrides)


def remaining_cells(whole: Manifest, names: Sequence[str]) -> list[list[str]]:
    """Return the sets of cells that differ only in these parameters."""
    sets: dict[bytes, list[str]] = {}
    for cell in whole.study.cells:
        record = whole.cells[cell]
        sets.setdefault(identity(record.design, record.params | dict.fromkeys(names)), []).append(
            cell
        )
    return list(sets.values())


def manifest_in_use(
    whole: Manifest,
    counts: dict[str, int],
    labels: Mapping[str, Collection[str]],
    stored: Collection[str],
    names: Sequence[str],
) -> Manifest:
    """Return the study of the cells that are wanted now. Those that are `stored` stay known."""
    study = replace(
        whole.study,
        cells=list(counts),
        estimators_by_cell={cell: sorted(labels[cell]) for cell in counts},
        reps_by_cell=dict(counts),
        skipped=0,
        solving=", ".join(names),
    )
    kept = [*counts, *(cell for cell in whole.cells if cell in stored)]
    return replace(
        whole, study=study, cells={cell: whole.cells[cell] for cell in kept}, cautions=[]
    )


def estimands_of(summary: pd.DataFrame, cells: Collection[str], label: str) -> list[str]:
    """Return the estimands that need an answer, or an empty name if there is no success."""
    is_own = summary["cell_id"].isin(cells) & (summary["estimator"] == label)
    names = list(summary.loc[is_own & (summary["reps"] > 0), "estimand"].unique()) or [""]
    if len(names) > _MAX_ESTIMANDS:
        raise InputError(
            f"the design has {len(names):,} estimands, and at most {_MAX_ESTIMANDS} can have an "
            "answer each. Write a score that sums them up, and name that."
        )
    return names


def one_measure(name: str, key: str, study: ResolvedStudy, choice: Query) -> NamedMeasure:
    """Return the one measure or score that this name stands for."""
    measure = checked_goals([name], key, study.sides, choice)[0]
    if measure.name.endswith("[…]"):
        raise InputError(f"{name} stands for several measures. Name one, as in {name}[a].")
    return measure
