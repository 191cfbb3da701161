"""An overview's sentences and tables, as lines of text and as HTML."""

import textwrap
from dataclasses import dataclass, field, replace
from functools import partial

from rich.cells import cell_len

from simstudy.reporting.display import DisplayNames
from simstudy.reporting.tables.formats import (
    TEXT_WIDTH,
    in_html,
    in_quarto,
    one_line,
    pipe_table,
    text_in_html,
)

MOST_LINES = 60
_ENOUGH_PARAGRAPHS = 3  # A section keeps this many while any table can still go.


@dataclass(frozen=True)
class Paragraph:
    """A sentence or two of an overview, perhaps with a command or a table."""

    text: str
    command: str = ""
    table: list[list[str]] = field(default_factory=list)  # A table's first row has its headings.
    key: int | None = None  # This is the finding's row in the overview's data frame.
    in_short: str = ""  # This sentence takes the place of the table if there is no room.
    is_essential: bool = False  # Such a paragraph is never left out.

    def lines(self) -> list[str]:
        lines = textwrap.wrap(
            one_line(self.text), TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )
        if self.table:
            rows = [list(map(one_line, row)) for row in self.table]
            widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
            for row in rows:
                gaps = [
                    " " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True)
                ]
                padded = [row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]
                lines.append(("  " + "  ".join(padded)).rstrip())
        return lines + ([f"    {one_line(self.command)}"] if self.command else [])

    def markdown(self, display: DisplayNames) -> str:
        parts = [in_quarto(display.restored(self.text))]
        if self.command:
            parts.append(f"```\n{one_line(self.command)}\n```")
        if self.table:
            rows = [list(map(display.restored, row)) for row in self.table]
            widths = [
                max(len(text.characters()) for text in column) + 1
                for column in zip(*rows, strict=True)
            ]
            parts.append(pipe_table([list(map(in_quarto, row)) for row in rows], widths, stubs=1))
        return "\n\n".join(parts)

    def html(self, display: DisplayNames) -> str:
        def written(text: str) -> str:
            return text_in_html(display.restored(text))

        key = "" if self.key is None else f' data-row="{self.key}"'
        command = f" <code>{in_html(self.command)}</code>" if self.command else ""
        rows = (
            "<tr>" + "".join(f"<{tag}>{written(text)}</{tag}>" for text in row) + "</tr>"
            for row, tag in zip(self.table, ["th", *["td"] * len(self.table)], strict=False)
        )
        table = f'<div class="scroll"><table>{"".join(rows)}</table></div>' if self.table else ""
        return f"<p{key}>{written(self.text)}{command}</p>{table}"


@dataclass(frozen=True)
class Section:
    """A titled part of an overview, and the number of paragraphs that were left out of it."""

    title: str
    paragraphs: list[Paragraph]
    frame: str = ""  # This attribute of the overview has all of the findings.
    left_out: int = 0

    def lines(self) -> list[str]:
        heading = ["", self.title.upper()] if self.title else []
        place = f", in .{self.frame}" if self.frame else ""
        more = [f"… and {self.left_out:,} more{place}."] if self.left_out else []
        return [
            *heading,
            *(line for paragraph in self.paragraphs for line in paragraph.lines()),
            *more,
        ]

    def markdown(self, display: DisplayNames) -> str:
        parts = [f"**{self.title}**"] * bool(self.title) + [
            paragraph.markdown(display) for paragraph in self.paragraphs
        ]
        parts += [f"… and {self.left_out:,} more."] * bool(self.left_out)
        return "\n\n".join(parts) + "\n"

    def html(self, display: DisplayNames, most_open: int | None = None) -> str:
        """Write the section. The paragraphs after the first `most_open` are folded away."""
        heading = f"<h3>{self.title}</h3>" if self.title else ""
        parts = [paragraph.html(display) for paragraph in self.paragraphs]
        parts += [f"<p>… and {self.left_out:,} more.</p>"] * bool(self.left_out)
        if most_open and (folded := parts[most_open:]):
            summary = (
                f"<summary>{len(self.paragraphs) - most_open + self.left_out:,} more</summary>"
            )
            parts[most_open:] = [f"<details>{summary}{''.join(folded)}</details>"]
        return f"<section>{heading}{''.join(parts)}</section>"


def fitted(sections: list[Section]) -> list[Section]:
    """Shorten the sections until they fit on a screen, or only what is essential is left."""
    sections = [shortened(section, MOST_LINES) for section in sections if section.paragraphs]
    steps = partial(_without_last, _ENOUGH_PARAGRAPHS), _without_table, partial(_without_last, 1)
    for step in steps:
        while sum(len(section.lines()) for section in sections) > MOST_LINES:
            shorter = {at: new for at, old in enumerate(sections) if (new := step(old))}
            if not shorter:
                break
            longest = max(shorter, key=lambda at: len(sections[at].lines()))
            sections[longest] = shorter[longest]
    return sections


def _without_last(fewest: int, section: Section) -> Section | None:
    """Drop the last paragraph that may go, keeping the `fewest`. Return None if none may go."""
    has_tables = any(paragraph.table for paragraph in section.paragraphs)
    removable = [
        at
        for at, paragraph in enumerate(section.paragraphs)
        if at >= fewest and not paragraph.is_essential
    ]
    if not removable or has_tables:
        return None
    paragraphs = [
        paragraph for at, paragraph in enumerate(section.paragraphs) if at != removable[-1]
    ]
    return replace(section, paragraphs=paragraphs, left_out=section.left_out + 1)


def _without_table(section: Section) -> Section | None:
    """Replace the last table by a sentence. Return None if there is no table."""
    if not (
        with_tables := [at for at, paragraph in enumerate(section.paragraphs) if paragraph.table]
    ):
        return None
    paragraphs = list(section.paragraphs)
    paragraph = section.paragraphs[with_tables[-1]]
    paragraphs[with_tables[-1]] = replace(
        paragraph, text=f"{paragraph.text} {paragraph.in_short}", table=[]
    )
    return replace(section, paragraphs=paragraphs)


def shortened(section: Section, count: int) -> Section:
    """Keep the first `count` paragraphs, and any essential ones."""
    paragraphs = [
        paragraph
        for at, paragraph in enumerate(section.paragraphs)
        if at < count or paragraph.is_essential
    ]
    return replace(
        section,
        paragraphs=paragraphs,
        left_out=section.left_out + len(section.paragraphs) - len(paragraphs),
    )
