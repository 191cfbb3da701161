"""How a measure comes from the replications' quantities.

Each statistic gives its value and every replication's influence on it. Those of the summary can
also be gathered block by block, which gives the same value and the same error.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from simstudy.measures.influence import Figures, Influence, Terms
from simstudy.measures.intervals import Floats
from simstudy.measures.moments import Accumulator, Aggregates, median_error, median_ranks
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import Quantity

if TYPE_CHECKING:
    from simstudy.measures.evaluation import Evaluation

_REACH = 1.5  # A quantile's density is taken over this many standard errors on each side.

ValuesAndErrors = tuple[pd.Series, pd.Series]
Evaluator = Callable[[Panel], Figures]


class ValueWithInfluence(NamedTuple):
    """A statistic's value, and each replication's influence on it."""

    value: Floats
    influence: Floats  # The influence has one more axis, for the replications.

    @property
    def mcse(self) -> Floats:
        return np.sqrt((self.influence**2).sum(-1))

    def with_error(self, mcse: Floats) -> "ValueWithInfluence":
        """Scale the influences, so that they add up to this error."""
        size = self.mcse
        factor = np.where(size > 0, mcse / size, 0.0 * mcse)
        return ValueWithInfluence(self.value, self.influence * factor[..., None])


class Statistic:
    """A function of some quantities over the replications, such as their mean."""

    def __init__(self, *quantities: Quantity) -> None:
        self.quantities = quantities

    @property
    def needs(self) -> str:
        """What the results must have for this statistic, in words."""
        return " and ".join(dict.fromkeys(quantity.needs for quantity in self.quantities))

    @property
    def aggregates(self) -> Aggregates:
        """What `summarised` needs."""
        return Aggregates(moments=self.quantities)

    @property
    def uses_centres(self) -> bool:
        return any(quantity.uses_centres for quantity in self.aggregates.quantities)

    @property
    def uses_truth(self) -> bool:
        return any(quantity.uses_truth for quantity in self.quantities)

    def of(self, *values: Floats) -> ValueWithInfluence:
        """Compute it along the last axis, on which the replications not to be used are missing."""
        raise NotImplementedError

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        """Return each group's value and error, from the accumulated aggregates."""
        raise NotImplementedError

    def pooled(self) -> "Statistic":
        """Return the statistic to use when each quantity is first averaged over the estimands."""
        return self

    def ranked(self, *values: Floats) -> Floats | None:
        """Return values whose means put the estimators in the same order, if there are such."""
        return None

    def within(self, evaluation: "Evaluation", with_errors: bool = True) -> Evaluator:
        """Return a function that computes the statistic for each cell of this evaluation."""

        def figures(panel: Panel) -> Figures:
            with np.errstate(all="ignore"):
                value, influence = self.of(*panel.values)
            terms = Terms(panel.draws, panel.reps, influence)
            return Figures(
                panel.cell, panel.estimands, value, Influence((terms,)), panel.known.sum(-1)
            )

        return figures


def mean_of(values: Floats) -> ValueWithInfluence:
    """Return the mean along the last axis, less missing values, with its influences."""
    is_known = ~np.isnan(values)
    count = is_known.sum(-1, keepdims=True)
    mean = np.sum(values, -1, keepdims=True, where=is_known) / count
    deviations = np.where(is_known, values - mean, 0.0)
    deviations /= np.sqrt(count * (count - 1.0))
    return ValueWithInfluence(mean[..., 0], deviations)


def root_of(square: ValueWithInfluence) -> ValueWithInfluence:
    """Return the square root, with its influences by the delta method."""
    root = np.sqrt(square.value)
    return ValueWithInfluence(
        root, square.influence * np.where(root > 0, 0.5 / root, 0.0)[..., None]
    )


class Mean(Statistic):
    """The mean of x, with the error sd(x)/√n."""

    def of(self, *values: Floats) -> ValueWithInfluence:
        return mean_of(values[0])

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        moments = accumulator[self.quantities[0]]
        return moments.mean, np.sqrt(moments.variance / moments.count)

    def ranked(self, *values: Floats) -> Floats | None:
        return values[0]


