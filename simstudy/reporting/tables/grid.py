"""A table as headings, rows and columns of text, whatever it is then written as."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from simstudy.reporting.display import Text


@dataclass(frozen=True)
class TableEntry:
    """One figure as text, with what stands in parentheses beside it, and its mark."""

    value: str = ""
    mcse: str = ""
    mark: str = ""

    def styled(self, best: str = "{}", tied: str = "{}", plain: str = "{}") -> str:
        text = {"best": best, "tied": tied, "": plain}[self.mark].format(self.value)
        return text + (f" ({self.mcse})" if self.mcse else "")


@dataclass(frozen=True)
class Column:
    """A column of figures, with a heading at each level and its entries by row."""

    headings: tuple[Text, ...]
    # Keys say what the headings stand for, since two things may have one label.
    keys: tuple[str, ...]
    entries: dict[int, TableEntry]
    levels: tuple[Text, ...] = ()  # These are the headings without the parameters' names.

    def at(self, row: int) -> TableEntry:
        return self.entries.get(row, TableEntry())


@dataclass(frozen=True)
class Grid:
    """A table's text. `stubs` are the headings of the rows' labels, and `rows` has those labels."""

    stubs: list[Text]
    rows: dict[int, list[Text]]
    columns: list[Column]
    notes: list[str | Text]
    ranked_by: Text
    caption: Text = Text()
    is_arranged: bool = False
    # The table is split at these levels of heading, in this order of preference.
    splits: tuple[int, ...] = ()
    # Each level has its parameter's name here, if that can span it.
    parameters: tuple[Text, ...] = ()

    @property
    def depth(self) -> int:
        return len(self.columns[0].headings)

    def spans(self, level: int) -> Iterator[tuple[Text, int]]:
        """Yield the headings of one level, each with the number of columns under it."""
        start = 0
        for at, column in enumerate([*self.columns[1:], None], 1):
            if column is None or column.keys[: level + 1] != self.columns[start].keys[: level + 1]:
                yield self.columns[start].headings[level], at - start
                start = at

    def last_headings(self) -> list[Text]:
        """Return the lowest row of headings, those of the rows' labels first."""
        return [*self.stubs, *(column.headings[-1] for column in self.columns)]

    def body_by_column(self) -> list[list[Text]]:
        """Return the text below each heading, the rows' labels first."""
        labels = map(list, zip(*self.rows.values(), strict=True))
        entries = (
            [Text.of(column.at(row).styled()) for row in self.rows] for column in self.columns
        )
        return [*labels, *entries]

    def footnote(self, best: str, tied: str) -> Text:
        legend = Text.of(
            f"{best} best ", self.ranked_by, f"; {tied} not significantly worse (paired test, 5%)."
        )
        return Text.joined(" ", [*self.notes, legend] if self.ranked_by else self.notes)

    def spanned(self) -> "Grid":
        """Name each parameter across the top once, above its levels."""
        spanning = [level for level, name in enumerate(self.parameters) if name]

        def column(old: Column) -> Column:
            headings, keys = list(old.headings), list(old.keys)
            for level in reversed(spanning):
                headings[level : level + 1] = self.parameters[level], old.levels[level]
                keys.insert(level, "")
            return Column(tuple(headings), tuple(keys), old.entries)

        splits = tuple(at + sum(level <= at for level in spanning) for at in self.splits)
        return replace(self, columns=list(map(column, self.columns)), splits=splits, parameters=())

    def with_common_heading_on_top(self) -> "Grid":
        """Name once, above all the columns, a last heading that all of them have."""
        last = self.depth - 1
        if (
            not last
            or len(self.columns) < 2
            or len({column.keys[last] for column in self.columns}) > 1
        ):
            return self

        def rotated(parts: tuple[Any, ...]) -> tuple[Any, ...]:
            return (*parts[-1:], *parts[:-1])

        columns = [
            Column(
                rotated(column.headings),
                rotated(column.keys),
                column.entries,
                rotated(column.levels),
            )
            for column in self.columns
        ]
        splits = tuple((level + 1) % self.depth for level in self.splits)
        return replace(self, columns=columns, splits=splits, parameters=rotated(self.parameters))

    def panels(self, fits: Callable[["Grid"], bool]) -> list["Grid"]:
        """Split the table into narrower ones that fit, as far as that can be done."""
        if not self.splits or fits(self):
            return [self]
        level = self.splits[0]
        parts = list[Grid]()
        keys_so_far = list[str]()

        def panel(keys: list[str]) -> Grid:
            columns = [column for column in self.columns if column.keys[level] in keys]
            return replace(self.only(columns), splits=self.splits[1:])

        for key in dict.fromkeys(column.keys[level] for column in self.columns):
            if keys_so_far and not fits(panel([*keys_so_far, key])):
                parts = parts + panel(keys_so_far).panels(fits)
                keys_so_far = []
            keys_so_far.append(key)
        return parts + panel(keys_so_far).panels(fits)

    def panels_for_paper(self, fits: Callable[["Grid"], bool]) -> list["Grid"]:
        """Split the table, and name a part's only measure once."""
        panels = self.spanned().panels(fits)
        return [p.with_common_heading_on_top() for p in panels] if len(panels) > 1 else panels

    def only(self, columns: list[Column]) -> "Grid":
        """Return the table with only these columns, and the rows that they use."""
        used = {row for column in columns for row in column.entries}
        return replace(
            self,
            columns=columns,
            rows={row: labels for row, labels in self.rows.items() if row in used},
        )

    def frame(self) -> pd.DataFrame:
        """Return the body as a data frame, without the marks."""

        def index(keys: list[Any], names: list[str] | None) -> pd.Index:
            texts = [tuple(map(str, key)) for key in keys]
            if len(texts[0]) > 1:
                return pd.MultiIndex.from_tuples(texts, names=names)
            return pd.Index(["".join(parts) for parts in texts], name=names[0] if names else None)

        body = [[column.at(row).styled() for column in self.columns] for row in self.rows]
        down = index(list(self.rows.values()), list(map(str, self.stubs)))
        return pd.DataFrame(body, down, index([column.headings for column in self.columns], None))
