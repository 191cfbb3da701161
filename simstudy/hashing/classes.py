"""What one of the user's classes counts by: what its author wrote, and not what Python added."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partialmethod
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from simstudy.hashing.graph import Named

_BOOKKEEPING = {"_abc_impl", "_is_protocol", "_is_runtime_protocol", "__firstlineno__"}
_OF_NAMED_TUPLES = ("_make", "_replace", "_asdict")


def class_contents(owner: type, is_user_code: Callable[[FunctionType], bool]) -> list[Any]:
    """Return what a class is hashed by: its bases, and the members that its author wrote."""
    members = {
        name: member
        for name, member in sorted(vars(owner).items())
        if _is_written(owner, name, member, is_user_code)
    }
    members |= {f"{name} ": settings for name, *settings in _fields(owner)}
    named = [Named(f"{owner.__name__}.{name.strip()}", member) for name, member in members.items()]
    return [type(owner), owner.__bases__, tuple(members), *named]


def _is_written(owner: type, name: str, member: Any, is_user_code: Callable[..., bool]) -> bool:
    """Return whether the class's author wrote this member, and neither Python nor a library did."""
    if name in _BOOKKEEPING or isinstance(member, MemberDescriptorType | GetSetDescriptorType):
        return False
    if issubclass(owner, tuple) and name in (*getattr(owner, "_fields", ()), *_OF_NAMED_TUPLES):
        return False
    if issubclass(owner, Enum) and name in owner.__members__:
        return False
    is_special = name.startswith("_") and name.endswith("_")
    if not is_special or not (name.startswith("__") or issubclass(owner, Enum)):
        return True
    function = member.__func__ if isinstance(member, staticmethod | classmethod) else member
    if isinstance(function, FunctionType):
        function = inspect.unwrap(function)
        return not isinstance(function, FunctionType) or (
            is_user_code(function) and not _is_generated(name, function)
        )
    is_wrapper = (
        callable(member) and not isinstance(member, type) and hasattr(member, "__wrapped__")
    )
    return is_wrapper or isinstance(member, property | partialmethod | float)


def _is_generated(name: str, function: FunctionType) -> bool:
    code = function.__code__
    return (
        name.startswith("__annotate")
        or code.co_qualname.startswith("__create_fn__")
        or code.co_filename.startswith("<attrs")
        or str(function.__globals__.get("__name__")).startswith("namedtuple_")
    )


def _fields(owner: Any) -> Iterator[tuple[Any, ...]]:
    """Yield declared fields, each with its name first. They stand for the generated methods."""
    if issubclass(owner, Enum):
        yield from ((name, member.value) for name, member in owner.__members__.items())
    if dataclasses.is_dataclass(owner):
        options = owner.__dataclass_params__  # type: ignore[union-attr]
        yield "__dataclass__", options.init, options.eq, options.order, options.frozen
        for name, field in owner.__dataclass_fields__.items():
            defaults = (field.default, field.default_factory)
            given = [
                (default,) if default is not dataclasses.MISSING else () for default in defaults
            ]
            yield name, *given, field.init, field.compare, field.kw_only, dict(field.metadata)
    for field in vars(owner).get("__attrs_attrs__", ()):
        yield field.name, field.default, field.converter, field.validator
    if "__pydantic_decorators__" in vars(owner):
        yield from _pydantic_fields(owner)


def _pydantic_fields(owner: Any) -> Iterator[tuple[Any, ...]]:
    """Yield a pydantic model's fields. Annotations count here, since they convert the values."""
    fields = vars(owner).get("__pydantic_fields__") or getattr(owner, "model_fields", {})
    for name, field in fields.items():
        types = _leaves(field.annotation)
        yield name, field.default, field.default_factory, field.alias, field.metadata, *types
    for name, private in getattr(owner, "__private_attributes__", {}).items():
        yield name, private.default, private.default_factory
    decorators = owner.__pydantic_decorators__
    for name, validator in (decorators.field_validators | decorators.model_validators).items():
        yield name, validator.info.mode, getattr(validator.info, "fields", None)


def _leaves(annotation: Any) -> list[Any]:
    if not (arguments := typing.get_args(annotation)):
        return [annotation]
    origin = getattr(typing.get_origin(annotation), "__name__", "").removesuffix("Type")
    return [origin, *(leaf for argument in arguments for leaf in _leaves(argument))]
