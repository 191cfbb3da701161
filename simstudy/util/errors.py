"""The errors that users see without a traceback, and helpers that word them."""

import difflib
import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import NamedTuple, cast


class InputError(ValueError):
    """A mistake in the user's input. The message names the place, the cause and the fix."""


class RunError(RuntimeError):
    """A run could not go on, for a reason outside the study. What was stored is kept."""


class _Place(NamedTuple):
    file: str
    line: int


def nearest(name: object, known: Iterable[object]) -> str | None:
    """Return the known name that is most like this one, if any is close."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    matches = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Return an error for a name that is not known, suggesting the nearest that is."""
    names = [str(candidate) for candidate in known]
    hint = f"Did you mean {match!r}? " if (match := nearest(name, names)) else ""
    shown = ", ".join(names[:25]) + (", …" if len(names) > 25 else "")
    choices = f"Choose from: {shown}." if names else "There are none."
    return InputError(f"unknown {kind} {name!r}. {hint}{choices}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def path_of(value: object, wanted: str) -> Path:
    """Return a path, or refuse a value that is none. `wanted` says what it should name."""
    if not isinstance(value, str | PathLike) or "\0" in str(value):
        raise InputError(f"give {wanted}, not {printable(repr(value), 60).splitlines()[0]}.")
    return Path(value)


def check_whole(name: str, value: object, lowest: int, highest: float = inf) -> None:
    """Refuse a value that is not a whole number within these limits."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not lowest <= cast(int, value) <= highest:
        limit = f" to {highest:,}" if highest < inf else ""
        raise InputError(f"{name} = {value!r}; give a whole number from {lowest}{limit}.")


def error_text(error: BaseException) -> str:
    """Return one short text for an exception, with the innermost line of user code, or else any."""
    try:
        text = str(error)
    except Exception:
        text = "(its message could not be printed)"
    framework = str(Path(__file__).parents[1] / "_")[:-1]
    places = [
        _Place(frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith((framework, "<frozen"))
    ]
    # A failed subprocess, such as R, says why in its standard error.
    if isinstance(output := getattr(error, "stderr", None), str | bytes):
        text += " " + last_error_line(output if isinstance(output, bytes) else output.encode())
    standard_library = os.path.dirname(os.__file__)
    in_user_code = [
        place
        for place in places
        if "-packages" not in place.file and not place.file.startswith(standard_library)
    ]
    where = ""
    if candidates := in_user_code or places:
        where = f" ({Path(candidates[-1].file).name}:{candidates[-1].line})"
    return f"{type(error).__name__}: {printable(text)}{where}"


def printable(text: str, limit: int = 1000) -> str:
    """Return text cut to a length, and safe to encode."""
    return text[:limit].encode(errors="backslashreplace").decode()


def last_error_line(output: bytes) -> str:
    """Return the last line of a process's output that mentions an error, or else its last line."""
    lines = [line for line in output.decode(errors="replace").splitlines() if line.strip()]
    causes = [line for line in lines if "Error" in line or "error" in line] or lines
    return printable(causes[-1].strip(), 500) if causes else ""
