"""The flags that give a command the report's own options."""

from dataclasses import fields

import numpy as np

from simstudy.measures.failure_rules import ELSE
from simstudy.reporting.overview.regions import Region
from simstudy.reporting.selection import MANY_ESTIMANDS, Selection
from simstudy.showing import Choice
from simstudy.store.failures import shell_words

_SET_BY_CONTROLS = ("estimators", "where", "pool")
_WRITTEN_APART = ("failed_if", "fallback")


def flags_of(selection: Selection) -> dict[str, str]:
    """Return flags by the parameter that they narrow, or else under the empty name."""
    request, words = selection.request, []
    for option in fields(Choice):
        value, flag = getattr(request, option.name), "--" + option.name.replace("_", "-")
        if option.name in (*_SET_BY_CONTROLS, *_WRITTEN_APART) or not option.metadata["flag"]:
            continue
        if value is True:
            words.append(flag)
        elif isinstance(value, dict):
            words += [word for name, each in value.items() for word in (flag, f"{name}={each}")]
        elif repr(value) != repr(option.default):
            words += [flag, ",".join(map(str, np.ravel(value)))]
    if selection.source.with_dropped:
        words.append("--dropped")
    if request.pool or selection.estimand_count > MANY_ESTIMANDS:
        words.append("--pool" if request.pool else "--no-pool")
    everywhere = Region((), np.zeros(0, bool))
    conditions = {name: everywhere.flags({name: each}) for name, each in selection.where.items()}
    for first, *backups in selection.source.chains.values():
        words += ["--fallback", f"{first}={ELSE.join(backups)}"]
    rules = everywhere.flags(request.failed_if or {}, "--failed-if")
    return conditions | {"": " ".join(filter(None, [shell_words(*words), rules]))}
