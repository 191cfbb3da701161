"""How a table writes each measure's figures: scaled, and to how many places."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import floor, isfinite, log10
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError, check_whole
from simstudy.measures.catalogue import JOINT_COVERAGE, Catalogue
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.precision_gain import PRECISION_GAIN

Digits = int | Mapping[str, int] | None
_MOST_PLACES = 6  # smaller values are written with an exponent


@dataclass(frozen=True)
class Notation:
    scale: float
    places: int
    significant: int  # the fewest digits that a value keeps; 0 if the user chose the places

    def value(self, value: float) -> str:
        return "-" if pd.isna(value) else _written(self.scale * value, self._places(value))

    def error(self, mcse: float, value: float) -> str:
        if pd.isna(value) or pd.isna(mcse):
            return "" if pd.isna(value) else "-"
        places, size = self._places(value), abs(self.scale * mcse)
        if self.significant and size and isfinite(size) and round(size, places) == 0:
            places = _places_for(size, 1)
        return _written(size, places, significant=1)

    def _places(self, value: float) -> int:
        size = abs(self.scale * value)
        if not (self.significant and size and isfinite(size)):
            return self.places
        is_lost = round(size, self.places) < 10.0 ** (self.significant - 1 - self.places)
        return _places_for(size, 2) if is_lost else self.places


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

    def of(self, measure: NamedMeasure, values: pd.Series) -> Notation:
        scale = self.scale(measure)
        if (places := self.digits(measure)) is not None:
            return Notation(scale, places, 0)
        largest = abs(scale) * values[np.isfinite(values)].abs().max()
        usual = max(measure.decimals - max(round(log10(abs(scale))), 0), 1)
        places = (
            int(np.clip(_places_for(largest, 2), usual, _MOST_PLACES)) if largest > 0 else usual
        )
        is_size = measure.better == "low" and not (measure.is_share or measure.is_own)
        return Notation(scale, places, 2 if is_size else 1)


def _setting(settings: Mapping[str, Any], measure: NamedMeasure, default: Any) -> Any:
    """One for the rejection rate holds at every α, and one for a score under its own name."""
    general = measure.family or measure.name.rstrip("_")
    return settings.get(measure.name, settings.get(general, default))


def _places_for(size: float, significant: int) -> int:
    return significant - 1 - floor(log10(size))


def _written(value: float, places: int, significant: int = 2) -> str:
    if abs(value) >= 1e7:
        return f"{value:.{places}e}"
    is_tiny = (
        places > _MOST_PLACES and 0 < abs(value) < 1e-5 and places <= _places_for(abs(value), 2)
    )
    return f"{value:.{significant - 1}e}" if is_tiny else f"{value:z.{places}f}"
