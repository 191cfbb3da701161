"""Checking what an estimator returns, and putting it in one shape."""

import json
from collections.abc import Iterator, Mapping
from itertools import pairwise, repeat
from math import isnan
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.api import Estimate
from simstudy.plugins.fields import (
    ESTIMATE,
    NO_ANSWER,
    NUMERIC_FIELDS,
    REGION,
    Answer,
    given_numbers,
    missing_text,
)
from simstudy.plugins.truths import SOLE_ESTIMAND, Truths, element_names
from simstudy.plugins.values import (
    MAX_ESTIMANDS,
    BadReturn,
    WrongElements,
    WrongKind,
    aligned,
    estimand_name,
    extras_text,
    finite,
    index_names,
    is_missing,
    is_vector,
    kind_of,
    label_of,
    number,
    positions,
    vector,
)
from simstudy.util.wording import listed

_RESULT_COLUMNS = (
    *(field.column for field in NUMERIC_FIELDS.values() if field.stands_alone),
    "estimate_label",
    REGION,
)


class EstimandResult(NamedTuple):
    estimand: str
    answer: Answer  # With a problem, the answer has only the extras.
    problem: Exception | None = None


def split_by_estimand(
    returned: Any, truths: Truths, is_scored: bool = False
) -> list[EstimandResult]:
    """Split a result by estimand. A bad value fails its own estimand, and a bad whole raises.

    With scores, a result of another kind than the truth, such as a fitted model, is for the scores
    alone. One of the truth's kind but with the wrong elements still fails.
    """
    if not is_scored or _is_an_estimate(returned, truths):
        return _replies(returned, truths)
    try:
        replies = _replies(returned, truths) if truths.values or label_of(returned) else []
    except WrongElements as problem:
        return [EstimandResult(name, NO_ANSWER, problem) for name in truths.failure_estimands]
    except WrongKind:
        return []
    return [] if any(isinstance(reply.problem, WrongKind) for reply in replies) else replies


def is_fit_for_scores(replies: list[EstimandResult]) -> bool:
    """Return whether scores get the result. They may, although its elements fit no estimands."""
    return not replies or any(isinstance(r.problem, WrongElements | None) for r in replies)


def _is_an_estimate(returned: Any, truths: Truths) -> bool:
    """Return whether a result can only be meant as an estimate, and not for the scores alone."""
    if isinstance(returned, Mapping):
        return bool(returned) and all(isinstance(value, Estimate) for value in returned.values())
    return isinstance(returned, Estimate | Real) or (returned is None and bool(truths.values))


def _replies(returned: Any, truths: Truths) -> list[EstimandResult]:
    if not isinstance(returned, Mapping):
        return list(_unkeyed(returned, truths))
    keyed = {estimand_name(key): result for key, result in returned.items()}
    unknown = keyed.keys() - truths.values.keys() - truths.vectors.keys()
    if not keyed or (truths.values and not all(_is_one_test(keyed[key]) for key in unknown)):
        raise WrongKind(
            f"returned a mapping with the keys [{_shown(keyed)}], but the design's estimands "
            f"are [{_shown(truths.values)}]"
        )
    replies: list[EstimandResult] = []
    for key, result in keyed.items():
        if key in truths.vectors or (not truths.values and _holds_vector(result)):
            replies += _elements(result, key, truths.vectors.get(key))
        else:
            replies.append(_reply(key, result, truths))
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
    """Check the result for one estimand."""
    if not isinstance(returned, Estimate):
        if isinstance(returned, str):
            return Answer(estimate_label=label_of(returned))
        return Answer(finite(returned, "estimate"))
    numbers = given_numbers(returned, None if returned.ci is None else _limits(returned.ci))
    extras = None if returned.extras is None else extras_text(returned.extras)
    return _checked(numbers, extras, returned.level, returned.region)


