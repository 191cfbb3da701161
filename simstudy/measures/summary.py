"""The summary: each group's counts and measures, gathered over blocks of rows."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from simstudy.measures import quantities as q
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.moments import Accumulator, Aggregates, Groups
from simstudy.measures.panels import Piece
from simstudy.measures.quantities import Quantity, Replications
from simstudy.measures.simulated_truth import with_truth_error
from simstudy.measures.statistics import Statistic

Blocks = Callable[[], Iterable[pd.DataFrame]]
Pieces = Callable[[list[Quantity]], Iterable[Piece]]
TRUTH_SE = "truth_se"  # The summary has this column only if a truth was simulated.

_COUNTED = (
    q.TRUTH,
    q.TRUTH_SE,
    q.USED,
    q.FAILED,
    q.VARIANCE,
    q.WIDTH,
    q.WARNED,
    q.OWN_SET,
    q.STATED_LEVEL,
    q.TESTED,
)


def summarise(blocks: Blocks, measures: list[NamedMeasure], level: float) -> pd.DataFrame:
    """Yield one row per cell, estimator and estimand, in order of first appearance."""
    groups = Groups()
    first = None

    def pieces(quantities: list[Quantity]) -> Iterator[Piece]:
        for rows in blocks():
            numbers = groups.numbers(rows)
            yield piece_of(rows, numbers, quantities, level, first)

    # Some measures need the bias, and so a second pass. So does the error of a simulated truth.
    later = {
        measure.name: measure.statistic for measure in measures if measure.statistic.uses_centres
    }
    first = summary_columns(
        pieces,
        {
            measure.name: None if measure.name in later else measure.statistic
            for measure in measures
        },
    )
    if TRUTH_SE in first:
        affected = (measure for measure in measures if measure.statistic.uses_truth)
        later |= {measure.name: with_truth_error(measure.statistic) for measure in affected}
    if not first["reps_with_ci"].any():
        later = {
            name: statistic
            for name, statistic in later.items()
            if not statistic.quantities[0].uses_intervals
        }
    if first["mean_estimate"].notna().any() or first["reps_with_ci"].any():
        accumulator = _accumulated(pieces, list(later.values()), ())
        for name, statistic in later.items():
            first[name], first[f"{name}_mcse"] = statistic.summarised(accumulator)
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
    if summary is not None and any(quantity.uses_centres for quantity in quantities):
        centres = summary[["bias", "mean_estimate", "reps"]].reindex(groups)
    block = Replications(rows, level, centres)
    with np.errstate(all="ignore"):
        return Piece(
            groups, rows["rep"].to_numpy(), [quantity.of(block) for quantity in quantities]
        )


def summary_columns(
    pieces: Pieces, statistics: dict[str, Statistic | None], is_pooled: bool = False
) -> pd.DataFrame:
    """Return the summary's columns by group number. A measure without a statistic is missing."""
    accumulator = _accumulated(pieces, list(filter(None, statistics.values())), _COUNTED, is_pooled)
    columns = {
        "truth": accumulator[q.TRUTH].mean,
        "reps": accumulator[q.USED].total,
        "failures": accumulator[q.FAILED].total,
        "reps_with_se": accumulator[q.VARIANCE].count,
        "reps_with_ci": accumulator[q.WIDTH].count,
        "reps_warned": accumulator[q.WARNED].total,
    }
    for name, statistic in statistics.items():
        both = statistic.summarised(accumulator) if statistic else (np.nan, np.nan)
        columns[name], columns[f"{name}_mcse"] = both
    columns |= {
        "reps_with_own_ci": accumulator[q.OWN_SET].count,
        "ci_level": accumulator[q.STATED_LEVEL].mean.round(9),
        "reps_with_p": accumulator[q.TESTED].count,
    }
    if accumulator[q.TRUTH_SE].count.any():
        columns[TRUTH_SE] = accumulator[q.TRUTH_SE].mean
    return pd.DataFrame(columns)


def _accumulated(
    pieces: Pieces, statistics: list[Statistic], more: tuple[Quantity, ...], is_pooled: bool = False
) -> Accumulator:
    aggregates = Aggregates.joined(
        [Aggregates(more), *(statistic.aggregates for statistic in statistics)]
    )
    if q.ERROR in aggregates.medians and not is_pooled:
        aggregates = aggregates._replace(
            medians=tuple(set(aggregates.medians) - {q.ABSOLUTE_ERROR})
        )
    return Accumulator(pieces(aggregates.quantities), aggregates)
