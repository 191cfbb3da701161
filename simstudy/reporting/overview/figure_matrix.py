"""A measure over all the cells, with what is needed for the error of any sum of its figures."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from simstudy.measures.combining import with_detected_sharing
from simstudy.measures.contrasts import common_reps_only
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures, Terms
from simstudy.measures.intervals import Floats
from simstudy.measures.kinds import is_score
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.ordering import loss_of, loss_slopes
from simstudy.measures.panels import Panel
from simstudy.measures.spread import EmpiricalSe
from simstudy.measures.statistics import Mean, Rate, RootMean
from simstudy.reporting.selection import Selection

_GREATEST_SHARE = 1 - 1e-9


class WeightedSum(NamedTuple):
    """A weighted sum of figures, with its Monte Carlo error."""

    value: float
    mcse: float
    df: float  # The degrees of freedom are few where a few replications make most of the error.

    def is_positive(self, alpha: float) -> bool:
        """Return whether a one-sided t test at this level finds the sum positive."""
        if not self.value > 0 or not self.df > 0:
            return False
        return self.mcse == 0 or bool(special.stdtr(self.df, -self.value / self.mcse) < alpha)


class FigureMatrix:
    """A measure of one estimand or score, in arrays of cells × estimators.

    Attributes
    ----------
    common
        The values on only the replications that all the estimators have.
    may_be_size
        Whether ratios may be used, as they are unless the user asks for differences.
    """

    allows_ratios = True

    def __init__(
        self, measure: NamedMeasure, part: Evaluation, figures: list[Figures], common: Floats
    ) -> None:
        self.measure = measure
        self.estimand = figures[0].estimands[0]
        labels = part.labels
        self.labels = labels
        self.is_pooled = part.options.pool
        self.cells = [figure.cell for figure in figures]
        self.common = common
        self.value = np.vstack([figure.value for figure in figures])
        self.reps = np.vstack([figure.reps for figure in figures])
        placed = [
            (at, terms) for at, figure in enumerate(figures) for terms in figure.influence.terms
        ]
        self._draw_numbers = _draw_numbers([terms for _, terms in placed])
        self._starts = np.zeros(len(figures) + 1, int)
        for at, terms in placed:
            self._starts[at + 1] += len(terms.reps)
        self._starts = self._starts.cumsum()
        influences = np.hstack(
            [np.zeros((len(labels), 0)), *(terms.values[0] for _, terms in placed)]
        )
        self._influences = np.nan_to_num(influences, copy=False, posinf=0, neginf=0)
        self.has_errors = np.isfinite(np.vstack([figure.mcse for figure in figures])) & (
            self.reps > 1
        )

    @cached_property
    def mcse(self) -> Floats:
        variances = [self._covariance(influences).diagonal() for influences in self._influences]
        return np.sqrt(np.transpose(variances))

    @property
    def power(self) -> int:
        """The figure to this power is a mean over replications; or it is 0, if no power is."""
        statistic = self.measure.statistic
        if isinstance(statistic, RootMean | EmpiricalSe):
            return 2
        return int(isinstance(statistic, Mean) and not isinstance(statistic, Rate))

    @cached_property
    def _test_influences(self) -> Floats:
        """The influences, raised to the effects of leaving each replication out.

        One large error can move the logarithm or the root of a mean by more than its influence.
        """
        if not self.power or (self.power == 1 and not self.is_ratio_scale):
            return self._influences
        with np.errstate(all="ignore"):
            scales = self.power * np.sqrt(self.reps / (self.reps - 1)) / self.value
            shares = self._influences * np.repeat(scales.T, np.diff(self._starts), axis=1)
            rest = 1 - shares.clip(max=_GREATEST_SHARE)
            factors = (-np.log(rest) if self.is_ratio_scale else 2 * (1 - np.sqrt(rest))) / shares
        return self._influences * np.where(shares > 1e-6, factors, 1.0)

    @cached_property
    def is_ratio_scale(self) -> bool:
        """Whether the measure is a positive magnitude, such as the RMSE, and so has ratios."""
        measure = self.measure
        known = ~np.isnan(self.value)
        is_low = measure.better == "low" and measure.ideal is None and not measure.is_share
        floor = self.mcse[known] * (2 if measure.is_user_defined else 0)
        return self.allows_ratios and is_low and bool((self.value[known] > floor).all())

    def loss(self, value: Floats | None = None) -> Floats:
        """Return the losses, of which the least is the best: logarithms, on a ratio scale."""
        value = self.value if value is None else value
        with np.errstate(all="ignore"):
            return np.log(value) if self.is_ratio_scale else loss_of(value, self.measure)

    @cached_property
    def slopes(self) -> Floats:
        """The slopes of the loss against the value."""
        slopes = 1 / self.value if self.is_ratio_scale else loss_slopes(self.value, self.measure)
        return np.where(np.isfinite(self.value), slopes, 0.0)

    def summed(self, value: float, weights: Floats, is_tested: bool = True) -> WeightedSum:
        """Give a value its error, from `weights`, which are its slopes against each figure."""
        influences = self._test_influences if is_tested else self._influences
        if not self.has_errors[weights != 0].all():
            return WeightedSum(value, np.nan, 0.0)
        terms = np.zeros(len(self._draw_numbers))
        counts = np.diff(self._starts)
        for column in np.flatnonzero(weights.any(axis=0)):
            terms += np.repeat(weights[:, column], counts) * influences[column]
        squares = np.bincount(self._draw_numbers, terms) ** 2
        if not (variance := squares.sum()):
            return WeightedSum(value, 0.0, float(self.reps[weights != 0].sum()))
        df = min(2 / ((squares / variance) ** 2).sum(), np.count_nonzero(squares) - 1)
        return WeightedSum(value, float(np.sqrt(variance)), float(df))

    def between_cells(self, column: int) -> sparse.csr_array:
        """Return the covariance of one estimator's figures, for a test."""
        return self._covariance(self._test_influences[column])

    def degrees_of_freedom(self, column: int, slopes: Floats) -> float:
        """Return Satterthwaite's degrees of freedom for the total variance of these figures."""
        squares = (np.repeat(slopes, np.diff(self._starts)) * self._influences[column]) ** 2
        return float(2 * squares.sum() ** 2 / (squares @ squares)) if squares.any() else 1.0

    def _covariance(self, influences: Floats) -> sparse.csr_array:
        root = sparse.csr_array(
            (influences, self._draw_numbers, self._starts),
            (len(self.cells), self._draw_numbers.max(initial=0) + 1),
        )
        return root @ root.T

    def shared_variance(self, column: int, cells: np.ndarray) -> float:
        """Return the variance of these cells' sum, if each replication had a variance of 1.

        A cell whose replications are all alike shows no correlation, and is taken to have it fully.
        """
        counts = np.diff(self._starts)
        size = np.where(cells, 1 / np.sqrt(self.reps[:, column].clip(1)), 0)
        is_flat = self.mcse[:, column] == 0
        scales = np.where(is_flat, 0, size / np.where(is_flat, 1, self.mcse[:, column]))
        observed = np.bincount(
            self._draw_numbers, np.repeat(scales, counts) * self._influences[column]
        )
        unobserved = np.bincount(
            self._draw_numbers, np.repeat(is_flat * size / np.sqrt(counts.clip(1)), counts)
        )
        return float(observed @ observed + unobserved @ unobserved)

    def between_estimators(self, cell: int) -> Floats:
        """Return the covariance of the estimators' losses in one cell."""
        influences = self._influences[:, self._starts[cell] : self._starts[cell + 1]]
        return np.outer(self.slopes[cell], self.slopes[cell]) * (influences @ influences.T)


