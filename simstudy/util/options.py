"""Declaring an option once, for a function's signature, its docstring and its command's flag."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Record = TypeVar("Record")
Result = TypeVar("Result")
Owner = TypeVar("Owner")

# A syntax says how a flag's text is read. `cli/flags.py` has a reader for each.
Syntax = Literal[
    "text",
    "text_or_none",  # It has a second flag, --no-…, which gives False.
    "number",
    "integer",
    "switch",
    "repeated",
    "names",
    "numbers",
    "size",
    "pairs",
    "by_name",
    "conditions",
    "places",
]


@dataclass(frozen=True)
class Flag:
    """How an option is written on the command line."""

    syntax: Syntax
    metavar: str | None = None
    names: tuple[str, ...] = ()  # By default a flag has its option's name.


NAME_FLAG = Flag("text", "NAME")
NAMES_FLAG = Flag("names", "NAME,…")
LABEL_FLAG = Flag("text", "LABEL")
SWITCH = Flag("switch")


def option_metadata(meaning: str, flag: Flag | None = None) -> dict[str, Any]:
    """Return the metadata of an option. One without a flag is only for Python."""
    return {"meaning": meaning, "flag": flag}


def option(default: Any, meaning: str, flag: Flag | None = None) -> Any:
    return field(default=default, metadata=option_metadata(meaning, flag))


def with_options(
    record: Callable[Arguments, Record],
) -> Callable[[Callable[[Record], Result]], Callable[Arguments, Result]]:
    """Let a function of one record be called with that record's fields."""

    def decorate(function: Callable[[Record], Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def public(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            _check_call(public, args, kwargs)
            return function(record(*args, **kwargs))

        return _with_signature_and_docs(public, record)

    return decorate


def method_with_options(
    record: Callable[Arguments, Record],
) -> Callable[[Callable[[Owner, Record], Result]], Callable[Concatenate[Owner, Arguments], Result]]:
    """Do for a method what `with_options` does for a function."""

    def decorate(
        method: Callable[[Owner, Record], Result],
    ) -> Callable[Concatenate[Owner, Arguments], Result]:
        @wraps(method)
        def public(self: Owner, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            _check_call(public, (self, *args), kwargs)
            return method(self, record(*args, **kwargs))

        return _with_signature_and_docs(public, record, "self")

    return decorate


def _check_call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Refuse a wrong call, since the record's own error would name a class unknown to users."""
    try:
        function.__signature__.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{function.__name__}() {error}") from None


def _with_signature_and_docs(function: Any, record: Any, *leading: str) -> Any:
    """Give a function the record's fields as its signature, and as its docstring's parameters."""
    first = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in leading]
    parameters = inspect.signature(record).parameters
    function.__signature__ = inspect.signature(function).replace(
        parameters=[*first, *parameters.values()]
    )
    meanings = {field.name: field.metadata["meaning"] for field in fields(record)}
    entries = "".join(
        f"{name}\n{textwrap.indent(textwrap.fill(meanings[name], 92), '    ')}\n"
        for name in parameters
    )
    section = f"Parameters\n----------\n{entries}\nReturns\n"
    function.__doc__ = (inspect.getdoc(function) or "").replace("Returns\n", section, 1)
    return function
