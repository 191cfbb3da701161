"""The unit ball of a reproducing kernel Hilbert space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats
from simstudy_estimators.classes.hulls import standardiser
from simstudy_estimators.setting import Dictionary, Extension, Setting
from simstudy_estimators.solvers.linear import kernel_weights
from simstudy_estimators.solvers.problem import Weights

MAX_ROWS = 5000


@dataclass(frozen=True)
class Kernel:
    """The unit ball of a kernel space. It needs an n × n system, so n is limited to 5,000.

    Parameters
    ----------
    bandwidth
        Of the Gaussian kernel exp(−‖a − b‖²/(2·bandwidth²)) on standardised inputs; by default
        the square root of their number.
    function
        Another kernel: maps two matrices of inputs, as they are, to the matrix of its values.

    Examples
    --------
    >>> from simstudy_estimators import Kernel, minimax_estimator
    >>> estimator = minimax_estimator("ate", Kernel(bandwidth=2.0))
    """

    bandwidth: float | None = None
    function: Callable[[Floats, Floats], Floats] | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None and not self.bandwidth > 0:
            raise InputError(f"bandwidth = {self.bandwidth}; it must be positive.")

    def _check_size(self, rows: int, points: int) -> None:
        if rows > MAX_ROWS or rows * points > 4 * MAX_ROWS**2:
            raise InputError(
                f"the kernel class is limited to {MAX_ROWS:,} rows, and to {4 * MAX_ROWS**2:,} "
                f"rows × target rows; there are {rows:,} rows. Use the Hermite class."
            )

    def _weights(self, setting: Setting, sigma: float, extension: Extension | None) -> Weights:
        from scipy.spatial.distance import cdist

        inputs = setting.inputs
        scale = standardiser(inputs)
        variance = self.bandwidth**2 if self.bandwidth else inputs.shape[1]

        def kernel_values(points: Floats) -> Floats:
            self._check_size(len(inputs), len(points))
            if self.function:
                return np.asarray(self.function(inputs, points), float)
            return np.exp(cdist(scale(inputs), scale(points), "sqeuclidean") / (-2 * variance))

        dictionary = Dictionary(kernel_values, inputs, kernel_values(inputs))
        multipliers = np.array(setting.multipliers)
        gram = multipliers.T @ multipliers
        gram *= dictionary.values
        target = (multipliers * setting.targets(dictionary)).sum(axis=0)
        if extension:
            gram += extension.values.T @ extension.values
            target += extension.targets @ extension.values
        return kernel_weights(gram, target, *setting.equalities(), sigma)
