"""Writing a table as plain text, Markdown, HTML or CSV, so that users' text stays text."""

import html
import re
import textwrap
from collections.abc import Callable, Iterable

import pandas as pd
from rich.cells import cell_len

from simstudy.reporting.display import Text
from simstudy.reporting.mathematics import Run, runs_of, tex_of
from simstudy.reporting.tables.grid import Column, Grid

TEXT_WIDTH = 80
# A negative number, such as the name of a point on a curve, is no formula.
_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[-+]?\d+)?")
_GROUP_HEADING = 'scope="colgroup" style="text-align: center"'
_PAGE_STYLE = (
    "table { border-collapse: collapse; border-block: 1px solid } "
    "thead { border-bottom: 1px solid } "
    "th, td { padding: 0.15em 0.5em; text-align: right } td { white-space: nowrap }"
)
_MARKS = ("**{}**", "*{}*")  # Markdown sets the best in bold, and ties in italics.
# These are in characters: a line of Quarto's PDF, the gap between columns, and an unwrapped label.
_QUARTO_WIDTH, _QUARTO_GAP, _LONGEST_LABEL = 82, 2, 24


def _text_panels(grid: Grid) -> list[Grid]:
    return grid.spanned().panels(lambda panel: max(map(cell_len, _text_lines(panel))) <= TEXT_WIDTH)


def one_line(text: object) -> str:
    return "".join(character if character.isprintable() else " " for character in str(text))


def are_numbers(texts: Iterable[object]) -> bool:
    return all(re.fullmatch(r"[-\d.e+]*", str(text)) for text in texts)


def _text_lines(grid: Grid) -> list[str]:
    """Lay out one part of a table as lines of plain text."""

    def padded(texts: list[str], left: bool = False) -> list[str]:
        width = max(map(cell_len, texts))
        gaps = [" " * (width - cell_len(text)) for text in texts]
        return [text + gap if left else gap + text for text, gap in zip(texts, gaps, strict=True)]

    def beside(blocks: list[list[str]], gap: str) -> list[str]:
        return [gap.join(parts) for parts in zip(*blocks, strict=True)]

    def is_outermost(level: int) -> bool:
        """A parameter's name that spans the whole table divides nothing."""
        return not any(any(column.keys[:level]) for column in grid.columns)

    def block(columns: list[Column], level: int) -> list[str]:
        """Return these columns, with their headings from this level down."""
        if level == grid.depth - 1:
            return beside(
                [single(column) for column in columns], "  " if is_outermost(level) else " "
            )
        groups = []
        start = 0
        for heading, count in grid.only(columns).spans(level):
            body = block(columns[start : start + count], level + 1)
            groups.append(padded([one_line(heading).center(cell_len(body[0])), *body]))
            start += count
        return beside(groups, " | " if is_outermost(level) else "  ")

    def single(column: Column) -> list[str]:
        pad = " " if any(entry.mark for entry in column.entries.values()) else ""
        entries = [column.at(row).styled("{}*", "{}+", "{}" + pad) for row in grid.rows]
        return padded([one_line(column.headings[-1]) + pad, *entries])

    stubs = []
    for stub, heading in enumerate(grid.stubs):
        texts = [one_line(row[stub]) for row in grid.rows.values()]
        stubs.append(
            padded([*[""] * (grid.depth - 1), one_line(heading), *texts], not are_numbers(texts))
        )
    lines = beside([*([beside(stubs, " ")] if stubs else []), block(grid.columns, 0)], " | ")
    rule = "-" * cell_len(lines[0])
    return [line.rstrip() for line in [*lines[: grid.depth], rule, *lines[grid.depth :]]]


def is_split_as_text(grid: Grid) -> bool:
    return len(_text_panels(grid)) > 1


def as_text(grid: Grid) -> str:
    tables = ["\n".join(_text_lines(panel)) for panel in _text_panels(grid)]
    caption, footnote = (
        textwrap.fill(one_line(text), TEXT_WIDTH)
        for text in (grid.caption, grid.footnote("*", "+"))
    )
    return "\n\n".join(filter(None, [caption, *tables, footnote])) + "\n"