def _unkeyed(returned: Any, truths: Truths) -> Iterator[EstimandResult]:
    names = tuple(truths.values)
    # Where the truth is not a vector, a pair is more likely an estimate and its standard error.
    is_pair = isinstance(returned, tuple) and not truths.vectors
    if _holds_vector(returned) and not is_pair and (len(names) != 1 or truths.vectors):
        yield from _elements(returned, "", names or None)
    elif len(names) <= 1:
        yield _reply(names[0] if names else SOLE_ESTIMAND, returned, truths)
    elif _is_one_test(returned):
        yield _reply(SOLE_ESTIMAND, returned, truths)
    else:
        wanted = (
            f"an array of {len(names):,} estimates"
            if "" in truths.vectors
            else "a mapping from estimand name to estimate"
        )
        raise WrongKind(
            f"returned {kind_of(returned)}, but the design has the estimands [{_shown(names)}]; "
            f"return {wanted}"
        )


def _shown(names: Any) -> str:
    return listed(map(repr, names), 10)


def _is_one_test(returned: Any) -> bool:
    """Return whether a result is only a p-value or a decision, which needs no estimand."""
    return (
        isinstance(returned, Estimate)
        and returned.value is None
        and returned.region is None
        and (returned.p is not None or returned.reject is not None)
        and not _holds_vector(returned)
    )


def _holds_vector(returned: Any) -> bool:
    if isinstance(returned, Estimate):
        return is_vector(_leading_field(returned)[0])
    return is_vector(returned)


def _leading_field(given: Estimate) -> tuple[Any, str]:
    """Return the field that shows how many estimands there are, and what that field is called."""
    for field in NUMERIC_FIELDS.values():
        if field.stands_alone and (value := getattr(given, field.name)) is not None:
            return value, field.noun
    return None, ESTIMATE.noun


def _reply(name: str, returned: Any, truths: Truths) -> EstimandResult:
    try:
        answer = answer_of(returned)
        if truths.labels or answer.estimate_label:
            _check_kinds(answer, truths.values.get(name), truths.labels.get(name))
        return EstimandResult(name, answer)
    except Exception as problem:
        try:
            return EstimandResult(name, Answer(extras=extras_text(returned.extras)), problem)
        except Exception:
            return EstimandResult(name, NO_ANSWER, problem)


def _check_kinds(answer: Answer, number: float | None, label: str | None) -> None:
    if answer.estimate_label and number is not None:
        raise WrongKind(
            f"the estimate is the label {answer.estimate_label!r}, but the truth is a number"
        )
    if label and answer.estimate is not None:
        raise WrongKind(f"the estimate is a number, but the truth is the label {label!r}")


def _elements(returned: Any, key: str, known: tuple[str, ...] | None) -> Iterator[EstimandResult]:
    given = returned if isinstance(returned, Estimate) else Estimate(returned)
    lead, what = _leading_field(given)
    if given.region is not None:
        raise BadReturn("a region is for one estimand. For several, return a mapping of Estimates")
    _refuse_decision(given.p)
    length = len(vector(lead, what))
    known = known or index_names(lead, what) or positions(length)
    names, _ = aligned(lead, known, what)
    index = index_names(lead, what)

    def elements_of(column: str, value: Any) -> Any:
        field = NUMERIC_FIELDS[column]
        if not is_vector(value) and (not field.stands_alone or is_missing(value)):
            return repeat(value)
        if index and index_names(value, field.noun) == index:
            return vector(value, field.noun).tolist()
        by_name = dict(zip(*aligned(value, names, field.noun), strict=True))
        return (by_name.get(name, np.nan) for name in names)

    numbers = given_numbers(given, None if given.ci is None else _limit_vectors(given.ci, lead))
    extras = None if given.extras is None else extras_text(given.extras)
    elements = zip(*(elements_of(*pair) for pair in numbers.items()), strict=False)
    for name, values in zip(element_names(key, names), elements, strict=False):
        try:
            yield EstimandResult(
                name, _checked(dict(zip(numbers, values, strict=True)), extras, given.level)
            )
        except BadReturn as problem:
            yield EstimandResult(name, Answer(extras=extras), problem)


