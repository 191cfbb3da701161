"""Reading Parquet and Stata files."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from simstudy.readers import limits
from simstudy.readers.missing_codes import missing_codes, suspect_codes
from simstudy.readers.parquet_size import check_parquet_size
from simstudy.readers.text import cleaned, decoded_string
from simstudy.readers.values import SuspectCode, from_single_precision
from simstudy.util.errors import located
from simstudy.util.log import warn
from simstudy.util.wording import counted, listed

# Under this key a frame's attrs hold, by column, the labels of codes left as numbers.
VALUE_LABELS = "value_labels"
_FEW_VALUES = 100


def parquet(path: Path) -> pd.DataFrame:
    with located(path):
        check_parquet_size(path)
    return _with_short_decimals(with_index_as_columns(pd.read_parquet(path)))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn an index's named levels into columns. `line` only says where a row stood in its file."""
    named = [name for name in frame.index.names if name not in (None, "line", *frame.columns)]
    return frame.reset_index(named, drop=False).reset_index(drop=True) if named else frame


class _StataReader(StataReader):
    """A reader that decodes text as it is told, and keeps to the limits.

    pandas takes the text of older files for Latin-1, and falls back on that in newer ones.
    """

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"  # This keeps every byte, for `recoded`.

    def _read_header(self) -> None:
        super()._read_header()
        limits.check_shape(self._nobs, self._nvar)

    def _insert_strls(self, data: pd.DataFrame) -> pd.DataFrame:
        """Put the long texts in their cells. The file holds a repeated one only once."""
        texts = getattr(self, "GSO", {})
        columns = (data.iloc[:, at] for at, kind in enumerate(self._typlist) if kind == "Q")
        size = sum(
            len(texts.get(str(key), "")) * count
            for column in columns
            for key, count in column.value_counts().items()
        )
        limits.check_unpacked(size, limits.MAX_BINARY_BYTES)
        return super()._insert_strls(data)

    def recoded(self, text: str, encoding: str | None) -> str:
        """Decode a string of the file anew. Text that is not passed here cannot block the file."""
        return decoded_string(text.encode(self._encoding), encoding)


def stata(path: Path, encoding: str | None) -> pd.DataFrame:
    """Read a Stata file, with the labels of its codes."""
    with _StataReader(path, convert_categoricals=False) as reader:
        frame = reader.read()
        sets = reader.value_labels()
    frame = _with_short_decimals(frame.rename(columns=lambda name: reader.recoded(name, encoding)))
    # pandas has no public way to tell which variable has which set of labels.
    used = dict(zip(frame.columns, getattr(reader, "_lbllist", ()), strict=False))
    if sets and not used:
        warn(
            f"this version of pandas hides the labels in {path}, so its codes are read as numbers."
        )
    kept = {}
    for name in frame:
        codes = frame[name]
        if pd.api.types.is_string_dtype(codes):
            texts = {text: reader.recoded(text, encoding) for text in codes.unique()}
            frame[name] = codes.map(texts).where(codes != "")
            continue
        present = set(codes.dropna().unique().tolist())
        stored = sorted(sets.get(used.get(name, ""), {}).items())
        labels = _distinct(
            {int(code): reader.recoded(text, encoding) for code, text in stored if code in present}
        )
        if labels:
            frame[name], labels = _with_labels(codes, labels, path)
        if labels:
            kept[name] = labels
    frame.attrs[VALUE_LABELS] = kept
    return frame


def _with_labels(
    codes: pd.Series, labels: dict[int, str], path: Path
) -> tuple[pd.Series, dict[int, str]]:
    """Apply a variable's labels. Return it, and the labels of the codes that stay numbers.

    It becomes categories if all of its values have labels, unless it is coded 0/1.
    """
    present = set(codes.dropna().unique().tolist())
    if not present <= {0, 1} and (missing := missing_codes(labels, present)):
        is_missing = codes.isin(missing)
        warn(
            f"{codes.name!r} in {path} is read as missing on {counted(is_missing.sum(), 'row')}, "
            f"where {_codes_in_words({code: labels[code] for code in missing})}.",
            "Note",
        )
        codes = codes.mask(is_missing)
        present = present - set(missing)
        labels = {code: label for code, label in labels.items() if code in present}
    if not labels or present <= {0, 1}:
        return codes, labels
    if labels.keys() == present:
        categories = pd.CategoricalDtype(list(labels.values()), ordered=True)
        return codes.map(labels).astype(categories), {}
    if suspect := suspect_codes(labels, present):
        marked = {code: SuspectCode.of(code, labels[code]) for code in suspect}
        values = [marked.get(value, value) for value in codes.tolist()]
        kept = {code: label for code, label in labels.items() if code not in marked}
        return pd.Series(values, codes.index, object), kept
    warn(
        f"only some values of {codes.name!r} in {path} have labels ({_codes_in_words(labels)}), "
        "so it is read as numbers.",
        "Note",
    )
    return codes, labels


def _codes_in_words(labels: dict[int, str]) -> str:
    return listed(f"{code} is {label!r}" for code, label in labels.items())


def _distinct(labels: dict[int, str]) -> dict[int, str]:
    """Clean the labels, and add the code to any label that two codes share."""
    texts = {code: cleaned(text) for code, text in labels.items()}
    counts = Counter(texts.values())
    return {code: text if counts[text] == 1 else f"{text} ({code})" for code, text in texts.items()}


def _with_short_decimals(frame: pd.DataFrame) -> pd.DataFrame:
    """Read settings stored in four bytes as they were typed: 0.3, not 0.30000001192092896."""
    for place, kind in enumerate(frame.dtypes):
        if (
            kind == np.float32
            and len(values := frame.iloc[:, place].dropna().unique()) <= _FEW_VALUES
        ):
            typed = {value: from_single_precision(float(value)) for value in values}
            frame.isetitem(place, frame.iloc[:, place].map(typed).astype(float))
    return frame
