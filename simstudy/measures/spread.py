"""The standard deviation over replications, and the statistics that are built on it."""

from typing import Any

import numpy as np

from simstudy.measures.intervals import Floats
from simstudy.measures.moments import Accumulator, Aggregates
from simstudy.measures.quantities import SPREAD, SQUARED_DEVIATION, VARIANCE
from simstudy.measures.statistics import (
    RootMean,
    Statistic,
    ValuesAndErrors,
    ValueWithInfluence,
    mean_of,
    root_of,
)

# The allowance for a tail is at its fullest from this much excess kurtosis on. Its size makes the
# error about right both in the typical run and in root mean square.
_HEAVY_EXCESS, _TAIL_ALLOWANCE = 1.5, 1.4
_FEWEST_REPS = 3  # Two deviations from their own mean are always equal, and show no error.


def _relative_error(mean: Any, variance: Any, largest: Any, count: Any) -> Any:
    """Return the error of √mean(x) as a share of it, from these statistics of the squares x.

    The delta method gives an error that is right in root mean square. But most runs miss the far
    end of a heavy tail, so it is too small in the typical one. It is raised by up to 16%, most
    where the largest square makes half of the variance.
    """
    heaviness = np.clip((variance / mean**2 - 2) / _HEAVY_EXCESS, 0, 1)
    share = np.clip((largest - mean) ** 2 / (variance * (count - 1)), 0, 1)
    allowance = np.nan_to_num(_TAIL_ALLOWANCE * heaviness * share * (1 - share))
    relative = np.where(mean == 0, 0.0, np.sqrt(variance * (1 + allowance) / count) / (2 * mean))
    return np.where(count >= _FEWEST_REPS, relative, np.nan)


class RootOfSquares(RootMean):
    """√mean(x) of squared deviations x, whose error allows for heavy tails."""

    @property
    def aggregates(self) -> Aggregates:
        return Aggregates(moments=self.quantities, maxima=self.quantities)

    def of(self, *values: Floats) -> ValueWithInfluence:
        squares = mean_of(values[0])
        count = (~np.isnan(values[0])).sum(-1)
        variance = squares.mcse**2 * count
        largest = np.fmax.reduce(values[0], axis=-1)
        root = root_of(squares)
        return root.with_error(
            root.value * _relative_error(squares.value, variance, largest, count)
        )

    @np.errstate(all="ignore")
    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        count, mean, variance = accumulator[self.quantities[0]]
        largest = accumulator.maximum(self.quantities[0])
        root = np.sqrt(mean)
        return root, root * _relative_error(mean, variance, largest, count)


_OF_DEVIATIONS = RootOfSquares(SQUARED_DEVIATION)


class StandardDeviation(Statistic):
    """√(Σ(x − mean(x))²/(n − 1)). Its error allows for any kurtosis."""

    def of(self, *values: Floats) -> ValueWithInfluence:
        count = (~np.isnan(values[0])).sum(-1, keepdims=True)
        return _OF_DEVIATIONS.of(self.ranked(*values) * count / (count - 1))

    def ranked(self, *values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return (values[0] - mean_of(values[0]).value[..., None]) ** 2


class EmpiricalSe(StandardDeviation):
    """The standard deviation of the errors."""

    def __init__(self) -> None:
        super().__init__(SPREAD)

    @property
    def aggregates(self) -> Aggregates:
        return Aggregates.joined([Aggregates(moments=self.quantities), _OF_DEVIATIONS.aggregates])

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        deviation = np.sqrt(accumulator[SPREAD].variance)
        root, mcse = _OF_DEVIATIONS.summarised(accumulator)
        return deviation, (mcse * deviation / root).mask(root == 0, mcse)

    def pooled(self) -> Statistic:
        return _OF_DEVIATIONS


class NormalEmpiricalSe(EmpiricalSe):
    """The same, with the error s/√(2(n − 1)) of normal theory."""

    @property
    def aggregates(self) -> Aggregates:
        return Aggregates(moments=self.quantities)

    def of(self, *values: Floats) -> ValueWithInfluence:
        count = (~np.isnan(values[0])).sum(-1)
        deviation = root_of(mean_of(self.ranked(*values) * (count / (count - 1))[..., None]))
        return deviation.with_error(deviation.value / np.sqrt(2 * (count - 1)))

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        count, _, variance = accumulator[SPREAD]
        return np.sqrt(variance), np.sqrt(variance / (2 * (count - 1)).clip(lower=0))


class ErrorOfSe(Statistic):
    """100(model SE / empirical SE − 1). Normal theory takes the two as independent."""

    def __init__(self, empirical: Statistic) -> None:
        self._model = RootMean(VARIANCE)
        self._empirical = empirical
        self._are_independent = isinstance(empirical, NormalEmpiricalSe)
        super().__init__(VARIANCE, *empirical.quantities)

    @property
    def aggregates(self) -> Aggregates:
        pairs = () if self._are_independent else ((VARIANCE, SQUARED_DEVIATION),)
        return Aggregates.joined(
            [Aggregates((VARIANCE,), covariances=pairs), self._empirical.aggregates]
        )

    def of(self, *values: Floats) -> ValueWithInfluence:
        model = self._model.of(values[0])
        empirical = self._empirical.of(values[1])
        divisor = np.where(empirical.value > 0, empirical.value, np.nan)
        ratio = model.value / divisor
        influence = (model.influence - ratio[..., None] * empirical.influence) / divisor[..., None]
        percent = ValueWithInfluence(100 * (ratio - 1), 100 * influence)
        if not self._are_independent:
            return percent
        return percent.with_error(100 * np.hypot(model.mcse, ratio * empirical.mcse) / divisor)

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        model, model_error = self._model.summarised(accumulator)
        empirical, empirical_error = self._empirical.summarised(accumulator)
        divisor = empirical.where(empirical > 0)
        ratio = model / divisor
        first, second = model_error, ratio * empirical_error
        variance = first**2 + second**2
        if not self._are_independent:
            variance -= 2 * first * second * _correlation(accumulator)
        return 100 * (ratio - 1), 100 * np.sqrt(variance.clip(lower=0)) / divisor

    def pooled(self) -> Statistic:
        return ErrorOfSe(self._empirical.pooled())


def _correlation(accumulator: Accumulator) -> Any:
    """Return the correlation between the means of the squared se and of the squared deviation."""
    sums = [
        moments.variance * (moments.count - 1)
        for moments in (accumulator[VARIANCE], accumulator[SQUARED_DEVIATION])
    ]
    scale = np.sqrt(sums[0]) * np.sqrt(sums[1])
    products = accumulator.sum_of_products(VARIANCE, SQUARED_DEVIATION)
    return (products / scale).where(scale > 0, 0.0).clip(-1, 1)
