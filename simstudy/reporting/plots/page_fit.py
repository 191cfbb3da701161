"""Fitting a plot on a page, by combining the cells that differ in what matters least."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.reporting.selection import Selection

_MOST_LEVELS = 8  # A factor with more levels is judged in this many ranges.


class Capacity(NamedTuple):
    """The most panels, rows or steps that fit, and the number to aim at once cells are combined."""

    most: int
    comfortable: int


def by_importance(selection: Selection, column: str | None = None) -> list[str]:
    """Order the parameters by how much each explains of a column, or of the first measure."""
    summary = selection.summary
    measure = selection.measures[0]
    values = summary[column or measure.name].where(np.isfinite)
    if (column or measure.better == "low") and not (values <= 0).any():
        values = np.log(values)
    units = [summary["estimator"], summary["estimand"]]
    values = values - values.groupby(units).transform("mean")
    values = (values / values.groupby(summary["estimand"]).transform("std")).fillna(0)

    def explained(name: str) -> float:
        levels = selection.levels[name].reindex(summary["_scenario"]).set_axis(summary.index)
        numbers = pd.to_numeric(levels, errors="coerce")
        if levels.nunique() > _MOST_LEVELS and numbers.notna().all():
            levels = numbers.rank(pct=True).mul(_MOST_LEVELS).apply(np.ceil)
        groups = values.groupby([*units, levels])
        return (groups.transform("mean") ** 2).sum() - groups.ngroups * values.var()

    names = [factor for factor in selection.factors if factor != "estimand"]
    return sorted(names, key=lambda name: -round(explained(name), 9))


def to_combine(
    selection: Selection,
    free: list[str],
    kept: list[str],
    panels_per_cell: int,
    capacity: Capacity,
    column: str | None,
) -> list[str]:
    """Return the `free` factors that have no room, and so must be combined over."""

    def needed(names: list[str]) -> int:
        names = [name for name in dict.fromkeys(names) if name in selection.levels]
        return panels_per_cell * (len(selection.levels[names].drop_duplicates()) if names else 1)

    if needed([*free, *kept]) <= capacity.most:
        return []
    limit = max(capacity.comfortable, needed(kept))
    for name in by_importance(selection, column):
        if name in free:
            kept = [*kept, name] if needed([*kept, name]) <= limit else kept
    return [name for name in free if name not in kept]