def in_markdown(text: Text) -> str:
    """Write a text as Markdown, in which nothing but its mathematics is markup."""

    def escaped(plain: str) -> str:
        # An underscore inside a word is literal as it is, and so is & outside an entity.
        special = r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)|^>"
        return re.sub(r"<(?![\s\d=])", "&lt;", re.sub(special, r"\\\g<0>", plain))

    def formula(tex: str) -> str:
        """Write a formula without bars, which end a cell, or angles that could start a tag."""
        for sign, safe in ((r"\|", r"\Vert "), ("|", r"\vert "), ("<", "< ")):
            tex = tex.replace(sign, safe)
        return f"${tex.strip()}$"

    written = ""
    follows_formula = False
    for piece, is_math in text.pieces:
        # Pandoc does not end a formula before a digit or another formula, unless they are parted.
        if follows_formula and (is_math or piece[:1].isdigit()):
            written += "<!-- -->"
        written += (formula if is_math else escaped)(one_line(piece))
        follows_formula = is_math
    return written


def in_quarto(text: Text) -> str:
    """Write a text as Markdown, with mathematics for the characters that would stop pdflatex."""
    parts: list[str | Text] = []
    for piece, is_math in text.pieces:
        if is_math:
            signs = (f"{tex} " if (tex := tex_of(sign)) else sign for sign in piece)
            parts.append(Text.formula("".join(signs)))
        else:
            signed = re.sub(r"(?<![^\s(=])-(?=\d)", "−", piece)
            parts += (Text.formula(tex) if (tex := tex_of(sign)) else sign for sign in signed)
    return in_markdown(Text.of(*parts))


def as_markdown(grid: Grid) -> str:
    """Write one Markdown table, however wide."""
    body = [
        [*map(in_markdown, labels), *(column.at(row).styled(*_MARKS) for column in grid.columns)]
        for row, labels in grid.rows.items()
    ]
    headings = list(map(in_markdown, _joined_headings(grid)))
    table = pipe_table([headings, *body], [2] * len(headings), len(grid.stubs))
    return _with_caption_and_note([table], grid, in_markdown)


def as_quarto(grid: Grid) -> str:
    """Write Markdown tables that fit a page of Quarto's PDF, with columns sized by contents."""

    def fits(panel: Grid) -> bool:
        return sum(width + _QUARTO_GAP for width in _quarto_widths(panel)) <= _QUARTO_WIDTH

    def signed(figures: str) -> str:
        """Write minus signs as mathematics, since a line may break after a hyphen."""
        return re.sub(r"-(?=[\di])", "$-$<!-- -->", figures)

    tables = []
    for panel in grid.panels(fits):
        lines = [list(map(in_quarto, _joined_headings(panel)))]
        for row, labels in panel.rows.items():
            entries = (signed(column.at(row).styled(*_MARKS)) for column in panel.columns)
            lines.append([*map(in_quarto, labels), *entries])
        tables.append(pipe_table(lines, _quarto_widths(panel), len(panel.stubs)))
    return _with_caption_and_note(_under_one_number(tables), grid, in_quarto)


def _under_one_number(parts: list[str]) -> list[str]:
    """Keep LaTeX's counter still, since Quarto gives a cell's `tbl-cap` to each of its tables."""

    def raw(latex: str) -> str:
        return f"```{{=latex}}\n{latex}\n```"

    if len(parts) == 1:
        return parts
    restore = r"\setcounter{table}{\simstudynumber}"
    blocks = [parts[0], raw(r"\xdef\simstudynumber{\the\value{table}}")]
    for part in parts[1:]:
        blocks += [raw(restore + r"\addtocounter{table}{-1}"), part]
    return [*blocks, raw(restore)]


def pipe_table(lines: list[list[str]], widths: list[int], stubs: int) -> str:
    """Write a table whose first line has its headings, and whose `stubs` are set to the left.

    Pandoc takes the columns' relative widths from the dashes under the headings.
    """
    rule = [":" + "-" * width for width in widths[:stubs]]
    rule += ["-" * width + ":" for width in widths[stubs:]]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [lines[0], rule, *lines[1:]])


