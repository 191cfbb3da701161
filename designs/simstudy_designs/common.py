"""Parts that the built-in designs share."""

from typing import Annotated

import numpy as np
from annotated_types import Ge
from numpy.typing import NDArray

import simstudy as ss

Floats = NDArray[np.float64]
Rows = Annotated[int, Ge(20)]
Count = Annotated[int, Ge(1)]


def logistic(index: Floats) -> Floats:
    return (1 + np.tanh(index / 2)) / 2


def linear_outcome(
    rng: np.random.Generator,
    x: Floats,
    w: Floats,
    mu: Floats,
    tau: Floats,
    *,
    psi: float,
    e: Floats,
    v: Floats,
    noise: Floats | None = None,
) -> ss.Sample:
    """Draw Y = μ + W·τ + noise (by default standard normal), with ψ = E τ(X) as the truth."""
    y = mu + w * tau + (rng.standard_normal(len(w)) if noise is None else noise)
    return ss.Sample({"x": x, "w": w, "y": y}, float(psi), {"e": e, "v": v})
