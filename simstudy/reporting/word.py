"""Writing tables and text as a Word document."""

import io
from collections.abc import Iterable
from typing import Any, NamedTuple

import docx
import numpy as np
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from simstudy.measures.intervals import Floats
from simstudy.reporting.display import Text
from simstudy.reporting.mathematics import Run, runs_of
from simstudy.reporting.tables.formats import are_numbers, one_line
from simstudy.reporting.tables.grid import Grid, TableEntry
from simstudy.util.errors import InputError

_MOST_COLUMNS = 63  # This is Word's limit.
# All lengths are in points.
_MARGIN = 64
_TEXT_WIDTH = 468  # This fits both A4 and letter paper.
_LANDSCAPE_TEXT_WIDTH = 664
_WIDEST_PAGE = 1584  # This is Word's limit.
_TYPE_SIZES = (9, 8, 7)
# These are the widths of bold Times as shares of the type size, rounded up.
_CHARACTER_WIDTHS = {
    character: width
    for characters, width in [
        (" .,:;'!|()[]/ijlft", 0.34),
        ("0123456789_acegorsvxyz", 0.5),
        ("bdhknpqu-+=<>", 0.58),
        ("ABCDEFGHIJKLNOPQRSTUVXYZw", 0.78),
    ]
    for character in characters
}
_PADDING = 12  # Word's margins of a cell take 10.8 points.
_MOST_STRETCH = 1.25
_LONGEST_LINE = 16  # A label that is more than this many times the type size is wrapped.


class _Fit(NamedTuple):
    """The size of a table's type, and the width that the table may take."""

    type_size: int
    text_width: float


class Document:
    """A Word document, to which headings, paragraphs and a table are added in order."""

    def __init__(self) -> None:
        self._document = docx.Document()
        self._document.core_properties.author = self._document.core_properties.comments = ""
        section = self._document.sections[0]
        section.left_margin = section.right_margin = Pt(_MARGIN)
        for name in ("Normal", "Caption", "Heading 2"):
            font = self._document.styles[name].font
            font.name = "Times New Roman"
            font.color.rgb = RGBColor(0, 0, 0)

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
        panels = grid.panels_for_paper(_fits)
        fit = _fit_for(panels)
        if fit.text_width > _TEXT_WIDTH:
            self._turn_page(fit.text_width)
        for number, panel in enumerate(panels):
            if number:
                self._document.add_paragraph().paragraph_format.space_after = Pt(0)
            self._add_panel(panel, fit)
        if footnote := grid.footnote("Bold:", "italic:"):
            note = self.paragraph(footnote)
            note.paragraph_format.space_before = Pt(4)
            for run in note.runs:
                run.font.size = Pt(_TYPE_SIZES[0])

    def content(self) -> bytes:
        self._document.save(file := io.BytesIO())
        return file.getvalue()

    def _turn_page(self, text_width: float) -> None:
        section = self._document.sections[0]
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_height = section.page_width
        section.page_width = Pt(text_width + 2 * _MARGIN)

    def _add_panel(self, grid: Grid, fit: _Fit) -> None:
        widths = _column_widths(grid, fit)
        table = self._document.add_table(grid.depth + len(grid.rows), len(widths))
        table.autofit = False
        rows = [row.cells for row in table.rows]
        for parts in (table.columns, *rows):
            for part, width in zip(parts, widths, strict=True):
                part.width = Pt(width)
        alignments = [_stub_alignment(grid, at) for at in range(len(grid.stubs))]
        alignments += [WD_ALIGN_PARAGRAPH.RIGHT] * len(grid.columns)
        _fill_head(rows[: grid.depth], grid, alignments)
        _fill_body(rows[grid.depth :], grid, alignments)
        for cell in (cell for cells in rows for cell in cells):
            for run in cell.paragraphs[0].runs:
                run.font.size = Pt(fit.type_size)
        _add_rule(rows[0], "top")
        _add_rule(rows[grid.depth - 1], "bottom")
        _add_rule(rows[-1], "bottom")
        for heading_row in table.rows[: grid.depth]:  # The headings are repeated on each page.
            heading_row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _fill_head(
    rows: list[tuple[Any, ...]], grid: Grid, alignments: list[WD_ALIGN_PARAGRAPH]
) -> None:
    stubs = len(grid.stubs)
    for level, cells in enumerate(rows[:-1]):
        for cell in cells[:stubs]:
            _fill(cell, Text(), WD_ALIGN_PARAGRAPH.LEFT)
        _add_spans(cells[stubs:], grid.spans(level))
    for cell, heading, alignment in zip(rows[-1], grid.last_headings(), alignments, strict=True):
        _fill(cell, heading, alignment)


