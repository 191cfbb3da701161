"""Choosing cells, estimators, estimands and replications by their values, as `where` does."""

import json
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from simstudy.hashing.paths import PathNames, is_full_path, script_folder
from simstudy.measures import extras
from simstudy.measures.kinds import is_score
from simstudy.measures.source import RowSource
from simstudy.plugins.api import Labelled
from simstudy.plugins.labels import display_label, is_record
from simstudy.plugins.seeds import plain
from simstudy.store.records import CellRecord
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import short_numbers

Where = Mapping[str, Any]
NO_VALUE = "(none)"  # This value stands for the cells whose design lacks the parameter.
_NUMBER = r"([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)?"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}")  # A range is written as 10..50, or as ..0.3.


def conditions_on_extras(where: Where | None, source: RowSource) -> dict[str, extras.Condition]:
    """Return a test of a value for each extra that `where` names."""
    parameters = source.labelling.names
    named = {
        name: wanted
        for name, wanted in _checked(where).items()
        if extras.is_extra(name, parameters)
    }
    for name in named:
        if name not in source.extras:
            raise unknown("extra", name, [*source.extras, *filter(extras.is_extra, parameters)])
    return {name: _condition(name, wanted, source.extras[name]) for name, wanted in named.items()}


def _condition(name: str, wanted: Any, extra: extras.Extra) -> extras.Condition:
    """Return a test of whether an extra's value is wanted."""
    if callable(wanted):
        return wanted
    allowed = {canonical(value) for value in alternatives(wanted)}
    texts = [value for value in allowed if isinstance(value, str)]
    ranges = [ends for text in texts if (ends := _range_in(text))]
    if not extra.holds_text and (invalid := [text for text in texts if not _range_in(text)]):
        raise InputError(
            f"{name} holds numbers or true and false, so it is never {invalid[0]!r}. Give such a "
            "value, or a range such as 10..50."
        )

    def holds(stored: object) -> bool:
        value = canonical(stored)
        is_inside = type(value) is float and any(low <= value <= high for low, high in ranges)
        return is_inside or value in allowed

    return holds


def _range_in(text: str) -> tuple[float, float] | None:
    ends = _RANGE.fullmatch(text)
    if not ends:
        return None
    low, high = float(ends[1] or "-inf"), float(ends[2] or "inf")
    if low > high:
        raise InputError(f"the range {text} is empty. Put its lower end first.")
    return low, high


def in_words(wanted: Any) -> str:
    """Write a wanted value for a sentence, with a range such as 0.8.. as "at least 0.8"."""
    ends = _RANGE.fullmatch(wanted) if isinstance(wanted, str) else None
    match ends.groups() if ends else None:
        case str(low), str(high):
            return f"between {low} and {high}"
        case str(low), None:
            return f"at least {low}"
        case None, str(high):
            return f"at most {high}"
    return str(wanted)


def filtered_by_where(
    summary: pd.DataFrame, where: Where | None, source: RowSource, scores: Collection[str] = ()
) -> pd.DataFrame:
    """Return the rows that meet the conditions. These `scores` stay for any estimand."""
    manifest = source.manifest
    varied = {column: parameter for parameter, column in source.labelling.varied.items()}
    cells = summary["cell_id"].unique() if where else ()
    for name, wanted in _checked(where).items():
        values: dict[str, tuple[Any, ...]]
        if extras.is_extra(name, source.labelling.names):
            continue
        if name == "estimand":
            values = {estimand: (estimand,) for estimand in summary["estimand"].unique()}
            stays = is_score(summary) & summary["estimand"].map(
                lambda estimand: any(
                    re.search(rf"\b{re.escape(part)}\b", str(name))
                    for name in scores
                    for part in re.split(r"[][]", estimand)[:2]
                    if part
                )
            ).astype(bool)
            summary = summary[summary["estimand"].isin(_matching(name, values, wanted)) | stays]
        elif name in varied:
            records = {label: manifest.estimators[label] for label in summary["estimator"].unique()}
            levels = varied[name]
            values = {
                label: (record.varied[levels], record.params[levels])
                for label, record in records.items()
                if levels in record.varied
            }
            summary = summary[
                ~summary["estimator"].isin(values.keys() - _matching(name, values, wanted))
            ]
        elif name in source.labelling.cells.column_names:
            values = {cell: _spellings(manifest.cells[cell], name) for cell in cells}
            summary = summary[summary["cell_id"].isin(_matching(name, values, wanted))]
        else:
            raise unknown("parameter", name, [*source.labelling.names, "estimand"])
    if where and summary.empty:
        raise InputError("no cell meets all of the conditions in `where`.")
    return summary


