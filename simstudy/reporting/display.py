"""Display text for names and levels. Only the user's `labels` can hold mathematics."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from simstudy.errors import InputError

_MATHEMATICS = re.compile(r"(?<!\\)\$((?:\\.|[^$\\])+)\$")
_ARGUMENT = r"\s*(\{(?:[^{}]|\{[^{}]*\})*\}|\w)"
_FRACTION = re.compile(rf"\\[dt]?frac{_ARGUMENT}{_ARGUMENT}")
_LOWERED, _RAISED = (str.maketrans("0123456789", each) for each in ("₀₁₂₃₄₅₆₇₈₉", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
_SIGNS = {
    "hat": "\u0302", "bar": "\u0304", "tilde": "\u0303", "le": "≤", "leq": "≤", "ge": "≥",
    "geq": "≥", "times": "×", "cdot": "·", "pm": "±", "infty": "∞", "sqrt": "√", "ell": "ℓ",
    ",": " ",
}  # fmt: skip


class Hint(str):
    """A note for whoever is at the terminal, which a table for a paper leaves out."""


class Span(NamedTuple):
    text: str
    is_math: bool = False


@dataclass(frozen=True)
class Text:
    pieces: tuple[Span, ...] = ()

    @classmethod
    def of(cls, *parts: "str | Text") -> "Text":
        """Strings are taken literally."""
        pieces: list[Span] = []
        for part in parts:
            for piece in part.pieces if isinstance(part, Text) else [Span(part)]:
                if pieces and not (piece.is_math or pieces[-1].is_math):
                    piece = Span(pieces.pop().text + piece.text)
                if piece.text:
                    pieces.append(piece)
        return cls(tuple(pieces))

    @classmethod
    def joined(cls, separator: str, parts: Iterable["str | Text"]) -> "Text":
        return cls.of(*[each for part in parts for each in (separator, part)][1:])

    @classmethod
    def parsed(cls, label: str) -> "Text":
        split = enumerate(_MATHEMATICS.split(label))
        pieces = (
            Span(text, True) if at % 2 else Span(text.replace(r"\$", "$")) for at, text in split
        )
        return cls(tuple(each for each in pieces if each.text))

    def words(self) -> list["Text"]:
        """Split the text at the spaces outside its mathematics."""
        words = [Text()]
        for piece in self.pieces:
            first, *rest = [piece.text] if piece.is_math else piece.text.split(" ")
            words[-1] = Text.of(words[-1], Text((Span(first, piece.is_math),)))
            words += map(Text.of, rest)
        return list(filter(None, words))

    def __str__(self) -> str:
        return "".join(f"${text}$" if is_math else text for text, is_math in self.pieces)

    def __bool__(self) -> bool:
        return bool(self.pieces)


def without_tex(label: str) -> str:
    """Write a label in plain characters, as far as they go, for a page with no typesetter."""

    def sign(command: re.Match[str]) -> str:
        name = command[1].removeprefix("var").replace("ambda", "amda")
        case = "CAPITAL" if name[:1].isupper() else "SMALL"
        with suppress(KeyError):
            return unicodedata.lookup(f"GREEK {case} LETTER {name.upper()}")
        return _SIGNS.get(command[1], command[1])

    def fraction(match: re.Match[str]) -> str:
        parts = (part[1:-1] if part[0] == "{" else part for part in match.groups())
        return "/".join(f"({part})" if re.search(r"[-+/ ]", part) else part for part in parts)

    def plain(tex: str) -> str:
        tex = re.sub(r"\\(math\w+|text\w*|operatorname|left|right)\b", "", tex)
        while (divided := _FRACTION.sub(fraction, tex)) != tex:
            tex = divided
        tex = re.sub(r"\\(hat|bar|tilde)\b\s*\{?(\\[a-zA-Z]+|\w)\}?", r"\2\\\1", tex)
        tex = re.sub(r"\\([a-zA-Z]+|.)", sign, tex)
        tex = re.sub(r"_\{?(\d+)\}?", lambda match: match[1].translate(_LOWERED), tex)
        tex = re.sub(r"\^\{?(\d+)\}?", lambda match: match[1].translate(_RAISED), tex)
        return re.sub(r"[{}]", "", re.sub(r"(?<=[_^])\{([^{}]*[-+/][^{}]*)\}", r"(\1)", tex))

    return "".join(plain(each) if is_math else each for each, is_math in Text.parsed(label).pieces)


class DisplayNames:
    """Display text by name. Later sets of labels prevail over earlier ones."""

    def __init__(self, *sets: Mapping[Any, str] | None) -> None:
        for labels in (each for each in sets if not isinstance(each, Mapping | None)):
            raise InputError(f'labels = {labels!r}; write it as a mapping, such as {{"n": "$n$"}}.')
        pairs = (pair for labels in sets for pair in (labels or {}).items())
        self._labels = {_key(key): Text.parsed(str(text)) for key, text in pairs}

    def has(self, name: str) -> bool:
        return _key(name) in self._labels

    def name(self, name: str, default: str | None = None) -> Text:
        return self._labels.get(_key(name), Text.of(name if default is None else default))

    def level(self, factor: str, value: str) -> Text:
        """A label for "n=50" comes before one for 50 under any parameter."""
        return self._labels.get((factor, _key(value)), self.name(value))

    def setting(self, factor: str, value: str, sign: str = " = ") -> Text:
        """Write a setting as "n = 50", or as the level alone where that speaks for itself."""
        if not value or factor in ("design", "estimator") or (factor, _key(value)) in self._labels:
            return self.level(factor, value)
        if factor == "estimand" and not isinstance(_key(value), float):
            return self.level(factor, value)
        return Text.of(self.name(factor), sign, self.level(factor, value))


def _key(key: Any) -> Any:
    text = str(key).lower() if isinstance(key, bool) else str(key)
    if match := re.fullmatch(r"(\w+)=(.+)", text):
        return match[1], _key(match[2])
    with suppress(ValueError):
        return float(text) if text.lower() != "nan" else text
    return text
