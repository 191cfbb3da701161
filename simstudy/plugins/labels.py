"""Readable labels for parameter values."""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from simstudy.hashing.paths import PathNames
from simstudy.plugins.api import Labelled
from simstudy.plugins.seeds import plain
from simstudy.util.wording import value_text

_SHORT_ARRAY = 10


def display_label(given: Any, value: Any, paths: PathNames) -> str | None:
    """Return a label for a value as it was `given`, or None if the value is its own label."""
    if isinstance(given, Labelled):
        return given.label
    if isinstance(value, PurePath):
        return None if value.is_absolute() else value.as_posix()
    if is_record(value):
        held = {
            field.name: getattr(value, field.name, None) for field in fields(value) if field.repr
        }
        shown = (f"{name}={_field_text(member, paths)}" for name, member in held.items())
        return f"{type(value).__name__}({', '.join(shown)})"
    if hasattr(value, "dist") and type(value).__module__.startswith("scipy.stats"):
        arguments = [value_text(plain(argument)) for argument in value.args]
        arguments += [
            f"{key}={value_text(plain(argument))}" for key, argument in value.kwds.items()
        ]
        return f"{value.dist.name}({', '.join(arguments)})"
    if inspect.isclass(value) or (callable(value) and hasattr(value, "__name__")):
        return str(value.__name__)
    return None


def is_record(value: Any) -> bool:
    return is_dataclass(value) and not isinstance(value, type)


def _field_text(value: Any, paths: PathNames) -> str:
    if isinstance(value, np.ndarray) and value.size <= _SHORT_ARRAY:
        value = value.tolist()
    return display_label(None, value, paths) or value_text(plain(value, paths))
