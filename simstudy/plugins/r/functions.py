"""An R function, in the shape of a Python plugin."""

import inspect
import os
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.hashing.plugins import MARK, ForeignFunction
from simstudy.plugins.api import LEADING, Declaration
from simstudy.plugins.r.encoding import encoded
from simstudy.plugins.r.process import current
from simstudy.plugins.r.values import RSample, RValue, packed_for_r, sample_from, score_from

_MERSENNE_TWISTER = struct.pack("2i", 10403, 624)  # This starts the default .Random.seed.
_STATE_BYTES = 624 * 4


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
        kinds, leading = inspect.Parameter, LEADING[self.declaration.kind]
        parameters = [kinds(f"_{name}", kinds.POSITIONAL_ONLY) for name in leading]
        parameters += [_Parameter(*pair) for pair in self.defaults.items()]
        return inspect.Signature(parameters + [kinds("_more", kinds.VAR_KEYWORD)] * self.takes_any)

    def __call__(self, /, *leading: Any, **parameters: Any) -> Any:
        if self.declaration.kind == "design":
            return sample_from(*self._ask(leading[0], {}, parameters))
        if self.declaration.kind == "estimator":
            data, ctx = leading
            given = {"data": data} | ({"oracle": ctx.oracle} if self.declaration.oracle else {})
            packed = {name: packed_for_r(value) for name, value in given.items()}
            return RValue(self._ask(ctx.rng, packed, parameters))
        result, sample = leading
        given = {"result": result, "data": sample.data, "oracle": sample.oracle}
        packed = {name: packed_for_r(value) for name, value in given.items()}
        if isinstance(sample, RSample):
            packed["rest"] = sample.rest
        else:
            packed["rest"] = encoded({"truth": sample.truth, "null": sample.null})
        return score_from(self._ask(np.random, packed, parameters))

    def _ask(self, rng: Any, given: dict[str, bytes], parameters: dict[str, Any]) -> Any:
        """Call R, setting its generator's whole state, since set.seed's 32 bits would recur."""
        process = current()
        seed = _MERSENNE_TWISTER + rng.bytes(_STATE_BYTES)
        passed = {
            name: _as_typed_in_r(value)
            for name, value in parameters.items()
            if not _is_same(value, self.defaults.get(name, Required))
        }
        # The run has moved to the folder in which a parameter's relative path leads to a file.
        names_file = any(
            isinstance(value, str) and os.path.isfile(value) for value in parameters.values()
        )
        folder = os.getcwd() if names_file else process.folder
        kind = self.declaration.kind
        return process.ask("call_plugin", self.name, kind, seed, given, passed, folder)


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
