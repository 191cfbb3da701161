"""Finding that a few wild values decide a mean, and the median to judge by instead."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.measures import quantities as q
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.statistics import Median
from simstudy.reporting.overview.figure_matrix import FigureMatrix, figure_matrices
from simstudy.reporting.selection import Selection


class _Limit(NamedTuple):
    """A figure is decided by a few values if it amounts to the mean of fewer than both limits."""

    values: int
    share_of_reps: float  # For the MSE of normal errors the share is a third.
    share_of_cells: float  # This share of an estimator's figures must be so decided.


_LIMITS = _Limit(6, 1 / 8, 0.25), _Limit(4, 1 / 20, 0.1)
_OF_ERRORS = (q.SQUARED_ERROR, q.ABSOLUTE_ERROR, q.SPREAD)


def wild_estimators(matrix: FigureMatrix) -> list[str]:
    """Return the estimators whose figure a few values decide, in many of their cells."""
    if not matrix.power or matrix.measure.better != "low" or (matrix.value < 0).any():
        return []
    with np.errstate(all="ignore"):
        # For positive terms s this is (Σs)²/Σs², the number of equal terms that they amount to.
        effective = 1 / ((matrix.power * matrix.mcse / matrix.value) ** 2 + 1 / matrix.reps)
    is_wild = np.zeros(len(matrix.labels), bool)
    cells = matrix.has_errors.sum(axis=0)
    for limit in _LIMITS:
        is_decided = effective < np.minimum(limit.values, limit.share_of_reps * matrix.reps)
        is_wild |= is_decided.sum(axis=0) >= np.maximum(limit.share_of_cells * cells, 1)
    return [label for label, flag in zip(matrix.labels, is_wild, strict=True) if flag]


def median_matrices(selection: Selection, measure: NamedMeasure) -> dict[str, FigureMatrix]:
    """Return the matrix of the median that replaces a mean, by estimand.

    A median of 0 is left out, as it cannot tell the estimators apart.
    """
    quantity = measure.statistic.quantities[0]
    if quantity in _OF_ERRORS:
        median = selection.catalogue.built_in("mad")
    else:
        median = replace(
            measure,
            function=Median(quantity),
            name=f"quantile({measure.name}, 0.5)",
            label=f"median {measure.title}",
            is_in_summary=False,
        )
    return {
        matrix.estimand: matrix
        for matrix in figure_matrices(selection, median)
        if not (matrix.value == 0).any()
    }
