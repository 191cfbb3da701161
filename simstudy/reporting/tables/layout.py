"""Arranging a selection's figures over the rows and columns of a table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.measures.measure import NamedMeasure
from simstudy.measures.quantities import VARIANCE
from simstudy.measures.where import canonical
from simstudy.reporting.display import Hint, Text
from simstudy.reporting.marking import Marks
from simstudy.reporting.notes import even_attempts, notes_on
from simstudy.reporting.selection import Selection, failures_column, reps_column
from simstudy.reporting.tables.digits import Notations
from simstudy.reporting.tables.grid import Column, Grid, TableEntry
from simstudy.util.errors import InputError, unknown

ESTIMATOR = "estimator"
MEASURE = "measure"
_SAMPLES = "\0samples"  # Figures about the samples stand under this, as if it were an estimator.


class _Figure(NamedTuple):
    """One figure of the table, before it has a place and a notation."""

    scenario: int
    label: str
    measure: str
    value: float
    mcse: float = np.nan
    mark: str = ""
    quartiles: tuple[float, ...] = ()


class _Keyed(NamedTuple):
    """A figure, with its levels of what goes down and of what goes across."""

    row: tuple[str, ...]
    column: tuple[str, ...]
    figure: _Figure


class Layout:
    """A selection's figures, which `grid` arranges in rows and columns."""

    def __init__(
        self, selection: Selection, marks: Marks, notations: Notations, mcse: bool
    ) -> None:
        self._selection = selection
        self._marks = marks
        self._notations = notations
        self._mcse = mcse
        # The measures are in order, and the headings of the counts follow.
        self._measures: dict[str, NamedMeasure | None] = {
            measure.name: measure for measure in selection.measures
        }
        self._without_figures = _without_figures(selection)
        self._figures = [
            figure
            for label in selection.labels
            if label not in self._without_figures
            for figure in self._figures_of(label)
        ]
        self._figures[:0] = self._figures_of_samples()
        self._figures.sort(key=lambda figure: figure.scenario)
        self.factors = selection.factors
        self._levels = selection.levels.to_dict("index")

    def grid(
        self,
        rows: Sequence[str] | None,
        columns: Sequence[str] | None,
        is_terse: bool,
    ) -> Grid:
        """Lay out the table. A terse one is for the terminal, with short names and with flags."""
        selection = self._selection
        is_arranged = rows is not None or columns is not None
        down, across = self._dimensions(rows, columns)
        varied = [name for name in selection.varied if name in (*down, *across)]
        names = {_SAMPLES: selection.display.name("samples")}
        names |= {label: selection.estimator_name(label, varied) for label in selection.labels}
        families = {label: selection.family(label, varied) for label in selection.labels}
        families[_SAMPLES] = _SAMPLES
        keyed = [
            _Keyed(
                self._key(figure, down, families[figure.label]),
                self._key(figure, across, families[figure.label]),
                figure,
            )
            for figure in self._figures
        ]
        texts = {families[label]: name for label, name in names.items()}

        def text(dimension: str, level: str, is_heading: bool) -> Text:
            if dimension == ESTIMATOR:
                return texts[level]
            if self._is_measure(dimension):
                return self._heading(level, is_terse)
            display = selection.display
            return (
                display.setting(dimension, level) if is_heading else display.level(dimension, level)
            )

        row_keys = self._ordered([entry.row for entry in keyed], down, list(texts), is_arranged)

        figures = _by_column(keyed, row_keys)
        written = [
            Column(
                tuple(text(*pair, True) for pair in zip(across, key, strict=True)) or (Text(),),
                key or ("",),
                self._entries(figures[key]),
                tuple(text(*pair, False) for pair in zip(across, key, strict=True)),
            )
            for key in self._ordered(list(figures), across, list(texts), True)
        ]
        # The estimators stay side by side for as long as they can.
        splits = sorted(across, key=lambda name: (not self._is_measure(name), name == ESTIMATOR))
        parameters = [
            selection.display.name(name)
            if all(column.headings[at] != column.levels[at] for column in written)
            else Text()
            for at, name in enumerate(across)
        ]
        stubs = [name.rstrip("_") if self._is_measure(name) else name for name in down]
        labels = [[text(*pair, False) for pair in zip(down, key, strict=True)] for key in row_keys]
        placed = down + across
        notes = self._named_measure(placed) + self._on_left_out()
        notes += notes_on(selection, self._marks, placed, self._mcse)
        return Grid(
            stubs=list(map(selection.display.name, stubs)),
            rows=dict(enumerate(labels)),
            columns=written,
            notes=[note for note in notes if is_terse or not isinstance(note, Hint)],
            ranked_by=Text.joined(", ", map(selection.measure_text, self._marks.marked)),
            is_arranged=is_arranged,
            splits=tuple(map(across.index, splits)),
            parameters=tuple(parameters),
        )

    def _entries(self, figures: dict[int, _Figure]) -> dict[int, TableEntry]:
        """Write the entries of one column, by row."""
        entries: dict[int, TableEntry] = {}
        for name in {figure.measure for figure in figures.values()}:
            of_measure = {row: figure for row, figure in figures.items() if figure.measure == name}
            if (measure := self._measures[name]) is None:
                entries |= {
                    row: TableEntry(str(int(figure.value))) for row, figure in of_measure.items()
                }
                continue
            values, errors = np.array(
                [(figure.value, figure.mcse) for figure in of_measure.values()], float
            ).T
            quartiles = [bound for figure in of_measure.values() for bound in figure.quartiles]
            shows_errors = self._mcse and not measure.bounds
            notation = self._notations.of(measure, values, errors, shows_errors)
            if not (self._selection.request.rival or (shows_errors and (errors > 0).any())):
                notation = (
                    self._notations.as_whole(measure, np.append(values, quartiles)) or notation
                )
            for row, figure in of_measure.items():
                mcse = notation.error(figure.mcse, figure.value) if self._mcse else ""
                mcse = ", ".join(map(notation.written, figure.quartiles)) or mcse
                entries[row] = TableEntry(notation.written(figure.value), mcse, figure.mark)
        return entries

    @property
    def measure_dimension(self) -> str:
        """The name of the dimension of measures, with an underscore if a parameter has it."""
        selection = self._selection
        return f"{MEASURE}_" if MEASURE in (*selection.levels, *selection.varied) else MEASURE

    def _is_measure(self, dimension: str) -> bool:
        return dimension == self.measure_dimension

    def _figures_of(self, label: str) -> Iterator[_Figure]:
        """Yield one estimator's figures, followed by its counts."""
        selection = self._selection
        of_estimator = selection.summary[selection.summary["estimator"] == label]
        rows = of_estimator.to_dict("records")
        if not (measures := _of_estimators(selection)):
            return
        with_figures = [measure for measure in measures if of_estimator[measure.name].notna().any()]
        without_figures = [
            measure for measure in measures if selection.summary[measure.name].isna().all()
        ]
        shown = [
            measure
            for measure in selection.measures
            if measure in with_figures or (measure in without_figures and selection.is_named)
        ]
        main = [measure for measure in selection.main_measures if measure in shown]
        for measure in main or measures[:1]:
            yield from (
                self._figure(measure, row, label) for row in rows if self._applies(measure, row)
            )
        for heading, counts in self._counts(of_estimator).items():
            self._measures[heading] = None
            for scenario, count in zip(of_estimator["_scenario"], counts, strict=True):
                if pd.notna(count):
                    yield _Figure(scenario, label, heading, count)

    def _figures_of_samples(self) -> Iterator[_Figure]:
        """Yield these once for each cell, from the estimator that has seen the most samples."""
        summary = self._selection.summary
        for measure in self._selection.main_measures:
            if measure.is_of_sample:
                rows = summary[summary[measure.name].notna()]
                counts = rows.groupby(["cell_id", "estimator"])[["reps", "failures"]]
                fullest = counts.transform("max").sum(axis=1).groupby(rows["cell_id"]).idxmax()
                for row in rows.loc[fullest].to_dict("records"):
                    yield self._figure(measure, row, _SAMPLES)

    def _figure(self, measure: NamedMeasure, row: dict[Any, Any], label: str) -> _Figure:
        value = row[measure.name]
        mark = self._marks.at(measure, row["cell_id"], row["estimand"], label)
        quartiles = tuple(row[name] for name in measure.bounds if pd.notna(value))
        return _Figure(
            row["_scenario"], label, measure.name, value, row[measure.mcse], mark, quartiles
        )

    def _applies(self, measure: NamedMeasure, row: dict[Any, Any]) -> bool:
        """Return whether a measure belongs in this row, since scores may have their own row."""
        if measure.score_rows:
            return pd.notna(row.get(failures_column(measure), 0))
        return bool(row["estimand"]) or self._selection.estimand_count == 0

    def _counts(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        """Return the counts that belong beside one estimator's figures, by their headings."""
        selection = self._selection
        counts = {}
        if not even_attempts(selection):
            counts["reps"] = rows["reps"]
        if selection.basis.common_reps and "paired_reps" in rows:
            counts["common"] = rows["paired_reps"]
        if selection.computed.lacks_cells:
            counts["cells"] = rows[selection.computed.cells_column]
        plain = rows[rows["estimand"] != ""]
        with_figures = {"with CI": "reps_with_ci", "with p": "reps_with_p"}
        if any(VARIANCE in measure.statistic.quantities for measure in selection.measures):
            with_figures["with SE"] = "reps_with_se"
        for heading, name in with_figures.items():
            if plain[name].any() and (plain[name] < plain["reps"]).any():
                counts[heading] = rows[name].where(rows["estimand"] != "")
        if rows["failures"].any():
            counts["failed"] = rows["failures"]
        for measure in selection.measures:
            counts |= _counts_of_measure(measure, rows)
        return counts

    def _dimensions(
        self, rows: Sequence[str] | None, columns: Sequence[str] | None
    ) -> tuple[list[str], list[str]]:
        """Return what goes down and what goes across.

        Whatever varies and is not placed gets a place, so that nothing is pooled or hidden.
        """
        selection = self._selection
        measure = self.measure_dimension
        down, across = (
            [given] if isinstance(given, str) else list(given or ()) for given in (rows, columns)
        )
        known = [*selection.levels, *selection.varied, ESTIMATOR, measure]
        placed = down + across
        for name in placed:
            if name not in known:
                raise unknown("name in rows or columns:", name, known)
            if placed.count(name) > 1:
                raise InputError(f"{name!r} is in rows and columns twice. Give it one place.")
        if rows is None and columns is None:  # A tuning grid reads best down the page.
            down = placed = [
                name
                for name, levels in selection.varied.items()
                if levels.nunique() > 1 and (levels != "").all()
            ]
        down = [name for name in selection.factors if name not in placed] + down
        varied = [name for name in selection.varied if name in placed]
        families = {selection.family(label, varied) for label in selection.labels}
        are_several = {
            ESTIMATOR: len(families | ({_SAMPLES} & {f.label for f in self._figures})) > 1,
            measure: len({figure.measure for figure in self._figures}) > 1,
        }
        for name in (dimension for dimension in are_several if dimension not in placed):
            if columns is None or (rows is not None and are_several[name]):
                across.append(name)
            elif are_several[name]:
                down.append(name)
        return down, across

    def _key(self, figure: _Figure, dimensions: list[str], family: str) -> tuple[str, ...]:
        fixed = {ESTIMATOR: family, self.measure_dimension: figure.measure}
        levels = self._levels[figure.scenario]
        varied = self._selection.varied
        return tuple(
            fixed[dimension]
            if dimension in fixed
            else levels[dimension]
            if dimension in levels
            else varied[dimension].get(figure.label, "")
            for dimension in dimensions
        )

    def _ordered(
        self,
        keys: list[tuple[str, ...]],
        dimensions: list[str],
        families: list[str],
        is_nested: bool,
    ) -> list[tuple[str, ...]]:
        """Return the distinct keys of the rows or columns, in the order to show them.

        Parameters go in the order of a list in `where`, or else as the study has them.
        """
        keys = list(dict.fromkeys(keys))
        selection = self._selection
        orders: dict[str, list[Any]] = {
            ESTIMATOR: families,
            self.measure_dimension: list(self._measures),
        }
        asked = {
            name: list(map(canonical, wanted))
            for name, wanted in selection.where.items()
            if isinstance(wanted, list | tuple)
        }
        if not is_nested and not any(len(asked.get(dimension, ())) > 1 for dimension in dimensions):
            return keys
        firsts: dict[tuple[str, ...], int] = {}
        for place, key in enumerate(keys):
            for depth in range(len(key)):
                firsts.setdefault(key[: depth + 1], place)

        def rank(key: tuple[str, ...], depth: int) -> tuple[int, int]:
            dimension = dimensions[depth]
            level = key[depth]
            if dimension in orders:
                return orders[dimension].index(level), 0
            wanted = asked.get(dimension, [])
            place = wanted.index(canonical(level)) if canonical(level) in wanted else len(wanted)
            return place, firsts[key[: depth + 1]]

        return sorted(keys, key=lambda key: [rank(key, depth) for depth in range(len(key))])

    def _heading(self, name: str, is_terse: bool) -> Text:
        """Return the heading of a measure or a count, with any scale."""
        selection = self._selection
        if (measure := self._measures[name]) is None:
            return selection.display.name(name)
        text = selection.measure_text(measure)
        scale = self._notations.scale(measure)
        if selection.display.has(selection.key_of(measure)):
            return text
        if is_terse and not measure.is_user_defined and (measure.short or not measure.score_rows):
            text = Text.of(measure.short or name)
        unit = (
            " (%)"
            if scale == 100 and measure.is_share and selection.request.combine != "rank"
            else f" × {scale:g}"
        )
        return text if scale == 1 else Text.of(text, unit)

    def _on_left_out(self) -> list[str | Text]:
        if not self._without_figures:
            return []
        names = Text.joined(", ", map(self._selection.estimator_name, self._without_figures))
        return [Text.of("Left out, for having none of these measures: ", names, ".")]

    def _named_measure(self, placed: list[str]) -> list[str | Text]:
        if self.measure_dimension in placed:
            return []
        return [Text.of("The values are the ", self._heading(self._figures[0].measure, False), ".")]


def _of_estimators(selection: Selection) -> list[NamedMeasure]:
    return [measure for measure in selection.measures if not measure.is_of_sample]


def _without_figures(selection: Selection) -> list[str]:
    """Return the estimators that never fail, and yet have none of the measures that others have.

    Those that the user has named are shown all the same.
    """
    summary = selection.summary
    figures = summary[[measure.name for measure in _of_estimators(selection)]]
    if selection.request.estimators or figures.isna().all(axis=None):
        return []
    failures = summary.filter(["failures", *map(failures_column, selection.measures)])
    is_shown = figures.notna().any(axis=1) | (failures > 0).any(axis=1)
    shown = set(summary.loc[is_shown, "estimator"])
    succeeded = set(summary.loc[summary["reps"] > 0, "estimator"])
    return [label for label in selection.labels if label in succeeded - shown]


def _counts_of_measure(measure: NamedMeasure, rows: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a measure's own counts by heading, where they differ from its estimator's."""
    counts = {}
    if (failures := rows.get(failures_column(measure))) is not None:
        if (failures > rows["failures"]).any():
            counts[f"{measure.title} failed"] = failures
        reps = rows[reps_column(measure)]
        if ((reps > 0) & (reps + failures < rows["reps"] + rows["failures"])).any():
            counts[f"{measure.title} reps"] = reps
    if f"{measure.name}_cells" in rows:
        counts[f"{measure.title} cells"] = rows[f"{measure.name}_cells"]
    return counts


def _by_column(
    keyed: list[_Keyed], row_keys: list[tuple[str, ...]]
) -> dict[tuple[str, ...], dict[int, _Figure]]:
    """Return the figures by their column's key and their row's number."""
    places = {key: place for place, key in enumerate(row_keys)}
    figures: dict[tuple[str, ...], dict[int, _Figure]] = {}
    for row, column, figure in keyed:
        if figures.setdefault(column, {}).setdefault(places[row], figure) is not figure:
            raise InputError(
                f"two values of {figure.label} would share one place in the table, as their "
                "cells or estimators are written alike. Give them different labels."
            )
    return figures
