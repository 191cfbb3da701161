"""How a table writes each measure's figures: scaled, and to how many places."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import floor, log10
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.measures.catalogue import JOINT_COVERAGE, Catalogue
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.precision_gain import PRECISION_GAIN
from simstudy.measures.statistics import Quantile
from simstudy.util.errors import InputError, check_whole
from simstudy.util.wording import rounded

Digits = int | Mapping[str, int] | None
_MOST_PLACES, _HUGE = 6, 1e7  # Beyond these, a column is written with exponents.


@dataclass(frozen=True)
class Notation:
    """The one style of a measure's figures in a column."""

    scale: float
    places: int
    is_scientific: bool = False

    def written(self, value: float) -> str:
        """Write a figure, or a dash if it is missing."""
        if pd.isna(value):
            return "-"
        scaled = float(self.scale * value)
        if not self.is_scientific:
            return f"{rounded(scaled, self.places):z.{self.places}f}"
        exponent = floor(log10(abs(scaled))) if 1e-290 < abs(scaled) < np.inf else 0
        return f"{rounded(scaled, self.places - exponent) or scaled:z.{self.places}e}"

    def error(self, mcse: float, value: float) -> str:
        """Write a figure's Monte Carlo error, or nothing if the figure is missing."""
        places = min(self.places, 1) if self.is_scientific else self.places
        return (
            ""
            if pd.isna(value)
            else replace(self, scale=abs(self.scale), places=places).written(mcse)
        )


class Notations:
    """`digits` and `scale`, checked against the measures that there are."""

    def __init__(
        self, digits: Digits, scale: Mapping[str, float] | None, catalogue: Catalogue
    ) -> None:
        if not isinstance(scale, Mapping | None):
            raise InputError(
                f'scale = {scale!r}; write it as a mapping, such as {{"coverage": 100}}.'
            )
        self._digits = digits if isinstance(digits, Mapping) else {}
        self._all_digits = None if isinstance(digits, Mapping) else digits
        self._scale = scale or {}
        for places in [*self._digits.values(), *([] if self._all_digits is None else [digits])]:
            check_whole("digits", places, 0, 15)
        for factor in self._scale.values():
            if not isinstance(factor, Real) or not 0 < abs(float(factor)) < np.inf:
                raise InputError(f"scale = {factor!r}; give a number other than 0, such as 100.")
        for name in [*self._digits, *self._scale]:
            if name not in (JOINT_COVERAGE, PRECISION_GAIN):  # Other options may leave them out.
                catalogue.named(name)

    def scale(self, measure: NamedMeasure) -> float:
        return _setting(self._scale, measure, 1)

    def digits(self, measure: NamedMeasure) -> int | None:
        return _setting(self._digits, measure, self._all_digits)

    @property
    def common_digits(self) -> int | None:
        return self._all_digits

    def as_whole(self, measure: NamedMeasure, values: Floats) -> Notation | None:
        """Return a notation without decimals, for medians or quantiles that are all whole."""
        scale = self.scale(measure)
        sizes = np.abs(scale * values[np.isfinite(values)])
        is_quantile = isinstance(measure.statistic, Quantile) and not measure.is_in_summary
        are_whole = (sizes % 1 == 0).all() and (sizes < _HUGE).all()
        return (
            Notation(scale, 0)
            if is_quantile and are_whole and self.digits(measure) is None
            else None
        )

    def of(
        self, measure: NamedMeasure, values: Floats, errors: Floats, shows_errors: bool
    ) -> Notation:
        """Choose the notation for one measure's figures in a column.

        A magnitude such as the RMSE keeps two significant digits. Any other figure keeps one,
        unless it is within two Monte Carlo errors of 0.
        """
        scale = self.scale(measure)
        chosen = self.digits(measure)
        is_known = np.isfinite(values) & (values != 0)
        sizes, errors = (np.abs(scale * array[is_known]) for array in (values, errors))
        is_huge = bool(sizes.max(initial=0) >= _HUGE)
        if chosen is not None:
            return Notation(scale, chosen, is_huge)
        is_size = measure.better == "low" and not (measure.is_share or measure.is_user_defined)
        places = [max(measure.decimals - max(round(log10(abs(scale))), 0), 1)]
        if len(sizes):
            places.append(_places_for(sizes.min() if is_size else sizes.max(), 2))
            places.append(_places_for(sizes[~(sizes < 2 * errors)].min(initial=sizes.max()), 1))
        if is_huge or max(places) > _MOST_PLACES:
            return Notation(scale, 2, is_scientific=True)
        if shows_errors and (errors > 0).any():
            places.append(
                min(_places_for(1.9 * errors[errors > 0].min(initial=1), 1), _MOST_PLACES)
            )
        return Notation(scale, max(places))


def _setting(settings: Mapping[str, Any], measure: NamedMeasure, default: Any) -> Any:
    """Look up a setting. The rejection rate's holds at every α, and a score's under its name."""
    general = measure.family or measure.name.rstrip("_")
    return settings.get(measure.name, settings.get(general, default))


def _places_for(size: float, significant: int) -> int:
    return significant - 1 - floor(log10(size))
