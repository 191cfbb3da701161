"""The `extras` of estimates and of samples, as columns to summarise and to filter on."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.store.columns import EXTRA, EXTRAS_PREFIXES, SAMPLE, SAMPLE_EXTRAS, free_name
from simstudy.store.manifest import Manifest

Condition = Callable[[object], bool]
# With `fallback`, this column has the estimator whose stored result a row is.
ORIGIN = "origin"


@dataclass
class Extra:
    """What is known of one extra."""

    column: str  # This is its name in `as_columns`, where it has no trailing underscore.
    # These are the estimators that report it, each with the estimands for which it does.
    reporters: dict[str, set[str]] = field(default_factory=dict)
    designs: set[str] = field(default_factory=set)  # These designs report it of their samples.
    holds_text: bool = False

    @property
    def is_of_sample(self) -> bool:
        return self.column.startswith(SAMPLE)


def is_extra(name: object, parameters: Collection[str] = ()) -> bool:
    """Return whether a name is meant as an extra's. A parameter may be called sample_size."""
    return isinstance(name, str) and name.startswith((EXTRA, SAMPLE)) and name not in parameters


def as_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a column `extra_<name>` or `sample_<name>` for each extra in these rows."""
    frames = []
    for column in filter(rows.__contains__, EXTRAS_PREFIXES):
        which, distinct = pd.factorize(rows[column])
        parsed = pd.DataFrame([json.loads(text) for text in distinct])
        frames.append(
            parsed.add_prefix(EXTRAS_PREFIXES[column]).reindex(which).set_axis(rows.index)
        )
    return pd.concat(frames, axis=1)


def shown_names(
    columns: Iterable[str], manifest: Manifest, parameters: list[str]
) -> dict[str, str]:
    """Return each column's name for users, with an underscore if a parameter or score has it."""
    taken = [*parameters, *manifest.scores]
    return {name: free_name(name, taken) if name.startswith(SAMPLE) else name for name in columns}


def extras_in(tables: Iterable[pa.Table], manifest: Manifest) -> dict[str, Extra]:
    """Return the extras in these rows, by their names in `as_columns`."""
    by_name: dict[str, Extra] = {}
    for table in tables:
        for stored, owner in (("extras", "estimator"), (SAMPLE_EXTRAS, "cell_id")):
            by_text = table.group_by([owner, stored], use_threads=False)
            rows = by_text.aggregate([("estimand", "distinct")]).to_pandas()
            for name, values in as_columns(rows).items():
                extra = by_name.setdefault(str(name), Extra(str(name)))
                extra.holds_text |= values.dtype.kind == "O" and str in set(map(type, values))
                _add_reporters(extra, rows[values.notna()], manifest)
    return by_name


def _add_reporters(extra: Extra, rows: pd.DataFrame, manifest: Manifest) -> None:
    if extra.is_of_sample:
        extra.designs |= {manifest.cells[cell].design for cell in rows["cell_id"].unique()}
        return
    for label, estimands in rows.groupby("estimator")["estimand_distinct"]:
        extra.reporters.setdefault(str(label), set()).update(np.concatenate(list(estimands)))


def meets_conditions(
    rows: pd.DataFrame,
    conditions: Mapping[str, Condition],
    known: Mapping[str, Extra],
    manifest: Manifest,
    if_unreported: bool,
) -> pd.DataFrame:
    """Return whether each row meets each condition, which a missing value does not.

    `if_unreported` is the answer where the estimator never reports that extra for the estimand, or
    where the design never reports it.
    """
    values = as_columns(rows).reindex(columns=[known[name].column for name in conditions])
    met = {}
    for name, holds in conditions.items():
        which, distinct = pd.factorize(values[known[name].column])
        passes = np.array([*(bool(holds(value)) for value in distinct), False])[which]
        met[name] = np.where(_is_reported(known[name], rows, manifest), passes, if_unreported)
    return pd.DataFrame(met, rows.index)


def _is_reported(extra: Extra, rows: pd.DataFrame, manifest: Manifest) -> np.ndarray:
    if extra.is_of_sample:
        cells = [key for key, cell in manifest.cells.items() if cell.design in extra.designs]
        return rows["cell_id"].isin(cells).to_numpy()
    labels = rows[ORIGIN if ORIGIN in rows else "estimator"].cat
    estimands = rows["estimand"].cat
    table = [
        estimands.categories.isin(extra.reporters.get(label, ())) for label in labels.categories
    ]
    shape = len(table), len(estimands.categories)
    return np.reshape(table, shape)[labels.codes, estimands.codes]
