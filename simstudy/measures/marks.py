"""Marking the best estimator, and those that may be as good.

Every test is one-sided and paired, and the error rate is shared among the rivals that might have
come out best. So an estimator that is as good as any goes unmarked at most about 5% of the time.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import special

from simstudy.measures.available import scores_by_column
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.paired import side_by_side, statistic_for

Floats = NDArray[np.float64]

# Half of the 5%: the rest is kept for skewed differences, on which a t test errs more often.
_ALPHA = 0.025
_RANKED = ("rmse", "mse", "mae", "emp_se", "bias", "coverage", "ci_width")
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Ranking:
    """How to rank the means of a quantity. The least is best, unless there is an `ideal`."""

    ideal: float | None = None
    sign: int = 1  # −1 where the greatest is best
    is_spread: bool = False  # ranks the quantity's variance, not its mean


@dataclass
class Standings:
    marks: dict[tuple[str, str, str], str] = field(default_factory=dict)  # by cell, estimand, label
    unpaired: set[tuple[str, str]] = field(default_factory=set)  # where replications differ


def ranking_for(measure: str, evaluation: Evaluation) -> Ranking | None:
    """None for a measure that has no better side, or no valid test."""
    manifest = evaluation.manifest
    if name := scores_by_column(manifest).get(measure):
        better = manifest.scores[name].better
        return Ranking(sign=-1 if better == "high" else 1) if better else None
    if measure not in _RANKED:
        return None
    ideal = {"bias": 0.0, "coverage": evaluation.options.level}.get(measure)
    return Ranking(ideal, is_spread=statistic_for(measure, evaluation).is_spread)


def standings(evaluation: Evaluation, measure: str, rivals: Collection[str]) -> Standings:
    """For each cell and estimand in which these estimators can be compared.

    That takes the same replications: else a mark could contradict the figures printed beside it.
    """
    found, ranking = Standings(), ranking_for(measure, evaluation)
    assert ranking
    for group, wide in side_by_side(evaluation, statistic_for(measure, evaluation)):
        values = wide.to_numpy()
        is_known = ~np.isnan(values)
        competes = np.array([each in rivals for each in wide]) & is_known.any(axis=0)
        if competes.sum() < 2:
            continue
        values = values[is_known[:, competes].any(axis=1)][:, competes]
        if np.isnan(values).any():
            found.unpaired.add(group)
            continue
        marks = zip(wide.columns[competes], marks_of(values, ranking), strict=True)
        found.marks |= {(*group, label): mark for label, mark in marks if mark}
    return found


def marks_of(values: Floats, ranking: Ranking) -> list[str]:
    """ "best", "tied" or "" for each column of replications × estimators."""
    count, rivals = values.shape
    is_finite = np.asarray(np.isfinite(values).all(axis=0))
    if count < 2 or not is_finite.any():
        return [""] * rivals
    values = np.where(is_finite, values, 0.0)
    size = np.abs(values).max()
    values = ranking.sign * values / (size or 1.0)  # so that no power of them overflows
    ideal = None if ranking.ideal is None else ranking.ideal / (size or 1.0)
    if ranking.is_spread:
        values = (values - values.mean(axis=0)) ** 2
    means = values.mean(axis=0)
    losses = np.where(is_finite, means if ideal is None else np.abs(means - ideal), np.inf)
    best, alpha = int(losses.argmin()), _ALPHA / max(rivals - 1, 1)
    rounding = _ROUNDING * np.abs(values[:, best]).mean()

    def mark(rival: int) -> str:
        if losses[rival] <= losses[best] + rounding:
            return "best"
        if not is_finite[rival]:
            return ""
        own, other = values[:, rival], values[:, best]
        if ideal is None:
            return "" if _p_exceeds(own, other) < alpha else "tied"
        return "" if _p_farther(own, other, ideal) < alpha else "tied"

    return [mark(rival) for rival in range(rivals)]


def _p_farther(own: Floats, other: Floats, ideal: float) -> float:
    """For |mean(own) − ideal| > |mean(other) − ideal|.

    That holds when `own` lies beyond both `other` and its mirror image in the ideal. Testing one of
    the two alone finds a difference wherever both are about right. The side is chosen from the
    data, which doubles the p-value.
    """
    side = 1 if own.mean() > ideal else -1
    mirrored = _p_positive(side * (own + other - 2 * ideal), _unseen_step(own, other))
    return 2 * max(_p_exceeds(side * own, side * other), mirrored)


def _p_exceeds(own: Floats, other: Floats) -> float:
    differences = own - other
    if not _unseen_step(own, other):
        return _p_positive(differences)
    above, below = int((differences > 0).sum()), int((differences < 0).sum())
    return float(special.bdtr(below, above + below, 0.5))  # McNemar's exact test


def _unseen_step(own: Floats, other: Floats) -> float:
    """1 for rates, whose rarer outcome a short run may not have met at all; else 0."""
    both = np.abs([own, other])
    return float(((both == 0) | (both == 1)).all())


def _p_positive(values: Floats, step: float = 0.0) -> float:
    """A t test that the mean is positive, and Hall's (1992) for skewness: the larger p-value.

    An estimator with rare large errors looks best in the runs that miss them. So the test is given
    one more value, which doubles the reach of the lowest tenth; or for rates, a step either way.
    """
    if not step:
        values = np.append(values, 2 * values.min() - np.quantile(values, 0.1))
    count, mean = len(values), values.mean()
    deviations = values - mean
    spread = np.sqrt(((deviations**2).sum() + 2 * step**2) / (count - 1))
    if spread == 0:
        return float(mean <= 0)
    ratio, skewness = mean / spread, np.mean((deviations / spread) ** 3)
    corrected = ratio + skewness * (ratio**2 / 3 + skewness * ratio**3 / 27 + 1 / (6 * count))
    return float(special.stdtr(count - 1, -np.sqrt(count) * min(ratio, corrected)))
