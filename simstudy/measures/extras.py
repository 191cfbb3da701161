"""The estimators' `extras`, as columns to summarise and to filter on."""

import json
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.store.columns import EXTRA

Condition = Callable[[object], bool]


def spread(texts: pd.Series) -> pd.DataFrame:
    """A column `extra_<name>` for each name in these JSON texts."""
    which, distinct = pd.factorize(texts)
    parsed = pd.DataFrame([json.loads(text) for text in distinct]).add_prefix(EXTRA)
    return parsed.reindex(which).set_axis(texts.index)


def reporters(blocks: Iterable[pd.DataFrame], wanted: Iterable[str]) -> dict[str, set[str]]:
    """By extra, the estimators that report it. Those wanted must be among them."""
    found: dict[str, set[str]] = {}
    for rows in blocks:
        for name, values in spread(rows["extras"]).items():
            found.setdefault(str(name), set()).update(
                rows.loc[values.notna(), "estimator"].unique()
            )
    for name in wanted:
        if name not in found:
            raise unknown("extra", name, found)
    return found


def with_extras(
    rows: pd.DataFrame,
    means: Iterable[str],
    conditions: Mapping[str, Condition],
    having: Mapping[str, set[str]],
) -> pd.DataFrame:
    """With a numeric column for each of `means`, and `ok` only where the conditions hold.

    An estimator that never reports an extra is not filtered on it.
    """
    extras, ok = spread(rows["extras"]).reindex(columns=[*{*means, *conditions}]), rows["ok"]
    for name, holds in conditions.items():
        which, distinct = pd.factorize(extras[name])
        passes = np.array([*(bool(holds(each)) for each in distinct), False])[which]
        ok = ok & (passes | ~rows["estimator"].isin(having[name]))
    return rows.assign(ok=ok, **{name: _numbers(extras[name]) for name in means})


def _numbers(values: pd.Series) -> pd.Series:
    if any(isinstance(each, str) for each in values.dropna().unique()):
        raise InputError(f"{values.name} holds text, which has no mean. It can be used in `where`.")
    return values.astype(float)
