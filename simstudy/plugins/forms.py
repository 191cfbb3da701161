"""The form of an estimator's result: its types and shapes, without its numbers.

Each row stores the form of its result. A result can then be built again from its rows, so that a
new score needs no new call of the estimator.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import fields
from functools import lru_cache
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from simstudy.plugins.api import Estimate
from simstudy.plugins.fields import LOWER_LIMIT, NUMERIC_FIELDS, UPPER_LIMIT, Answer

FAILED = "failed"  # This is the form of a call that gave no result.

_NUMPY_TYPES = (np.float64, np.float32, np.int64, np.int32, np.int16, np.int8, np.bool_)
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (float, int, bool, str, type(None))}
_TYPES |= {f"numpy.{kind.__name__}": kind for kind in _NUMPY_TYPES}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_SCALAR_FORMS = {kind: json.dumps(name) for kind, name in _NAMES.items()}
_FIELDS = [field.name for field in fields(Estimate)]
_COLUMNS = {field.name: field.column for field in NUMERIC_FIELDS.values()} | {"level": "ci_level"}
_LARGEST_WHOLE = 2**53

# A form is the name of a scalar's type, or a tuple that starts with the kind of container.
Form = Any


class NotWhole(Exception):
    """The rows do not hold all of a result."""


def form_of(result: Any) -> str | None:
    """Return a result's form as text, or None if rows cannot hold such a result whole."""
    if (text := _SCALAR_FORMS.get(type(result))) is not None:
        return text
    try:
        if type(result) is dict:
            return _text(("dict", *((_key(k), _form_of_entry(v)) for k, v in result.items())))
        return _text(_form_of_entry(result))
    except NotWhole:
        return None


_text = lru_cache(maxsize=256)(json.dumps)


def _form_of_entry(value: Any) -> Form:
    if type(value) is not Estimate:
        return _form_of_numbers(value)
    if value.region is not None:
        raise NotWhole
    form: list[Any] = ["Estimate"]
    for name in _FIELDS:
        if (given := getattr(value, name)) is None:
            continue
        if kind := _NAMES.get(type(given)):
            form.append((name, kind))
        elif name == "extras" and type(given) is dict:
            form.append((name, tuple((_key(k), _form_of_numbers(v)) for k, v in given.items())))
        elif name == "ci" and type(given) in (tuple, list):
            form.append((name, ("pair", type(given).__name__, *map(_form_of_numbers, given))))
        else:
            form.append((name, _form_of_numbers(given)))
    return tuple(form)


def _form_of_numbers(value: Any) -> Form:
    kind = type(value)
    if kind in _NAMES:
        return _NAMES[kind]
    if kind is np.ndarray and value.dtype.type in _NUMPY_TYPES:
        return "array", value.dtype.name, value.shape
    if kind in (list, tuple) and len(kinds := set(map(type, value))) == 1:
        return (
            kind.__name__,
            _form_of_numbers(value[0]) if kinds <= _NAMES.keys() else None,
            len(value),
        )
    is_series = kind is getattr(sys.modules.get("pandas"), "Series", None)
    if is_series and value.dtype.type in _NUMPY_TYPES:
        names = (None if name is None else _key(name) for name in (value.name, value.index.name))
        return "Series", value.dtype.name, tuple(map(_key, value.index.tolist())), *names
    raise NotWhole


def _key(key: Any) -> str | int:
    if type(key) not in (str, int):
        raise NotWhole
    return key


def rebuilt(form_text: str, answers: list[Answer]) -> Any:
    """Return the result of this form that gave these answers, which are in their stored order."""
    form = _parsed(form_text)
    remaining = iter(answers)
    if form[0] == "dict":
        return {key: _entry(entry, remaining) for key, entry in form[1:]}
    return _entry(form, remaining)


_parsed = lru_cache(maxsize=256)(json.loads)


def _entry(form: Form, remaining: Iterator[Answer]) -> Any:
    given = dict(form[1:]) if form[0] == "Estimate" else {"value": form}
    width = max(_size(given[name]) for name in ("value", "p", "reject") if name in given)
    answers = list(islice(remaining, width))
    values = {name: _field(name, field_form, answers) for name, field_form in given.items()}
    return Estimate(**values) if form[0] == "Estimate" else values["value"]


def _size(form: Form) -> int:
    if isinstance(form, str):
        return 1
    return {"array": prod, "Series": len}.get(form[0], int)(form[2])  # type: ignore[operator]


def _field(name: str, form: Form, answers: list[Answer]) -> Any:
    def column(stored_name: str) -> list[Any]:
        return [getattr(answer, stored_name) for answer in answers]

    if name == "extras":
        stored = json.loads(answers[0].extras or "")
        return {key: _numbers(kind, [stored[str(key)]], is_exact=True) for key, kind in form}
    if name != "ci":
        stored_name = "estimate_label" if form == "str" else _COLUMNS[name]
        return _numbers(form, column(stored_name), is_exact=name == "level")
    # A missing limit takes the other one with it.
    low, high = column(LOWER_LIMIT.column), column(UPPER_LIMIT.column)
    if form[0] == "pair":
        limits = [
            _numbers(*pair, is_exact=True) for pair in zip(form[2:], (low, high), strict=True)
        ]
        return limits if form[1] == "list" else tuple(limits)
    return _numbers(form, np.column_stack([low, high]).ravel().tolist(), is_exact=True)


def _numbers(form: Form, stored: list[Any], is_exact: bool) -> Any:
    """Build a scalar or a vector. With `is_exact`, a null may stand for other things than NaN."""
    if form == "NoneType":
        return None
    if is_exact and None in stored:
        raise NotWhole
    values = [np.nan if value is None else value for value in stored]
    kind = form if isinstance(form, str) else form[1]
    if kind is None or ("int" in kind and max(map(abs, values)) >= _LARGEST_WHOLE):
        raise NotWhole
    if isinstance(form, str):
        return _TYPES[kind](values[0])
    if form[0] == "array":
        return np.array(values, kind).reshape(form[2])
    if form[0] == "Series":
        import pandas

        return pandas.Series(values, pandas.Index(form[2], name=form[4]), kind, form[3])
    return {"list": list, "tuple": tuple}[form[0]](map(_TYPES[kind], values))
