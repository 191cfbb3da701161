"""Minimax weights over an ellipsoid of functions, whose axes are fitted to the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from simstudy_estimators.arrays import Floats, Ints

EXACT = 1e8  # Functions with this prior variance are balanced all but exactly.
_MAX_VARIANCE = 100.0
_ITERATIONS = 8


class Family(NamedTuple):
    """Functions whose coefficients have one prior variance, in units of the noise's."""

    values: Floats  # Each function has a row.
    targets: Floats  # The weights should give each function this sum.
    min_variance: float


class RidgeWeights:
    """The g that minimises Σ g²/precision + Σ λ·‖values·g − targets‖², over the families.

    If the residuals are noise plus a random sum of the functions, Σ g·residuals then has the least
    squared error. Each prior variance λ maximises the residuals' marginal likelihood, subject
    to the family's minimum.
    `design_effect` is the factor by which correlated rows raise the variance of a mean.
    """

    def __init__(
        self,
        families: Sequence[Family],
        precision: Floats,
        residuals: Floats,
        design_effect: float = 1,
    ) -> None:
        self._values = values = np.vstack([family.values for family in families])
        self._precision = precision / design_effect
        self._design_effect = design_effect
        self._residuals = residuals
        self._family = np.repeat(
            np.arange(len(families)), [len(family.values) for family in families]
        )
        gram = values * self._precision @ values.T
        sums = values @ (self._precision * residuals)
        floors = self._variances = np.array([family.min_variance for family in families])
        for step in range(_ITERATIONS + 1):
            system = gram + np.diag(1 / self._variances[self._family])
            self._inverse = linalg.cho_solve(linalg.cho_factor(system), np.eye(len(system)))
            self.coefficients = self._inverse @ sums
            if step < _ITERATIONS:
                self._variances = np.clip(
                    self._updated_variances(), floors, np.maximum(floors, _MAX_VARIANCE)
                )
        targets = np.concatenate([family.targets for family in families])
        dual = self._inverse @ targets
        self.weights = self._precision * (dual @ values)
        self.bias_variance = float(
            dual**2 @ (1 / self._variances[self._family]) * self._noise_variance()
        )
        self.gap = float(np.abs(system @ dual - targets).max() / (1 + np.abs(targets).max()))

    @property
    def unexplained(self) -> Floats:
        return self._residuals - self.coefficients @ self._values

    def held_out(self, unexplained: Floats, clusters: Ints | None) -> Floats:
        """Return each residual as it would be with its row or cluster left out."""
        sqrt_precision = np.sqrt(self._precision)
        left, right = self._values * sqrt_precision, self._inverse @ self._values * sqrt_precision
        if clusters is None:
            return unexplained / np.maximum(1 - np.einsum("fr,fr->r", left, right), 1e-3)
        errors = unexplained * sqrt_precision
        for rows in np.split(np.argsort(clusters), np.cumsum(np.bincount(clusters))[:-1]):
            errors[rows] = _leave_cluster_out(left[:, rows].T, right[:, rows], errors[rows])
        return errors / sqrt_precision

    def _degrees_of_freedom(self) -> Floats:
        """Return the degrees of freedom that each family uses."""
        shrunk = np.diag(self._inverse) / self._variances[self._family]
        return np.bincount(self._family, 1 - shrunk, len(self._variances)).astype(float)

    def _noise_variance(self) -> float:
        residual_df = max(len(self._residuals) - self._degrees_of_freedom().sum(), 1)
        return float(
            self._design_effect * self._precision @ self.unexplained**2 / residual_df + 1e-12
        )

    def _updated_variances(self) -> Floats:
        """Take one step of MacKay's (1992) iteration for the marginal likelihood."""
        squares = np.bincount(self._family, self.coefficients**2, len(self._variances))
        return squares / np.maximum(self._degrees_of_freedom(), 1e-9) / self._noise_variance()


def _leave_cluster_out(left: Floats, right: Floats, errors: Floats) -> Floats:
    """Solve (1 − left·right)·x = errors, in the smaller of its two dimensions."""
    nearly_one = 1.001  # A cluster that alone fixes a coefficient would make the system singular.
    if len(left) <= len(right):
        return linalg.solve(nearly_one * np.eye(len(left)) - left @ right, errors)
    inner = np.linalg.solve(nearly_one * np.eye(len(right)) - right @ left, right @ errors)
    return (errors + left @ inner) / nearly_one
