"""Function classes that are the absolutely convex hull of a list of functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats
from simstudy_estimators.classes.hermite import HermiteBasis, check_size, count_terms, paper_degree
from simstudy_estimators.setting import Dictionary, Extension, Setting
from simstudy_estimators.solvers.features import Features
from simstudy_estimators.solvers.minimax import minimax_weights
from simstudy_estimators.solvers.problem import Block, WeightProblem, Weights

_DEFAULT_ENTRIES = 30_000_000


def standardiser(inputs: Floats) -> Callable[[Floats], Floats]:
    """Return the map that gives these inputs mean 0 and variance 1, for use at any points."""
    centre = inputs.mean(axis=0)
    spread = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0, ddof=1), np.inf)
    return lambda points: (points - centre) / spread


class Hull:
    """The absolutely convex hull of the functions that a subclass's `_build` returns."""

    def _build(self, inputs: Floats) -> Dictionary:
        raise NotImplementedError

    def _dictionary(self, setting: Setting) -> Dictionary:
        if id(self) not in setting.dictionaries:
            setting.dictionaries[id(self)] = self._build(setting.inputs)
        return setting.dictionaries[id(self)]

    def _weights(self, setting: Setting, sigma: float, extension: Extension | None) -> Weights:
        dictionary = self._dictionary(setting)
        features = Features(dictionary.values)
        targets = setting.targets(dictionary)
        blocks = [Block(features, u, t) for u, t in zip(setting.multipliers, targets, strict=True)]
        if extension:
            blocks.append(Block(Features(extension.values), np.ones(features.n), extension.targets))
        return minimax_weights(WeightProblem(blocks, *setting.equalities(), sigma))


@dataclass(frozen=True)
class Hermite(Hull):
    """The paper's basis, on standardised inputs.

    Parameters
    ----------
    degree
        By default the paper's, lowered until rows × terms is at most 30 million.

    Examples
    --------
    >>> from simstudy_estimators import Hermite, minimax_estimator
    >>> estimator = minimax_estimator("ate", Hermite(degree=3))
    """

    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None and self.degree < 1:
            raise InputError(f"degree = {self.degree}; it must be 1 or more.")

    def _build(self, inputs: Floats) -> Dictionary:
        n, p = inputs.shape
        affordable_degrees = (
            r for r in range(paper_degree(n, p), 1, -1) if n * count_terms(p, r) <= _DEFAULT_ENTRIES
        )
        scale = standardiser(inputs)
        basis = HermiteBasis.of_degree(scale(inputs), self.degree or next(affordable_degrees, 1))
        return Dictionary(lambda points: basis(scale(points)), inputs, basis.values)


@dataclass(frozen=True)
class Raw(Hull):
    """The standardised columns themselves: approximate residual balancing, also when p > n.

    Examples
    --------
    >>> from simstudy_estimators import Raw, minimax_estimator
    >>> estimator = minimax_estimator("ate", Raw())
    """

    def _build(self, inputs: Floats) -> Dictionary:
        check_size(*inputs.shape)
        scale = standardiser(inputs)
        return Matrix(scale)._build(inputs)


@dataclass(frozen=True, eq=False)
class Matrix(Hull):
    """Your own basis, used as it is: a column's scale says how closely to balance it.

    Parameters
    ----------
    basis
        A matrix with one row per row of the data, or a function from inputs to such a matrix.
        Functionals that evaluate m at other points (a derivative, a shift) need the function.

    Examples
    --------
    >>> from simstudy_estimators import Matrix, minimax_estimator
    >>> estimator = minimax_estimator("ate", Matrix(lambda x: x**2))
    """

    basis: Any

    def _build(self, inputs: Floats) -> Dictionary:
        def evaluate(points: Floats) -> Floats:
            if not callable(self.basis) and points is not inputs:
                raise InputError(
                    "this functional needs the basis at new points. Give Matrix a function."
                )
            values = np.asarray(self.basis(points) if callable(self.basis) else self.basis, float)
            if values.ndim != 2 or len(values) != len(points) or not values.size:
                raise InputError(
                    f"the basis has the shape {values.shape}, for {len(points)} rows of data."
                )
            if not np.isfinite(values).all():
                raise InputError("the basis has missing or infinite values.")
            return np.ascontiguousarray(values.T)

        return Dictionary(evaluate, inputs, evaluate(inputs))