class Rate(Mean):
    """The share p of 1s among 0s and 1s, with the error √(p(1 − p)/n)."""

    def of(self, *values: Floats) -> ValueWithInfluence:
        is_known = ~np.isnan(values[0])
        share = mean_of(values[0]).value
        deviations = np.where(is_known, values[0] - share[..., None], 0.0)
        return ValueWithInfluence(share, deviations / is_known.sum(-1, keepdims=True))

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        moments = accumulator[self.quantities[0]]
        return moments.mean, np.sqrt(
            (moments.mean * (1 - moments.mean)).clip(lower=0) / moments.count
        )

    def pooled(self) -> Statistic:
        return Mean(*self.quantities) if self.quantities[0].pooling == "mean" else self


class CompleteMean(Statistic):
    """The mean of the second quantity, provided that it is known wherever the first is."""

    def of(self, *values: Floats) -> ValueWithInfluence:
        value, influence = mean_of(values[1])
        is_whole = (np.isnan(values[0]) == np.isnan(values[1])).all(-1)
        return ValueWithInfluence(np.where(is_whole, value, np.nan), influence)

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        is_whole = accumulator[self.quantities[0]].count == accumulator[self.quantities[1]].count
        value, mcse = Mean(self.quantities[1]).summarised(accumulator)
        return value.where(is_whole), mcse.where(is_whole)


class RootMean(Mean):
    """√mean(x), with its error by the delta method."""

    def of(self, *values: Floats) -> ValueWithInfluence:
        return root_of(mean_of(values[0]))

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        square, mcse = super().summarised(accumulator)
        root = np.sqrt(square)
        return root, (mcse / (2 * root)).mask(root == 0, mcse)


class Quantile(Statistic):
    """The quantile q, with the error √(p(1 − p)/n)/f(q).

    The spacing of the order statistics around q gives the density f. It is taken against logit(p),
    on which tails are nearly straight.
    """

    def __init__(self, quantity: Quantity, probability: float) -> None:
        super().__init__(quantity)
        self._probability = probability

    def of(self, *values: Floats) -> ValueWithInfluence:
        p = self._probability
        ordered = np.sort(values[0])
        is_known = ~np.isnan(values[0])
        count = is_known.sum(-1)

        def at(place: Floats) -> Floats:
            whole = np.clip(place, 0, np.maximum(count - 1, 0)).astype(int)
            return np.take_along_axis(ordered, whole[..., None], -1)[..., 0]

        below, above = at(np.floor(place := p * (count - 1))), at(np.ceil(place))
        value = np.where(below == above, below, below + (above - below) * (place % 1))
        is_low = (values[0] <= value[..., None]) * 0.5 + (values[0] < value[..., None]) * 0.5
        signs = mean_of(np.where(is_known, -is_low, np.nan)).influence
        return ValueWithInfluence(value, signs).with_error(self._error(at, count))

    def _error(self, at: Callable[[Floats], Floats], count: Floats) -> Floats:
        """Return the error, given a function from places to the order statistics there."""
        p = self._probability
        place = p * (count - 1)
        reach = _REACH * np.sqrt(count * p * (1 - p))
        first, last = np.floor(place - reach).clip(0), np.minimum(np.ceil(place + reach), count - 1)
        logits = [
            special.digamma(rank + 1) - special.digamma(count - rank) for rank in (first, last)
        ]
        mcse = (at(last) - at(first)) / (logits[1] - logits[0]) / np.sqrt(count * p * (1 - p))
        # No replication lies beyond a quantile so far out.
        return np.where(count * min(p, 1 - p) < 1, np.nan, mcse)


class Median(Quantile):
    """The median, whose error comes from the distribution-free interval."""

    def __init__(self, quantity: Quantity) -> None:
        super().__init__(quantity, 0.5)

    @property
    def aggregates(self) -> Aggregates:
        return Aggregates(medians=self.quantities)

    def _error(self, at: Callable[[Floats], Floats], count: Floats) -> Floats:
        first, _, _, last = median_ranks(count)
        return median_error(at(last) - at(first), count)

    def summarised(self, accumulator: Accumulator) -> ValuesAndErrors:
        return accumulator.median(self.quantities[0])
