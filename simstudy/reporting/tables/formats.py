"""Writing a table as plain text, Markdown, HTML or CSV, so that users' text stays text."""

import html
import re
import textwrap
from collections.abc import Iterable

import pandas as pd
from rich.cells import cell_len

from simstudy.reporting.display import Text
from simstudy.reporting.tables.grid import Column, Grid

TEXT_WIDTH = 80
# A negative number, such as the name of a point on a curve, is no formula.
_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[-+]?\d+)?")
_GROUP_HEADING = 'scope="colgroup" style="text-align: center"'


def _panels(grid: Grid, characters: float) -> list[Grid]:
    return grid.spanned().panels(lambda panel: max(map(cell_len, _text_lines(panel))) <= characters)


def one_line(text: object) -> str:
    return "".join(c if c.isprintable() else " " for c in str(text))


def are_numbers(texts: Iterable[object]) -> bool:
    return all(re.fullmatch(r"[-\d.e+]*", str(text)) for text in texts)


def _text_lines(grid: Grid) -> list[str]:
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
        groups, start = [], 0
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
    for j, heading in enumerate(grid.stubs):
        texts = [one_line(row[j]) for row in grid.rows.values()]
        stubs.append(
            padded([*[""] * (grid.depth - 1), one_line(heading), *texts], not are_numbers(texts))
        )
    lines = beside([*([beside(stubs, " ")] if stubs else []), block(grid.columns, 0)], " | ")
    rule = "-" * cell_len(lines[0])
    return [line.rstrip() for line in [*lines[: grid.depth], rule, *lines[grid.depth :]]]


def is_split_as_text(grid: Grid) -> bool:
    return len(_panels(grid, TEXT_WIDTH)) > 1


def as_text(grid: Grid) -> str:
    tables = ["\n".join(_text_lines(panel)) for panel in _panels(grid, TEXT_WIDTH)]
    caption, footnote = (
        textwrap.fill(one_line(text), TEXT_WIDTH)
        for text in (grid.caption, grid.footnote("*", "+"))
    )
    return "\n\n".join(filter(None, [caption, *tables, footnote])) + "\n"


def in_markdown(text: Text) -> str:
    def escaped(plain: str) -> str:
        # An underscore inside a word is literal as it is.
        special = r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])"
        return html.escape(re.sub(special, r"\\\g<0>", plain), quote=False)

    def mathematics(tex: str) -> str:
        """A bar would end the cell, and an angle could start a tag."""
        for sign, command in ((r"\|", r"\Vert "), ("|", r"\vert "), ("<", r"\lt "), (">", r"\gt ")):
            tex = tex.replace(sign, command)
        return f"${tex.strip()}$"

    return "".join(
        (mathematics if is_math else escaped)(one_line(piece)) for piece, is_math in text.pieces
    )


def as_markdown(grid: Grid, with_widths: bool = False) -> str:
    """Write Markdown. Pandoc takes the columns' relative widths from the rule's dashes."""
    headings = [*grid.stubs, *(Text.joined(" ", filter(None, c.headings)) for c in grid.columns)]
    widths = [2] * len(headings)
    if with_widths:
        columns = zip(headings, grid.body_by_column(), strict=True)
        widths = [3 + max(text.longest_word() for text in (top, *body)) for top, body in columns]
    rule = [
        ":" + "-" * width if at < len(grid.stubs) else "-" * width + ":"
        for at, width in enumerate(widths)
    ]
    lines = [list(map(in_markdown, headings)), rule]
    for row, texts in grid.rows.items():
        lines.append(
            [*map(in_markdown, texts), *(c.at(row).styled("**{}**", "*{}*") for c in grid.columns)]
        )
    body = "\n".join("| " + " | ".join(cells) + " |" for cells in lines)
    caption = f"Table: {in_markdown(grid.caption)}" if grid.caption else ""
    return (
        "\n\n".join(filter(None, [caption, body, in_markdown(grid.footnote("Bold:", "italic:"))]))
        + "\n"
    )


def in_html(plain: str) -> str:
    """A notebook typesets what stands between dollar signs, unless they are in separate nodes."""
    return html.escape(plain).replace("$", "<span>$</span>")


def text_in_html(text: Text) -> str:
    return "".join(
        f"${html.escape(piece)}$" if is_math else in_html(piece) for piece, is_math in text.pieces
    )


def as_html(grid: Grid, limit: float | None = None) -> str:
    """Write HTML. With a `limit`, it is split into parts of about that many characters."""
    lines = []
    for number, panel in enumerate([grid.spanned()] if limit is None else _panels(grid, limit)):
        caption = (
            f"<caption>{text_in_html(grid.caption)}</caption>"
            if grid.caption and not number
            else ""
        )
        lines += [f"<table>{caption}", "<thead>"]
        for level in range(panel.depth):
            is_last = level == panel.depth - 1
            stubs = [
                f"<th>{text_in_html(stub)}</th>" if is_last else "<td></td>" for stub in panel.stubs
            ]
            spans = [
                f"<th>{text_in_html(text)}</th>"
                if is_last
                else f'<th colspan="{count}" {_GROUP_HEADING}>{text_in_html(text)}</th>'
                for text, count in panel.spans(level)
            ]
            lines.append(f"<tr>{''.join(stubs + spans)}</tr>")
        lines += ["</thead>", "<tbody>"]
        for row, texts in panel.rows.items():
            stubs = [f'<th scope="row">{text_in_html(text)}</th>' for text in texts]
            entries = [
                f"<td>{c.at(row).styled('<b>{}</b>', '<i>{}</i>')}</td>" for c in panel.columns
            ]
            lines.append(f"<tr>{''.join(stubs + entries)}</tr>")
        lines += ["</tbody>", "</table>"]
    footnote = text_in_html(grid.footnote("Bold:", "italic:"))
    return "\n".join([*lines, f"<p>{footnote}</p>\n" if footnote else ""])


def as_csv(frame: pd.DataFrame) -> str:
    def inert(value: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{value}" if risky and not _NEGATIVE.fullmatch(str(value)) else value

    texts = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    frame = frame.assign(**{name: frame[name].map(inert) for name in texts})
    return frame.rename(columns=inert).to_csv(index=False, lineterminator="\n")
