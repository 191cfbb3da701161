"""Python's, numpy's and pandas's objects as R's."""

import struct
import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from os import PathLike, fspath
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.r import serialization as s
from simstudy.plugins.r.time_zones import zone_in_r

_SCALARS = (bool, int, float, complex, str, np.generic)
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # These are pandas's units.
_NULL = struct.pack("i", s.NULL)


class RList(list[Any]):
    """A list that stays one in R, where a list of numbers would become a vector."""


class Integers(NamedTuple):
    """32-bit words that reach R unchanged: one vector, or a list with a vector for each row."""

    words: np.ndarray


def encoded(value: Any) -> bytes:
    return s.HEADER + _item(value)


def _item(value: Any) -> bytes:
    if value is None:
        return _NULL
    if type(value) is dict:
        return _list(list(value.values()), names=_names(*map(str, value)))
    if isinstance(value, str | PathLike):
        return _names(fspath(value))
    if type(value) is float:
        return struct.pack("2id", s.DOUBLE, 1, value)
    if type(value) is bool:
        return struct.pack("3i", s.LOGICAL, 1, value)
    if isinstance(value, bytes):
        return _vector(s.RAW, len(value), value)
    if isinstance(value, Integers):
        return _integers(value.words)
    if isinstance(value, (*_SCALARS, np.ndarray, range)):
        return _array(np.asanyarray(value))
    return _object(value)


def _object(value: Any) -> bytes:
    """Encode a record, a sequence, a time or a table."""
    if isinstance(value, Mapping):
        return _item(dict(value))
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _item(value._asdict())
    if is_dataclass(value) and not isinstance(value, type):
        return _item({field.name: getattr(value, field.name) for field in fields(value)})
    if isinstance(value, list | tuple):
        return _sequence(value)
    if (pandas := sys.modules.get("pandas")) and (converted := _from_pandas(value, pandas)):
        return converted
    if isinstance(value, date | timedelta):
        return _array(np.array([value], object))
    if hasattr(value, "to_pandas"):
        return _item(value.to_pandas())
    # R's code may have no use for it, as with the oracle that a score is given.
    return _strings([type(value).__name__], **{"class": _strings(["python_object"])})


def _integers(words: np.ndarray) -> bytes:
    if words.ndim == 1:
        return _vector(s.INTEGER, len(words), words.astype(np.int32).tobytes())
    starts = np.tile(np.array([s.INTEGER, words.shape[1]], np.int32), (len(words), 1))
    return _vector(s.LIST, len(words), np.hstack([starts, words]).tobytes())


def _sequence(values: Sequence[Any]) -> bytes:
    known = [] if isinstance(values, RList) else [value for value in values if value is not None]
    if known and all(isinstance(value, date | timedelta) for value in known):
        return _array(np.array(values, object))
    is_vector = known and all(isinstance(value, _SCALARS) for value in known)
    if not is_vector or len({isinstance(value, str) for value in known}) > 1:
        return _list(values)
    if isinstance(known[0], str):
        return _strings(values)
    _check_exact(max((abs(value) for value in known if isinstance(value, int)), default=0))
    filled = [known[0] if value is None else value for value in values]
    return _numbers(np.array(filled), np.array([value is None for value in values]))


def _array(array: np.ndarray) -> bytes:
    shape = {"dim": _item(np.array(array.shape))} if array.ndim > 1 else {}
    flat = np.asarray(array).ravel("F")
    if array.dtype.names:
        return _item({name: array[name] for name in array.dtype.names})
    if flat.dtype.kind in "biufc":
        is_missing = np.ma.getmaskarray(array).ravel("F") if np.ma.isMA(array) else None
        return _numbers(flat, is_missing, **shape)
    if flat.dtype.kind == "m" and np.datetime_data(flat.dtype)[0] in ("Y", "M"):
        raise TypeError("R cannot hold a duration in months or years")
    import pandas

    return _column(pandas.Series(flat), **shape)


def _from_pandas(value: Any, pandas: Any) -> bytes | None:
    """Encode an object of pandas. Of a series, only an index of text becomes names."""
    if isinstance(value, pandas.DataFrame):
        # The private way saves making a Series of each column, which would take most of the time.
        quick = getattr(value, "_iter_column_arrays", None)
        arrays = quick() if quick else (column.array for _, column in value.items())
        columns = list(map(_column, arrays))
        attributes = {
            "names": _names(*map(str, value.columns.tolist())),
            "row.names": _row_names(value.index),
            "class": _names("data.frame"),
        }
        return _vector(s.LIST, len(columns), b"".join(columns), **attributes)
    if isinstance(value, pandas.Series) and value.index.inferred_type == "string":
        return _column(value, names=_strings(list(value.index)))
    if isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        return _column(pandas.Series(value))
    if value is pandas.NA or value is pandas.NaT:
        return _numbers(np.array([False]), np.array([True]))
    return None


def _row_names(index: Any) -> bytes:
    """Encode a data frame's index as text, unless it only numbers the rows or has repeats."""
    if index.is_unique and (index.dtype.kind not in "iu" or index.name is not None):
        levels = (index.get_level_values(level).astype(str) for level in range(index.nlevels))
        names = [".".join(map(str, keys)) for keys in zip(*levels, strict=True)]
        if len(set(names)) == len(names):
            return _strings(names)
    return _vector(s.INTEGER, 2, struct.pack("2i", s.NA_INTEGER, -len(index)))


