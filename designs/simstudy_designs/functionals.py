"""Well-behaved designs for the paper's example functionals, with known Riesz representers.

Each gives `oracle["riesz"]`, the representer at the sample's rows.
"""

from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge
from scipy.special import ndtr

import simstudy as ss
from simstudy_designs.common import Floats, Rows

Covariates = Annotated[int, Ge(2)]


def _baseline(x: Floats) -> Floats:
    """Return a baseline outcome whose mean is 1 under standard normal covariates."""
    return x[:, 0] + 0.5 * x[:, 1] ** 2 + 0.5 + 0.5 * np.sin(x[:, 1])


def _assign(rng: np.random.Generator, x: Floats) -> tuple[Floats, Floats]:
    e = 0.2 + 0.6 * ndtr(x[:, 0])
    return (rng.random(len(x)) < e).astype(float), e


@ss.design
def missing_outcomes(rng: np.random.Generator, n: Rows, p: Covariates = 3) -> ss.Sample:
    """The mean of an outcome that is missing at random. w says whether y was observed."""
    x = rng.standard_normal((n, p))
    w, e = _assign(rng, x)
    y = w * (_baseline(x) + rng.standard_normal(n))
    return ss.Sample({"x": x, "w": w, "y": y}, 1.0, {"riesz": w / e})


@ss.design
def binary_treatment(
    rng: np.random.Generator, n: Rows, p: Covariates = 3, effect: Literal["ate", "att"] = "ate"
) -> ss.Sample:
    """The average effect of a 0/1 treatment, on everyone or on the treated."""
    x = rng.standard_normal((n, p))
    w, e = _assign(rng, x)
    y = _baseline(x) + w * (1 + x[:, 0]) + rng.standard_normal(n)
    riesz = (w - e) / (e * (1 - e))
    truth = 1.0
    if effect == "att":  # P(W = 1) = ½, and E[X·Φ(X)] = 1/(2√π).
        riesz = 2 * e * riesz
        truth = 1 + 0.6 / np.sqrt(np.pi)
    return ss.Sample({"x": x, "w": w, "y": y}, truth, {"e": e, "v": e * (1 - e), "riesz": riesz})


def _dose(rng: np.random.Generator, x: Floats) -> tuple[Floats, dict[str, Floats]]:
    e = 0.5 * x[:, 0]
    shock = rng.standard_normal(len(x))
    return e + shock, {"e": e, "v": np.ones(len(x)), "riesz": shock}


@ss.design
def linear_dose(rng: np.random.Generator, n: Rows, p: Covariates = 3) -> ss.Sample:
    """The average partial effect of a dose, for an outcome linear in it."""
    x = rng.standard_normal((n, p))
    w, oracle = _dose(rng, x)
    y = _baseline(x) + w * (1 + 0.5 * x[:, 1]) + rng.standard_normal(n)
    return ss.Sample({"x": x, "w": w, "y": y}, 1.0, oracle)


@ss.design
def curved_dose(rng: np.random.Generator, n: Rows, p: Covariates = 3) -> ss.Sample:
    """The average derivative in a dose, for an outcome curved in it."""
    x = rng.standard_normal((n, p))
    w, oracle = _dose(rng, x)
    y = _baseline(x) + np.sin(w) + 0.5 * w * (1 + x[:, 1]) + rng.standard_normal(n)
    # W is N(0, 5/4), so E cos W = exp(−5/8).
    return ss.Sample({"x": x, "w": w, "y": y}, np.exp(-5 / 8) + 0.5, oracle)


@ss.design
def shifted_covariates(rng: np.random.Generator, n: Rows, p: Covariates = 3) -> ss.Sample:
    """The change in the mean outcome when the first covariate moves up by ½."""
    x, target = rng.standard_normal((n, p)), rng.standard_normal((2 * n, p))
    target[:, 0] += 0.5
    data = {"x": x, "y": _baseline(x) + rng.standard_normal(n), "target": target}
    return ss.Sample(data, 0.5, {"riesz": np.expm1(x[:, 0] / 2 - 1 / 8)})
