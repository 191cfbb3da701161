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

    # These are the estimators that report it, each with the estimands for which it does.
    reporters: dict[str, set[str]] = field(default_factory=dict)
    holds_text: bool = False


def as_columns(texts: pd.Series) -> pd.DataFrame:
    """Return a column `extra_<name>` for each name in these JSON texts."""
    which, distinct = pd.factorize(texts)
    parsed = pd.DataFrame([json.loads(text) for text in distinct]).add_prefix(EXTRA)
    return parsed.reindex(which).set_axis(texts.index)


def extras_in(tables: Iterable[pa.Table]) -> dict[str, Extra]:
    """Return the extras in these rows, by the names of their columns."""
    by_name: dict[str, Extra] = {}
    for table in tables:
        by_text = table.group_by(["estimator", "extras"], use_threads=False)
        rows = by_text.aggregate([("estimand", "distinct")]).to_pandas()
        for name, values in as_columns(rows["extras"]).items():
            extra = by_name.setdefault(str(name), Extra())
            for label, estimands in rows[values.notna()].groupby("estimator")["estimand_distinct"]:
                extra.reporters.setdefault(str(label), set()).update(
                    np.concatenate(list(estimands))
                )
            extra.holds_text |= values.dtype.kind == "O" and str in set(map(type, values))
    return by_name


def meets_conditions(
    rows: pd.DataFrame,
    conditions: Mapping[str, Condition],
    known: Mapping[str, Extra],
    if_unreported: bool,
) -> pd.DataFrame:
    """Return whether each row meets each condition, which a missing value does not.

    `if_unreported` is the answer where the estimator never reports that extra for the estimand.
    """
    values = as_columns(rows["extras"]).reindex(columns=list(conditions))
    labels = rows[ORIGIN if ORIGIN in rows else "estimator"].cat
    estimands = rows["estimand"].cat
    met = {}
    for name, holds in conditions.items():
        which, distinct = pd.factorize(values[name])
        passes = np.array([*(bool(holds(value)) for value in distinct), False])[which]
        reporters = known[name].reporters
        table = [estimands.categories.isin(reporters.get(label, ())) for label in labels.categories]
        is_reported = np.reshape(table, (len(table), len(estimands.categories)))[
            labels.codes, estimands.codes
        ]
        met[name] = np.where(is_reported, passes, if_unreported)
    return pd.DataFrame(met, rows.index)
