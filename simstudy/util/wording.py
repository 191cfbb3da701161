"""Small pieces of wording that messages and reports share."""

import json
import os
import re
import shlex
import subprocess
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from math import inf
from typing import Any


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    if seconds < 5400:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:.1f} days"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, for a message.

    Returns
    -------
    The text, with an s unless the count is 1.

    Examples
    --------
    >>> from simstudy import toolkit
    >>> toolkit.counted(1200, "row")
    '1,200 rows'
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 5) -> str:
    """Return names with commas between them, for a message.

    Returns
    -------
    The text, cut after `most` names.

    Examples
    --------
    >>> from simstudy import toolkit
    >>> toolkit.listed(["a", "b", "c"], most=2)
    'a, b, …'
    """
    names_in_order = list(names)
    return ", ".join(names_in_order[:most]) + (", …" if len(names_in_order) > most else "")


def in_brackets(*remarks: str) -> str:
    """Return the remarks in brackets, to follow a name. Empty ones are left out."""
    return f" ({', '.join(filter(None, remarks))})" if any(remarks) else ""


def count_range(counts: Iterable[int]) -> str:
    """Return the range of some counts, as in "268 to 400"; or the count, if all are equal."""
    distinct = sorted(set(counts))
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (distinct[0], distinct[-1])))


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def rounded(value: float, places: int) -> float:
    """Round a number as it is written in decimals, with a tie going to the even digit.

    So 0.3075 and 30.75 round alike, although only one of them is exact in binary.
    """
    if not abs(value) * 10.0**places < 1e12:  # There are no digits to spare for finding a tie.
        return round(value, places)
    return float(round(Decimal(f"{value:.14g}"), places))


def tidy(value: float, scale: float = 0.0) -> float:
    """Remove the noise of arithmetic: 0.1 + 0.2 gives 0.3, and 1/3 stays as it is.

    Noise around zero can be recognised only from the `scale` of the parameter's other values.
    """
    short = float(f"{value:.10g}")
    if abs(short - value) <= 1e-14 * abs(value):
        return short + 0.0
    if scale < inf and abs(value) < 1e-14 * scale:
        return 0.0
    nearby = float(f"{value:.6g}")
    return nearby if scale < inf and abs(nearby - value) <= 1e-15 * scale else value


def short_numbers(values: Sequence[Any], digits: int = 6) -> list[str]:
    """Write a parameter's values as text, with floats cut as far as they stay distinct."""
    if not any(isinstance(_whole_as_int(value), float) for value in values):
        values = list(map(_whole_as_int, values))
    floats = {value for value in values if isinstance(value, float)}
    scale = max((abs(value) for value in floats if abs(value) < inf), default=0.0)
    tidied = {value: tidy(value, scale) for value in floats}
    cut = {
        value: neat if float(f"{neat:.10g}") == neat else float(f"{neat:.{digits}g}")
        for value, neat in tidied.items()
    }
    shown = next((texts for texts in (cut, tidied) if len(set(texts.values())) == len(floats)), {})
    return [
        value_text(shown.get(value, value) if isinstance(value, float) else value)
        for value in values
    ]


def shown_levels(values: Sequence[Any], digits: int = 6) -> list[str]:
    """Write a parameter's values for a reader, with 1.0 as 1 even beside 0.5."""
    return short_numbers(list(map(_whole_as_int, values)), digits)


def values_in_words(
    values: Sequence[Any], label: Callable[[str], str] = str, most: int = 12
) -> str:
    """Return the distinct values, or their number and range if they are many."""
    values = list(map(_whole_as_int, values))
    texts = list(dict.fromkeys(short_numbers(values)))
    if len(texts) <= most:
        return ", ".join(map(label, texts))
    if any(type(value) not in (int, float) for value in values):
        return f"{len(texts):,} values: {listed(map(label, texts))}"
    return "{:,} values from {} to {}".format(
        len(texts), *short_numbers([min(values), max(values)])
    )


def _whole_as_int(value: Any) -> Any:
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e15
        else value
    )


def shell_words(*words: object) -> str:
    """Return a command that this machine's shell takes as these words."""
    return " ".join(map(quoted_for_windows if os.name == "nt" else shlex.quote, map(str, words)))


def quoted_for_windows(word: str) -> str:
    """Quote a word that has a space, or a sign that cmd or PowerShell would act on."""
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    # The library quotes only a word that has a space.
    return '"' + subprocess.list2cmdline([f" {word}"]).removeprefix('" ')


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


class Default(str):
    """A default argument, which can be told from the same text when the user gives it."""
