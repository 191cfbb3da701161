"""A study with a cell for each value of a parameter that may be tried."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.errors import InputError, unknown
from simstudy.plugins.parameters import Parameters
from simstudy.studies.settings import Settings
from simstudy.studies.study import ResolvedStudy, Study, resolve, takers_in

_FEW_WHOLE_NUMBERS = 10


class Range(NamedTuple):
    name: str
    low: float
    high: float
    is_whole: bool
    is_passed_on: bool  # whether it is the estimators' parameter, and no design's


def ranges_of(study: Study | str | Path, between: Mapping[str, Any]) -> list[Range]:
    designs, estimators = takers_in(study)
    ranges = []
    for name, ends in between.items():
        low, high = _checked(name, ends)
        own = [each for each in designs if name in each.named or each.takes_any]
        having = own or [each for each in estimators if name in each.named]
        if not having:
            raise unknown(
                "parameter", name, {n: None for e in designs + estimators for n in e.named}
            )
        is_whole = _is_whole(having[0], name, low, high)
        kind = int if is_whole else float
        ranges.append(Range(name, kind(low), kind(high), is_whole, not own))
    return ranges


def _checked(name: str, ends: Any) -> tuple[float, float]:
    ends = list(ends) if isinstance(ends, list | tuple) else [ends]
    if len(ends) != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
        raise InputError(
            f"between = {ends!r} for {name}; give the lowest and the highest value, as in (5, 300)."
        )
    low, high = (int(each) if isinstance(each, Integral) else float(each) for each in ends)
    return low, high


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _is_whole(parameters: Parameters, name: str, low: float, high: float) -> bool:
    """By the parameter's type; or if that is not declared, by the ends of a wide range."""
    kind = parameters.types.get(name, Any)
    if kind is Any:
        return type(low) is type(high) is int and high - low >= _FEW_WHOLE_NUMBERS
    ends = [parameters.checked(name, each) for each in (low, high)]
    return type(ends[0]) is type(ends[1]) is int


def with_blocks(
    study: Study | str | Path,
    ranges: Sequence[Range],
    points: Sequence[Mapping[str, Sequence[float]]],
    first_reps: Callable[[int], int],
    **overrides: Any,
) -> ResolvedStudy:
    """Each of the study's blocks is repeated with each of these settings of the parameters."""
    names = [each.name for each in ranges]

    def edit(settings: Settings) -> Settings:
        return settings.model_copy(
            update={
                "grid": [block | dict(point) for point in points for block in settings.grid],
                "reps": first_reps(settings.reps),
                "target_mcse": None,
                "max_reps": None,
                # The cells must be independent.
                "same_draws_across": [e for e in settings.same_draws_across if e not in names],
                "passed_on": [each.name for each in ranges if each.is_passed_on],
            }
        )

    return resolve(study, edit, **overrides)
