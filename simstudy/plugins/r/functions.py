"""An R function, in the shape of a Python plugin."""

import inspect
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.hashing.plugins import MARK, ForeignFunction
from simstudy.plugins.api import LEADING, Declaration
from simstudy.plugins.r.encoding import Integers
from simstudy.plugins.r.process import current
from simstudy.plugins.r.values import RSample, RValue, packed_for_r, sample_from, score_from

REPEATING_IN_R = (
    "Draw from R's own generator, which is seeded for each call, and keep nothing between calls "
    'with <<-. For mclapply, put RNGkind("L\'Ecuyer-CMRG") at the top of the file.'
)
_STATE_WORDS = 624
_DEFAULT_GENERATOR = 10403  # This starts the default .Random.seed.


class Required:
    """The stand-in for the default of a parameter that has none."""


@dataclass(eq=False)
class RFunction(ForeignFunction):
    """An R function that can be called like a Python plugin.

    Attributes
    ----------
    defaults
        Each parameter's. It is None where only R can work it out.
    source
        The code of the study's R objects that it reaches, as it is written.
    """

    name: str
    declaration: Declaration
    defaults: dict[str, Any]
    takes_any: bool
    parts: dict[str, str] = field(repr=False)
    code: str = field(repr=False)
    source: str = field(repr=False)
    description: str

    def __post_init__(self) -> None:
        vars(self).update(
            {"__name__": self.name, "__doc__": self.description, MARK: self.declaration}
        )

    @property
    def __signature__(self) -> inspect.Signature:
        kinds = inspect.Parameter
        leading = LEADING[self.declaration.kind]
        parameters = [kinds(f"_{name}", kinds.POSITIONAL_ONLY) for name in leading]
        parameters += [_Parameter(*pair) for pair in self.defaults.items()]
        return inspect.Signature(parameters + [kinds("_more", kinds.VAR_KEYWORD)] * self.takes_any)

    def __call__(self, /, *leading: Any, **parameters: Any) -> Any:
        if self.declaration.kind == "design":
            return sample_from(*self._ask(leading[0], {}, parameters))
        if self.declaration.kind == "estimator":
            data, ctx = leading
            given = {"data": data} | ({"oracle": ctx.oracle} if self.declaration.oracle else {})
            return RValue(self._ask(ctx.rng, given, parameters))
        result, sample = leading
        given = {"result": result, "data": sample.data, "oracle": sample.oracle}
        if isinstance(sample, RSample):
            given["truth"] = RValue(sample.packed_truth)
        else:
            given["truth"] = {"truth": sample.truth, "null": sample.null, "extras": sample.extras}
        return score_from(self._ask(np.random, given, parameters))

    def as_plugin(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return what R needs to build this function's call."""
        passed = {
            name: _as_typed_in_r(value)
            for name, value in parameters.items()
            if not _is_same(value, self.defaults.get(name, Required))
        }
        # The run has moved to the folder in which a parameter's relative path leads to a file.
        names_file = any(
            isinstance(value, str) and os.path.isfile(value) for value in parameters.values()
        )
        return {
            "name": self.name,
            "kind": self.declaration.kind,
            "is_oracle": self.declaration.oracle,
            "parameters": passed,
            "folder": Path(os.getcwd() if names_file else current().folder).as_posix(),
        }

    def _ask(self, rng: Any, given: dict[str, Any], parameters: dict[str, Any]) -> Any:
        (state,) = generator_states([state_bytes(rng)])
        packed = {name: packed_for_r(value) for name, value in given.items()}
        is_new = self.declaration.kind != "score" and not isinstance(given.get("data"), RValue)
        return current().ask(
            "call_plugin", self.as_plugin(parameters), Integers(state), packed, is_new
        )


def state_bytes(rng: Any) -> bytes:
    """Draw a whole state for R's generator, since the 32 bits of `set.seed` would recur."""
    return rng.bytes(4 * _STATE_WORDS)


def first_state_bytes(bit_generator: np.random.PCG64) -> bytes:
    """Return what `state_bytes` gives for a new Generator of this one, in half the time."""
    return bit_generator.random_raw(_STATE_WORDS // 2).tobytes()


def generator_states(drawn: list[bytes]) -> np.ndarray:
    """Return a `.Random.seed` of R's default generator in each row."""
    states = np.empty((len(drawn), 2 + _STATE_WORDS), np.int32)
    states[:, :2] = _DEFAULT_GENERATOR, _STATE_WORDS
    states[:, 2:] = np.frombuffer(b"".join(drawn), np.int32).reshape(len(drawn), -1)
    return states


class _Parameter(inspect.Parameter):
    """A parameter that may be called `conf.level` or `lambda`, which Python's own would refuse."""

    def __init__(self, name: str, default: Any) -> None:
        default = self.empty if default is Required else default
        super().__init__("_", self.KEYWORD_ONLY, default=default, annotation=Any)
        self._name_in_r = name

    @property
    def name(self) -> str:
        return self._name_in_r


def _is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _as_typed_in_r(value: Any) -> Any:
    """Make whole numbers doubles, as `n = 50` is in R, so that their products do not overflow."""
    if type(value) in (list, tuple):
        return [_as_typed_in_r(member) for member in value]
    if type(value) is dict:
        return {name: _as_typed_in_r(member) for name, member in value.items()}
    return float(value) if type(value) is int and abs(value) <= 2**53 else value
