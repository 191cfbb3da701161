"""The residuals in which further confounders are looked for."""

import numpy as np

from simstudy_estimators.arrays import Floats


class Residuals:
    """The residuals of w, and of y given w, from least squares on some functions."""

    def __init__(self, functions: Floats, w: Floats, y: Floats) -> None:
        eigenvalues, eigenvectors = np.linalg.eigh(functions @ functions.T)
        is_kept = eigenvalues > 1e-9 * eigenvalues.max()
        self._basis = (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T @ functions
        self.rank = len(self._basis)
        self.w = self.of(w)
        self.y = project_out(self.of(y), self.w)
        # This share of each row's noise stays in its residual.
        self.noise_share = np.maximum(1 - np.sum(self._basis**2, axis=0), 1e-3)

    def of(self, values: Floats) -> Floats:
        """Return the residuals of other values on the same functions."""
        return values - values @ self._basis.T @ self._basis

    @property
    def standardised(self) -> Floats:
        both = np.array([self.w, self.y])
        return both / np.maximum(both.std(axis=1, keepdims=True), 1e-6)


def project_out(values: Floats, direction: Floats) -> Floats:
    """Return the values less their projection on one direction."""
    return values - direction * (values @ direction) / (direction @ direction + 1e-300)
