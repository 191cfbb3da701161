"""From a table's text to numbers, booleans and missing values, without guessing."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, Self
from unicodedata import normalize

import numpy as np
import pandas as pd

from simstudy.util.errors import InputError
from simstudy.util.wording import listed

_MISSING_TEXT = {"", "NA", "<NA>", "N/A", "#N/A", "NaN", "nan", "."}
_MISSING_NUMBER = {"", "na", "<na>", "n/a", "#n/a", "nan", "null", "none", "na_real_", "."} | {
    f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"
}
_BOOLEANS = {"true": True, "false": False}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\u00ad"))
_MAX_LEVELS = 100
_EXPONENT = r"(e[-+]?\d+)?"
_INFINITY = r"[-+]?inf(inity)?"


def _notation(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’\u00a0\u202f]\d{{3}})+)"
    number = rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}"
    return re.compile(f"{number}|{_INFINITY}", re.IGNORECASE | re.ASCII)


_POINT, _COMMA = _notation(".", ","), _notation(",", ".")
_GROUPING = " '’\u00a0\u202f"
_TO_PLAIN = {
    _POINT: str.maketrans("−", "-", "," + _GROUPING),
    _COMMA: str.maketrans("−,", "-.", "." + _GROUPING),
}
_NUMBER_LIKE = re.compile(r"[^\w]{0,3}\d[\d.,'’\s]*(e[-+]?\d+)?[^\w]{0,3}", re.IGNORECASE)


class SuspectCode(str):
    """The label of a Stata code that may stand for a missing value, in place of that code.

    `numbers` refuses it, so it stops only the work that needs its column as numbers.
    """

    code: int

    @classmethod
    def of(cls, code: int, label: str) -> Self:
        marked = cls(label)
        marked.code = code
        return marked


def is_number(text: str) -> bool:
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text))


def folded(name: Any) -> str:
    """Return a name without its case and spacing."""
    return " ".join(str(name).replace("_", " ").casefold().split())


def cleaned(text: str) -> str:
    """Turn every kind of space into one plain space, and drop invisible characters."""
    return " ".join(normalize("NFC", text).translate(_INVISIBLE).split())


def from_single_precision(value: float) -> float:
    """Return the short decimal that was stored in four bytes, if that is what the value is."""
    with np.errstate(over="ignore"):
        short = float(f"{value:.6g}")
        return short if float(np.float32(short)) == value else value


def typed_columns(cells: pd.DataFrame, separator: str, keeps_levels: bool = True) -> pd.DataFrame:
    """Convert columns of text to numbers or booleans, where each value has only one reading.

    A value such as 1,234 follows the notation of the file's other numbers. A column also stays text
    if it may be a factor of which numbers would lose a level; `numbers` still reads it.
    """
    columns = [cells.iloc[:, position] for position in range(cells.shape[1])]
    present = [
        [text for text in set(column) if text.lower() not in _MISSING_NUMBER] for column in columns
    ]
    notations_by_column = [
        [notation for notation in (_POINT, _COMMA) if all(map(notation.fullmatch, texts))]
        for texts in present
    ]
    has_points = any(
        _POINT in marks and "." in "".join(texts)
        for marks, texts in zip(notations_by_column, present, strict=True)
    )
    commas = [
        column
        for column, marks in zip(columns, notations_by_column, strict=True)
        if marks == [_COMMA]
    ]
    # A lone "1,2" among points is a list, not proof that the points set off thousands.
    has_list_column = has_points and len(commas) == 1 and _may_be_list(commas[0], separator)
    certain = {marks[0] for marks in notations_by_column if len(marks) == 1} - (
        {_COMMA} if has_list_column else set()
    )
    typed = []
    for column, texts, notations in zip(columns, present, notations_by_column, strict=True):
        if len(notations) == 2:
            marks = set("".join(texts)) & set(".,")
            if len(certain) == 1:
                notations = list(certain)
            elif not marks or (marks == {"."} and separator != ";"):
                notations = [_POINT]
        if has_list_column and column is commas[0]:
            typed.append(_as_text(column).astype("category"))
        elif len(notations) == 1:
            values = {text: float(text.translate(_TO_PLAIN[notations[0]])) for text in texts}
            loses_level = keeps_levels and _loses_a_level(column, values)
            typed.append(_as_text(column) if loses_level else _as_numbers(column, values))
        elif all(text.lower() in _BOOLEANS for text in texts):
            typed.append(column.str.lower().map(_BOOLEANS).astype("boolean"))
        else:
            typed.append(_as_text(column))
    return pd.concat(typed, axis=1)


def _may_be_list(column: pd.Series, separator: str) -> bool:
    """Return whether a column's commas could as well separate the members of lists."""
    if separator == ";" or column.str.contains(".", regex=False).any():
        return False
    return separator == "," or column.str.contains(",").mean() < 0.5


