"""Reading the data frames in R's .rds and .rda files.

rdata parses the file. The frames are put together here, since its own converter drops a column
whose name is repeated, and fails on columns and objects that are common in R.
"""

import codecs
import threading
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from simstudy.readers import limits
from simstudy.readers.text import decoded_string
from simstudy.util.errors import InputError, located

_MISSING_INTEGER64 = -(2**63)
# R may mark a string with its encoding, by these bits. What R calls Latin-1 is Windows-1252.
_MARKED_ENCODINGS = {1 << 3: "UTF-8", 1 << 2: "cp1252"}
_NO_REPLICATIONS = (
    "this SimDesign object has summaries, but no table of its replications. In R, save "
    "SimResults(x) as one data frame. If that is NULL, run it again with store_results = TRUE."
)
_PARSING = threading.Lock()

NamedValues = tuple[str, Any]


class _SizeGuard:
    """A caller of rdata's parser, which refuses each vector that is past a limit by its length."""

    def __init__(self, parser_module: Any) -> None:
        self._module = parser_module
        self._numbers = self._objects = 0

    def parse(self, path: Path) -> Any:
        def numbers(parser: Any, dtype: Any) -> Any:
            return parser._parse_array_values(dtype, self._add_numbers(parser.parse_int()))

        def members(parser: Any, *references: Any) -> list[Any]:
            length = self._add_objects(parser.parse_int())
            return [parser.parse_R_object(*references) for _ in range(length)]

        constructors = {
            name: partial(self._expand, name) for name in self._module.DEFAULT_ALTREP_MAP
        }
        with (
            _PARSING,  # rdata has no public way to see a length, so its class is patched.
            mock.patch.multiple(
                self._module._parser.Parser, _parse_array=numbers, _parse_vector_value=members
            ),
            warnings.catch_warnings(action="ignore"),  # It warns of an unexpected extension.
        ):
            return self._module.parse_file(path, altrep_constructor_dict=constructors)

    def _expand(self, name: bytes, state: Any) -> Any:
        """Expand a vector that R stores as a rule, such as 1:n or as.character(x)."""
        if name.startswith(b"compact_"):
            limits.check_shape(self._add_numbers(int(state.value[0])), 1)
        elif name == b"deferred_string":
            self._add_objects(len(state.value[0].value))
        return self._module.DEFAULT_ALTREP_MAP[name](state)

    def _add_numbers(self, count: int) -> int:
        self._numbers += _checked_length(count)
        limits.check_count(self._numbers, limits.MAX_VALUES, "values")
        return count

    def _add_objects(self, count: int) -> int:
        self._objects += _checked_length(count)
        limits.check_count(self._objects, limits.MAX_R_OBJECTS, "texts and members of lists")
        return count


def _checked_length(length: int) -> int:
    """Return a vector's length. R writes -1 for one that is too long for an integer."""
    return length if length >= 0 else 2**31


