"""From a file's lines of cells to a header and rows."""

import csv
import io
import re
import sys
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from simstudy.readers.values import is_number
from simstudy.util.errors import InputError

_TOTALS = {"total", "totals", "sum", "grand total", "subtotal"}


class Line(NamedTuple):
    """The cells of one line, and its number in the file."""

    number: int
    cells: list[str]


Lines = list[Line]


def delimited(text: str) -> tuple[Lines, str]:
    """Find the text's separator, and return the lines that are not blank, with that separator."""

    def parse(text: str, separator: str) -> Lines:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        stripped = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        return [Line(number, row) for number, row in stripped if any(row)]

    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):  # This is Excel's convention.
        return parse(text[declared.end() :], declared[1]), declared[1]
    sample = "\n".join(text.split("\n", 500)[:500])
    fits = {separator: _fit(parse(sample, separator)) for separator in "\t;|, "}
    most = max(fit.lines for fit in fits.values())
    likely = [separator for separator, fit in fits.items() if fit.lines >= 0.6 * most]
    # The best separator also splits the header, and then into most columns. On a tie a comma is
    # taken for a decimal mark. Spaces come last, as they are in all kinds of text.
    chosen = min(
        likely,
        key=lambda separator: (separator == " ", fits[separator].start, -fits[separator].width),
    )
    return parse(text, chosen), chosen


class _Fit(NamedTuple):
    """How well a separator splits a file: into a usual `width` on so many `lines`, from `start`."""

    width: int
    lines: int
    start: int


def _fit(lines: Lines) -> _Fit:
    widths = Counter(len(row) for _, row in lines)
    width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
    starts = (
        number
        for (number, row), (_, below) in pairwise(lines)
        # R's write.table names no column of row names.
        if len(below) == width
        and (len(row) == width or (len(row) == width - 1 > 1 and number == lines[0].number))
    )
    return _Fit(width, count if width > 1 else 0, next(starts, sys.maxsize))


def frame_below_header(lines: Lines) -> pd.DataFrame:
    """Return the cells below the header, as text."""
    if len(lines) < 2:
        raise InputError("there are no rows of data.")
    extents = Counter(_extent(row) for _, row in lines)
    width = max(extents, key=lambda extent: (extents[extent], extent))
    margin = min(next(position for position, cell in enumerate(row) if cell) for _, row in lines)
    start = _header_position(lines, width, margin)
    header_line, header = lines[start]
    body = lines[start + 1 :]
    if not body:
        raise InputError("there are no rows of data.")
    # R's write.table gives the column of row names no name.
    if _extent(header) == width - 1 == len(header):
        header = ["", *header]
    header = header[: _extent(header)]
    while len(body) > 1 and _extent(body[-1].cells) == 1 and body[-1].cells[0].startswith("#"):
        body.pop()
    _check_body(body, header, header_line, margin)
    index = pd.Index([number for number, _ in body], name="line")
    frame = pd.DataFrame([row[: len(header)] for _, row in body], index, header, dtype=object)
    for position, name in enumerate(header):
        if not name and position > margin and frame.iloc[:, position].any():
            raise InputError(
                f"column {position + 1} has data but no name on line {header_line}. Name it."
            )
    return frame.loc[:, [bool(name) for name in header]]  # An unnamed first column holds row names.


def _check_body(body: Lines, header: list[str], header_line: int, margin: int) -> None:
    """Refuse a row of another length than the header, a repeated header, or a row of totals."""
    for number, row in body:
        if len(row) < len(header) or any(row[len(header) :]):
            raise InputError(
                f"line {number} has {len(row)} fields; the header (line {header_line}) has "
                f"{len(header)}. Mend or remove that line."
            )
        if row[: len(header)] == header:
            raise InputError(f"line {number} repeats the header. Remove it.")
    last = body[-1].cells[margin]
    is_unique = all(line.cells[margin] != last for line in body[:-1])
    if last.casefold().rstrip(":") in _TOTALS and is_unique:
        raise InputError(f"line {body[-1].number} is a row of totals. Remove it.")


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
