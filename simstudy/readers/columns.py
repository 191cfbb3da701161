"""From a table's text to numbers, booleans and missing values, without guessing."""

from collections.abc import Collection
from contextlib import suppress
from functools import cache, cached_property
from itertools import chain, product
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.readers.notation import COMMA, POINT, Notation
from simstudy.readers.string_arrays import has_character, with_character_replaced
from simstudy.readers.text import cleaned

MISSING_NUMBER = {"", "na", "<na>", "n/a", "#n/a", "nan", "null", "none", "na_real_", "."} | {
    f".{letter}" for letter in ascii_lowercase
}
_MISSING_TEXT = {"", "NA", "<NA>", "N/A", "#N/A", "NaN", "nan", "."}
_MAX_LEVELS = 100
_SAMPLE_ROWS = 10_000


def typed_columns(
    cells: list[pa.ChunkedArray],
    separator: str,
    keeps_levels: bool = True,
    quoted: Collection[int] = (),
) -> pd.DataFrame:
    """Convert columns of text to numbers or booleans, where each value has only one reading.

    A value such as 1,234 follows the notation of the file's other numbers. A column also stays text
    if it may be a factor of which numbers would lose a level; `numbers` still reads it.
    In the columns at the `quoted` positions, commas separate the members of lists.
    """
    columns = list(map(_TextColumn, cells))
    lists = [columns[at] for at in quoted if columns[at].notations and "," in columns[at].marks]
    others = [column for column in columns if column not in lists]
    has_points = any(POINT in column.notations and "." in column.marks for column in others)
    commas = [column for column in others if column.notations == [COMMA]]
    # A lone "1,2" among points is a list, not proof that the points set off thousands.
    if has_points and len(commas) == 1 and commas[0].may_be_list(separator):
        lists += commas
    certain = {
        column.notations[0]
        for column in others
        if len(column.notations) == 1 and column not in lists
    }
    typed = []
    for column in columns:
        notation = _notation_of(column, certain, separator)
        if column in lists:
            typed.append(column.as_text().astype("category"))
        elif notation and keeps_levels and column.has_long_integers():
            typed.append(column.as_long_integers())
        elif notation and not (keeps_levels and column.loses_a_level(notation)):
            typed.append(column.as_numbers(notation))
        elif not notation and column.is_boolean():
            typed.append(column.as_booleans())
        else:
            typed.append(column.as_text())
    return pd.DataFrame(dict(enumerate(typed)), copy=False)


def _notation_of(column: "_TextColumn", certain: set[Notation], separator: str) -> Notation | None:
    """Return a column's one notation, given those that other columns certainly have."""
    if len(column.notations) < 2:
        return next(iter(column.notations), None)
    if len(certain) == 1:
        return next(iter(certain))
    return POINT if not column.marks or (column.marks == {"."} and separator != ";") else None


