"""The row names of R's write.table, which come first and have no name in the header."""

import re
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import pairwise
from statistics import mode

from simstudy.readers.columns import MISSING_NUMBER
from simstudy.readers.notation import is_number
from simstudy.util.errors import InputError

# A quoted title may stand above quoted names, so a row name must be a number or stand beside one.
_QUOTED = re.compile(
    rb'"[^"\n]*"\n(?:"\d+"([ ,;\t])(?:"[^"\n]*"|[^ ;\t"\n]*)|"[^"\n]*"([ ,;\t])(?:NA|[-+.,\de]+))'
    rb'\n(?:"|$)'
)
_UNQUOTED = re.compile(
    rb'[^ ",;\t\n]+\n1([ ,;\t])([^;\t\n]*)\n2\1([^;\t\n]*)\n(?:3\1([^;\t\n]*)\n|\n*\Z)'
)
_OPEN_BRACKET = re.compile(r"[(\[][^)\]]*$")


class ExtraField(Enum):
    """What a field that the rows have and the header lacks would be."""

    ROW_NAME = auto()
    PART_OF_A_VALUE = auto()
    UNKNOWN = auto()


def judge_extra_field(content: bytes, separator: str, rows: Sequence[list[str]]) -> ExtraField:
    """Tell from a file's first `rows` whether a separator may have split one value of each."""
    if content.startswith(b'"'):
        return ExtraField.ROW_NAME
    header, *lines = content[:10_000].splitlines()[:3] or [b""]
    spaced = f"{separator} ".encode()
    is_spaced = spaced not in header and bool(lines) and all(spaced in line for line in lines)
    is_split = (separator in ",;" and is_spaced) or _has_split_column(rows, separator)
    return ExtraField.PART_OF_A_VALUE if is_split else ExtraField.UNKNOWN


def _has_split_column(rows: Sequence[list[str]], separator: str) -> bool:
    """Tell whether two adjacent columns after the first look like the halves of one."""
    if separator not in ", " or not rows:
        return False
    width = mode(map(len, rows))
    columns = list(zip(*(row[1:] for row in rows if len(row) == width), strict=True))
    has_points = any("." in cell and is_number(cell) for column in columns for cell in column)
    return any(
        _are_halves_of_labels(left, right)
        or (separator == "," and not has_points and _are_halves_of_decimals(left, right))
        for left, right in pairwise(columns)
    )


def _are_halves_of_labels(left: Sequence[str], right: Sequence[str]) -> bool:
    """Tell whether a bracket is left open, as in `lm(y~x`, or two words always go together."""
    if all(_OPEN_BRACKET.search(cell) for cell in left):
        return True
    pairs = set(zip(left, right, strict=True))
    are_words = all(_is_word(cell) for pair in pairs for cell in pair)
    return are_words and len(pairs) == len(set(left)) == len(set(right))


def _is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in {*MISSING_NUMBER, "true", "false"}


def _are_halves_of_decimals(left: Sequence[str], right: Sequence[str]) -> bool:
    return all(is_number(",".join(pair)) for pair in zip(left, right, strict=True))


def separator_of_single_column(content: bytes) -> str | None:
    """Return what stands between the row names and the values, if the file is one such column."""
    if quoted := _QUOTED.match(content):
        return (quoted[1] or quoted[2]).decode()
    if not (unquoted := _UNQUOTED.match(content[:1000] + b"\n")):
        return None
    separator = unquoted[1].decode()
    values = [value.decode(errors="replace") for value in unquoted.groups()[1:] if value]
    is_numeric = all(value == "NA" or is_number(value) for value in values)
    # "1 100" may be one number with its thousands set off, and "1,5" one with a decimal comma.
    digits = {" ": r"\d{3}(?:[.,]\d+)?", ",": r"\d+"}.get(separator)
    if digits and all(re.fullmatch(digits, value) for value in values):
        if len(values) < 3:  # Two numbers may well begin with 1 and 2.
            return None
        raise InputError(
            "its rows begin with 1, 2 and 3, which may be row names or the first digits of its "
            "numbers. Save it again without row names, or with plain numbers such as 1100.5."
        )
    return separator if is_numeric or separator != " " else None  # "1 mg" is one text.


def has_row_names(
    names: list[str], rows: Sequence[list[str]], width: int, judge: Callable[[], ExtraField]
) -> bool:
    """Tell whether the rows begin with a name that the header lacks. They mostly fill `width`."""
    if not names[-1]:
        return False
    labels = [row[0] for row in rows]
    is_last_empty = width == len(names) and all(len(row) == width + 1 for row in rows)
    if is_last_empty and _are_whole_or_text(labels) and _identify_rows(labels):
        raise InputError(
            "its rows have one field more than the header. Either the first holds row names and "
            "the last column is empty, or each row ends in a spare separator. Save it again "
            "without row names (row.names = FALSE) or spare separators."
        )
    if width != len(names) + 1:
        return False
    if (extra_field := judge()) is ExtraField.UNKNOWN:
        are_names = _identify_rows([row[0] for row in rows if len(row) >= width])
    else:
        are_names = extra_field is ExtraField.ROW_NAME
    if not are_names:
        raise InputError(
            "its rows have one field more than the header. Either a value contains the separator, "
            "or the first field holds row names. Put such values in quotation marks, "
            "or name every column."
        )
    return True


def _are_whole_or_text(labels: list[str]) -> bool:
    return all(label.isdigit() or (label and not is_number(label)) for label in labels)


def _identify_rows(labels: list[str]) -> bool:
    """Tell whether these labels all differ, or count up from 1 in each appended table."""
    return len(set(labels)) == len(labels) or all(
        label == "1" or (previous.isdecimal() and label == str(int(previous) + 1))
        for previous, label in pairwise(["", *labels])
    )


def is_name_beside_row_names(first: list[str], second: list[str]) -> bool:
    """Tell whether the first line names a single column, to the right of row names."""
    match first, second:
        case ["", name], [row_name, value] if row_name and not is_number(name):
            return row_name.isdigit() or is_number(value)
    return False
