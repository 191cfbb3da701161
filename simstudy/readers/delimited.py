"""Reading CSV files and their like.

Python's csv module reads the first lines, which show the separator and the header. Arrow splits
the rest into columns of text.
"""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from simstudy.readers import limits
from simstudy.readers.lines import (
    SAMPLE_LINES,
    Body,
    Header,
    Line,
    Lines,
    find_header,
    is_comment,
    ragged_line,
    table_below,
)
from simstudy.readers.notation import is_number
from simstudy.readers.row_names import judge_extra_field, separator_of_single_column
from simstudy.readers.string_arrays import count_line_ends, has_character, may_have_spaces
from simstudy.util.errors import InputError

_BLOCK_BYTES = 2_000_000  # Arrow reads this much at a time, and a line must fit.
_MAX_OTHER_ROWS = 1_000_000  # Rows of an unusual width are split in Python.
_COLUMN_WITH_DECIMAL_COMMAS = re.compile(
    rb"[^,;|\t\n]+(?:\n(?:-?\d+(?:,\d+)?(?:e[-+]?\d+)?|NA)?)++"
)
_QUOTED_NAMES_BETWEEN_SPACES = re.compile(rb'"[^"\n]*"(?: "[^"\n]*")+\n')
_WELL_QUOTED = re.compile(rb'(?:[^"]++|(?<![^,;|\t \n])(?:"[^"]*+")++(?![^,;|\t \n]))*+')
_UNCLOSED = "a quotation mark that is never closed. Mend or remove that line."


def delimited_table(content: bytes) -> pd.DataFrame:
    """Read a table from UTF-8 text with plain line ends."""
    line_count = count_line_ends(content) + (not content.endswith(b"\n"))
    limits.check_shape(line_count - 1, 1)
    content = _with_standard_quotes(content)
    if declared := re.match(rb'"?sep=([\t -~])"?.*', content, re.IGNORECASE):  # Excel's convention
        content, separator = content[declared.end() :], declared[1].decode()
    elif single := separator_of_single_column(content):
        content, separator = f'""{single}'.encode() + content, single
    else:
        separator = _find_separator(content)
    content = _without_leading_spaces(content, separator)
    sample = list(_first_lines(content, separator))
    limits.check_shape(0, max((len(cells) for _, cells in sample), default=0))
    rows = [cells for _, cells in sample[1:]]
    header = find_header(sample, lambda: judge_extra_field(content, separator, rows))
    widths = Counter(len(cells) for number, cells in sample if number > header.line)
    width = max(widths.most_common(1)[0][0], len(header.names))
    limits.check_shape(line_count - header.line, width)
    body = _BodyParser(content, separator, header, width).parse(line_count)
    return table_below(header, body, separator, _quoted_positions(content, separator, header))


def _quoted_positions(content: bytes, separator: str, header: Header) -> set[int]:
    """Return the columns that are marked as text, if the file quotes names but not numbers."""
    names, row = islice(io.BytesIO(content), header.line - 1, header.line + 1)
    mark = re.escape(separator)
    cells = re.findall(rf'(?:^|{mark})((?:"[^"]*")+|[^{mark}\n]*)', row.decode())
    if not names.startswith(b'"') or not any(map(is_number, cells)):
        return set()
    return {position for position, cell in enumerate(cells) if cell.startswith('"')}


def _with_standard_quotes(content: bytes) -> bytes:
    """Double the quotation marks that R's write.table sets off with a backslash."""
    # The search for one byte is much quicker.
    if b"\\" not in content or b'\\"' not in content or _WELL_QUOTED.fullmatch(content):
        return content
    doubled = content.replace(b'\\"', b'""')
    return doubled if _WELL_QUOTED.fullmatch(doubled) else content


def _lines(content: bytes, separator: str) -> Iterator[Line]:
    """Yield the lines that are not blank."""
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace", newline="\n")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    finished = 0
    try:
        for row in reader:
            finished = reader.line_num
            if any(cells := [cell.strip() for cell in row]):
                yield Line(finished, cells)
    except csv.Error:
        too_long = f"a cell of over {csv.field_size_limit():,} characters"
        raise InputError(f"line {finished + 1} has {too_long}, or {_UNCLOSED}") from None


