"""The weight problem, stated once for every solver.

With g = γ/n:  minimise  σ²‖g‖² + Σ_blocks ‖B(u∘g) − target‖∞²  subject to  Cg = d.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats
from simstudy_estimators.solvers.features import Features
from simstudy_estimators.solvers.quantised import BoundedProducts


@dataclass(frozen=True)
class Block:
    """The absolutely convex hull of the functions u·Bⱼ, and the functional's value at each."""

    features: Features
    multiplier: Floats
    target: Floats

    def imbalance(self, g: Floats) -> Floats:
        return self.features.times(self.multiplier * g) - self.target


@dataclass(frozen=True)
class WeightProblem:
    blocks: list[Block]
    exact: Floats
    exact_target: Floats
    sigma: float = 1.0

    def imbalances(self, g: Floats) -> list[Floats]:
        return [block.imbalance(g) for block in self.blocks]

    def approximate_imbalances(self, g: Floats) -> list[BoundedProducts]:
        """Return each block's imbalances, with bounds on their errors.

        Blocks that share their features take one pass over them.
        """
        imbalances = []
        for features, group in groupby(self.blocks, lambda block: block.features):
            blocks = list(group)
            products = features.approximate_products(
                np.array([block.multiplier * g for block in blocks])
            )
            imbalances += [
                BoundedProducts(values - block.target, slack)
                for block, values, slack in zip(blocks, *products, strict=True)
            ]
        return imbalances

    def objective(self, g: Floats, imbalances: list[Floats]) -> float:
        return float(self.sigma**2 * g @ g + sum(np.abs(gap).max() ** 2 for gap in imbalances))


@dataclass(frozen=True)
class Weights:
    """Weights γ, with the duality gap that certifies them, as a share of the objective."""

    gamma: Floats
    gap: float
    solver: str


def partial_effect_problem(features: Features, w: Floats, sigma: float = 1.0) -> WeightProblem:
    """The problem for E τ(X) when m(x, w) = μ(x) + w·τ(x), with μ and τ in one class."""
    ones = np.ones(len(w))
    blocks = [Block(features, ones, np.zeros(len(features))), Block(features, w, features.means())]
    return WeightProblem(blocks, np.array([ones, w]), np.array([0.0, 1.0]), sigma)


def eliminate(exact: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of the equalities, and the shortest g that meets them."""
    norms = np.linalg.norm(exact, axis=1)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(exact / norms[:, None], full_matrices=False)
    kept = singular > 1e-12
    shortest = (target / norms @ left[:, kept] / singular[kept]) @ right[kept]
    if np.abs((exact @ shortest - target) / norms).max(initial=0) > 1e-6 * np.linalg.norm(shortest):
        raise InputError("no weights exist: the treatment is constant, or the covariates fix it.")
    return right[kept], shortest
