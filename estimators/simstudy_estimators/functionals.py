"""Linear functionals ψ(m) = E h(Z, m), and the forms that m may take in the treatment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats
from simstudy_estimators.inputs import Data, column

Function = Callable[..., Floats]
FormName = Literal["joint", "linear", "arms", "observed", "covariates"]


class Z(NamedTuple):
    """The sample's regressors, as h sees them."""

    x: Floats
    w: Floats
    data: Data


@dataclass(frozen=True)
class Form:
    """m(x, w) = Σ_b multipliers(w)[b] · f_b(inputs(x, w)), with every f_b in the function class."""

    multipliers: Callable[[Floats], list[Floats]]
    treatment: Literal["numeric", "binary", "observed", "none"]
    joint: bool = False

    def inputs(self, x: Floats, w: Floats) -> Floats:
        return np.column_stack([x, w]) if self.joint else x


FORMS: dict[str, Form] = {
    "joint": Form(lambda w: [np.ones(len(w))], "numeric", joint=True),
    "linear": Form(lambda w: [np.ones(len(w)), w], "numeric"),
    "arms": Form(lambda w: [1 - w, w], "binary"),
    "observed": Form(lambda w: [w], "observed"),
    "covariates": Form(lambda w: [np.ones(len(w))], "none"),
}


def as_function(evaluate: Callable[[Floats, Floats], Floats]) -> Function:
    """Wrap `evaluate` so that h may call it with a number for w, or without w."""

    def function(x: Any, w: Any = 0.0) -> Floats:
        x = np.asarray(x, float)
        return evaluate(x, np.full(len(x), w, float) if np.ndim(w) == 0 else np.asarray(w, float))

    return function


@dataclass(frozen=True)
class Functional:
    """A linear functional ψ(m) = E h(Z, m), with the form that m takes in the treatment."""

    h: Callable[[Z, Function], Any]
    form: FormName
    estimand: str | None = None
    # This is each row's part in the average that defines ψ, where rows do not count equally.
    share: Callable[[Z], Floats | float] = lambda z: 1.0
    # Samples other than the main one add this variance to the estimate.
    outside_variance: Callable[[Z, Function], float] = lambda z, f: 0.0

    def at(self, z: Z, function: Function) -> Floats:
        """Return h(Zᵢ, f) for every row."""
        values = np.asarray(self.h(z, function), float)
        if values.shape not in ((), z.w.shape):
            raise InputError(f"h(z, f) gave the shape {values.shape}, not one value per row.")
        return values if values.ndim else np.full(len(z.w), values)


def _derivative(z: Z, f: Function) -> Floats:
    """Take a five-point difference, which is exact to degree 4 and wide enough for trees."""
    if len(np.unique(z.w[:100])) <= 2 and len(np.unique(z.w)) <= 2:
        raise InputError(
            "a treatment with two values has no derivative. Use aml_auto for its effect."
        )
    step = 0.1 * z.w.std()
    near, far = (f(z.x, z.w + k * step) - f(z.x, z.w - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def _extra_sample(z: Z, name: str) -> Floats:
    x = column(z.data, name, ndim=2)
    if x.shape[1] != z.x.shape[1] or len(x) < 2:
        raise InputError(f"data[{name!r}] needs two or more rows, and the columns of data['x'].")
    return x


def _shift(z: Z, f: Function) -> Floats | float:
    """Return the mean of f in the target sample, less f in the source or at each row."""
    before = f(_extra_sample(z, "source")).mean() if "source" in z.data else f(z.x)
    return f(_extra_sample(z, "target")).mean() - before


def _shift_variance(z: Z, f: Function) -> float:
    samples = [f(_extra_sample(z, name)) for name in ("target", "source") if name in z.data]
    return float(sum(values.var(ddof=1) / len(values) for values in samples))


def _contrast(z: Z, f: Function) -> Floats:
    return f(z.x, 1) - f(z.x, 0)


FUNCTIONALS = {
    "missing_mean": Functional(lambda z, f: f(z.x, 1), "observed", "missing_mean"),
    "ate": Functional(_contrast, "arms", "ate"),
    "att": Functional(
        lambda z, f: z.w / z.w.mean() * _contrast(z, f),
        "arms",
        "att",
        share=lambda z: z.w / z.w.mean(),
    ),
    "partial_effect": Functional(_contrast, "linear", "ate"),
    "average_derivative": Functional(_derivative, "joint", "average_derivative"),
    "shift": Functional(_shift, "covariates", "shift", outside_variance=_shift_variance),
}
