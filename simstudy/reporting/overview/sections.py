"""An overview's sentences and tables, as lines of text and as HTML."""

import textwrap
from dataclasses import dataclass, field, replace

from rich.cells import cell_len

from simstudy.reporting.tables.formats import TEXT_WIDTH, in_html, one_line

MOST_LINES = 60


@dataclass(frozen=True)
class Item:
    text: str
    command: str = ""
    table: list[list[str]] = field(default_factory=list)  # A table's first row has its headings.
    key: int | None = None  # This is the item's row in the overview's data frame.

    def lines(self) -> list[str]:
        lines = textwrap.wrap(
            one_line(self.text), TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )
        if self.table:
            rows = [list(map(one_line, row)) for row in self.table]
            widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
            for row in rows:
                gaps = [" " * (w - cell_len(text)) for text, w in zip(row, widths, strict=True)]
                padded = [row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]
                lines.append(("  " + "  ".join(padded)).rstrip())
        return lines + ([f"    {one_line(self.command)}"] if self.command else [])

    def html(self) -> str:
        key = "" if self.key is None else f' data-row="{self.key}"'
        command = f" <code>{in_html(self.command)}</code>" if self.command else ""
        rows = (
            "<tr>" + "".join(f"<{tag}>{in_html(text)}</{tag}>" for text in row) + "</tr>"
            for row, tag in zip(self.table, ["th", *["td"] * len(self.table)], strict=False)
        )
        table = f"<table>{''.join(rows)}</table>" if self.table else ""
        return f"<p{key}>{in_html(self.text)}{command}</p>{table}"


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Item]
    frame: str = ""  # This attribute of the overview has all of the items.
    left_out: int = 0

    @property
    def shown(self) -> list[Item]:
        place = f", in .{self.frame}" if self.frame else ""
        return self.items + (
            [Item(f"… and {self.left_out:,} more{place}.")] if self.left_out else []
        )

    def lines(self) -> list[str]:
        heading = ["", self.title.upper()] if self.title else []
        return heading + [line for item in self.shown for line in item.lines()]

    def html(self) -> str:
        heading = f"<h3>{self.title}</h3>" if self.title else ""
        return f"<section>{heading}{''.join(item.html() for item in self.shown)}</section>"


def fitted(sections: list[Section]) -> list[Section]:
    """Drop the last items of the longest sections, until all fit on a screen."""
    sections = [shortened(each, MOST_LINES) for each in sections if each.items]
    while sum(lengths := [len(each.lines()) for each in sections]) > MOST_LINES:
        long = [at for at, each in enumerate(sections) if len(each.items) > 1]
        at = max(long or range(len(sections)), key=lengths.__getitem__)
        sections[at] = shortened(sections[at], len(sections[at].items) - 1)
    return sections


def shortened(section: Section, count: int) -> Section:
    left_out = section.left_out + len(section.items[count:])
    return replace(section, items=section.items[:count], left_out=left_out)
