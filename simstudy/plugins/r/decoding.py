"""R's objects as numpy's, pandas's and Python's."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from simstudy.plugins.r import serialization as s
from simstudy.plugins.r.time_zones import zone_from_r

_INTEGER = struct.Struct("i")
_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class NotPlain(Exception):
    """The object holds code or an environment, which R has to take out first."""


def decoded(packed: bytes, with_labels: bool = False) -> Any:
    """Decode an object. `with_labels` makes a data frame of a matrix that has names."""
    return _value(_Reader(packed).read(), with_labels)


def double_offsets(packed: bytes) -> list[int]:
    """Return where each double of a plain object starts among its bytes."""
    (reader := _Reader(packed)).read()
    return [offset for offsets in reader.doubles for offset in offsets]


class _Vector(NamedTuple):
    kind: int
    items: Any
    attributes: dict[str, Any]

    def attribute(self, name: str) -> Any:
        return self.attributes[name].items if name in self.attributes else None


class _Reader:
    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._at = len(s.HEADER)
        self._symbols: list[str] = []
        self.doubles: list[range] = []

    def read(self) -> Any:
        flags = self._integer()
        if (kind := flags & 0xFF) == s.NULL:
            return None
        if kind == s.REFERENCE:
            return self._symbols[(flags >> 8) - 1]
        if kind == s.SYMBOL:
            self._symbols.append(self.read())
            return self._symbols[-1]
        if kind not in (*s.DTYPES, s.TEXT, s.STRINGS, s.LIST, s.RAW):
            raise NotPlain
        length = self._integer()
        if kind == s.TEXT:
            encoding = "latin-1" if flags & s.IS_LATIN_1 else "utf-8"
            return None if length < 0 else self._bytes(length).decode(encoding, "replace")
        if kind in s.DTYPES:
            items: Any = np.frombuffer(self._packed, s.DTYPES[kind], length, self._at)
            if kind == s.DOUBLE:
                self.doubles.append(range(self._at, self._at + items.nbytes, 8))
            self._at += items.nbytes
        else:
            items = self._bytes(length) if kind == s.RAW else [self.read() for _ in range(length)]
        return _Vector(kind, items, self._attributes() if flags & s.HAS_ATTRIBUTES else {})

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        while self._integer() & 0xFF == s.PAIR:
            name = self.read()
            attributes[name] = self.read()
        return attributes

    def _integer(self) -> int:
        self._at += 4
        return _INTEGER.unpack_from(self._packed, self._at - 4)[0]

    def _bytes(self, length: int) -> bytes:
        self._at += length
        return self._packed[self._at - length : self._at]


def _value(vector: _Vector | str | None, with_labels: bool) -> Any:
    if not isinstance(vector, _Vector):
        return vector and s.Opaque("name")
    kind, items, attributes = vector
    if not attributes and kind != s.LIST and kind != s.RAW and len(items) == 1:
        return _scalar(kind, items[0])
    names = vector.attribute("names")
    classes = vector.attribute("class") or ()
    if kind == s.RAW or "simstudy_opaque" in classes:
        return items if kind == s.RAW else s.Opaque(items[0])
    if "POSIXlt" in classes:
        raise NotPlain
    if "data.frame" in classes:
        return _frame(vector)
    if kind == s.LIST:
        values = [_value(element, with_labels) for element in items]
        if names is None:
            return values
        keys = [name or place for place, name in enumerate(names)]
        return dict(zip(keys, values, strict=True)) if len(set(keys)) == len(keys) else values
    return _shaped(vector, with_labels)


def _scalar(kind: int, element: Any) -> Any:
    if kind == s.STRINGS:
        return element
    if element != element or (kind in (s.LOGICAL, s.INTEGER) and element == s.NA_INTEGER):
        return np.nan
    return bool(element) if kind == s.LOGICAL else element.item()


def _shaped(vector: _Vector, with_labels: bool) -> Any:
    column = _column(vector)
    shape = vector.attribute("dim")
    axes = [dimension and dimension.items for dimension in vector.attribute("dimnames") or ()]
    if shape is not None and len(shape) > 1:
        if (
            hasattr(column, "isna")
            and vector.kind != s.STRINGS
            and "class" not in vector.attributes
        ):
            column = column.to_numpy(float, na_value=np.nan)
        array = np.asarray(column).reshape(shape, order="F")
        return (
            _pandas().DataFrame(array, *axes)
            if with_labels and any(axes) and len(shape) == 2
            else array
        )
    if names := vector.attribute("names") or (axes and axes[0]):
        return _pandas().Series(column, names)
    return column.tolist()[0] if len(column) == 1 and shape is None else column


def _column(vector: _Vector) -> Any:
    kind, items, _ = vector
    classes = vector.attribute("class") or ()
    if "POSIXlt" in classes:
        raise NotPlain
    if "integer64" in classes:
        values = items.view(np.int64).copy()
        return _with_missing(values, values == np.iinfo(np.int64).min)
    if kind == s.LIST:
        return (
            _pandas().Series([_value(element, False) for element in items], dtype=object).to_numpy()
        )
    if kind in (s.STRINGS, s.RAW):
        return np.array(list(items), object if kind == s.STRINGS else np.uint8)
    # R's NA may be a signalling NaN, at which numpy would warn.
    is_missing = items == s.NA_INTEGER if items.dtype == np.int32 else np.isnan(items)
    if "factor" in classes:
        codes = np.where(is_missing, 0, items) - 1
        dtype = _categories("ordered" in classes, *vector.attribute("levels"))
        return _pandas().Categorical.from_codes(codes, dtype=dtype)
    if not {"Date", "POSIXct", "difftime"}.isdisjoint(classes):
        return _times(vector, np.where(is_missing, np.nan, items), classes)
    if kind in (s.DOUBLE, s.COMPLEX):
        return np.where(is_missing, np.nan, items)
    return _with_missing(items.astype(bool if kind == s.LOGICAL else np.int64), is_missing)


def _with_missing(values: np.ndarray, is_missing: np.ndarray) -> Any:
    if not is_missing.any():
        return values
    arrays = _pandas().arrays
    return (arrays.BooleanArray if values.dtype == bool else arrays.IntegerArray)(
        values, is_missing
    )


def _times(vector: _Vector, numbers: np.ndarray, classes: Sequence[str]) -> Any:
    """Decode dates, times or durations, to the microsecond."""
    if np.isinf(numbers).any():
        raise OverflowError(f"Python cannot hold an infinite {classes[0]}")
    if "difftime" in classes:
        seconds = numbers * _SECONDS_IN[vector.attribute("units")[0]]
        return np.round(seconds * 1e6).astype("timedelta64[us]")
    if "Date" in classes:
        return np.round(numbers * 86_400e6).astype("datetime64[us]")
    times = np.round(numbers * 1e6).astype("datetime64[us]")
    zone = zone_from_r((vector.attribute("tzone") or [""])[0])
    return (
        _pandas().DatetimeIndex(times).tz_localize("UTC").tz_convert(zone).array if zone else times
    )


def _frame(frame: _Vector) -> Any:
    """Decode a data frame. A matrix among the columns is spread out, as R prints it."""
    pandas = _pandas()
    names = []
    columns = []
    for name, vector in zip(frame.attribute("names") or (), frame.items, strict=True):
        if "dim" in vector.attributes or "data.frame" in (vector.attribute("class") or ()):
            inner = pandas.DataFrame(_value(vector, True))
            inner_names = [column + 1 if isinstance(column, int) else column for column in inner]
            names += (
                [f"{name}.{suffix}" for suffix in inner_names] if len(inner_names) > 1 else [name]
            )
            columns += [column.array for _, column in inner.items()]
        else:
            names.append(name)
            columns.append(_column(vector))
    index = frame.attribute("row.names")
    if isinstance(index, np.ndarray):  # Rows that are only counted are stored as NA and the count.
        is_counted = not len(index) or index[0] == s.NA_INTEGER
        index = range(abs(index[1:].sum())) if is_counted else index.astype(np.int64) - 1
    made = pandas.DataFrame(dict(enumerate(columns)), index, copy=False)
    made.columns = names
    return made


@lru_cache(maxsize=64)
def _categories(is_ordered: bool, *levels: str | None) -> Any:
    return _pandas().CategoricalDtype(
        ["NA" if level is None else level for level in levels], is_ordered
    )


def _pandas() -> Any:
    """Import pandas late, so that a study that is all in R is spared the time."""
    import pandas

    return pandas