def _first_lines(content: bytes, separator: str) -> Iterator[Line]:
    return islice(_lines(content[: 2 * _BLOCK_BYTES], separator), SAMPLE_LINES)


def _find_separator(content: bytes) -> str:
    if _COLUMN_WITH_DECIMAL_COMMAS.fullmatch(content):
        return ";"
    if _QUOTED_NAMES_BETWEEN_SPACES.match(content):
        return " "
    fits = {separator: _fit(content, separator) for separator in "\t;|, "}
    most = max(fit.lines for fit in fits.values())
    likely = [separator for separator, fit in fits.items() if fit.lines >= 0.6 * most]
    # The best separator also splits the header, and then into most columns. On a tie a comma is
    # taken for a decimal mark. Spaces come last, as they are in all kinds of text.
    best = min(
        likely,
        key=lambda separator: (separator == " ", fits[separator].start, -fits[separator].width),
    )
    # If its first line is a row of a table that spaces separate, it is only part of a value.
    if " " in likely and fits[" "].start < fits[best].start:
        starts = (line for line in _first_lines(content, " ") if line.number == fits[best].start)
        if any(is_number(cell) for line in starts for cell in line.cells):
            return " "
    return "\t" if best == " " and _is_one_column(content, fits[best].start) else best


def _is_one_column(content: bytes, start: int) -> bool:
    """Tell one name above texts with spaces from a title above a table that spaces separate.

    Such a table has names on the line `start`, and numbers in most rows below. Numbers alone could
    be either row names and values or thousands, so they are left to be refused.
    """
    lines = list(_first_lines(content, " "))
    has_number = [any(map(is_number, cells)) for number, cells in lines if number >= start]
    is_table = 2 * sum(has_number) >= len(has_number) > 0 and not has_number[0]
    is_text = not all(is_number(cell) for _, cells in lines[1:] for cell in cells)
    return len(lines[0].cells) == 1 and is_text and not is_table


class _Fit(NamedTuple):
    """How well a separator splits a file: into a usual `width` on so many `lines`, from `start`."""

    width: int
    lines: int
    start: int


def _fit(content: bytes, separator: str) -> _Fit:
    lines: Lines = []
    with suppress(InputError):  # With the wrong separator, a wide line is one overlong cell.
        lines.extend(_first_lines(content, separator))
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


def _without_leading_spaces(content: bytes, separator: str) -> bytes:
    """Remove the spaces that Arrow would take for separators, or that would hide a quote."""
    if separator == " ":
        while b"  " in content:
            content = content.replace(b"  ", b" ")
        return content.replace(b"\n ", b"\n")
    mark = re.escape(separator.encode())
    has_both = b'"' in content and b" " in content  # This is much quicker than the search.
    if not has_both or not re.search(rb' "(?<=[%b\n ] ")' % mark, content):
        return content
    return re.sub(rb'(?<![^%b\n]) *+("[^"]*+(?:""[^"]*+)*+")' % mark, rb"\1", content)


