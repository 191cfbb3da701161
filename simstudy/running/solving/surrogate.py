"""A Gaussian process through noisy figures, which says where the worst one may lie."""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from simstudy.measures.intervals import Floats

# A point's noise is drawn towards the typical one, as by so many replications. Else a low coverage
# would be discounted for the very variance that it implies.
_PRIOR_REPS = 500
_CONTENDERS = 400


class Surrogate:
    """A model of figures at `places` in the unit cube, where more `badness` is worse.

    Its kernel has a smooth part, with a scale for each parameter, and a rough part for figures that
    jump between neighbouring points.
    """

    def __init__(
        self,
        places: Floats,
        values: Floats,
        mcse: Floats,
        reps: Floats,
        badness: Callable[[Floats], Floats],
    ) -> None:
        self._badness = badness
        variances = np.nan_to_num(mcse) ** 2 * reps
        typical = np.median(variances) or variances.mean()
        noise = (reps * variances + _PRIOR_REPS * typical) / (reps + _PRIOR_REPS) / reps
        oddness = (badness(values) - np.median(badness(values))) / np.sqrt(noise + 1e-300)
        # These places are the most outlying, whatever the model says.
        self.most_outlying = np.argsort(-oddness, kind="stable")
        self._centre = np.median(values)
        self._scale = values.std() or 1.0
        smooth = Matern(np.full(places.shape[1], 0.5), (0.03, 30), nu=1.5)
        kernel = ConstantKernel(0.5, (1e-3, 1e2)) * smooth
        kernel += ConstantKernel(0.01, (1e-4, 10)) * RBF(0.002, "fixed")
        self._model = GaussianProcessRegressor(kernel, alpha=noise / self._scale**2 + 1e-8)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self._model.fit(places, (values - self._centre) / self._scale)

    def worst(self, places: Floats) -> int:
        return int(self._bad(self._model.predict(places)).argmax())

    def candidates_for_worst(
        self, places: Floats, count: int, rng: np.random.Generator
    ) -> list[int]:
        """Return places that are each the worst in one draw of the surface. Some may repeat."""
        mean, spread = self._model.predict(places, return_std=True)
        feared = np.maximum(self._bad(mean + 2 * spread), self._bad(mean - 2 * spread))
        near = np.argsort(-feared, kind="stable")[:_CONTENDERS]
        mean, covariance = self._model.predict(places[near], return_cov=True)
        covariance += 1e-7 * np.eye(len(near))
        drawn = rng.multivariate_normal(mean, covariance, count, method="cholesky")
        return near[self._bad(drawn).argmax(axis=1)].tolist()

    def _bad(self, scaled: Floats) -> Floats:
        return self._badness(self._centre + self._scale * scaled)
