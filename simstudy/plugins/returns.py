"""Checking what an estimator returns, and putting it in one shape."""

import json
from collections.abc import Iterator, Mapping
from itertools import pairwise, repeat
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.api import Estimate
from simstudy.plugins.truths import SOLE_ESTIMAND, Truths, element_names
from simstudy.plugins.values import (
    MAX_ESTIMANDS,
    BadReturn,
    Misfit,
    aligned,
    estimand_name,
    finite,
    index_names,
    is_vector,
    kind_of,
    label_of,
    number,
    positions,
    unless_nan,
    vector,
)
from simstudy.wording import listed


class Answer(NamedTuple):
    """What an estimator said of one estimand. The fields are stored columns."""

    estimate: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    estimate_df: float | None = None
    extras: str | None = None
    ci_level: float | None = None
    p_value: float | None = None
    reject: bool | None = None
    region: str | None = None
    estimate_label: str | None = None


NO_ANSWER = Answer()


class Reply(NamedTuple):
    estimand: str
    answer: Answer  # With a problem, the answer has only the extras.
    problem: Exception | None = None


def replies_of(returned: Any, truths: Truths, is_scored: bool = False) -> list[Reply]:
    """Split a result by estimand. A bad value fails its own estimand, and a bad whole raises."""
    if not is_scored or _is_an_estimate(returned) or (truths.values and returned is None):
        return _replies(returned, truths)
    try:  # What does not fit the truth, such as a fitted model, is for the scores alone.
        replies = _replies(returned, truths) if truths.values or label_of(returned) else []
    except Misfit:
        return []
    return [] if any(isinstance(each.problem, Misfit) for each in replies) else replies


def _replies(returned: Any, truths: Truths) -> list[Reply]:
    if not isinstance(returned, Mapping):
        return list(_unkeyed(returned, truths))
    keyed = {estimand_name(key): each for key, each in returned.items()}
    strangers = keyed.keys() - truths.values.keys() - truths.vectors.keys()
    if not keyed or (truths.values and strangers):
        raise Misfit(
            f"returned a mapping with the keys [{_shown(keyed)}], but the design's estimands "
            f"are [{_shown(truths.values)}]"
        )
    replies: list[Reply] = []
    for key, each in keyed.items():
        if key in truths.vectors or (not truths.values and _holds_vector(each)):
            replies += _elements(each, key, truths.vectors.get(key))
        else:
            replies.append(_reply(key, each, truths))
    return replies


def score_values(returned: Any, name: str) -> dict[str, Any]:
    """Return a score's values by the names of their rows, with None where it does not apply."""
    if isinstance(returned, Mapping):
        keys, values = list(map(estimand_name, returned)), list(returned.values())
    elif is_vector(returned):
        values = vector(returned, "score").tolist()
        keys = list(index_names(returned, "score") or positions(len(values)))
    else:
        return {name: returned}
    if len(set(keys)) < len(keys) or len(keys) > MAX_ESTIMANDS:
        raise BadReturn(f"the score has a key twice, or more than {MAX_ESTIMANDS:,} of them")
    return dict(zip(element_names(name, tuple(keys)), values, strict=True)) or {name: None}


def answer_of(returned: Any) -> Answer:
    if not isinstance(returned, Estimate):
        if isinstance(returned, str):
            return Answer(estimate_label=label_of(returned))
        return Answer(finite(returned, "estimate"))
    low, high = (None, None) if returned.ci is None else _limits(returned.ci)
    extras = None if returned.extras is None else extras_text(returned.extras)
    return _checked(
        returned.value,
        returned.se,
        low,
        high,
        returned.df,
        extras,
        returned.level,
        returned.p,
        returned.reject,
        returned.region,
    )


