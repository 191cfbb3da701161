"""The residuals in which further confounders are looked for."""

import numpy as np

from simstudy_estimators.arrays import Floats


class Unexplained:
    """What least squares on some functions leaves of w, and of y given w."""

    def __init__(self, functions: Floats, w: Floats, y: Floats) -> None:
        squares, turns = np.linalg.eigh(functions @ functions.T)
        is_kept = squares > 1e-9 * squares.max()
        self._fitted = (turns[:, is_kept] / np.sqrt(squares[is_kept])).T @ functions
        self.rank, self.w = len(self._fitted), self.of(w)
        self.y = beyond(self.of(y), self.w)
        # This share of each row's noise stays in its residual.
        self.spare = np.maximum(1 - np.sum(self._fitted**2, axis=0), 1e-3)

    def of(self, values: Floats) -> Floats:
        return values - values @ self._fitted.T @ self._fitted

    @property
    def standardised(self) -> Floats:
        both = np.array([self.w, self.y])
        return both / np.maximum(both.std(axis=1, keepdims=True), 1e-6)


def beyond(values: Floats, direction: Floats) -> Floats:
    return values - direction * (values @ direction) / (direction @ direction + 1e-300)
