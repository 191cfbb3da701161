"""Ridge regression with some free columns, and the likeliest penalty."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats

# The last digits of np.geomspace differ between processors, which would make results stale.
_SIZES = np.array([10 ** (k / 4) for k in range(-24, 17)])


class RidgeFit(NamedTuple):
    free: Floats
    linear: Floats  # This is the part of the fitted values that the penalised columns make.
    errors: Floats  # These are the errors of the fit that leaves each row out.
    size: float  # The size is the variance of a coefficient, over that of the noise.


class Ridge:
    """A ridge regression on columns given in rows. One decomposition serves every target."""

    def __init__(self, columns: Floats, free: Floats, mass: Floats) -> None:
        self._columns, self._root = columns, np.sqrt(mass)
        self._basis, self._triangle = np.linalg.qr((free * self._root).T)
        rest = columns * self._root
        rest -= rest @ self._basis @ self._basis.T
        squares, turns = np.linalg.eigh(rest @ rest.T)
        is_kept = squares > 1e-9 * max(squares.max(), 1)
        self._squares = squares[is_kept]
        self._turns = turns[:, is_kept] / np.sqrt(self._squares)
        self._directions = rest.T @ self._turns

    def fit(
        self, target: Floats, is_penalised: bool = True, most_degrees: float = np.inf
    ) -> RidgeFit:
        y = target * self._root
        y = y - self._basis @ (y @ self._basis)
        parts, signal = y @ self._directions, _SIZES[:, None] * self._squares
        shares = signal / (1 + signal)
        unexplained = np.maximum(y @ y - shares @ parts**2, 1e-12 * (y @ y) + 1e-300)
        rows = len(y) - len(self._triangle)
        deviance = rows * np.log(unexplained) + np.log1p(signal).sum(axis=1)
        deviance[shares.sum(axis=1) > most_degrees] = np.inf
        best = int(np.argmin(deviance.round(8))) if is_penalised else -1
        kept = shares[best]
        linear = self._turns @ (kept * parts) @ self._columns
        free = np.linalg.solve(self._triangle, (target - linear) * self._root @ self._basis)
        leverage = self._directions**2 @ kept + (self._basis**2).sum(axis=1)
        residuals = (y - self._directions @ (kept * parts)) / self._root
        return RidgeFit(
            free, linear, residuals / np.maximum(1 - leverage, 1e-6), float(_SIZES[best])
        )
