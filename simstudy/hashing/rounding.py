"""A checksum of floating-point constants that rounding hardly changes.

A constant such as ``np.exp(x)`` differs in its last bits between systems and processors.
"""

from collections.abc import Iterable

import numpy as np

_GOLDEN_RATIO = 0.6180339887498949
_SMALL = 1e-3  # An element below this share of its array's largest counts by its absolute error.
_LOG_RANGE = 800  # No positive double has a logarithm below minus this.
_NOT_FINITE = {"nan": 2000.0, "posinf": 3000.0, "neginf": -3000.0}
_TOLERANCE = 1e-10
_BLOCK = 2**20


def checksum(numbers: list[float], arrays: list[np.ndarray]) -> tuple[float, float]:
    """Return a weighted sum of the values on a log scale, and the most that rounding changes it."""
    largest = [np.abs(array).max(initial=0, where=np.isfinite(array)) for array in arrays]
    total = 0.0
    count = 0
    for terms in _terms(np.array([*numbers, *largest], float), arrays, largest):
        weights = 1 + np.arange(count, count + len(terms)) * _GOLDEN_RATIO % 1
        total += float(np.sum(np.nan_to_num(terms, **_NOT_FINITE) * weights))  # type: ignore[call-overload]
        count += len(terms)
    return total, _TOLERANCE * count**0.5


def _terms(
    numbers: np.ndarray, arrays: list[np.ndarray], largest: list[float]
) -> Iterable[np.ndarray]:
    yield np.sign(numbers) * (np.log(np.abs(np.where(numbers == 0, 1, numbers))) + _LOG_RANGE)
    for array, scale in zip(arrays, largest, strict=True):
        for start in range(0, array.size, _BLOCK):
            yield np.arcsinh(array.flat[start : start + _BLOCK] / (scale or 1) / _SMALL)
