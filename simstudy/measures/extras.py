"""The estimators' `extras`, as columns to summarise and to filter on."""

import json
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.errors import unknown
from simstudy.store.columns import EXTRA

Condition = Callable[[object], bool]


def spread(texts: pd.Series) -> pd.DataFrame:
    """Return a column `extra_<name>` for each name in these JSON texts."""
    which, distinct = pd.factorize(texts)
    parsed = pd.DataFrame([json.loads(text) for text in distinct]).add_prefix(EXTRA)
    return parsed.reindex(which).set_axis(texts.index)


def reporters(tables: Iterable[pa.Table]) -> dict[str, set[str]]:
    """Return, by extra, the estimators that report it."""
    by_extra: dict[str, set[str]] = {}
    for table in tables:
        rows = table.group_by(["estimator", "extras"], use_threads=False).aggregate([]).to_pandas()
        for name, values in spread(rows["extras"]).items():
            by_extra.setdefault(str(name), set()).update(rows.loc[values.notna(), "estimator"])
    return by_extra


def meeting(
    rows: pd.DataFrame, conditions: Mapping[str, Condition], having: Mapping[str, set[str]]
) -> pd.Series:
    """Return which rows to use. An estimator that never reports an extra is not filtered on it."""
    extras, ok = spread(rows["extras"]).reindex(columns=list(conditions)), rows["ok"]
    for name, holds in conditions.items():
        if name not in having:
            raise unknown("extra", name, having)
        which, distinct = pd.factorize(extras[name])
        passes = np.array([*(bool(holds(each)) for each in distinct), False])[which]
        ok = ok & (passes | ~rows["estimator"].isin(having[name]))
    return ok
