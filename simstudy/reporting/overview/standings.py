"""Who wins: each estimator against the best of each cell, over all the cells."""

from dataclasses import dataclass

import numpy as np

from simstudy.measures.intervals import Floats
from simstudy.measures.ordering import chances_against_each
from simstudy.reporting.overview.criteria import Comparison
from simstudy.reporting.overview.losses import gap_between
from simstudy.reporting.overview.regions import Mask

# Each side is tested at this level, so that equals are parted in at most 2.5% of studies. That
# leaves room for the regions and the factors within 5%.
_ALPHA = 0.0125


@dataclass
class Standing:
    """One estimator's place in a comparison."""

    label: str
    column: int
    cells: int
    value: float  # This is the mean ratio to the best, or difference from it.
    mcse: float
    worst: float
    on_common: float  # This is the value on only the replications that all the estimators have.
    failures: int
    exclusion: str = ""  # This says why the estimator cannot win.
    is_tied_with_first: bool = False  # A tied estimator is not clearly behind the first.
    shares_cells_with_first: bool = True  # Only estimators that share cells are compared.


def standings(comparison: Comparison) -> list[Standing]:
    """Rank the estimators, with the best first and the excluded ones last."""
    matrix = comparison.matrix
    excess = comparison.excess
    common = comparison.over_best(
        np.where(comparison.counted[:, None], matrix.loss(matrix.common), np.nan)
    )
    chances = _chances(comparison)
    ranking = []
    order = {}
    for column, label in enumerate(matrix.labels):
        known = ~np.isnan(excess[:, column])
        failures = comparison.failures[:, column]
        cells = int((~np.isnan(comparison.loss[:, column])).sum())
        if not (cells or failures.any()):
            continue
        weights = np.zeros(excess.shape)
        for cell in np.flatnonzero(known):
            places, shares = chances[cell]
            weights[cell, places] = -shares[column]
        weights[known, column] += 1
        mean = matrix.summed(
            _mean(excess[:, column]),
            weights * matrix.slopes / max(known.sum(), 1),
            is_tested=False,
        )
        value = comparison.shown(mean.value)
        order[label] = np.nan_to_num(mean.value, nan=np.inf)
        standing = Standing(
            label,
            column,
            cells=cells,
            value=value,
            mcse=mean.mcse * (value if matrix.is_ratio_scale else 1),
            worst=comparison.shown(np.fmax.reduce(excess[:, column])),
            on_common=comparison.shown(_mean(common[:, column])),
            failures=int(failures.sum()),
            exclusion=comparison.exclusions.get(label, ""),
        )
        ranking.append(standing)
    ranking.sort(key=lambda standing: (bool(standing.exclusion), order[standing.label]))
    if first := _leader(comparison, ranking):
        ranking.sort(key=lambda standing: standing is not first)
        for standing in ranking:
            standing.shares_cells_with_first = bool(shared_cells(comparison, standing, first).any())
            can_win = standing.shares_cells_with_first and not standing.exclusion
            standing.is_tied_with_first = can_win and not _is_behind(
                comparison, standing, first, len(ranking)
            )
    return ranking


def shared_cells(comparison: Comparison, one: Standing, other: Standing) -> Mask:
    return ~np.isnan(comparison.loss[:, one.column]) & ~np.isnan(comparison.loss[:, other.column])


def _is_behind(comparison: Comparison, one: Standing, other: Standing, count: int) -> bool:
    gap = gap_between(comparison, one.column, other.column, comparison.counted)
    return gap.is_positive(_ALPHA / max(count - 1, 1))


def _leader(comparison: Comparison, ranking: list[Standing]) -> Standing | None:
    """Return the first eligible estimator that is clearly behind no other.

    The best mean may come from easier cells, so estimators are compared in the cells that they
    share.
    """
    eligible = [standing for standing in ranking if not standing.exclusion]
    if len({np.isnan(comparison.loss[:, standing.column]).tobytes() for standing in eligible}) == 1:
        return eligible[0]
    for candidate in eligible:
        if not any(_is_behind(comparison, candidate, other, len(ranking)) for other in eligible):
            return candidate
    return None


def _mean(values: Floats) -> float:
    return float(known.mean()) if len(known := values[~np.isnan(values)]) else np.nan


def _chances(comparison: Comparison) -> list[tuple[np.ndarray, Floats]]:
    """Return each cell's candidates for the best, with their weights against each estimator."""
    by_cell = []
    for cell, loss in enumerate(comparison.loss):
        rivals = np.where(comparison.can_be_best[cell], loss, np.inf)
        chances = chances_against_each(rivals, comparison.matrix.between_estimators(cell))
        places = np.flatnonzero(chances.any(axis=0))
        by_cell.append((places, chances[:, places]))
    return by_cell