def _column(column: Any, **attributes: bytes) -> bytes:
    """Encode a column. In pandas a NaN is a missing value, so it becomes NA."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        values = np.asarray(column)
        return _numbers(values, values != values, **attributes)
    if dtype.name == "category":
        codes = getattr(column, "array", column).codes.astype(np.int32)
        levels = list(map(str, dtype.categories.tolist()))
        if len(set(levels)) < len(levels):
            raise TypeError("R cannot hold two categories that are written alike")
        attributes["levels"] = _names(*levels)
        attributes["class"] = _names(*["ordered", "factor"][not dtype.ordered :])
        return _numbers(codes + 1, codes < 0, **attributes)
    column = sys.modules["pandas"].Series(column)
    is_missing = column.isna().to_numpy()
    if dtype.kind in "biuf":
        return _numbers(column.to_numpy(dtype.numpy_dtype, na_value=0), is_missing, **attributes)
    if dtype.kind in "Mm":
        return _times(column, is_missing, attributes)
    items = [None if gap else element for element, gap in zip(column, is_missing, strict=True)]
    if all(element is None or isinstance(element, str) for element in items):
        return _strings(items, **attributes)
    converted = _typed(column, items) if dtype.kind == "O" else column
    if converted.dtype.kind in "biufMm":
        return _column(converted, **attributes)
    return _list(items, **attributes)


def _typed(column: Any, elements: list[Any]) -> Any:
    """Give a column of Python objects the type that they share, if they do."""
    known = [element for element in elements if element is not None]
    if all(isinstance(element, date) and not isinstance(element, datetime) for element in known):
        return sys.modules["pandas"].to_datetime(column)
    if all(isinstance(element, date | timedelta) for element in known):
        if (inferred := column.infer_objects()).dtype.kind not in "Mm":
            raise TypeError("R cannot hold times of several kinds or zones in one vector")
        return inferred
    return column.convert_dtypes()


def _times(column: Any, is_missing: np.ndarray, attributes: dict[str, bytes]) -> bytes:
    """Encode durations as a difftime in seconds, and times as a POSIXct or a Date."""
    zone = getattr(column.dtype, "tz", None)
    times = (column.dt.tz_convert(None) if zone else column).to_numpy()
    ticks_per_second = _TICKS_PER_SECOND[np.datetime_data(times.dtype)[0]]
    whole, ticks = np.divmod(times.view(np.int64), ticks_per_second)
    seconds = whole + ticks / ticks_per_second
    if times.dtype.kind == "m":
        classes = {"class": _names("difftime"), "units": _names("secs")}
    elif zone is None and not (seconds[~is_missing] % 86_400).any():
        seconds = seconds / 86_400
        classes = {"class": _names("Date")}
    else:
        classes = {"class": _names("POSIXct", "POSIXt"), "tzone": _names(zone_in_r(zone))}
    return _numbers(seconds, is_missing, **attributes, **classes)


def _numbers(values: np.ndarray, is_missing: np.ndarray | None, **attributes: bytes) -> bytes:
    kind = {"b": s.LOGICAL, "f": s.DOUBLE, "c": s.COMPLEX}.get(values.dtype.kind, s.INTEGER)
    if kind == s.INTEGER and len(values):
        largest = max(-int(values.min()), int(values.max()))
        _check_exact(largest)
        kind = s.DOUBLE if largest >= -s.NA_INTEGER else kind
    cast: np.ndarray = values.astype(s.DTYPES[kind])
    if is_missing is not None and kind == s.DOUBLE:
        cast.view(np.int64)[is_missing] = s.NA_BITS
    elif is_missing is not None and kind != s.COMPLEX:
        cast[is_missing] = s.NA_INTEGER
    return _vector(kind, len(cast), cast.tobytes(), **attributes)


def _check_exact(whole_number: int) -> None:
    if whole_number > 2**53:
        raise OverflowError(f"R cannot hold the whole number {whole_number} exactly")


@lru_cache(maxsize=256)
def _names(*texts: str) -> bytes:
    """Encode names, of which the same few recur in every call."""
    return _strings(texts)


def _strings(texts: Sequence[str | None], **attributes: bytes) -> bytes:
    return _vector(s.STRINGS, len(texts), b"".join(map(_text, texts)), **attributes)


def _text(text: str | None) -> bytes:
    if text is None:
        return struct.pack("2i", s.TEXT, -1)
    content = text.encode(errors="surrogateescape")
    return struct.pack("2i", s.TEXT | s.IS_UTF_8, len(content)) + content


def _list(values: Sequence[Any], **attributes: bytes) -> bytes:
    return _vector(s.LIST, len(values), b"".join(map(_item, values)), **attributes)


def _vector(kind: int, length: int, content: bytes, /, **attributes: bytes) -> bytes:
    if not attributes:
        return struct.pack("2i", kind, length) + content
    flags = kind | s.HAS_ATTRIBUTES | s.IS_OBJECT * ("class" in attributes)
    tag = struct.pack("2i", s.PAIR | s.HAS_TAG, s.SYMBOL)
    pairs = (tag + _text(name) + encoded_value for name, encoded_value in attributes.items())
    return b"".join([struct.pack("2i", flags, length), content, *pairs, _NULL])
