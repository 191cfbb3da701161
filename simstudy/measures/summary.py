"""The summary: each group's counts and measures, gathered over blocks of rows."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from simstudy.measures import quantities as q
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.moments import Gathered, Groups
from simstudy.measures.panels import Piece
from simstudy.measures.quantities import Quantity, Replications
from simstudy.measures.statistics import Median, Statistic

Blocks = Callable[[], Iterable[pd.DataFrame]]
Pieces = Callable[[list[Quantity]], Iterable[Piece]]

_COUNTED = [
    q.TRUTH,
    q.USED,
    q.FAILED,
    q.VARIANCE,
    q.WIDTH,
    q.WARNED,
    q.OWN_SET,
    q.STATED_LEVEL,
    q.TESTED,
]


def summarise(blocks: Blocks, measures: list[NamedMeasure], level: float) -> pd.DataFrame:
    """Yield one row per cell, estimator and estimand, in order of first appearance."""
    groups, first = Groups(), None

    def pieces(quantities: list[Quantity]) -> Iterator[Piece]:
        for rows in blocks():
            numbers = groups.numbers(rows)
            yield piece_of(rows, numbers, quantities, level, first)

    later = [m for m in measures if any(each.uses_centres for each in m.statistic.quantities)]
    first = summary_columns(pieces, {m.name: None if m in later else m.statistic for m in measures})
    if later and first["reps_with_ci"].any():  # These measures need the bias, and so a second pass.
        gathered = _gathered(pieces, [each.statistic for each in later], [])
        for measure in later:
            first[measure.name], first[measure.mcse] = measure.statistic.summarised(gathered)
    return pd.concat([groups.keys, first], axis=1)


def piece_of(
    rows: pd.DataFrame,
    groups: np.ndarray,
    quantities: list[Quantity],
    level: float,
    summary: pd.DataFrame | None,
) -> Piece:
    """Compute the quantities of a block. `summary` has the centres that some of them need."""
    centres = None
    if summary is not None and any(each.uses_centres for each in quantities):
        centres = summary[["bias", "mean_estimate", "reps"]].reindex(groups)
    block = Replications(rows, level, centres)
    with np.errstate(all="ignore"):
        return Piece(groups, rows["rep"].to_numpy(), [each.of(block) for each in quantities])


def summary_columns(
    pieces: Pieces, statistics: dict[str, Statistic | None], is_pooled: bool = False
) -> pd.DataFrame:
    """Return the summary's columns by group number. A measure without a statistic is missing."""
    gathered = _gathered(pieces, list(filter(None, statistics.values())), _COUNTED, is_pooled)
    columns = {
        "truth": gathered[q.TRUTH].mean,
        "reps": gathered[q.USED].total,
        "failures": gathered[q.FAILED].total,
        "reps_with_se": gathered[q.VARIANCE].count,
        "reps_with_ci": gathered[q.WIDTH].count,
        "reps_warned": gathered[q.WARNED].total,
    }
    for name, statistic in statistics.items():
        both = statistic.summarised(gathered) if statistic else (np.nan, np.nan)
        columns[name], columns[f"{name}_mcse"] = both
    columns |= {
        "reps_with_own_ci": gathered[q.OWN_SET].count,
        "ci_level": gathered[q.STATED_LEVEL].mean.round(9),
        "reps_with_p": gathered[q.TESTED].count,
    }
    return pd.DataFrame(columns)


def _gathered(
    pieces: Pieces, statistics: list[Statistic], more: list[Quantity], is_pooled: bool = False
) -> Gathered:
    quantities = list(
        dict.fromkeys([*more, *(one for each in statistics for one in each.quantities)])
    )
    ordered = {each.quantities[0] for each in statistics if isinstance(each, Median)}
    return Gathered(
        pieces(quantities), quantities, ordered if is_pooled else ordered - {q.ABSOLUTE_ERROR}
    )
