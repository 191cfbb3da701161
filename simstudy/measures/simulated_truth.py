"""The part of a Monte Carlo error that comes from a truth which was itself simulated.

That error is common to all the replications and estimators of a cell. Its effect on a figure is
half of the change when the truth moves from one standard error below to one above.
"""

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from simstudy.measures.influence import Figures
from simstudy.measures.moments import Accumulator, Aggregates
from simstudy.measures.panels import Panel
from simstudy.measures.statistics import Evaluator, Statistic, ValuesAndErrors

if TYPE_CHECKING:
    from simstudy.measures.evaluation import Evaluation

STEPS = (-1, 1)


def with_truth_error(statistic: Statistic) -> Statistic:
    """Return the statistic, with the error of simulated truths added to its own."""
    return _WithTruthError(statistic) if statistic.uses_truth else statistic


class _WithTruthError(Statistic):
    """A statistic that is also computed with the truth moved down and up, to find its effect."""

    def __init__(self, plain: Statistic) -> None:
        self._plain = plain
        self._moved = [copy(plain) for _ in STEPS]
        for moved, steps in zip(self._moved, STEPS, strict=True):
            moved.quantities = tuple(q.with_truth_moved(steps) for q in plain.quantities)
        super().__init__(*(q for statistic in (plain, *self._moved) for q in statistic.quantities))

    @property
    def aggregates(self) -> Aggregates:
        return Aggregates.joined(statistic.aggregates for statistic in (self._plain, *self._moved))

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        value, mcse = self._plain.summarised(accumulator)
        lower, upper = (moved.summarised(accumulator)[0] for moved in self._moved)
        return value, np.hypot(mcse, (upper - lower) / 2)

    def within(self, evaluation: "Evaluation", with_errors: bool = True) -> Evaluator:
        evaluate = self._plain.within(evaluation, with_errors)
        width = len(self._plain.quantities)

        def figures(panel: Panel) -> Figures:
            plain, lower, upper = (
                evaluate(replace(panel, values=panel.values[start : start + width]))
                for start in range(0, len(panel.values), width)
            )
            with np.errstate(invalid="ignore"):
                effect = evaluation.truth_influence(panel, (upper.value - lower.value) / 2)
            return replace(plain, influence=plain.influence + effect)

        return figures
