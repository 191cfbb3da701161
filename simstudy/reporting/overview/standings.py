"""Who wins: each estimator against the best of each cell, over all the cells."""

from dataclasses import dataclass

import numpy as np

from simstudy.measures.intervals import Floats
from simstudy.measures.ordering import chances_against_each
from simstudy.reporting.overview.criteria import Contest
from simstudy.reporting.overview.losses import gap_between
from simstudy.reporting.overview.regions import Mask

# Each side is tested at this level, so that equals are parted in at most 2.5% of studies. That
# leaves room for the regions and the factors within 5%.
_ALPHA = 0.0125


@dataclass
class Standing:
    label: str
    column: int
    cells: int
    value: float  # This is the mean ratio to the best, or difference from it.
    mcse: float
    worst: float
    on_common: float  # This is the value on only the replications that all the estimators have.
    failures: int
    handicap: str = ""  # A handicap says why the estimator cannot win.
    is_level: bool = False  # An estimator is level if it is not clearly behind the first.
    meets_first: bool = True  # Only estimators that share cells are compared.


def standings(contest: Contest) -> list[Standing]:
    """Rank the estimators, with the best first and those with a handicap last."""
    surface, excess = contest.surface, contest.excess
    common = contest.over_best(
        np.where(contest.counted[:, None], surface.loss(surface.common), np.nan)
    )
    chances, ranking, order = _chances(contest), [], {}
    for column, label in enumerate(surface.labels):
        known, failures = ~np.isnan(excess[:, column]), contest.failures[:, column]
        cells = int((~np.isnan(contest.loss[:, column])).sum())
        if not (cells or failures.any()):
            continue
        weights = np.zeros(excess.shape)
        for cell in np.flatnonzero(known):
            places, shares = chances[cell]
            weights[cell, places] = -shares[column]
        weights[known, column] += 1
        mean = surface.summed(
            _mean(excess[:, column]),
            weights * surface.slopes / max(known.sum(), 1),
            is_tested=False,
        )
        value = contest.shown(mean.value)
        order[label] = np.nan_to_num(mean.value, nan=np.inf)
        standing = Standing(
            label,
            column,
            cells=cells,
            value=value,
            mcse=mean.mcse * (value if surface.is_size else 1),
            worst=contest.shown(np.fmax.reduce(excess[:, column])),
            on_common=contest.shown(_mean(common[:, column])),
            failures=int(failures.sum()),
            handicap=contest.handicaps.get(label, ""),
        )
        ranking.append(standing)
    ranking.sort(key=lambda standing: (bool(standing.handicap), order[standing.label]))
    if first := _first_unbeaten(contest, ranking):
        ranking.sort(key=lambda standing: standing is not first)
        for standing in ranking:
            standing.meets_first = bool(shared_cells(contest, standing, first).any())
            can_win = standing.meets_first and not standing.handicap
            standing.is_level = can_win and not _is_behind(contest, standing, first, len(ranking))
    return ranking


def shared_cells(contest: Contest, one: Standing, other: Standing) -> Mask:
    return ~np.isnan(contest.loss[:, one.column]) & ~np.isnan(contest.loss[:, other.column])


def _is_behind(contest: Contest, one: Standing, other: Standing, count: int) -> bool:
    gap = gap_between(contest, one.column, other.column, contest.counted)
    return gap.is_positive(_ALPHA / max(count - 1, 1))


def _first_unbeaten(contest: Contest, ranking: list[Standing]) -> Standing | None:
    """The best mean may be of easier cells, and lose to a rival in the cells that both have."""
    free = [standing for standing in ranking if not standing.handicap]
    if len({np.isnan(contest.loss[:, standing.column]).tobytes() for standing in free}) == 1:
        return free[0]
    for candidate in free:
        if not any(_is_behind(contest, candidate, other, len(ranking)) for other in free):
            return candidate
    return None


def _mean(values: Floats) -> float:
    return float(known.mean()) if len(known := values[~np.isnan(values)]) else np.nan


def _chances(contest: Contest) -> list[tuple[np.ndarray, Floats]]:
    """Return each cell's candidates for the best, with their weights against each estimator."""
    by_cell = []
    for cell, loss in enumerate(contest.loss):
        rivals = np.where(contest.can_be_best[cell], loss, np.inf)
        chances = chances_against_each(rivals, contest.surface.between_estimators(cell))
        places = np.flatnonzero(chances.any(axis=0))
        by_cell.append((places, chances[:, places]))
    return by_cell
