"""One sample with one functional: what function classes and outcome models work on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy import InputError
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.functionals import FORMS, Function, Functional, Z, as_function
from simstudy_estimators.inputs import Data, column, unpack
from simstudy_estimators.solvers.problem import eliminate

MIN_PER_ARM = 5
_CACHED_POINTS = 8


class Dictionary:
    """A list of functions that can be evaluated anywhere, one row each. It caches its values."""

    def __init__(
        self, evaluate: Callable[[Floats], Floats], inputs: Floats, values: Floats
    ) -> None:
        self.values = values
        self._evaluate = evaluate
        self._cache = [(inputs, values)]

    def __call__(self, inputs: Floats) -> Floats:
        for cached_inputs, values in self._cache:
            if cached_inputs is inputs or (
                np.array_equal(cached_inputs[0], inputs[0])
                and np.array_equal(cached_inputs, inputs)
            ):
                return values
        self._cache[_CACHED_POINTS:] = [(inputs.copy(), self._evaluate(inputs))]
        return self._cache[-1][1]


@dataclass(frozen=True)
class Extension:
    """Further functions to balance: their values at the sample, and the functional at each."""

    values: Floats
    targets: Floats


class Setting:
    """A checked sample, with the functional to estimate and the folds."""

    def __init__(
        self, data: Data, functional: Functional, folds: Ints, rng: np.random.Generator
    ) -> None:
        self.functional = functional
        self.form = FORMS[functional.form]
        self.folds = folds
        self.rng = rng
        x, w, self.y = _checked_arrays(data, self.form.treatment)
        self.z = Z(x, w, data)
        self.inputs = self.form.inputs(x, w)
        self.multipliers = self.form.multipliers(w)
        self.dictionaries: dict[int, Dictionary] = {}
        self._check_linear()

    def mean_of(self, function: Function) -> float:
        """Return the sample's value of the functional at `function`."""
        return float(self.functional.at(self.z, function).mean())

    def targets(self, dictionary: Dictionary) -> Floats:
        """Return the functional at each function of the dictionary, times each multiplier."""

        def basis_function(block: int, row: int) -> Function:
            form = self.form
            return as_function(
                lambda x, w: form.multipliers(w)[block] * dictionary(form.inputs(x, w))[row]
            )

        rows, blocks = range(len(dictionary.values)), range(len(self.multipliers))
        return np.array(
            [[self.mean_of(basis_function(block, row)) for row in rows] for block in blocks]
        )

    def equalities(self) -> tuple[Floats, Floats]:
        """Return the equalities that balance each multiplier exactly, as in the paper."""
        ones = Dictionary(lambda at: np.ones((1, len(at))), self.inputs, np.ones((1, len(self.y))))
        return np.array(self.multipliers), self.targets(ones)[:, 0]

    def unadjusted_weights(self) -> Floats:
        """Return the weights that would serve if the outcome depended on no covariate."""
        rows, targets = self.equalities()
        if self.form.joint:
            w = self.z.w
            mean = self.z.w.mean()
            spread = self.z.w.std()
            slope = self.mean_of(as_function(lambda x, w: (w - mean) / spread))
            rows, targets = np.vstack([rows, (w - mean) / spread]), np.append(targets, slope)
        return len(self.y) * eliminate(rows, targets)[1]

    def _check_linear(self) -> None:
        """Raise an error unless h is linear on two test functions."""

        def at(a: float, b: float) -> Floats:
            probe = as_function(
                lambda x, w: a * np.sin(x.sum(axis=1) + w) + b * np.cos(x[:, 0] - w)
            )
            return self.functional.at(self.z, probe)

        first, second = at(1, 0), at(0, 1)
        slack = 1e-7 * (np.abs(first).max() + np.abs(second).max())
        if not np.abs(at(2, -3) - 2 * first + 3 * second).max() <= slack:
            raise InputError("h(z, f) must be finite, and linear in f; this one is not.")


def _checked_arrays(data: Data, treatment: str) -> tuple[Floats, Floats, Floats]:
    """Return x, w and y, checked for the kind of treatment that the functional needs."""
    if treatment == "none":
        x, _, y = unpack(_replaced(data, w=np.arange(len(column(data, "y")), dtype=float)))
        return x, np.zeros(len(y)), y
    if treatment == "observed":  # An unobserved outcome may hold anything.
        data = _replaced(data, y=np.where(column(data, "w") == 0, 0.0, data["y"]))
    x, w, y = unpack(data)
    if treatment != "numeric":
        if not np.isin(w, (0, 1)).all():
            raise InputError("this functional needs a treatment coded 0/1.")
        fewest = w.sum() if treatment == "observed" else min(w.sum(), (1 - w).sum())
        check_arm_size(int(fewest))
    return x, w, y


def _replaced(data: Data, **new: Floats) -> Data:
    return {key: data[key] for key in "xwy" if key in data} | new


def check_arm_size(size: int) -> None:
    if size < MIN_PER_ARM:
        rows = "1 row" if size == 1 else f"{size} rows"
        raise InputError(f"one group has {rows}; it needs {MIN_PER_ARM} or more.")
