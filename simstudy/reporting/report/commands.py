"""The flags that give a command the report's own options."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from simstudy.measures.failure_rules import ELSE
from simstudy.measures.options import Query
from simstudy.reporting.overview.regions import Region
from simstudy.reporting.selection import MANY_ESTIMANDS, Selection
from simstudy.util.wording import shell_words

_HANDLED_SEPARATELY = ("estimators", "where", "pool", "failed_if", "fallback", "over")
_EVERYWHERE = Region((), np.zeros(0, bool))


def flags_of(selection: Selection, labels: Mapping[Any, str] | None) -> dict[str, str]:
    """Return flags by the parameter that they narrow, or else under the empty name."""
    request = selection.request
    words = []
    for option in fields(Query):
        value = getattr(request, option.name)
        flag = "--" + option.name.replace("_", "-")
        if option.name in _HANDLED_SEPARATELY or not option.metadata["flag"]:
            continue
        if value is True:
            words.append(flag)
        elif isinstance(value, dict):
            words += [word for name, entry in value.items() for word in (flag, f"{name}={entry}")]
        elif repr(value) != repr(option.default):
            words += [flag, ",".join(map(str, np.ravel(value)))]
    words += [
        word for name, text in (labels or {}).items() for word in ("--labels", f"{name}={text}")
    ]
    if selection.computed.grouping:
        words += ["--over", ",".join(selection.computed.over)]
    if selection.source.with_dropped:
        words.append("--dropped")
    if request.pool or selection.estimand_count > MANY_ESTIMANDS:
        words.append("--pool" if request.pool else "--no-pool")
    conditions = {
        name: _EVERYWHERE.flags({name: wanted}) for name, wanted in selection.where.items()
    }
    rules = _EVERYWHERE.flags(request.failed_if or {}, "--failed-if")
    return conditions | {"": " ".join(filter(None, [shell_words(*words), rules]))}


def fallback_flag(selection: Selection, label: str) -> str:
    """Return the flag that adds this estimator, if it is not a stored one."""
    if label not in selection.source.chains:
        return ""
    first, *backups = selection.source.chains[label]
    return shell_words("--fallback", f"{first}={ELSE.join(backups)}")


def has_commands(selection: Selection) -> bool:
    """Return whether flags can give the options, which they cannot for Python functions."""
    conditions = [*selection.where.values(), *(selection.request.failed_if or {}).values()]
    return not any(map(callable, conditions))