def _fill_body(
    rows: list[tuple[Any, ...]], grid: Grid, alignments: list[WD_ALIGN_PARAGRAPH]
) -> None:
    for cells, (row, labels) in zip(rows, grid.rows.items(), strict=True):
        for cell, label, alignment in zip(cells, labels, alignments, strict=False):
            _fill(cell, label, alignment)
        for cell, column in zip(cells[len(labels) :], grid.columns, strict=True):
            _fill_entry(cell, column.at(row))


def _add_spans(cells: tuple[Any, ...], spans: Iterable[tuple[Text, int]]) -> None:
    start = 0
    for heading, count in spans:
        merged = cells[start].merge(cells[start + count - 1])
        _fill(merged, heading, WD_ALIGN_PARAGRAPH.CENTER)
        start += count


def _stub_alignment(grid: Grid, stub: int) -> WD_ALIGN_PARAGRAPH:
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


def _fill(cell: Any, text: Text, alignment: WD_ALIGN_PARAGRAPH) -> list[Any]:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = alignment
    paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.line_spacing = 1
    return _add_text(paragraph, text)


def _fill_entry(cell: Any, entry: TableEntry) -> None:
    for run in _fill(cell, Text.of(entry.value.replace("-", "−")), WD_ALIGN_PARAGRAPH.RIGHT):
        run.bold = entry.mark == "best" or None
        run.italic = entry.mark == "tied" or None
    if entry.mcse:
        _fill(cell, Text.of(f" ({entry.mcse.replace('-', '−')})"), WD_ALIGN_PARAGRAPH.RIGHT)


def _add_rule(cells: tuple[Any, ...], edge: str) -> None:
    for cell in cells:
        properties = cell._tc.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.append(borders := OxmlElement("w:tcBorders"))
        if borders.find(qn(f"w:{edge}")) is None:
            borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _length(text: Text) -> float:
    """Estimate a text's width, as a multiple of the type size."""
    return sum(
        _CHARACTER_WIDTHS.get(character, 0.75 if "α" <= character <= "ω" else 1)
        for character in text.characters()
    )


def _longest_word(text: Text) -> float:
    return max(map(_length, text.words()), default=0)


def _widths(grid: Grid, type_size: int, wraps_entries: bool = False) -> Floats:
    """Estimate the widths that the columns need. Headings may be wrapped between their words."""

    def needed(text: Text) -> float:
        return max(_longest_word(text), 0 if wraps_entries else min(_length(text), _LONGEST_LINE))

    lengths = np.array(
        [
            max(_longest_word(heading), *map(needed, set(body)))
            for heading, body in zip(grid.last_headings(), grid.body_by_column(), strict=True)
        ],
        float,
    )
    widths = type_size * lengths + _PADDING
    for level in range(grid.depth - 1):
        start = len(grid.stubs)
        for heading, count in grid.spans(level):
            spanned = widths[start : start + count]
            spanned += max(type_size * _longest_word(heading) + _PADDING - spanned.sum(), 0) / count
            start += count
    return widths


def _fits(grid: Grid) -> bool:
    return bool(_widths(grid, _TYPE_SIZES[0]).sum() <= _TEXT_WIDTH)


def _fit_for(panels: list[Grid]) -> _Fit:
    """Make room for every word: with smaller type, then a landscape page, then a wider one."""

    def needed(size: int, wraps_entries: bool) -> float:
        return max(_widths(panel, size, wraps_entries).sum() for panel in panels)

    smallest = _TYPE_SIZES[-1]
    least = needed(smallest, True)
    if max(len(panel.last_headings()) for panel in panels) > _MOST_COLUMNS:
        raise InputError(f"a Word table takes at most {_MOST_COLUMNS} columns. Let it be split.")
    for text_width in (_TEXT_WIDTH, _LANDSCAPE_TEXT_WIDTH):
        if least <= text_width:
            roomy = (size for size in _TYPE_SIZES if needed(size, False) <= text_width)
            return _Fit(next(roomy, smallest), text_width)
    if least + 2 * _MARGIN > _WIDEST_PAGE:
        raise InputError(
            "this table is wider than Word's widest page. Let it be split, or shorten its labels."
        )
    return _Fit(smallest, least)


def _column_widths(grid: Grid, fit: _Fit) -> Floats:
    """Give each column room for its longest word, and share out what is left of the line."""
    least = _widths(grid, fit.type_size, wraps_entries=True)
    wanted = np.maximum(_widths(grid, fit.type_size), least)
    if wanted.sum() <= fit.text_width:
        return wanted * min(fit.text_width / wanted.sum(), _MOST_STRETCH)
    return least + (wanted - least) * (fit.text_width - least.sum()) / (wanted - least).sum()
