"""Marking the best estimator, and those that may be as good.

Every test is one-sided and paired, and the error rate is shared among the rivals that might have
come out best. So an estimator that is as good as any goes unmarked at most about 5% of the time.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.ordering import loss_of

# This is half of the 5%. The rest is kept for skewed differences, on which a t test errs more
# often.
_ALPHA = 0.025
_ROUNDING = 1e-12


@dataclass
class Marking:
    """One measure's marks, "best" or "tied", by cell, estimand and estimator."""

    marks: dict[tuple[str, str, str], str] = field(default_factory=dict)
    # In these cells and estimands the estimators' replications differ.
    unpaired: set[tuple[str, str]] = field(default_factory=set)

    def add(self, cell: str, estimand: str, labels: Iterable[str], marks: list[str]) -> None:
        pairs = zip(labels, marks, strict=True)
        self.marks |= {(cell, estimand, label): mark for label, mark in pairs if mark}


def can_be_marked(measure: NamedMeasure) -> bool:
    return measure.has_best and measure.has_side


def marking_of(evaluation: Evaluation, measure: NamedMeasure, rivals: Collection[str]) -> Marking:
    """Mark the rivals in each cell and estimand where they can be compared.

    That takes the same replications: else a mark could contradict the figures printed beside it.
    """
    marked = Marking()
    for part in evaluation.parts:
        statistic = part.statistic_of(measure)
        labels = np.array(part.labels, object)
        evaluate = statistic.within(part)
        for panel in part.panels(statistic):
            known = panel.known
            ranked = statistic.ranked(*panel.values)
            figures = None
            for row, estimand in enumerate(panel.estimands):
                competes = np.isin(labels, list(rivals)) & known[row].any(axis=1)
                if competes.sum() < 2:
                    continue
                used = known[row, competes].any(axis=0)
                if not known[row, competes][:, used].all():
                    marked.unpaired.add((panel.cell, estimand))
                    continue
                if ranked is None:
                    figures = figures or evaluate(panel)
                    marks = marks_by_influence(figures, row, competes, measure)
                else:
                    marks = marks_of(ranked[row, competes][:, used].T, measure)
                marked.add(panel.cell, estimand, labels[competes], marks)
    return marked


def marks_by_influence(
    figures: Figures, row: int, competes: np.ndarray, measure: NamedMeasure
) -> list[str]:
    """Mark a figure that is no mean over replications, by its standard errors."""
    values = figures.value[row, competes]
    is_known = np.isfinite(values) & np.isfinite(figures.mcse[row, competes])
    if is_known.sum() < 2:
        return [""] * len(values)
    influence = figures.influence.changed(lambda terms: np.nan_to_num(terms[row, competes]))
    covariance = influence.covariance()
    loss = np.where(is_known, loss_of(values, measure), np.inf)
    best = int(loss.argmin())
    alpha = _ALPHA / (len(values) - 1)
    ideal = measure.best_value

    def p_positive(gap: float, rival: int, sign: int) -> float:
        variance = (
            covariance[rival, rival] + covariance[best, best] + 2 * sign * covariance[rival, best]
        )
        degrees_of_freedom = max(figures.reps[row, competes][rival] - 1, 1)
        return (
            float(special.stdtr(degrees_of_freedom, -gap / np.sqrt(variance)))
            if variance > 0
            else float(gap <= 0)
        )

    def mark(rival: int) -> str:
        if loss[rival] <= loss[best] + _ROUNDING * abs(values[best]):
            return "best"
        if not is_known[rival]:
            return ""
        if ideal is None:
            return "" if p_positive(loss[rival] - loss[best], rival, -1) < alpha else "tied"
        side = 1 if values[rival] > ideal else -1
        gaps = values[rival] - values[best], values[rival] + values[best] - 2 * ideal
        p = 2 * max(p_positive(side * gaps[0], rival, -1), p_positive(side * gaps[1], rival, 1))
        return "" if p < alpha else "tied"

    return [mark(rival) for rival in range(len(values))]


def marks_of(values: Floats, measure: NamedMeasure) -> list[str]:
    """Say "best", "tied" or "" for each column of replications × estimators, by its mean."""
    count, rivals = values.shape
    is_finite = np.asarray(np.isfinite(values).all(axis=0))
    if count < 2 or not is_finite.any():
        return [""] * rivals
    values = np.where(is_finite, values, 0.0)
    size = np.abs(values).max() or 1.0  # The values are scaled so that no power overflows.
    ideal = None if measure.best_value is None else measure.best_value / size
    values = (loss_of(values, measure) if ideal is None else values) / size
    means = values.mean(axis=0)
    loss = np.where(is_finite, means if ideal is None else np.abs(means - ideal), np.inf)
    best = int(loss.argmin())
    alpha = _ALPHA / max(rivals - 1, 1)
    rounding = _ROUNDING * np.abs(values[:, best]).mean()

    def mark(rival: int) -> str:
        if loss[rival] <= loss[best] + rounding:
            return "best"
        if not is_finite[rival]:
            return ""
        of_rival, other = values[:, rival], values[:, best]
        if ideal is None:
            return "" if _p_exceeds(of_rival, other) < alpha else "tied"
        return "" if _p_farther(of_rival, other, ideal) < alpha else "tied"

    return [mark(rival) for rival in range(rivals)]


def _p_farther(one: Floats, other: Floats, ideal: float) -> float:
    """Return the p-value for |mean(one) − ideal| > |mean(other) − ideal|.

    That holds when `one` lies beyond both `other` and its mirror image in the ideal. Testing only
    one of the two finds a difference wherever both are about right. The side is chosen from the
    data, which doubles the p-value.
    """
    side = 1 if one.mean() > ideal else -1
    mirrored = _p_positive(side * (one + other - 2 * ideal), _rate_step(one, other))
    return 2 * max(_p_exceeds(side * one, side * other), mirrored)


def _p_exceeds(one: Floats, other: Floats) -> float:
    """Return the p-value of a paired test that the first mean is the greater."""
    differences = one - other
    if not _rate_step(one, other):
        return _p_positive(differences)
    above, below = int((differences > 0).sum()), int((differences < 0).sum())
    return float(special.bdtr(below, above + below, 0.5))  # This is McNemar's exact test.


def _rate_step(one: Floats, other: Floats) -> float:
    """Return 1 for rates, whose rarer outcome a short run may not have met at all, and else 0."""
    both = np.abs([one, other])
    return float(((both == 0) | (both == 1)).all())


def _p_positive(values: Floats, step: float = 0.0) -> float:
    """Test that the mean is positive, by the larger p-value of a t test and Hall's (1992).

    An estimator with rare large errors looks best in the runs that miss them. So the test is given
    one more value, which doubles the reach of the lowest tenth; or for rates, a step either way.
    """
    if not step:
        values = np.append(values, 2 * values.min() - np.quantile(values, 0.1))
    count = len(values)
    mean = values.mean()
    deviations = values - mean
    spread = np.sqrt(((deviations**2).sum() + 2 * step**2) / (count - 1))
    if spread == 0:
        return float(mean <= 0)
    ratio = mean / spread
    skewness = np.mean((deviations / spread) ** 3)
    corrected = ratio + skewness * (ratio**2 / 3 + skewness * ratio**3 / 27 + 1 / (6 * count))
    return float(special.stdtr(count - 1, -np.sqrt(count) * min(ratio, corrected)))