def _draw_numbers(terms: list[Terms]) -> np.ndarray:
    """Return a number for each influence, which is equal where the random numbers are."""
    lengths: dict[object, int] = defaultdict(int)
    lowest = min((term.reps[0] for term in terms), default=0)
    for term in terms:
        lengths[term.draws] = max(lengths[term.draws], term.reps[-1] - lowest + 1)
    offsets = dict(zip(lengths, np.cumsum([0, *lengths.values()]), strict=False))
    return np.concatenate(
        [np.zeros(0, int), *(term.reps - lowest + offsets[term.draws] for term in terms)]
    )


def figure_matrices(selection: Selection, measure: NamedMeasure) -> Iterator[FigureMatrix]:
    """Yield a matrix for each estimand or score that has any value of the measure."""
    for part in selection.computed.parts_for(measure):
        evaluate = (statistic := part.statistic_of(measure)).within(part)
        scores = set(part.chosen.loc[is_score(part.chosen), "estimand"])
        figures = []
        common_values = []
        for panel in part.panels(statistic):
            figures.append(evaluate(panel))
            common = _common(panel)
            common_values.append((figures[-1] if common is panel else evaluate(common)).value)
        if part.manifest.is_from_elsewhere and part.manifest.study.is_paired:
            figures = with_detected_sharing(figures)
        by_estimand = defaultdict(list)
        for figure, values in zip(figures, common_values, strict=True):
            for row, estimand in enumerate(figure.estimands):
                if measure.score_rows or estimand not in scores or not selection.estimand_count:
                    by_estimand[estimand].append((figure.part(row), values[row]))
        for rows in by_estimand.values():
            of_cells, values = zip(*rows, strict=True)
            if not all(np.isnan(figure.value).all() for figure in of_cells):
                yield FigureMatrix(measure, part, list(of_cells), np.array(values))


def _common(panel: Panel) -> Panel:
    return common_reps_only(panel, np.ones(len(panel.labels), bool))
