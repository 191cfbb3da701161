"""Who wins: each estimator against the best of each cell, over all the cells."""

from dataclasses import dataclass

import numpy as np

from simstudy.measures.intervals import Floats
from simstudy.measures.ordering import chances_against_each
from simstudy.reporting.overview.contests import Contest
from simstudy.reporting.overview.losses import gap_between

# Each side is tested at this level, so that equals are parted in under 5% of studies.
_ALPHA = 0.02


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


def standings(contest: Contest, handicaps: dict[str, str]) -> list[Standing]:
    """Rank the estimators, with the best first and those with a handicap last."""
    surface, excess = contest.surface, contest.excess
    common = contest.over_best(
        np.where(contest.counted[:, None], surface.loss(surface.common), np.nan)
    )
    chances, ranking, order = _chances(contest), [], {}
    for column, label in enumerate(surface.labels):
        known, failures = ~np.isnan(excess[:, column]), contest.failures[:, column]
        if not (known.any() or failures.any()):
            continue
        weights = np.zeros(excess.shape)
        for cell in np.flatnonzero(known):
            places, shares = chances[cell]
            weights[cell, places] = -shares[column]
        weights[known, column] += 1
        mean = surface.summed(
            _mean(excess[:, column]), weights * surface.slopes / max(known.sum(), 1)
        )
        value, lost = contest.shown(mean.value), (failures > 0) & (surface.reps[:, column] == 0)
        order[label] = np.nan_to_num(mean.value, nan=np.inf)
        standing = Standing(
            label,
            column,
            cells=int(known.sum()),
            value=value,
            mcse=mean.mcse * (value if surface.is_size else 1),
            worst=contest.shown(np.fmax.reduce(excess[:, column])),
            on_common=contest.shown(_mean(common[:, column])),
            failures=int(failures.sum()),
            handicap=handicaps.get(label, "fails in whole cells" if lost.any() else ""),
        )
        ranking.append(standing)
    ranking.sort(key=lambda each: (bool(each.handicap), order[each.label]))
    for each in ranking:
        gap = gap_between(contest, each.column, ranking[0].column, contest.counted)
        each.is_level = not each.handicap and not gap.is_positive(_ALPHA / max(len(ranking) - 1, 1))
    return ranking


def _mean(values: Floats) -> float:
    return float(known.mean()) if len(known := values[~np.isnan(values)]) else np.nan


def _chances(contest: Contest) -> list[tuple[np.ndarray, Floats]]:
    """Return each cell's candidates for the best, with their weights against each estimator."""
    by_cell = []
    for cell, loss in enumerate(contest.loss):
        rivals = np.where(contest.is_rival & ~np.isnan(loss), loss, np.inf)
        chances = chances_against_each(rivals, contest.surface.between_estimators(cell))
        places = np.flatnonzero(chances.any(axis=0))
        by_cell.append((places, chances[:, places]))
    return by_cell
