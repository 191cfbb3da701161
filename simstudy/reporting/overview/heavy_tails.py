"""Finding that a few wild values decide a mean, and the median to judge by instead."""

from dataclasses import replace

import numpy as np

from simstudy.measures import quantities as q
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.statistics import Median
from simstudy.reporting.overview.surfaces import Surface, surfaces
from simstudy.reporting.selection import Selection

# A figure is decided by a few values if it amounts to the mean of fewer than this many, and of
# under this share of its replications. For the MSE of normal errors the share is a third.
_FEW_VALUES, _SMALL_SHARE = 6, 1 / 8
_SHARE_OF_CELLS = 0.25
_OF_ERRORS = (q.SQUARED_ERROR, q.ABSOLUTE_ERROR, q.SPREAD)


def wild_estimators(surface: Surface) -> list[str]:
    """Return the estimators whose figure a few values decide, in a quarter of their cells."""
    if not surface.power or surface.measure.better != "low" or (surface.value < 0).any():
        return []
    with np.errstate(all="ignore"):
        # For positive terms s this is (Σs)²/Σs², the number of equal terms that they amount to.
        effective = 1 / ((surface.power * surface.mcse / surface.value) ** 2 + 1 / surface.reps)
    is_decided = effective < np.minimum(_FEW_VALUES, _SMALL_SHARE * surface.reps)
    is_wild = is_decided.sum(axis=0) >= np.maximum(
        _SHARE_OF_CELLS * surface.has_errors.sum(axis=0), 1
    )
    return [label for label, flag in zip(surface.labels, is_wild, strict=True) if flag]


def median_surfaces(selection: Selection, measure: NamedMeasure) -> dict[str, Surface]:
    """Return, by estimand, the surface of the median that stands in for a mean.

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
        each.estimand: each for each in surfaces(selection, median) if not (each.value == 0).any()
    }