class RFile:
    """The objects in one of R's files.

    Attributes
    ----------
    frames
        The data frames, by name and not yet converted. Other objects are passed over.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        """Parse the file. `encoding` is that of the strings which R has not marked with one."""
        try:
            import rdata
        except ImportError:
            raise InputError(
                f"{path} is an R file, which needs the package rdata. Run: pip install rdata"
            ) from None
        try:
            with located(path):
                parsed = _SizeGuard(rdata.parser).parse(path)
        except InputError:
            raise
        except (ValueError, NotImplementedError) as error:
            raise InputError(
                f"{path} is damaged, or holds an object that only R can read ({error}). In R, save "
                "the data frame alone; of a SimDesign object, save SimResults(x)."
            ) from error
        self._path = path
        self._encoding = encoding or _native_encoding(parsed.extra.encoding)
        self._converter = rdata.conversion.SimpleConverter()
        is_workspace = parsed.object.info.type.name == "LIST"
        with located(path):
            objects = self._tagged(parsed.object) if is_workspace else {path.stem: parsed.object}
        self.frames = {
            name: r_object
            for name, r_object in objects.items()
            if "data.frame" in self._classes(r_object)
        }

    def column_names(self, name: str) -> list[str]:
        with located(self._path):
            frame = self._replications_or_self(self.frames[name])
            return [] if frame is None else self._names(frame)

    def frame(self, name: str) -> pd.DataFrame:
        with located(self._path):
            if (stored := self._replications_or_self(self.frames[name])) is None:
                raise InputError(_NO_REPLICATIONS)
            columns = list(self._members(stored, ""))
            limits.check_shape(max((len(values) for _, values in columns), default=0), len(columns))
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        frame = frame.set_axis([name for name, _ in columns], axis=1)
        return frame.set_axis(range(1, len(frame) + 1))

    def _replications_or_self(self, frame: Any) -> Any:
        """Return the frame to read, or None for a SimDesign object without one.

        The rows of a SimDesign object are summaries. Its replications are in an attribute.
        """
        if "SimDesign" not in self._classes(frame):
            return frame
        info = self._attributes(frame).get("extra_info")
        if info is None or info.info.type.name != "VEC":
            return None
        stored = dict(zip(self._names(info), info.value, strict=True)).get("stored_results")
        return stored if stored is not None and "data.frame" in self._classes(stored) else None

    def _members(self, frame: Any, prefix: str) -> Iterator[NamedValues]:
        for name, column in zip(self._names(frame), frame.value, strict=True):
            yield from self._columns(prefix + name, column)

    def _columns(self, name: str, column: Any) -> Iterator[NamedValues]:
        """Yield a column's name and values. A matrix or a frame gives several, named as in R."""
        if "data.frame" in self._classes(column):
            yield from self._members(column, f"{name}.")
            return
        values = self._values(name, column)
        shape = self._attribute(column, "dim")
        if shape is None or len(shape) == 1 or shape[0] == len(values):
            yield name, values
            return
        rows = int(shape[0])
        count = len(values) // int(shape[0])
        limits.check_shape(rows, count)
        dimensions = self._attributes(column).get("dimnames")
        column_names = (
            self._converted(dimensions.value[1]) if dimensions and len(shape) == 2 else None
        )
        for place, ending in enumerate(
            range(1, count + 1) if column_names is None else column_names
        ):
            yield f"{name}.{ending}", values[place * rows : (place + 1) * rows]

    def _values(self, name: str, column: Any) -> Any:
        """Return all of a column's elements in one dimension, whatever its names and shape."""
        kind = column.info.type.name
        classes = self._classes(column)
        if kind == "VEC":
            cells = [self._values(name, element) for element in column.value]
            if "POSIXlt" in classes or any(len(cell) > 1 for cell in cells):
                raise InputError(
                    f"column {name!r} has several values in one cell. In R, drop it or spread it "
                    "over several columns."
                )
            sole = [cell[0] if len(cell) and not pd.isna(cell[0]) else None for cell in cells]
            return pd.Series(sole).array
        if kind == "NILVALUE":
            return []
        if kind == "STR":
            return pd.array(list(map(self._text, column.value)), "string")
        if kind not in ("LGL", "INT", "REAL", "CPLX"):
            raise InputError(f"column {name!r} holds neither numbers nor text. In R, drop it.")
        values = np.ma.getdata(column.value)
        is_missing = np.ma.getmaskarray(column.value)
        if "factor" in classes:
            levels = self._attribute(column, "levels").tolist()
            labels = np.array([None, *levels], object)[np.where(is_missing, 0, values)]
            present = [level for level in levels if level is not None]
            return pd.Categorical(labels, present, ordered="ordered" in classes)
        if "integer64" in classes:  # The package bit64 keeps integers in the bits of doubles.
            whole = values.astype(float).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == _MISSING_INTEGER64)
        if kind == "LGL":
            return pd.arrays.BooleanArray(values.astype(bool), is_missing)
        return pd.arrays.IntegerArray(values.astype("i4"), is_missing) if kind == "INT" else values

    def _names(self, frame: Any) -> list[str]:
        names = self._attribute(frame, "names")
        return [f"V{i + 1}" for i in range(len(frame.value))] if names is None else names.tolist()

    def _classes(self, value: Any) -> list[str]:
        classes = self._attribute(value, "class") if value.info.object else None
        return [] if classes is None else list(classes)

    def _attribute(self, value: Any, name: str) -> Any:
        attributes = self._attributes(value)
        return self._converted(attributes[name]) if name in attributes else None

    def _attributes(self, value: Any) -> dict[str, Any]:
        return self._tagged(value.attributes) if value.attributes else {}

    def _tagged(self, pairs: Any) -> dict[str, Any]:
        """Return the members of a pairlist, which holds attributes or a workspace."""
        members = {}
        while pairs.info.type.name == "LIST":
            symbol = pairs.tag.referenced_object or pairs.tag
            members[str(self._text(symbol.value))], pairs = pairs.value
        return members

    def _text(self, string: Any) -> str | None:
        """Decode a string. rdata would give the bytes of one that it cannot decode."""
        if string.value is None:
            return None
        for mark, encoding in _MARKED_ENCODINGS.items():
            if string.info.gp & mark:
                return decoded_string(string.value, encoding, "In R, convert it with iconv().")
        return decoded_string(string.value, self._encoding)

    def _converted(self, value: Any) -> Any:
        if value.info.type.name == "STR":
            return np.array(list(map(self._text, value.value)), object)
        with warnings.catch_warnings(action="ignore"):  # rdata warns of classes that it lacks.
            return self._converter.convert(value)


def _native_encoding(recorded: str | None) -> str | None:
    """Return the encoding that R recorded in the file, unless that is unknown or only ASCII."""
    try:
        return None if codecs.lookup(recorded or "ascii").name == "ascii" else recorded
    except LookupError:
        return None
