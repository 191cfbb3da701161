"""Display text for names and levels. Only labels, captions, notes and the aim hold mathematics."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from simstudy.reporting import mathematics
from simstudy.util.errors import InputError

# As in pandoc, a dollar sign before a digit closes no formula: it begins a price.
_MATHEMATICS = re.compile(r"(?<!\\)\$((?:\\.|[^$\\])+)\$(?!\d)")


class Hint(str):
    """A note for whoever is at the terminal, which a table for a paper leaves out."""


class Span(NamedTuple):
    """A piece of a text, which is either plain or a formula."""

    text: str
    is_math: bool = False


@dataclass(frozen=True)
class Text:
    """A text for a reader, made of plain pieces and formulas."""

    pieces: tuple[Span, ...] = ()

    @classmethod
    def of(cls, *parts: "str | Text") -> "Text":
        """Join the parts. A string is taken literally, even if it has dollar signs."""
        pieces: list[Span] = []
        for part in parts:
            for piece in part.pieces if isinstance(part, Text) else [Span(part)]:
                if pieces and not (piece.is_math or pieces[-1].is_math):
                    piece = Span(pieces.pop().text + piece.text)
                if piece.text:
                    pieces.append(piece)
        return cls(tuple(pieces))

    @classmethod
    def formula(cls, tex: str) -> "Text":
        return cls((Span(tex, True),))

    @classmethod
    def joined(cls, separator: str, parts: Iterable["str | Text"]) -> "Text":
        return cls.of(*[text for part in parts for text in (separator, part)][1:])

    @classmethod
    def parsed(cls, label: str) -> "Text":
        """Take what stands between dollar signs for mathematics, if it is a valid formula."""
        parts = []
        for at, text in enumerate(_MATHEMATICS.split(label)):
            is_math = bool(at % 2) and bool(text.strip()) and mathematics.is_valid(text)
            literal = (f"${text}$" if at % 2 else text).replace(r"\$", "$")
            parts.append(cls.formula(text) if is_math else literal)
        return cls.of(*parts)

    def words(self) -> list["Text"]:
        """Split the text at the spaces outside its mathematics."""
        words = [Text()]
        for piece in self.pieces:
            first, *rest = [piece.text] if piece.is_math else piece.text.split(" ")
            words[-1] = Text.of(words[-1], Text((Span(first, piece.is_math),)))
            words += map(Text.of, rest)
        return list(filter(None, words))

    def characters(self) -> str:
        """Return the characters that are seen once the mathematics is typeset."""
        return "".join(
            "".join(run.text for run in mathematics.runs_of(text)) if is_math else text
            for text, is_math in self.pieces
        )

    def plain(self) -> str:
        """Write the text with its mathematics in plain characters, as far as they go."""
        return "".join(
            mathematics.plain(text) if is_math else text for text, is_math in self.pieces
        )

    def longest_word(self) -> int:
        return max((len(word.characters()) for word in self.words()), default=0)

    def __str__(self) -> str:
        return "".join(f"${text}$" if is_math else text for text, is_math in self.pieces)

    def __bool__(self) -> bool:
        return bool(self.pieces)


def without_tex(label: str) -> str:
    """Write a label in plain characters, as far as they go, for a page with no typesetter."""
    return Text.parsed(label).plain()


class DisplayNames:
    """The display text of names and levels. Later sets of labels override earlier ones."""

    def __init__(self, *sets: Mapping[Any, str] | None) -> None:
        for labels in (given for given in sets if not isinstance(given, Mapping | None)):
            raise InputError(f'labels = {labels!r}; write it as a mapping, such as {{"n": "$n$"}}.')
        pairs = (pair for labels in sets for pair in (labels or {}).items())
        self._labels = {_key(key): Text.parsed(str(text)) for key, text in pairs}

    def restored(self, sentence: str) -> Text:
        """Find the labels' formulas again in a sentence that was put together as a string."""
        pieces = (piece for label in self._labels.values() for piece in label.pieces)
        formulas = "|".join({re.escape(piece.text) for piece in pieces if piece.is_math})
        parts = re.split(rf"\$({formulas})\$", sentence) if formulas else [sentence]
        return Text(tuple(Span(text, bool(at % 2)) for at, text in enumerate(parts) if text))

    def has(self, name: str) -> bool:
        return _key(name) in self._labels

    def name(self, name: str, default: str | None = None) -> Text:
        return self._labels.get(_key(name), Text.of(name if default is None else default))

    def level(self, factor: str, value: str) -> Text:
        """Return a level's display text. A label for "n=50" overrides one for 50."""
        return self._labels.get((factor, _key(value)), self.name(value))

    def setting(self, factor: str, value: str, sign: str = " = ") -> Text:
        """Write a setting as "n = 50", or as the level alone if that is clear by itself."""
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
