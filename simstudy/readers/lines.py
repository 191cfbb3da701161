"""From a file's lines of cells to a header and rows."""

from collections import Counter
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.readers.columns import typed_columns
from simstudy.readers.footers import find_footer
from simstudy.readers.notation import is_number
from simstudy.readers.row_names import ExtraField, has_row_names, is_name_beside_row_names
from simstudy.util.errors import InputError

SAMPLE_LINES = 500  # The separator and the header are found from this many lines.


class Line(NamedTuple):
    """The cells of one line, and its number in the file."""

    number: int
    cells: list[str]


Lines = list[Line]


class Header(NamedTuple):
    """The names of the columns, their line, and the number of empty columns to their left."""

    line: int
    names: list[str]
    margin: int


class Body(NamedTuple):
    """The rows below a header: their lines in the file, and a column of text for each name."""

    lines: np.ndarray
    columns: list[pa.ChunkedArray]

    def rows_equal_to(self, cells: list[str]) -> np.ndarray:
        """Return the positions of the rows that have these cells."""
        rows = np.flatnonzero(pc.equal(self.columns[0], cells[0]).to_numpy())
        for column, cell in zip(self.columns[1:], cells[1:], strict=True):
            if len(rows):
                rows = rows[pc.equal(column, cell).to_numpy()[rows]]
        return rows

    def without_blank_rows(self) -> "Body":
        if not len(blank := self.rows_equal_to([""] * len(self.columns))):
            return self
        if blank[0] == (end := len(self.lines) - len(blank)):  # A slice needs no copy.
            return self._first(end)
        is_kept = np.ones(len(self.lines), bool)
        is_kept[blank] = False
        mask = pa.array(is_kept)
        return Body(self.lines[is_kept], [column.filter(mask) for column in self.columns])

    def without_final_comments(self) -> "Body":
        end = len(self.lines)
        while end > 1 and is_comment([column[end - 1].as_py() for column in self.columns]):
            end -= 1
        return self._first(end)

    def _first(self, count: int) -> "Body":
        return Body(self.lines[:count], [column[:count] for column in self.columns])


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not any(cells[1:])


def find_header(
    lines: Lines, judge: Callable[[], ExtraField] = lambda: ExtraField.UNKNOWN
) -> Header:
    """Find the header among the first lines that are not blank.

    `judge` is called only if the rows have a field that the header lacks.
    """
    if len(lines) < 2:
        raise InputError("there are no rows of data.")
    extents = Counter(_extent(row) for _, row in lines)
    width = max(extents, key=lambda extent: (extents[extent], extent))
    margin = min(next(position for position, cell in enumerate(row) if cell) for _, row in lines)
    position = _header_position(lines, width, margin)
    number, names = lines[position]
    _check_titles(lines[:position], lines[position])
    if position:
        _check_is_no_data(*lines[position - 1 : position + 2])
    if has_row_names(names, [row for line, row in lines if line > number], width, judge):
        names = ["", *names]
    return Header(number, names[: _extent(names)], margin)


def _check_titles(titles: Lines, header: Line) -> None:
    """Refuse to skip a narrower table to which this one was appended."""
    for (number, cells), (_, below) in pairwise(titles):
        if len(names := set(cells) - {""}) < 2 or any(map(is_number, names)):
            continue
        shares_names = 2 * len(names.intersection(header.cells)) > len(names)
        # Rows that were appended without a header leave one of their own in its place.
        are_data = any(map(is_number, below)) and any(map(is_number, header.cells))
        if shares_names or are_data:
            raise InputError(
                f"line {number} starts one table, and line {header.number} a wider one. Keep one "
                "table in the file, with the same columns in all rows."
            )


def _check_is_no_data(above: Line, header: Line, below: Line) -> None:
    """Refuse to take a header that lacks names for a title, and the first row for the header."""
    names = [cell for cell in above.cells if cell]
    are_numbers = list(map(is_number, header.cells))
    is_like_data = any(are_numbers) and are_numbers == list(map(is_number, below.cells))
    if is_like_data and len(names) > max(len(header.cells) / 2, 1):
        raise InputError(
            f"line {above.number} has {len(names)} names, but the rows below it have "
            f"{len(header.cells)} fields. Name every column, and put values that contain the "
            "separator in quotation marks."
        )


def ragged_line(number: int, fields: int, header: Header) -> InputError:
    """Return the error for a line that is shorter or longer than the header."""
    return InputError(
        f"line {number} has {fields} fields; the header (line {header.line}) has "
        f"{len(header.names)}. Mend or remove that line."
    )


def table_below(
    header: Header, body: Body, separator: str, quoted: Collection[int] = ()
) -> pd.DataFrame:
    """Return the named columns in their types. An unnamed first column holds row names.

    In the `quoted` columns, a comma is part of a label such as "10,20".
    """
    unnamed = [position for position, name in enumerate(header.names) if not name]
    filled = [at for at in unnamed if pc.any(pc.not_equal(body.columns[at], "")).as_py()]
    margin = min([header.margin, *filled])
    _check_body(body, header, margin, separator)
    if nameless := [position for position in filled if position > margin]:
        raise InputError(
            f"column {nameless[0] + 1} has data but no name on line {header.line}. Name it."
        )
    named = [position for position, name in enumerate(header.names) if name]
    frame = typed_columns(
        [body.columns[position] for position in named],
        separator,
        quoted=[place for place, position in enumerate(named) if position in quoted],
    )
    frame.columns = pd.Index([normalize("NFC", name) for name in header.names if name])
    frame.index = pd.Index(body.lines, name="line", copy=False)
    _check_reordered_header(frame)
    return frame


def _check_reordered_header(frame: pd.DataFrame) -> None:
    """Refuse a row of the columns' names in another order, which turns every column into text."""
    if any(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return
    names = list(frame.columns)
    rows = frame[frame.iloc[:, 0].isin(names)]
    rows = rows[rows.isin(names).all(axis=1)].drop_duplicates()
    for line, *cells in rows.itertuples():
        if set(cells) == set(names):
            raise InputError(
                f"line {line} repeats the header in another order. Keep one header, with the "
                "columns in the same order in all rows."
            )


def _check_body(body: Body, header: Header, margin: int, separator: str) -> None:
    """Refuse a repeated header, or last rows that are no data."""
    if len(repeats := body.rows_equal_to(header.names)):
        raise InputError(f"line {body.lines[repeats[0]]} repeats the header. Remove it.")
    if footer := find_footer(body.columns[margin:], separator):
        raise InputError(
            f"line {body.lines[footer.row]} looks like {footer.kind}. Remove it, or move it up if "
            "it is data."
        )


def _extent(row: list[str]) -> int:
    """Return the number of cells up to the last that is filled."""
    return len(row) if row[-1] else max(position for position, cell in enumerate(row) if cell) + 1


def _header_position(lines: Lines, width: int, margin: int) -> int:
    """Return the first row that is nearly as full as the data.

    Title rows are shorter, or have gaps.
    """

    def names(position: int) -> list[str]:
        return [cell for cell in lines[position].cells if cell]

    columns = width - margin
    if is_name_beside_row_names(lines[0].cells, lines[1].cells):
        return 0
    for position in range(min(len(lines) - 1, 100)):
        if len(names(position)) < max(columns - 1, min(columns, 2)):
            continue
        below = names(position + 1)
        is_title = len(names(position)) < columns <= len(below) and not any(map(is_number, below))
        if all(map(is_number, names(position))):
            break
        if not is_title:
            return position
    raise InputError("no header row was found. Put every column's name in the first row.")
