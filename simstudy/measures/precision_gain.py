"""The gain in precision over a reference, as Stata's simsum has it."""

import numpy as np

from simstudy.measures.contrasts import against
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.panels import Panel
from simstudy.measures.spread import NormalEmpiricalSe
from simstudy.measures.statistics import Evaluator, Statistic, mean_of

PRECISION_GAIN = "precision_gain_pct"


def precision_gain(reference: str, empirical_se: Statistic) -> NamedMeasure:
    return NamedMeasure(
        PrecisionGain(reference, empirical_se),
        "high",
        ideal=0.0,
        label="gain in precision (%)",
        name=PRECISION_GAIN,
        has_best=False,
        decimals=1,
    )


class Relative(Statistic):
    """A statistic that compares each estimator with a reference."""

    def __init__(self, reference: str, inner: Statistic) -> None:
        super().__init__(*inner.quantities)
        self.reference = reference
        self._inner = inner


class PrecisionGain(Relative):
    """100(R − 1), where R is the reference's variance over the estimator's.

    It rests on their common replications. Under normal theory its error is
    200R√((1 − ρ²)/(n − 2)).
    """

    def pooled(self) -> Statistic:
        return PrecisionGain(self.reference, self._inner.pooled())

    def within(self, evaluation: Evaluation, with_errors: bool = True) -> Evaluator:
        evaluate = self._inner.within(evaluation)

        @np.errstate(all="ignore")
        def figures(panel: Panel) -> Figures:
            other = panel.repeated_for_all(self.reference)
            both = np.isfinite(panel.values[0]) & np.isfinite(other.values[0])
            panel = panel.only(both)
            other = other.only(both)
            ours, theirs = evaluate(panel), evaluate(other)
            is_known = (ours.reps > 2) & (ours.value > 0) & (theirs.value > 0)
            ratio = np.where(is_known, (theirs.value / ours.value) ** 2, np.nan)
            slope = 200 * ratio
            influence = theirs.influence * (slope / theirs.value) + ours.influence * (
                -slope / ours.value
            )
            if isinstance(self._inner, NormalEmpiricalSe):
                mcse = slope * np.sqrt(
                    _unexplained_share(panel.values[0], other.values[0]) / (ours.reps - 2)
                )
                size = np.sqrt(influence.variance())
                influence *= np.where(size > 0, mcse / size, 0.0)
            return Figures(panel.cell, panel.estimands, 100 * (ratio - 1), influence, ours.reps)

        return figures


def _unexplained_share(one: Floats, other: Floats) -> Floats:
    """Return one less the squared correlation."""
    first, second = mean_of(one).influence, mean_of(other).influence
    return (
        1 - (first * second).sum(-1) ** 2 / ((first * first).sum(-1) * (second * second).sum(-1))
    ).clip(0)


def score_ratio(score: NamedMeasure, reference: str) -> NamedMeasure:
    """Return the ratio that stands in for the gain in precision, where the subject is a score."""
    name = f"{score.title} / {reference}"
    return NamedMeasure(
        RatioTo(reference, score.statistic),
        name=name,
        ideal=1.0,
        has_best=False,
        score_rows=score.score_rows,
    )


class RatioTo(Relative):
    """A statistic's paired ratio to that of the reference."""

    def within(self, evaluation: Evaluation, with_errors: bool = True) -> Evaluator:
        evaluate = self._inner.within(evaluation)
        return lambda panel: against(panel, self.reference, evaluate, "ratio")