def _unkeyed(returned: Any, truths: Truths) -> Iterator[Reply]:
    names = tuple(truths.values)
    # Where the truth is not a vector, a pair is more likely an estimate and its standard error.
    is_pair = isinstance(returned, tuple) and not truths.vectors
    if _holds_vector(returned) and not is_pair and (len(names) != 1 or truths.vectors):
        yield from _elements(returned, "", names or None)
    elif len(names) <= 1:
        yield _reply(names[0] if names else SOLE_ESTIMAND, returned, truths)
    else:
        wanted = (
            f"an array of {len(names):,} estimates"
            if "" in truths.vectors
            else "a mapping from estimand name to estimate"
        )
        raise Misfit(
            f"returned {kind_of(returned)}, but the design has the estimands [{_shown(names)}]; "
            f"return {wanted}"
        )


def _shown(names: Any) -> str:
    return listed(map(repr, names), 10)


def _is_an_estimate(returned: Any) -> bool:
    """Tell an estimate from a fitted model or a vector of labels, which is for the scores alone."""
    if isinstance(returned, Mapping):
        return bool(returned) and all(isinstance(each, Estimate) for each in returned.values())
    return isinstance(returned, Estimate | Real)


def _holds_vector(returned: Any) -> bool:
    if isinstance(returned, Estimate):
        return is_vector(_lead(returned)[0])
    return is_vector(returned)


def _lead(given: Estimate) -> tuple[Any, str]:
    """Return the field that shows how many estimands there are, and what that field is called."""
    fields = ((given.value, "estimate"), (given.p, "p-value"), (given.reject, "decision"))
    return next((each for each in fields if each[0] is not None), fields[0])


def _reply(name: str, returned: Any, truths: Truths) -> Reply:
    try:
        answer = answer_of(returned)
        if truths.labels or answer.estimate_label:
            _check_kinds(answer, truths.values.get(name), truths.labels.get(name))
        return Reply(name, answer)
    except Exception as problem:
        try:
            return Reply(name, Answer(extras=extras_text(returned.extras)), problem)
        except Exception:
            return Reply(name, NO_ANSWER, problem)


def _check_kinds(answer: Answer, number: float | None, label: str | None) -> None:
    if answer.estimate_label and number is not None:
        raise Misfit(
            f"the estimate is the label {answer.estimate_label!r}, but the truth is a number"
        )
    if label and answer.estimate is not None:
        raise Misfit(f"the estimate is a number, but the truth is the label {label!r}")


def _elements(returned: Any, key: str, known: tuple[str, ...] | None) -> Iterator[Reply]:
    given = returned if isinstance(returned, Estimate) else Estimate(returned)
    lead, what = _lead(given)
    if given.region is not None:
        raise BadReturn("a region is for one estimand. For several, return a mapping of Estimates")
    _refuse_decision(given.p)
    length = len(vector(lead, what))
    known = known or index_names(lead, what) or positions(length)
    names, _ = aligned(lead, known, what)
    own = index_names(lead, what)

    def column(value: Any, what: str, may_be_one: bool = True) -> Any:
        if value is None or (may_be_one and not is_vector(value)):
            return repeat(value)
        if own and index_names(value, what) == own:
            return vector(value, what).tolist()
        by_name = dict(zip(*aligned(value, names, what), strict=True))
        return map(by_name.get, names)

    low, high = (None, None) if given.ci is None else _limit_vectors(given.ci, lead)
    extras = None if given.extras is None else extras_text(given.extras)
    fields = zip(
        column(given.value, "estimate"),
        column(given.se, "se"),
        column(low, "lower limit"),
        column(high, "upper limit"),
        column(given.df, "df"),
        repeat(extras),
        repeat(given.level),
        column(given.p, "p-value", may_be_one=False),
        column(given.reject, "decision", may_be_one=False),
        strict=False,
    )
    for name, each in zip(element_names(key, names), fields, strict=False):
        try:
            yield Reply(name, _checked(*each))
        except BadReturn as problem:
            yield Reply(name, Answer(extras=extras), problem)


