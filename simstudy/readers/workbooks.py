"""Reading Excel workbooks."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.readers import limits
from simstudy.readers.lines import SAMPLE_LINES, Body, Line, find_header, ragged_line, table_below
from simstudy.readers.notation import is_number
from simstudy.util.errors import InputError, located, unknown

_STORED_NUMBER = re.compile(r"-?\d\.\d{17}e[-+]\d+")
_UNSAVED_FORMULA = "\0"  # No cell's text can hold this.

# The text of the cells that hold a value, by line from 1 and then by column from 0.
Sheet = dict[int, dict[int, str]]


def sheets(path: Path, name: str | None) -> dict[str, Sheet]:
    """Return the sheets that hold anything, or only the named one."""
    from openpyxl import load_workbook

    with ZipFile(path) as archive, located(path):
        size = sum(member.file_size for member in archive.infolist())
        limits.check_unpacked(size, limits.MAX_TEXT_BYTES)
    with path.open("rb") as file:
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        if name is not None and name not in book.sheetnames:
            raise unknown("sheet", name, book.sheetnames)
        with located(path):
            return {
                worksheet.title: sheet
                for worksheet in (book.worksheets if name is None else [book[name]])
                if (sheet := dict(_filled_rows(worksheet)))
            }


def _filled_rows(worksheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    """Yield the rows that hold a value. openpyxl's own rows reach to the last formatted cell."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            # A formula whose saved value is empty text has the type of text.
            is_unsaved = cell["value"] is None and cell["data_type"] == "n"
            if is_unsaved and element.find(FORMULA_TAG) is not None:
                cell["value"] = _UNSAVED_FORMULA
            return cell

    book = worksheet.parent
    with worksheet._get_source() as source:
        parser = Parser(
            source, worksheet._shared_strings, data_only=True, epoch=book.epoch,
            date_formats=book._date_formats, timedelta_formats=book._timedelta_formats,
        )  # fmt: skip
        size = 0  # The file holds a repeated text only once.
        for number, cells in parser.parse():
            if row := {
                cell["column"] - 1: text for cell in cells if (text := _text(cell["value"]))
            }:
                size += sum(map(len, row.values()))
                limits.check_unpacked(size, limits.MAX_TEXT_BYTES)
                yield number, row


def _text(value: Any) -> str:
    # In this notation a stored number cannot be taken for one with a thousands separator.
    return "" if value is None else f"{value:.17e}" if type(value) is float else str(value).strip()


def first_words(sheet: Sheet) -> list[str]:
    """Return the cells among which a header would be."""
    return [_as_shown(cell) for row in islice(sheet.values(), 100) for cell in row.values()]


def sheet_table(sheet: Sheet) -> pd.DataFrame:
    """Return the table on a sheet."""
    sample = dict(islice(sheet.items(), SAMPLE_LINES))
    width = max(map(max, sample.values()), default=0) + 1
    limits.check_shape(len(sheet) - 1, width)
    header = find_header(
        [Line(number, [row.get(at, "") for at in range(width)]) for number, row in sample.items()]
    )
    rows = {number: row for number, row in sheet.items() if number > header.line}
    for number, row in rows.items():
        if max(row) >= len(header.names):
            raise ragged_line(number, max(row) + 1, header)
    for number, row in sheet.items():
        if number >= header.line and _UNSAVED_FORMULA in row.values():
            raise InputError(
                f"line {number} has a formula with no saved value. Open the workbook in a "
                "spreadsheet program, and save it."
            )
    limits.check_count(len(rows) * len(header.names), limits.MAX_SHEET_VALUES, "cells")
    columns = [
        pa.chunked_array([[row.get(position, "") for row in rows.values()]], pa.string())
        for position in range(len(header.names))
    ]
    body = Body(np.array(list(rows), np.int64), columns).without_final_comments()
    return _with_labels_as_shown(table_below(header, body, ""))


def _with_labels_as_shown(frame: pd.DataFrame) -> pd.DataFrame:
    """Write the numbers that are headings, or stand among words, as the sheet shows them."""
    for place, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column):
            texts = set(column.dropna())
            if not all(map(is_number, texts)):
                frame.isetitem(place, column.map(_as_shown, na_action="ignore").astype(object))
    return frame.rename(columns=_as_shown)


def _as_shown(cell: str) -> str:
    return f"{float(cell):.15g}" if _STORED_NUMBER.fullmatch(cell) else cell
