"""Minimax weights over an ellipsoid of functions, whose axes the residuals choose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from simstudy_estimators.arrays import Floats, Ints

EXACT = 1e8  # Functions of this size are as good as balanced exactly.
_LARGEST = 100.0
_STEPS = 8


class Family(NamedTuple):
    """Functions whose coefficients have one variance, in units of the noise's: their size."""

    values: Floats  # Each function has a row.
    targets: Floats  # The weights should give each function this sum.
    least_size: float


class RidgeWeights:
    """The g that minimises Σ g²/precision + Σ size·‖values·g − targets‖², over the families.

    If the residuals are noise plus a random sum of the functions, Σ g·residuals then has the least
    squared error. So each size is the likeliest for the residuals, or its least if that is more.
    `dependence` is the factor by which correlated rows raise the variance of a mean.
    """

    def __init__(
        self,
        families: Sequence[Family],
        precision: Floats,
        residuals: Floats,
        dependence: float = 1,
    ) -> None:
        self._values = values = np.vstack([each.values for each in families])
        self._precision, self._dependence = precision / dependence, dependence
        self._residuals = residuals
        self._family = np.repeat(np.arange(len(families)), [len(each.values) for each in families])
        gram, sums = values * self._precision @ values.T, values @ (self._precision * residuals)
        least = self._sizes = np.array([each.least_size for each in families])
        for step in range(_STEPS + 1):
            system = gram + np.diag(1 / self._sizes[self._family])
            self._inverse = linalg.cho_solve(linalg.cho_factor(system), np.eye(len(system)))
            self.coefficients = self._inverse @ sums
            if step < _STEPS:
                self._sizes = np.clip(self._likelier_sizes(), least, np.maximum(least, _LARGEST))
        targets = np.concatenate([each.targets for each in families])
        pulls = self._inverse @ targets
        self.weights = self._precision * (pulls @ values)
        self.bias_variance = float(pulls**2 @ (1 / self._sizes[self._family]) * self._noise())
        self.gap = float(np.abs(system @ pulls - targets).max() / (1 + np.abs(targets).max()))

    @property
    def unexplained(self) -> Floats:
        return self._residuals - self.coefficients @ self._values

    def held_out(self, unexplained: Floats, clusters: Ints | None) -> Floats:
        """Return each residual as it would be with its row or cluster left out."""
        root = np.sqrt(self._precision)
        left, right = self._values * root, self._inverse @ self._values * root
        if clusters is None:
            return unexplained / np.maximum(1 - np.einsum("fr,fr->r", left, right), 1e-3)
        errors = unexplained * root
        for rows in np.split(np.argsort(clusters), np.cumsum(np.bincount(clusters))[:-1]):
            errors[rows] = _without(left[:, rows].T, right[:, rows], errors[rows])
        return errors / root

    def _fitted_degrees(self) -> Floats:
        """Return the degrees of freedom that each family uses."""
        shrunk = np.diag(self._inverse) / self._sizes[self._family]
        return np.bincount(self._family, 1 - shrunk, len(self._sizes)).astype(float)

    def _noise(self) -> float:
        spare = max(len(self._residuals) - self._fitted_degrees().sum(), 1)
        return float(self._dependence * self._precision @ self.unexplained**2 / spare + 1e-12)

    def _likelier_sizes(self) -> Floats:
        """Take one step of MacKay's (1992) iteration for the marginal likelihood."""
        squares = np.bincount(self._family, self.coefficients**2, len(self._sizes))
        return squares / np.maximum(self._fitted_degrees(), 1e-9) / self._noise()


def _without(left: Floats, right: Floats, errors: Floats) -> Floats:
    """Solve (1 − left·right)·x = errors, in the smaller of its two dimensions."""
    nearly_one = 1.001  # A cluster that alone fixes a coefficient would make the system singular.
    if len(left) <= len(right):
        return linalg.solve(nearly_one * np.eye(len(left)) - left @ right, errors)
    inner = np.linalg.solve(nearly_one * np.eye(len(right)) - right @ left, right @ errors)
    return (errors + left @ inner) / nearly_one