def _checked(
    value: Any,
    se: Any,
    low: Any,
    high: Any,
    df: Any,
    extras: str | None,
    level: Any,
    p: Any,
    reject: Any = None,
    region: Any = None,
) -> Answer:
    label = None
    if p is not None:
        _refuse_decision(p)
    if isinstance(value, str):
        value, label, p = None, label_of(value), unless_nan(p, "p-value")
    elif value is not None or (p is None and reject is None and region is None):
        value, p = finite(value, "estimate"), unless_nan(p, "p-value")
    elif p is not None:
        p = finite(p, "p-value")
    if reject is not None:
        reject = _decision(reject)
    se, df = unless_nan(se, "se"), unless_nan(df, "df")
    low, high = unless_nan(low, "limit of ci"), unless_nan(high, "limit of ci")
    if region is not None:
        if low is not None or high is not None:
            raise BadReturn("ci and region say the same thing. Give only one")
        region = _region(region)
    elif low is None or high is None:
        low, high, level = None, None, None if reject is None else level
    elif low > high:
        raise BadReturn(
            f"ci is ({low:g}, {high:g}), with its limits reversed; an empty set is region=[]"
        )
    if se is not None and se < 0:
        raise BadReturn(f"the se is negative ({se:g})")
    if df is not None and df <= 0:
        raise BadReturn(f"df must be positive, not {df:g}")
    if p is not None and not 0 <= p <= 1:
        raise BadReturn(f"the p-value is {p!r}, outside [0, 1]")
    if level is not None and not 0 < (level := number(level, "level")) < 1:
        raise BadReturn(f"the level is {level:g}; give a number between 0 and 1, such as 0.9")
    return Answer(value, se, low, high, df, extras, level, p, reject, region, label)


def _refuse_decision(p: Any) -> None:
    """Refuse a Boolean, since True as a p-value would mean that the test does not reject."""
    if not isinstance(p, float) and p is not None and np.asarray(p).dtype.kind == "b":
        raise BadReturn("p is True or False, which is no p-value. Give a decision as reject=…")


def _decision(reject: Any) -> bool:
    if (value := number(reject, "decision")) not in (0, 1):
        raise BadReturn(f"reject is {value:g}; give True or False, or else a p-value as p=…")
    return bool(value)


def _region(region: Any) -> str:
    try:
        pieces = [[float(low), float(high)] for low, high in region]
    except (TypeError, ValueError):
        raise BadReturn(f"region is {kind_of(region)}, not a list of pairs (low, high)") from None
    limits = [limit for piece in pieces for limit in piece]
    if not all(one <= other for one, other in pairwise(limits)):
        raise BadReturn(
            f"the region {_shown(map(tuple, pieces))} has a NaN, or pieces that are reversed, out "
            "of order or overlapping"
        )
    return json.dumps(pieces)


def _limits(ci: Any) -> tuple[Any, Any]:
    try:
        low, high = ci
    except (TypeError, ValueError):
        raise BadReturn(f"ci is {kind_of(ci)}, not a pair (low, high)") from None
    return low, high


def _limit_vectors(ci: Any, lead: Any) -> tuple[Any, Any]:
    """Libraries often give a table with a row for each coefficient."""
    length = len(lead)
    if np.ndim(lead) > 1 or getattr(ci, "shape", None) != (length, 2):
        return _limits(ci)
    if hasattr(ci, "iloc"):
        return ci.iloc[:, 0], ci.iloc[:, 1]
    if length == 2:
        raise BadReturn("a 2 × 2 array as ci could be read either way; give a pair (low, high)")
    return ci[:, 0], ci[:, 1]


def extras_text(extras: Any) -> str:
    if not isinstance(extras, Mapping):
        raise BadReturn(f"extras is {kind_of(extras)}, not a mapping")
    scalars = {}
    for name, value in extras.items():
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            value = value.item()
        if value is not None and not isinstance(value, bool | int | float | str):
            raise BadReturn(f"extras[{name!r}] is {kind_of(value)}, not a number or text")
        scalars[str(name)] = None if isinstance(value, float) and not isfinite(value) else value
    return json.dumps(scalars)