def _loses_a_level(column: pd.Series, values: dict[str, float]) -> bool:
    """Return whether numbers would lose a level, as of 1.1 and 1.10, or of "none" beside 0.2."""
    if len(values) > _MAX_LEVELS:
        return False
    fractions = [value for value in values.values() if value % 1 and abs(value) < np.inf]
    spellings = {
        text.lstrip("+0")
        for text, value in values.items()
        if value in fractions and "e" not in text.lower()
    }
    has_duplicates = len(spellings) > len(set(fractions))
    repeats = 3 * len(values) <= len(column)
    return has_duplicates or (repeats and column.str.lower().eq("none").any())


def _as_numbers(column: pd.Series, values: dict[str, float]) -> pd.Series:
    numbers = column.map(values).astype(float)
    whole = (numbers % 1 == 0).all() and numbers.abs().max() < 2**53
    return numbers.astype("int64") if whole else numbers


def _as_text(column: pd.Series) -> pd.Series:
    texts = column.map({text: cleaned(text) for text in set(column)}).astype(object)
    return texts.where(~texts.isin(_MISSING_TEXT))


def place(column: pd.Series, mask: Any) -> str:
    """Return where a mask first holds, for an error message.

    Returns
    -------
    The line of the file if that is known, and else the row's label.

    Examples
    --------
    >>> import pandas as pd
    >>> from simstudy import toolkit
    >>> ages = pd.Series([30, -1])
    >>> toolkit.place(ages, ages < 0)
    'row 1'
    """
    return f"{'line' if column.index.name == 'line' else 'row'} {column.index[np.argmax(mask)]}"


def is_numeric(column: pd.Series) -> bool:
    """Return whether a column is, or was evidently meant to be, numbers.

    Returns
    -------
    True if it has a numeric type, or at least half of its values look like numbers.

    Examples
    --------
    >>> import pandas as pd
    >>> from simstudy import toolkit
    >>> toolkit.is_numeric(pd.Series(["1", "2", "oops"]))
    True
    """
    if pd.api.types.is_numeric_dtype(column):
        return True
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    values = column.dropna().iloc[:1000]
    looks_numeric = [
        isinstance(value, Real | Decimal | np.bool_ | SuspectCode)
        or bool(_NUMBER_LIKE.fullmatch(str(value)))
        for value in values
    ]
    return 2 * sum(looks_numeric) >= len(looks_numeric)


def numbers(column: pd.Series) -> pd.Series:
    """Read a column as numbers, or raise an error that names the first value that is none.

    Returns
    -------
    A series of floats, with NaN for missing values.

    Examples
    --------
    >>> import pandas as pd
    >>> from simstudy import toolkit
    >>> toolkit.numbers(pd.Series(["1.5", "NA"])).tolist()
    [1.5, nan]
    """
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    values = column.astype(object).where(column.notna(), np.nan)
    is_text = values.map(lambda value: not isinstance(value, Real | Decimal | np.bool_)).astype(
        bool
    )
    _refuse_suspect_codes(values[is_text])
    texts = values[is_text].map(lambda value: str(value).strip())
    texts = texts.where(~texts.map(str.lower).isin(_MISSING_NUMBER), "")
    if not texts.map(lambda text: not text or is_number(text)).all():
        wrong = [bool(text) and not is_number(text) for text in texts]
        raise InputError(
            f"column {column.name!r} must hold numbers, but {place(texts, wrong)} has "
            f"{texts[wrong].iloc[0]!r}. Correct it, or leave the cell empty if it is missing."
        )
    # Text that came from a file is here only because it was ambiguous there.
    parsed = typed_columns(
        texts.to_frame(), ";" if column.index.name == "line" else ",", keeps_levels=False
    ).iloc[:, 0]
    if len(texts) and not pd.api.types.is_numeric_dtype(parsed):
        marked = [bool(set(text) & set(".,")) for text in texts]
        raise InputError(
            f"column {column.name!r} is ambiguous: on {place(texts, marked)}, the mark in "
            f"{texts[marked].iloc[0]!r} could set off decimals or thousands. Save the file with "
            "commas between fields, decimal points and no thousands separators."
        )
    values[is_text.to_numpy()] = parsed.to_numpy(float)
    return values.astype(float)


def _refuse_suspect_codes(column: pd.Series) -> None:
    labels = {value.code: value for value in column if isinstance(value, SuspectCode)}
    if labels:
        codes = sorted(labels)
        name = column.name
        described = listed(f"{code} is {labels[code]!r}" for code in codes)
        raise InputError(
            f"column {name!r} has labelled codes that may stand for missing values ({described}). "
            f"In Stata, mark them as missing with: mvdecode {name}, mv({' '.join(map(str, codes))})"
            f". If they are real values, remove the labels with: label values {name} ."
        )