class _TextColumn:
    """A column of text. If its values repeat, each is examined once.

    Attributes
    ----------
    marks
        Those of "." and "," that its values have.
    notations
        The notations in which all of its values are numbers.
    """

    def __init__(self, cells: pa.ChunkedArray) -> None:
        self._cells = self._texts = cells
        self._codes: Any = slice(None)  # These lead from the texts to the rows.
        if len(cells[:_SAMPLE_ROWS].unique()) <= _SAMPLE_ROWS / 10:
            encoded = cells.dictionary_encode().combine_chunks()
            self._texts = pa.chunked_array([encoded.dictionary])
            self._codes = encoded.indices.to_numpy()
        self._is_present = ~_is_missing_number(self._texts)
        self._present = self._texts
        if not self._is_present.all():
            self._present = self._texts.filter(pa.array(self._is_present))
        self.marks = {mark for mark in ".," if has_character(self._present, mark)}
        self.notations = [notation for notation in (POINT, COMMA) if self._is_in(notation)]

    def may_be_list(self, separator: str) -> bool:
        """Return whether the commas could as well separate the members of lists."""
        if separator == ";" or has_character(self._texts, "."):
            return False
        return separator == "," or pc.mean(pc.match_substring(self._cells, ",")).as_py() < 0.5

    def loses_a_level(self, notation: Notation) -> bool:
        """Return whether numbers would lose a level.

        They would of 1.1 and 1.10, of 01 and 1, and of "none" beside 0.2.
        """
        if len(self._present) > _MAX_LEVELS:
            return False
        values = dict(zip(self._present.to_pylist(), self._numbers(notation).tolist(), strict=True))
        fractions = {value for value in values.values() if value % 1 and abs(value) < np.inf}
        spellings = {
            text.lstrip("+0")
            for text, value in values.items()
            if value in fractions and "e" not in text.lower()
        }
        codes = [value for text, value in values.items() if text.isdigit()]
        repeats = 3 * len(values) <= len(self._cells)
        has_none = "none" in pc.ascii_lower(self._texts).to_pylist()
        are_merged = len(spellings) > len(fractions) or len(codes) > len(set(codes))
        return are_merged or (repeats and has_none)

    def has_long_integers(self) -> bool:
        """Return whether these are whole numbers that floats would round, such as 64-bit seeds."""
        if self.marks or (numbers := self._plain_numbers) is None or _are_exact(numbers):
            return False
        return pc.all(pc.match_substring_regex(self._present, r"^-?\d+$")).as_py()

    def as_long_integers(self) -> pd.Series:
        """Return 64-bit integers if all values are such, and else text."""
        for kind in (pa.int64(), pa.uint64()):
            with suppress(pa.ArrowInvalid):
                return pd.Series(self._cells.cast(kind).to_numpy(), copy=True)
        return self.as_text()

    def is_boolean(self) -> bool:
        words = pa.array(["true", "false"])
        return all(
            pc.all(pc.is_in(pc.ascii_lower(texts), words)).as_py()
            for texts in (self._present[:_MAX_LEVELS], self._present)
        )

    def as_booleans(self) -> pd.Series:
        is_true = np.asarray(pc.equal(pc.ascii_lower(self._texts), "true"))
        is_missing = ~self._is_present
        return pd.Series(pd.arrays.BooleanArray(is_true[self._codes], is_missing[self._codes]))

    def as_numbers(self, notation: Notation) -> pd.Series:
        numbers = self._numbers(notation)
        if len(numbers) < len(self._texts):
            present, numbers = numbers, np.full(len(self._texts), np.nan)
            numbers[self._is_present] = present
        elif _are_whole(numbers[:_MAX_LEVELS]) and _are_whole(numbers):
            numbers = numbers.astype("int64")
        return pd.Series(np.require(numbers[self._codes], requirements="W"), copy=False)

    def as_text(self) -> pd.Series:
        texts = np.require(self._texts.to_numpy(), requirements="W")
        may_be_missing = ~self._is_present
        may_be_unclean = pc.match_substring_regex(self._texts, "[^ -~]|  ").to_numpy()
        for position in np.flatnonzero(may_be_missing | may_be_unclean):
            text = cleaned(texts[position])
            texts[position] = np.nan if text in _MISSING_TEXT else text
        return pd.Series(texts[self._codes], dtype=object, copy=False)

    def _is_in(self, notation: Notation) -> bool:
        # The first few values usually rule a notation out, and Arrow's own parser rules it in.
        return notation.matches_all(self._present[:_MAX_LEVELS]) and (
            self._is_plain_in(notation) or notation.matches_all(self._present)
        )

    def _is_plain_in(self, notation: Notation) -> bool:
        return self.marks <= {notation.decimal} and self._plain_numbers is not None

    def _numbers(self, notation: Notation) -> np.ndarray:
        if self._is_plain_in(notation):
            return np.asarray(self._plain_numbers)
        return notation.parse(self._present)

    @cached_property
    def _plain_numbers(self) -> np.ndarray | None:
        """The numbers, if Arrow can parse them all with any mark taken for a decimal mark."""
        texts = self._present
        if "," in self.marks:
            texts = with_character_replaced(texts, ",", ".")
        try:
            numbers = texts.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        return None if np.isnan(numbers).any() else numbers  # Arrow takes "-nan" for a number.


def _are_exact(numbers: np.ndarray) -> bool:
    """Return whether the numbers lie where a float can hold every integer."""
    return bool(numbers.min(initial=0) > -(2**53) and numbers.max(initial=0) < 2**53)


def _are_whole(numbers: np.ndarray) -> bool:
    return _are_exact(numbers) and bool((np.trunc(numbers) == numbers).all())


def _is_missing_number(texts: pa.ChunkedArray) -> np.ndarray:
    return pc.is_in(texts, _missing_spellings()).to_numpy()


@cache
def _missing_spellings() -> pa.Array:
    """Return the words for a missing number in every mix of cases, to save lowering each cell."""
    mixes = (product(*({letter, letter.upper()} for letter in word)) for word in MISSING_NUMBER)
    return pa.array(map("".join, chain.from_iterable(mixes)), pa.string())
