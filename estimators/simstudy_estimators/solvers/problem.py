"""The weight problem, stated once for every solver.

With g = γ/n:  minimise  σ²‖g‖² + Σ_blocks ‖B(u∘g) − target‖∞²  subject to  Cg = d.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.solvers.products import times_two


class Features:
    """A matrix B with one row per function, held in dense and sparse parts that are not copied."""

    def __init__(self, *parts: Floats | sparse.csr_array) -> None:
        self.parts = [part for part in parts if part.shape[0]]
        self.starts = np.cumsum([0, *(part.shape[0] for part in self.parts)])
        self.n = parts[0].shape[1]

    def __len__(self) -> int:
        return int(self.starts[-1])

    def times(self, vector: Floats) -> Floats:
        return np.concatenate([part @ vector for part in self.parts])

    def times_two(self, first: Floats, second: Floats) -> Floats:
        products = [
            times_two(part, first, second)
            if isinstance(part, np.ndarray)
            else np.array([part @ first, part @ second])
            for part in self.parts
        ]
        return np.concatenate(products, axis=1)

    def means(self) -> Floats:
        return self.times(np.full(self.n, 1 / self.n))

    def rows(self, indices: Ints) -> Floats:
        out = np.empty((len(indices), self.n))
        for part, start in zip(self.parts, self.starts, strict=False):
            inside = (indices >= start) & (indices < start + part.shape[0])
            if isinstance(part, np.ndarray):
                out[inside] = part[indices[inside] - start]
                continue
            out[inside] = 0
            for place in np.flatnonzero(inside):  # quicker than scipy's indexing, for a few rows
                row = indices[place] - start
                entries = slice(part.indptr[row], part.indptr[row + 1])
                out[place, part.indices[entries]] = part.data[entries]
        return out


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
    exact: Floats  # C: the functions balanced exactly, one per row
    exact_target: Floats  # d
    sigma: float = 1.0

    def imbalances(self, g: Floats) -> list[Floats]:
        first, second = self.blocks[0], self.blocks[min(1, len(self.blocks) - 1)]
        if first is second or first.features is not second.features:
            return [block.imbalance(g) for block in self.blocks]
        both = first.features.times_two(first.multiplier * g, second.multiplier * g)
        rest = [block.imbalance(g) for block in self.blocks[2:]]
        return [both[0] - first.target, both[1] - second.target, *rest]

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
    """An orthonormal basis (in rows) of the equalities, and the shortest g that meets them."""
    norms = np.linalg.norm(exact, axis=1)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(exact / norms[:, None], full_matrices=False)
    kept = singular > 1e-12
    shortest = (target / norms @ left[:, kept] / singular[kept]) @ right[kept]
    if np.abs((exact @ shortest - target) / norms).max(initial=0) > 1e-6 * np.linalg.norm(shortest):
        raise InputError("no weights exist: the treatment is constant, or the covariates fix it.")
    return right[kept], shortest
