"""Reading single values and columns of any type as numbers, without guessing."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.readers.columns import MISSING_NUMBER, typed_columns
from simstudy.readers.notation import is_number
from simstudy.util.errors import InputError
from simstudy.util.wording import listed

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


def folded(name: Any) -> str:
    """Return a name without its case and spacing."""
    return " ".join(str(name).replace("_", " ").casefold().split())


def from_single_precision(value: float) -> float:
    """Return the short decimal that was stored in four bytes, if that is what the value is."""
    with np.errstate(over="ignore"):
        short = float(f"{value:.6g}")
        return short if float(np.float32(short)) == value else value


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
    texts = texts.where(~texts.map(str.lower).isin(MISSING_NUMBER), "")
    if not texts.map(lambda text: not text or is_number(text)).all():
        wrong = [bool(text) and not is_number(text) for text in texts]
        raise InputError(
            f"column {column.name!r} must hold numbers, but {place(texts, wrong)} has "
            f"{texts[wrong].iloc[0]!r}. Correct it, or leave the cell empty if it is missing."
        )
    # Text that came from a file is here only because it was ambiguous there.
    separator = ";" if column.index.name == "line" else ","
    cells = pa.chunked_array([texts.tolist()], pa.string())
    parsed = typed_columns([cells], separator, keeps_levels=False)[0]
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