def _checked(numbers: dict[str, Any], extras: str | None, level: Any, region: Any = None) -> Answer:
    """Check one estimand's fields. `numbers` has the numeric ones that were given, by column."""
    stored, missing = _checked_numbers(numbers)
    if region is not None:
        if "ci_low" in stored or "ci_high" in stored:
            raise BadReturn("ci and region say the same thing. Give only one")
        if (pieces := _region(region)) is None:
            missing.append(REGION)
        else:
            stored[REGION] = pieces
    if ESTIMATE.name in missing or stored.keys().isdisjoint(_RESULT_COLUMNS):
        raise _no_result(missing)
    if "ci" in missing:
        stored.pop("ci_low", None)
        stored.pop("ci_high", None)
    elif "ci_low" in stored and stored["ci_low"] > stored["ci_high"]:
        raise BadReturn(
            f"ci is ({stored['ci_low']:g}, {stored['ci_high']:g}), with its limits reversed; "
            "an empty set is region=[]"
        )
    if "reject" in stored:
        stored["reject"] = bool(stored["reject"])
    if level is not None and not stored.keys().isdisjoint(("ci_low", REGION, "reject")):
        stored["ci_level"] = _level(level)
    return Answer(
        extras=extras, missing_fields=missing_text(missing) if missing else None, **stored
    )


def _checked_numbers(numbers: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the valid numbers by column, and the fields that must be recorded as missing."""
    stored: dict[str, Any] = {}
    missing: list[str] = []
    if isinstance(numbers.get("estimate"), str):
        stored["estimate_label"] = label_of(numbers.pop("estimate"))
    if "p_value" in numbers:
        _refuse_decision(numbers["p_value"])
    for column, given in numbers.items():
        field = NUMERIC_FIELDS[column]
        value = number(given, field.noun)
        if isnan(value):
            missing += [field.name] * field.has_substitute
        elif field.allows(value):
            stored[column] = value
        else:
            raise BadReturn(f"the {field.noun} {field.rule} ({value!r})")
    return stored, missing


def _no_result(missing: list[str]) -> BadReturn:
    for field in NUMERIC_FIELDS.values():
        if field.stands_alone and field.name in missing:
            return BadReturn(f"the {field.noun} is NaN")
    if REGION in missing:
        return BadReturn("the region has a NaN")
    return WrongKind("the estimate is None, not a number")


def _level(given: Any) -> float:
    if not 0 < (level := number(given, "level")) < 1:
        raise BadReturn(f"the level is {level:g}; give a number between 0 and 1, such as 0.9")
    return level


def _refuse_decision(p: Any) -> None:
    """Refuse a Boolean, since True as a p-value would mean that the test does not reject."""
    if not isinstance(p, float) and p is not None and np.asarray(p).dtype.kind == "b":
        raise BadReturn("p is True or False, which is no p-value. Give a decision as reject=…")


def _region(region: Any) -> str | None:
    """Return a region's pieces as JSON, or None if a limit is missing."""
    if is_missing(region):
        return None
    try:
        pieces = [[number(low, "limit"), number(high, "limit")] for low, high in region]
    except (TypeError, ValueError, WrongKind):
        raise BadReturn(f"region is {kind_of(region)}, not a list of pairs (low, high)") from None
    limits = [limit for piece in pieces for limit in piece]
    if any(map(isnan, limits)):
        return None
    if not all(one <= other for one, other in pairwise(limits)):
        raise BadReturn(
            f"the region {_shown(map(tuple, pieces))} has pieces that are reversed, out of order "
            "or overlapping"
        )
    return json.dumps(pieces)


def _limits(ci: Any) -> tuple[Any, Any]:
    try:
        low, high = (ci, ci) if is_missing(ci) else ci
    except (TypeError, ValueError):
        raise BadReturn(f"ci is {kind_of(ci)}, not a pair (low, high)") from None
    return low, high


def _limit_vectors(ci: Any, lead: Any) -> tuple[Any, Any]:
    """Return the lower and upper limits, also from a table with a row for each coefficient."""
    length = len(lead)
    if np.ndim(lead) > 1 or getattr(ci, "shape", None) != (length, 2):
        return _limits(ci)
    if hasattr(ci, "iloc"):
        return ci.iloc[:, 0], ci.iloc[:, 1]
    if length == 2:
        raise BadReturn("a 2 × 2 array as ci could be read either way; give a pair (low, high)")
    return ci[:, 0], ci[:, 1]
