"""Writing tables and text as a Word document."""

import io
from collections.abc import Iterable
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Cm, Pt, RGBColor

from simstudy.reporting.display import Text
from simstudy.reporting.mathematics import Run, runs_of
from simstudy.reporting.tables.formats import are_numbers, one_line
from simstudy.reporting.tables.grid import Grid, TableEntry
from simstudy.util.errors import InputError

_MOST_COLUMNS = 63  # This is Word's limit.
_TEXT_WIDTH, _MARGIN = 468, 2.25  # These are in points and in centimetres.
_TABLE_POINTS = 9
_CHARACTER_WIDTH = 4.8
_PADDING = 12  # Word's margins of a cell take 10.8 points.
_MOST_STRETCH = 1.25
_LONGEST_LINE = 30  # A longer label is wrapped.


class Document:
    def __init__(self) -> None:
        self._document = docx.Document()
        self._document.core_properties.author = self._document.core_properties.comments = ""
        section = self._document.sections[0]
        section.left_margin = section.right_margin = Cm(_MARGIN)
        for name in ("Normal", "Caption", "Heading 2"):
            font = self._document.styles[name].font
            font.name, font.color.rgb = "Times New Roman", RGBColor(0, 0, 0)

    def heading(self, title: str) -> None:
        self._document.add_heading(title, 2)

    def paragraph(self, text: Text, style: str | None = None, is_bold: bool = False) -> Any:
        paragraph = self._document.add_paragraph(style=style)
        for run in _add_text(paragraph, text):
            run.bold = is_bold or None
        return paragraph

    def table(self, grid: Grid) -> None:
        """Add a table, in parts if it is too wide, with its caption above and its note below."""
        if grid.caption:
            self.paragraph(grid.caption, "Caption").paragraph_format.keep_with_next = True
        for number, panel in enumerate(grid.panels_for_paper(_fits)):
            if number:
                self._document.add_paragraph().paragraph_format.space_after = Pt(0)
            self._add_panel(panel)
        if footnote := grid.footnote("Bold:", "italic:"):
            note = self.paragraph(footnote)
            note.paragraph_format.space_before = Pt(4)
            for run in note.runs:
                run.font.size = Pt(_TABLE_POINTS)

    def content(self) -> bytes:
        self._document.save(file := io.BytesIO())
        return file.getvalue()

    def _add_panel(self, grid: Grid) -> None:
        widths, stubs = _widths(grid), len(grid.stubs)
        if len(widths) > _MOST_COLUMNS:
            raise InputError(
                f"a Word table takes at most {_MOST_COLUMNS} columns. Let it be split."
            )
        table = self._document.add_table(grid.depth + len(grid.rows), len(widths))
        table.autofit, scale = False, min(_TEXT_WIDTH / sum(widths), _MOST_STRETCH)
        for column, width in zip(table.columns, widths, strict=True):
            column.width = Pt(scale * width)
        rows = [row.cells for row in table.rows]
        for cells in rows:
            for cell, width in zip(cells, widths, strict=True):
                cell.width = Pt(scale * width)
        sides = [_side(grid, at) for at in range(stubs)] + [WD_ALIGN_PARAGRAPH.RIGHT] * len(
            grid.columns
        )
        for level in range(grid.depth - 1):
            for cell in rows[level][:stubs]:
                _fill(cell, Text(), WD_ALIGN_PARAGRAPH.LEFT)
            _add_spans(rows[level][stubs:], grid.spans(level))
        headings = [*grid.stubs, *(column.headings[-1] for column in grid.columns)]
        for cell, heading, side in zip(rows[grid.depth - 1], headings, sides, strict=True):
            _fill(cell, heading, side)
        for cells, (row, labels) in zip(rows[grid.depth :], grid.rows.items(), strict=True):
            for cell, label, side in zip(cells, labels, sides, strict=False):
                _fill(cell, label, side)
            for cell, column in zip(cells[stubs:], grid.columns, strict=True):
                _fill_entry(cell, column.at(row))
        for cells, edge in (
            (rows[0], "top"),
            (rows[grid.depth - 1], "bottom"),
            (rows[-1], "bottom"),
        ):
            for cell in cells:
                _add_rule(cell, edge)
        for heading_row in table.rows[: grid.depth]:  # The headings are repeated on each page.
            heading_row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _add_spans(cells: tuple[Any, ...], spans: Iterable[tuple[Text, int]]) -> None:
    start = 0
    for heading, count in spans:
        merged = cells[start].merge(cells[start + count - 1])
        _fill(merged, heading, WD_ALIGN_PARAGRAPH.CENTER)
        start += count


def _side(grid: Grid, stub: int) -> WD_ALIGN_PARAGRAPH:
    is_numeric = are_numbers(labels[stub] for labels in grid.rows.values())
    return WD_ALIGN_PARAGRAPH.RIGHT if is_numeric else WD_ALIGN_PARAGRAPH.LEFT


def _add_text(paragraph: Any, text: Text) -> list[Any]:
    """Add the text's runs. Mathematics is italic, with real subscripts and powers."""
    for piece, is_math in text.pieces:
        for part in runs_of(piece) if is_math else [Run(piece, is_upright=True)]:
            run = paragraph.add_run(one_line(part.text))
            run.italic = part.is_italic or None
            if part.script:
                setattr(run.font, "subscript" if part.script == "_" else "superscript", True)
    return paragraph.runs


def _fill(cell: Any, text: Text, side: WD_ALIGN_PARAGRAPH) -> list[Any]:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = side
    paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.line_spacing = 1
    for run in _add_text(paragraph, text):
        run.font.size = Pt(_TABLE_POINTS)
    return paragraph.runs


def _fill_entry(cell: Any, entry: TableEntry) -> None:
    for run in _fill(cell, Text.of(entry.value.replace("-", "−")), WD_ALIGN_PARAGRAPH.RIGHT):
        run.bold, run.italic = entry.mark == "best" or None, entry.mark == "tied" or None
    if entry.mcse:
        _fill(cell, Text.of(f" ({entry.mcse.replace('-', '−')})"), WD_ALIGN_PARAGRAPH.RIGHT)


def _add_rule(cell: Any, edge: str) -> None:
    properties = cell._tc.get_or_add_tcPr()
    if (borders := properties.find(qn("w:tcBorders"))) is None:
        properties.append(borders := OxmlElement("w:tcBorders"))
    if borders.find(qn(f"w:{edge}")) is None:
        borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _widths(grid: Grid) -> list[float]:
    """Estimate the columns' widths in points. Headings may be wrapped between their words."""
    headings = [*grid.stubs, *(column.headings[-1] for column in grid.columns)]
    lengths: list[float] = [
        max(heading.longest_word(), *(min(text.width(), _LONGEST_LINE) for text in body))
        for heading, body in zip(headings, grid.body_by_column(), strict=True)
    ]
    for level in range(grid.depth - 1):
        start = len(grid.stubs)
        for heading, count in grid.spans(level):
            lacking = max(heading.longest_word() - sum(lengths[start : start + count]), 0)
            for at in range(start, start + count):
                lengths[at] += lacking / count
            start += count
    return [_CHARACTER_WIDTH * length + _PADDING for length in lengths]


def _fits(grid: Grid) -> bool:
    return sum(_widths(grid)) <= _TEXT_WIDTH
