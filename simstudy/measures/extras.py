"""The estimators' `extras`, as columns to summarise and to filter on."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.store.columns import EXTRA

Condition = Callable[[object], bool]
# With `fallback`, this column has the estimator whose stored result a row is.
ORIGIN = "origin"


@dataclass
class Extra:
    """What is known of one extra."""

    reporters: set[str] = field(default_factory=set)
    holds_text: bool = False


def spread(texts: pd.Series) -> pd.DataFrame:
    """Return a column `extra_<name>` for each name in these JSON texts."""
    which, distinct = pd.factorize(texts)
    parsed = pd.DataFrame([json.loads(text) for text in distinct]).add_prefix(EXTRA)
    return parsed.reindex(which).set_axis(texts.index)


def found_in(tables: Iterable[pa.Table]) -> dict[str, Extra]:
    """Return the extras in these rows, by the names of their columns."""
    found: dict[str, Extra] = {}
    for table in tables:
        rows = table.group_by(["estimator", "extras"], use_threads=False).aggregate([]).to_pandas()
        for name, values in spread(rows["extras"]).items():
            extra = found.setdefault(str(name), Extra())
            extra.reporters.update(rows.loc[values.notna(), "estimator"])
            extra.holds_text |= values.dtype.kind == "O" and str in set(map(type, values))
    return found


def meeting(
    rows: pd.DataFrame,
    conditions: Mapping[str, Condition],
    known: Mapping[str, Extra],
    if_unreported: bool,
) -> pd.DataFrame:
    """Return whether each row meets each condition, which a missing value does not.

    `if_unreported` is the answer for the estimators that never report that extra.
    """
    values = spread(rows["extras"]).reindex(columns=list(conditions))
    labels, met = rows[ORIGIN if ORIGIN in rows else "estimator"], {}
    for name, holds in conditions.items():
        which, distinct = pd.factorize(values[name])
        passes = np.array([*(bool(holds(value)) for value in distinct), False])[which]
        met[name] = np.where(labels.isin(known[name].reporters), passes, if_unreported)
    return pd.DataFrame(met, rows.index)