class _BodyParser:
    """A parser of the lines below the header, most of which have `width` fields."""

    def __init__(self, content: bytes, separator: str, header: Header, width: int) -> None:
        self._content = content
        self._separator = separator
        self._header = header
        self._width = width
        self._start = sum(map(len, islice(io.BytesIO(content), header.line)))
        # These rows have another width. They are numbered from 0, among all rows of the body.
        self._other_rows: dict[int, list[str]] = {}
        self._other_cells = 0
        self._is_too_uneven = False

    def parse(self, line_count: int) -> Body:
        """Return the rows that are not blank. The whole file has `line_count` lines."""
        try:
            columns = self._with_other_rows(self._regular_rows())
        except pa.ArrowInvalid:
            self._refuse()
        lines = self._line_numbers(columns, line_count)
        for position, column in enumerate(columns):
            if may_have_spaces(column):
                columns[position] = pc.utf8_trim_whitespace(column)
        named = len(self._header.names)
        if any(pc.any(pc.not_equal(column, "")).as_py() for column in columns[named:]):
            self._refuse()
        body = Body(lines, columns[:named]).without_blank_rows().without_final_comments()
        for row, cells in self._other_rows.items():
            if len(cells) < named and is_comment(cells) and lines[row] <= body.lines[-1]:
                self._refuse()
        return body

    def _regular_rows(self) -> list[pa.ChunkedArray]:
        names = [str(position) for position in range(self._width)]
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(self._content)[self._start :]),
            # Without threads, Arrow knows the number of a row that it cannot split.
            arrow_csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=self._separator,
                newlines_in_values=b'"' in self._content,
                ignore_empty_lines=False,
                invalid_row_handler=self._keep_other_row,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
            memory_pool=pa.system_memory_pool(),  # Arrow's own is slower to give fresh memory.
        )
        return table.columns

    def _keep_other_row(self, row: Any) -> str:
        """Keep a row of another width for later, unless it is ragged. Arrow calls this."""
        try:
            cells = next(csv.reader([row.text], delimiter=self._separator), [])
        except csv.Error:
            return "error"
        stripped = [cell.strip() for cell in cells]
        if self._is_ragged(stripped) and not is_comment(stripped):
            return "error"
        self._other_rows[row.number - 1] = stripped
        self._other_cells += len(stripped)
        if len(self._other_rows) > _MAX_OTHER_ROWS or self._other_cells > limits.MAX_SHEET_VALUES:
            self._is_too_uneven = True
            return "error"
        return "skip"

    def _is_ragged(self, cells: list[str]) -> bool:
        named = len(self._header.names)
        return any(cells[named:]) or (len(cells) < named and any(cells))

    def _with_other_rows(self, columns: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
        """Put the rows of another width back in their places, cut or filled to the usual one."""
        if not self._other_rows:
            return columns
        is_other = np.zeros(len(columns[0]) + len(self._other_rows), bool)
        is_other[list(self._other_rows)] = True
        order = np.argsort(np.argsort(is_other, kind="stable"), kind="stable")
        for position, column in enumerate(columns):
            cells = ["".join(row[position : position + 1]) for row in self._other_rows.values()]
            columns[position] = pa.chunked_array([*column.chunks, cells], pa.string()).take(order)
        return columns

    def _line_numbers(self, columns: list[pa.ChunkedArray], line_count: int) -> np.ndarray:
        """Return the line on which each row ends. A quoted cell may have several lines."""
        lines = np.arange(self._header.line + 1, self._header.line + 1 + len(columns[0]))
        if lines[-1] != line_count:
            self._check_quotes()
            for column in columns:
                if has_character(column, "\n"):
                    lines += np.cumsum(pc.count_substring(column, "\n").to_numpy())
        return lines

    def _check_quotes(self) -> None:
        """Refuse a stray quotation mark, which would make one cell of the lines that follow."""
        mark = re.escape(self._separator.encode())
        quoted = re.compile(rb'(?<![^%b\n])"([^"]*+(?:""[^"]*+)*+)(" *(?![^%b\n]))?' % (mark, mark))
        for cell in quoted.finditer(self._content, self._start):
            text, closing_mark = cell.groups()
            if not closing_mark and b"\n" in text.rstrip():
                line = count_line_ends(self._content[: cell.start()]) + 1
                raise InputError(f"line {line} has {_UNCLOSED}")

    def _refuse(self) -> NoReturn:
        """Raise the error for the first line that cannot be read."""
        self._check_quotes()
        if self._is_too_uneven:
            raise InputError(
                "too many lines have only spaces, or end in spare separators that the first lines "
                "lack. Give all lines the same number of fields."
            )
        for line in _lines(self._content, self._separator):
            if line.number > self._header.line and self._is_ragged(line.cells):
                raise ragged_line(line.number, len(line.cells), self._header)
        raise InputError(f"a line is longer than the limit of {_BLOCK_BYTES // 10**6} MB.")
