"""Giving a command a flag for each option in a record."""

import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import Field, fields
from functools import wraps
from typing import Annotated, Any, NamedTuple

from simstudy.cli import arguments
from simstudy.util.options import Syntax


class _Reader(NamedTuple):
    """A flag's type for typer, and the function that turns its value into the option's."""

    kind: Any
    read: Callable[[str, Any], Any] = lambda flag, given: given


_TEXTS = list[str] | None
_READERS: dict[Syntax, _Reader] = {
    "text": _Reader(str | None),
    "text_or_none": _Reader(str | None),
    "number": _Reader(float | None),
    "integer": _Reader(int | None),
    "switch": _Reader(bool | None),
    "repeated": _Reader(_TEXTS),
    "names": _Reader(_TEXTS, lambda flag, given: arguments.names(given)),
    "numbers": _Reader(_TEXTS, arguments.numbers),
    "size": _Reader(
        str | None, lambda flag, given: arguments.numbers(flag, given.replace("x", ","))
    ),
    "pairs": _Reader(_TEXTS, arguments.pairs),
    "by_name": _Reader(_TEXTS, arguments.by_name),
    "conditions": _Reader(_TEXTS, arguments.conditions),
    "places": _Reader(_TEXTS, lambda flag, given: arguments.places(given)),
}


def with_flags(
    record: Any, without: Collection[str] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the record's flags. It receives those that were set as `options`."""
    flagged = [
        field for field in fields(record) if field.metadata["flag"] and field.name not in without
    ]
    negatable = [field.name for field in flagged if field.metadata["flag"].syntax == "text_or_none"]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def wrapper(**given: Any) -> None:
            texts = {field.name: given.pop(field.name) for field in flagged}
            options = {
                field.name: _READERS[field.metadata["flag"].syntax].read(_flag(field), text)
                for field in flagged
                if (text := texts[field.name]) is not None and text != []
            }
            options |= {name: False for name in negatable if given.pop(f"no_{name}")}
            command(options=options, **given)

        declared = inspect.signature(command).parameters
        parameters = [
            *(parameter for parameter in declared.values() if parameter.name != "options"),
            *_parameters(flagged),
        ]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _flag(option: Field[Any]) -> str:
    return "--" + option.name.replace("_", "-")


def _parameters(flagged: list[Field[Any]]) -> Iterator[inspect.Parameter]:
    """Yield the parameters from which typer makes these fields' flags."""
    for field in sorted(flagged, key=lambda option: option.kw_only is True):
        flag = field.metadata["flag"]
        meaning = field.metadata["meaning"].replace("`", "")
        names = flag.names or [_flag(field)]
        if flag.syntax == "switch" and field.default is not False:
            names = [f"{_flag(field)}/--no-{_flag(field)[2:]}"]
        if field.default and "default" not in meaning.lower():
            meaning += f" By default {'on' if field.default is True else field.default}."
        kind: Any = _READERS[flag.syntax].kind
        annotation: Any = Annotated[kind, arguments.option(meaning, flag.metavar, *names)]
        yield inspect.Parameter(
            field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )
        if flag.syntax == "text_or_none":
            negation: Any = Annotated[
                bool, arguments.option(f"Leave out the {field.name}.", None, f"--no-{field.name}")
            ]
            yield inspect.Parameter(
                f"no_{field.name}",
                inspect.Parameter.KEYWORD_ONLY,
                default=False,
                annotation=negation,
            )
