"""Ridge regression with some unpenalised columns, tuned by marginal likelihood."""

from typing import NamedTuple

import numpy as np

from simstudy_estimators.arrays import Floats

# The last digits of np.geomspace differ between processors, which would make results stale.
_PRIOR_VARIANCES = np.array([10 ** (k / 4) for k in range(-24, 17)])


class RidgeFit(NamedTuple):
    free: Floats
    linear: Floats  # This is the part of the fitted values that the penalised columns make.
    errors: Floats  # These are the errors of the fit that leaves each row out.
    prior_variance: float  # This is the variance of a coefficient, over that of the noise.


class Ridge:
    """A ridge regression on columns given in rows. One decomposition serves every target."""

    def __init__(self, columns: Floats, free: Floats, sampling_weights: Floats) -> None:
        self._columns = columns
        self._sqrt_weights = np.sqrt(sampling_weights)
        self._basis, self._triangular = np.linalg.qr((free * self._sqrt_weights).T)
        projected = columns * self._sqrt_weights
        projected -= projected @ self._basis @ self._basis.T
        eigenvalues, eigenvectors = np.linalg.eigh(projected @ projected.T)
        is_kept = eigenvalues > 1e-9 * max(eigenvalues.max(), 1)
        self._eigenvalues = eigenvalues[is_kept]
        self._rotation = eigenvectors[:, is_kept] / np.sqrt(self._eigenvalues)
        self._directions = projected.T @ self._rotation

    def fit(self, target: Floats, is_penalised: bool = True, max_df: float = np.inf) -> RidgeFit:
        """Fit with at most `max_df` degrees of freedom, or with next to no penalty."""
        y = target * self._sqrt_weights
        y = y - self._basis @ (y @ self._basis)
        coordinates = y @ self._directions
        signal = _PRIOR_VARIANCES[:, None] * self._eigenvalues
        shrinkage = signal / (1 + signal)
        residual_squares = np.maximum(y @ y - shrinkage @ coordinates**2, 1e-12 * (y @ y) + 1e-300)
        rows = len(y) - len(self._triangular)
        deviance = rows * np.log(residual_squares) + np.log1p(signal).sum(axis=1)
        deviance[shrinkage.sum(axis=1) > max_df] = np.inf
        best = int(np.argmin(deviance.round(8))) if is_penalised else -1
        factors = shrinkage[best]
        linear = self._rotation @ (factors * coordinates) @ self._columns
        free = np.linalg.solve(
            self._triangular, (target - linear) * self._sqrt_weights @ self._basis
        )
        leverage = self._directions**2 @ factors + (self._basis**2).sum(axis=1)
        residuals = (y - self._directions @ (factors * coordinates)) / self._sqrt_weights
        return RidgeFit(
            free, linear, residuals / np.maximum(1 - leverage, 1e-6), float(_PRIOR_VARIANCES[best])
        )