def _spellings(cell: CellRecord, name: str) -> tuple[Any, ...]:
    """Return a cell's value of a parameter as it is shown, and as it is."""
    if name == "design":
        return (cell.design,)
    return (cell.shown[name], cell.params[name]) if name in cell.params else (NO_VALUE,)


def _checked(where: Where | None) -> Where:
    if not isinstance(where, Mapping | None) or not all(
        isinstance(key, str) for key in where or ()
    ):
        raise InputError(f'where = {where!r}; write it as a mapping, such as {{"n": 600}}.')
    return where or {}


def _matching(name: str, values: Mapping[str, tuple[Any, ...]], wanted: Any) -> set[str]:
    """Return the keys with a wanted value: exactly, as it is shown, very nearly, or by a range."""
    shown = dict(
        zip(values, short_numbers([spellings[0] for spellings in values.values()]), strict=True)
    )
    exact: dict[Any, set[str]] = {}
    for key, spellings in values.items():
        for spelling in spellings:
            exact.setdefault(canonical(spelling), set()).add(key)
            if isinstance(spelling, str) and escaped(spelling) != spelling:
                exact.setdefault(escaped(spelling), set()).add(key)
    matching: set[str] = set()
    for given in alternatives(wanted):
        value = canonical(given)
        keys = exact.get(value) or {key for key, text in shown.items() if canonical(text) == value}
        keys = keys or {key for other in exact if _is_close(value, other) for key in exact[other]}
        if not keys and isinstance(value, str) and is_full_path(value):
            named = (text for text in exact if isinstance(text, str) and text.startswith("."))
            fitting = [path for path in named if value.endswith(path.lstrip("."))]
            keys = exact[max(fitting, key=len)] if fitting else set()
        if not keys and isinstance(value, str) and (ends := _range_in(value)):
            low, high = ends
            inside = (number for number in exact if type(number) is float and low <= number <= high)
            keys = {key for number in inside for key in exact[number]}
        if not keys:
            raise unknown(f"value of {name}:", given, dict.fromkeys(shown.values()))
        matching |= keys
    return matching


def escaped(text: str) -> str:
    """Write a value for a command on one line. `where` takes it for the value itself."""
    is_plain = text.isprintable() and "  " not in text
    return (
        text if is_plain else json.dumps(text, ensure_ascii=False)[1:-1].replace("  ", r" \u0020")
    )


def alternatives(wanted: Any) -> list[Any]:
    return list(wanted) if isinstance(wanted, list | tuple | set | range | np.ndarray) else [wanted]


def canonical(value: Any) -> Any:
    """Return a form of a value that is equal for all of its spellings, such as 1, 1.0 and "1"."""
    if isinstance(value, Labelled):
        return value.label
    if is_record(value):
        return display_label(None, value, PathNames(script_folder()))
    if isinstance(value, PurePath):
        return value.as_posix()
    if isinstance(value, str) and value[:1] in ("[", "{"):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, list | tuple | Mapping):
        return json.dumps(json.loads(json.dumps(plain(value)), parse_int=float), sort_keys=True)
    try:
        return float(value)
    except (TypeError, ValueError):
        text = str(getattr(value, "__name__", value))
        return {"true": 1.0, "false": 0.0}.get(text.lower(), text)


def _is_close(one: Any, other: Any) -> bool:
    return type(one) is type(other) is float and math.isclose(one, other, rel_tol=1e-12)