def _joined_headings(grid: Grid) -> list[Text]:
    """Return one heading for each column, since Markdown has no headings that span columns."""
    joined = (Text.joined(" ", filter(None, column.headings)) for column in grid.columns)
    return [*grid.stubs, *joined]


def _quarto_widths(grid: Grid) -> list[int]:
    """Count the characters that each column needs. Headings and long labels may be wrapped."""

    def needed(text: Text) -> int:
        return max(text.longest_word(), min(len(text.characters()), _LONGEST_LABEL))

    return [
        1 + max(heading.longest_word(), *map(needed, set(body)))
        for heading, body in zip(_joined_headings(grid), grid.body_by_column(), strict=True)
    ]


def _with_caption_and_note(tables: list[str], grid: Grid, write: Callable[[Text], str]) -> str:
    caption = f"Table: {write(grid.caption)}" if grid.caption else ""
    note = write(grid.footnote("Bold:", "italic:"))
    return "\n\n".join(filter(None, [caption, *tables, note])) + "\n"


def in_html(plain: str) -> str:
    """Escape text. Dollar signs get nodes of their own, so that no notebook typesets them."""
    return html.escape(plain).replace("$", "<span>$</span>")


def text_in_html(text: Text) -> str:
    return "".join(
        f"${html.escape(piece)}$" if is_math else in_html(piece) for piece, is_math in text.pieces
    )


def _typeset_in_html(text: Text) -> str:
    """Write a text with its mathematics in plain characters, subscripts and superscripts."""

    def element(run: Run) -> str:
        written = f"<i>{html.escape(run.text)}</i>" if run.is_italic else html.escape(run.text)
        return {"": "{}", "_": "<sub>{}</sub>", "^": "<sup>{}</sup>"}[run.script].format(written)

    return "".join(
        "".join(map(element, runs_of(piece))) if is_math else html.escape(piece)
        for piece, is_math in text.pieces
    )


def as_html(grid: Grid, write: Callable[[Text], str] = text_in_html) -> str:
    """Write the table and its note as a part of a page."""
    grid = grid.spanned()
    caption = f"<caption>{write(grid.caption)}</caption>" if grid.caption else ""
    lines = [f"<table>{caption}", "<thead>"]
    for level in range(grid.depth - 1):
        spans = (
            f'<th colspan="{count}" {_GROUP_HEADING}>{write(text)}</th>'
            for text, count in grid.spans(level)
        )
        lines.append(f"<tr>{'<td></td>' * len(grid.stubs)}{''.join(spans)}</tr>")
    headings = (f"<th>{write(text)}</th>" for text in grid.last_headings())
    lines += [f"<tr>{''.join(headings)}</tr>", "</thead>", "<tbody>"]
    for row, labels in grid.rows.items():
        stubs = [f'<th scope="row">{write(label)}</th>' for label in labels]
        entries = [
            f"<td>{column.at(row).styled('<b>{}</b>', '<i>{}</i>')}</td>" for column in grid.columns
        ]
        lines.append(f"<tr>{''.join(stubs + entries)}</tr>")
    footnote = write(grid.footnote("Bold:", "italic:"))
    return "\n".join([*lines, "</tbody>", "</table>", f"<p>{footnote}</p>\n" if footnote else ""])


def as_html_page(grid: Grid) -> str:
    """Write a whole page, which needs no typesetter."""
    title = html.escape(grid.caption.plain() or "Results")
    return (
        f'<!DOCTYPE html>\n<html>\n<head>\n<meta charset="utf-8">\n<title>{title}</title>\n'
        f"<style>{_PAGE_STYLE}</style>\n</head>\n<body>\n{as_html(grid, _typeset_in_html)}"
        "</body>\n</html>\n"
    )


def as_csv(frame: pd.DataFrame) -> str:
    """Write CSV in which no text can be taken for a spreadsheet's formula."""

    def without_formula(value: object) -> object:
        """Put a quote before text that a spreadsheet would run as a formula."""
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{value}" if is_formula and not _NEGATIVE.fullmatch(str(value)) else value

    texts = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    frame = frame.assign(**{name: frame[name].map(without_formula) for name in texts})
    return frame.rename(columns=without_formula).to_csv(index=False, lineterminator="\n")
