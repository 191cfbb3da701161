"""Checking a study's values against a plugin's annotations and defaults."""

import inspect
import json
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from simstudy.plugins.api import LEADING, Labelled, Skip
from simstudy.plugins.registry import Plugin
from simstudy.util.errors import InputError, error_text, unknown
from simstudy.util.signatures import signature_of

_TYPE_OF_DEFAULT: dict[type, Any] = {bool: bool, int: int | float, float: float, str: str}


class Parameters:
    """The keyword parameters of one plugin."""

    def __init__(self, plugin: Plugin) -> None:
        self.plugin = plugin
        after_leading = list(signature_of(plugin.function).parameters.values())
        del after_leading[: len(LEADING[plugin.declaration.kind])]
        self.takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in after_leading)
        self.named = {
            parameter.name: parameter
            for parameter in after_leading
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        }
        for name in plugin.declaration.supplied:
            del self.named[name]
        self.types = {name: self._type(parameter) for name, parameter in self.named.items()}
        self.adapters = {name: _adapter(kind) for name, kind in self.types.items()}

    def resolve(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return all parameters, with defaults filled in and values converted to their types."""
        given = {
            k: value.value if isinstance(value, Labelled) else value for k, value in given.items()
        }
        for name in given:
            is_supplied = name in self.plugin.declaration.supplied
            if name not in self.named and (is_supplied or not self.takes_any):
                raise unknown(f"parameter of {self.plugin.key}:", name, self.named)
        values = {}
        for name, parameter in self.named.items():
            if name in given:
                values[name] = self.checked(name, given[name])
            elif parameter.default is parameter.empty:
                raise InputError(f"{self.plugin.key} needs a value for {name!r}. Add one.")
            else:
                values[name] = parameter.default
                with suppress(InputError):  # `x: int = None` is common, and harmless.
                    values[name] = self.checked(name, parameter.default)
        values |= {name: value for name, value in given.items() if name not in self.named}
        self._check(values)
        return values

    def is_numeric(self, name: str) -> bool:
        return name in self.named and self._accepts(name, 1) and not self._accepts(name, "1")

    def from_table(self, name: str, value: Any) -> Any:
        """Return the value, or else the same in a type that the parameter takes."""
        is_whole = isinstance(value, int | float) and float(value).is_integer()
        if name not in self.named or not isinstance(value, int | float):
            return value
        others = [int(value), *([bool(value)] if value in (0, 1) else [])] if is_whole else []
        candidates = [value, *others, str(others[0] if others else value)]
        return next(
            (candidate for candidate in candidates if self._accepts(name, candidate)), value
        )

    def _accepts(self, name: str, value: Any) -> bool:
        try:
            self.checked(name, value)
        except InputError:
            return False
        return True

    def for_setup(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return those of the design's parameters that its setup names."""
        setup = self.plugin.declaration.setup
        assert setup
        wanted = list(signature_of(setup).parameters.values())
        if not wanted or wanted[0].name in values:
            raise InputError(f"the setup of {self.plugin.key} must start with the argument rng.")
        for parameter in wanted[1:]:
            if (
                parameter.name not in values
                and parameter.default is parameter.empty
                and parameter.kind < parameter.VAR_KEYWORD
            ):
                error = unknown(f"parameter of {self.plugin.key}:", parameter.name, values)
                raise InputError(f"its setup asks for an {error}")
        return _named_by(setup, values)

    def __str__(self) -> str:
        texts = []
        for name, parameter in self.named.items():
            kind = self.types[name]
            kind = typing.get_args(kind)[0] if typing.get_origin(kind) is typing.Annotated else kind
            text = kind.__name__ if isinstance(kind, type) else str(kind).replace("typing.", "")
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            texts.append(name + ("" if kind is Any else f": {text}") + default)
        return ", ".join(texts)

    def _type(self, parameter: inspect.Parameter) -> Any:
        annotation = parameter.annotation
        if isinstance(annotation, str):
            try:
                namespace = getattr(inspect.unwrap(self.plugin.function), "__globals__", {})
                annotation = eval(annotation, namespace)
            except Exception:  # A name may be imported only for type checkers.
                annotation = parameter.empty
        if annotation is parameter.empty:
            return _TYPE_OF_DEFAULT.get(type(parameter.default), Any)
        return annotation

    def checked(self, name: str, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and np.isnan(value):
            raise InputError(f"{name} = nan for {self.plugin.key}; give a number.")
        adapter = self.adapters[name]
        try:
            return adapter.validate_python(value, strict=True)
        except ValidationError as error:
            with suppress(TypeError, ValueError):  # TOML has no tuples, enums or paths.
                return adapter.validate_json(json.dumps(value), strict=True)
            problem = error.errors()[0]["msg"].replace("Input should", "it should")
            raise InputError(f"{name} = {value!r} for {self.plugin.key}: {problem}.") from None

    def _check(self, values: dict[str, Any]) -> None:
        check = self.plugin.declaration.check
        if check is None:
            return
        try:
            check(**_named_by(check, values))
        except Skip:
            raise
        except Exception as error:
            reason = str(error) if isinstance(error, ValueError) else error_text(error)
            raise InputError(f"{self.plugin.key}: {reason}") from error


def _named_by(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    wanted = signature_of(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in wanted.values())
    return {name: values[name] for name in values if takes_any or name in wanted}


def _adapter(kind: Any) -> TypeAdapter[Any]:
    for config in (None, ConfigDict(arbitrary_types_allowed=True)):
        with suppress(Exception):
            adapter = TypeAdapter(kind, config=config)
            if adapter.core_schema["type"]:  # This raises if a name in the type is not defined.
                return adapter
    return TypeAdapter(Any)
