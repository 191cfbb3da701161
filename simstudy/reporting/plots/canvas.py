"""A figure of panels for one selection, with one colour and marker per estimator."""

from collections.abc import Mapping, Sequence
from typing import Any
from unicodedata import normalize

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from simstudy.measures.measure import NamedMeasure
from simstudy.reporting.display import Text
from simstudy.reporting.mathematics import plain
from simstudy.reporting.options import PlotRequest
from simstudy.reporting.plots.facets import in_order, panel_of, places_of, share_ranges
from simstudy.reporting.plots.style import (
    MARKERS,
    NotebookFigure,
    is_users_setting,
    literal,
    palette,
)
from simstudy.reporting.selection import Selection, failures_column
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import in_brackets

MAX_PANELS = 256
ESTIMAND = "estimand"
ESTIMATOR = "estimator"
PAGE = (8.0, 9.5)
_SMALLEST_PANEL = (1.15, 0.95)
_NOTE_POINTS = 7.5


def for_matplotlib(text: Text, width: int = 0) -> str:
    """Write a text for matplotlib. Without mathematics it is wrapped, if a width is given."""
    if not any(piece.is_math for piece in text.pieces):
        return literal(text, width)
    return "".join(_formula(piece) if is_math else literal(piece) for piece, is_math in text.pieces)


def _formula(tex: str) -> str:
    """Write a formula for matplotlib, in plain characters if matplotlib cannot typeset it."""
    try:
        if not mpl.rcParams["text.usetex"]:
            MathTextParser("path").parse(f"${tex}$")
    except ValueError:
        # The usual fonts lack Unicode's mathematical alphabets, which lie beyond 16 bits.
        signs = (normalize("NFKC", sign) if sign > "\uffff" else sign for sign in plain(tex))
        return literal("".join(signs))
    return f"${tex}$"


class Canvas:
    """The figure that a plot is drawn on, with its panels, legend and notes."""

    def __init__(self, selection: Selection, options: PlotRequest) -> None:
        self.selection = selection
        self.options = options
        # On the user's own axes, the figure's size and layout are left alone.
        self.figure: Any = (
            options.ax.get_figure(root=True) if options.ax else NotebookFigure(layout="constrained")
        )
        self._axes: list[Axes] = []
        self._lowest: list[Axes] = []
        self._leftmost: list[Axes] = []
        self.notes: list[str | Text] = []
        self._under_all = Text()
        # A parameter called "measure" keeps its name.
        is_taken = "measure" in (*selection.levels, *selection.varied)
        self.measure_facet = "measure_" if is_taken else "measure"

    def is_log(self, axis: str) -> bool:
        return axis in (self.options.log or "")

    def look(self, label: str) -> dict[str, Any]:
        """Return an estimator's colour and marker, which are the same in every plot of a folder."""
        return self.look_at(list(self.selection.manifest.estimators).index(label))

    def look_at(self, place: int) -> dict[str, Any]:
        colours = palette()
        return {"color": colours[place % len(colours)], "marker": MARKERS[place % len(MARKERS)]}

    def resize(self, width: float, height: float) -> None:
        """Set the plot's own size, unless the user has chosen one."""
        if self.options.ax:
            return
        if self.options.size is not None:
            self.figure.set_size_inches(self.options.size[0], self.options.size[1])
        elif not is_users_setting("figure.figsize"):
            self.figure.set_size_inches(width, height)

    def panels(
        self,
        places: Mapping[Any, tuple[int, int]],
        size: tuple[float, float],
        **sharing: Any,
    ) -> dict[Any, Axes]:
        """Make a panel for each key, in the row and column that `places` gives."""
        if not places:
            raise InputError(
                "there is nothing to plot: no chosen estimator has what this plot needs."
            )
        rows, columns = (max(coordinates) + 1 for coordinates in zip(*places.values(), strict=True))
        if axis := self.options.ax:
            if rows * columns > 1:
                raise InputError(
                    f"ax takes a plot of one panel, and this has {len(set(places.values()))}. "
                    "Choose one with where, or combine them with over."
                )
            self._axes = self._lowest = self._leftmost = [axis]
            return dict.fromkeys(places, axis)
        if (count := rows * columns) > MAX_PANELS:
            raise InputError(
                f"this plot would have {count} panels, past the limit of {MAX_PANELS}. "
                "Choose fewer cells (--where) or estimators (--estimator)."
            )
        width, height = (
            max(min(count * wanted + margin, page), count * least + margin, smallest)
            for count, wanted, least, margin, page, smallest in zip(
                (columns, rows), size, _SMALLEST_PANEL, (0.6, 0.9), PAGE, (5, 3.4), strict=True
            )
        )
        self.resize(width, height)
        grid = self.figure.subplots(rows, columns, squeeze=False, **sharing)
        taken = set(places.values())
        for place in set(np.ndindex(rows, columns)) - taken:
            grid[place].remove()
        for row, column in places.values():
            if not any((below, column) in taken for below in range(row + 1, rows)):
                grid[row, column].tick_params(labelbottom=True)
                self._lowest.append(grid[row, column])
            if not any((row, left) in taken for left in range(column)):
                grid[row, column].tick_params(labelleft=True)
                self._leftmost.append(grid[row, column])
        self._axes = [grid[place] for place in taken]
        return {key: grid[place] for key, place in places.items()}

    def by_estimand(
        self, size: tuple[float, float], across: int, **sharing: Any
    ) -> dict[Axes, pd.Index]:
        """Make a panel for each estimand, and give it the numbers of its scenarios."""
        levels = self.selection.levels
        groups = levels.groupby(ESTIMAND, sort=False).groups
        levels = {name: {ESTIMAND: str(name)} if len(groups) > 1 else {} for name in groups}
        return {
            axis: groups[name]
            for name, axis in self.facets(levels, size, across, **sharing).items()
        }

    def facets(
        self,
        levels: Mapping[Any, Mapping[str, str]],
        size: tuple[float, float],
        across: int = 4,
        shared_axes: str = "",
        **sharing: Any,
    ) -> dict[Any, Axes]:
        """Make a panel for each combination of levels, placed by `row` and `col`.

        The axes in `shared_axes` have one range for all the panels of an estimand and a measure.
        """
        separate = [ESTIMAND, self.measure_facet]
        panels = {key: panel_of(settings, separate) for key, settings in levels.items()}
        ordered = in_order(list(dict.fromkeys(panels.values())), separate)
        places = places_of(ordered, self.options.row, self.options.col, across)
        axes = self.panels(places, size, **sharing)
        columns = 1 + max(column for _, column in places.values())
        characters = int(13 * self.figure.get_figwidth() / columns) - 3
        for panel, axis in axes.items():
            names = [self._title(name, level) for name, level in panel if level]
            axis.set_title(_lines_of(names, characters))
        if self.options.share:
            share_ranges(axes, places, separate, shared_axes)
        return {key: axes[panel] for key, panel in panels.items()}

    def _title(self, factor: str, level: str) -> Text:
        if factor == ESTIMATOR and level in self.selection.labels:
            return self.selection.estimator_name(level)
        if factor == self.measure_facet:
            measure = next(
                (measure for measure in self.selection.measures if measure.name == level), None
            )
            return (
                self.selection.measure_text(measure)
                if measure
                else self.selection.display.name(level)
            )
        return self.selection.display.setting(factor, level)

    def measure_text(self, measure: NamedMeasure) -> Text:
        """Name a measure, with what it is set against."""
        selection = self.selection
        request = self.selection.request
        name = selection.measure_text(measure)
        if request.combine == "rank":
            return Text.of("mean rank on ", name)
        if request.rival is None:
            return name
        is_label = request.rival in selection.labels
        rival = selection.estimator_name(request.rival) if is_label else request.rival
        return Text.of(name, " ÷ " if request.ratio_to else " − ", rival)

    def stacked_panels(self, heights: Sequence[float]) -> list[Axes]:
        """Make panels one above another. The last is a key, and the others show values."""
        if self.options.ax:
            raise InputError("ax takes a plot of one panel, and this kind always has several.")
        axes = list(self.figure.subplots(len(heights), sharex=True, height_ratios=heights))
        self._axes = axes[:-1]
        return axes

    def limits(self, low: float, high: float) -> tuple[float, float]:
        """Return the limits of the axis of values: those in `ylim`, or else these."""
        lower, upper = (None, None) if self.options.ylim is None else self.options.ylim
        return low if lower is None else lower, high if upper is None else upper

    def finish(self, value_axis: str | None) -> None:
        """Apply `ylim`, write what stands under all the panels, and make room for that."""
        if self.options.ylim is not None:
            for axis in self._axes:
                (axis.set_xlim if value_axis == "x" else axis.set_ylim)(*self.options.ylim)
        width, height = self.figure.get_size_inches()
        words = Text.joined(" ", dict.fromkeys(self.notes)).words()
        if self.options.ax is not None:
            if words:
                _write_below(self.options.ax, words)
            return
        text = _lines_of(words, int(width * 72 / (0.53 * _NOTE_POINTS)), " ")
        below = (text.count("\n") + 1.6) * 1.25 * _NOTE_POINTS / 72 if text else 0.0
        room = below + 0.25 * bool(self._under_all)
        if not room:
            return
        self.resize(width, height + room)
        height = self.figure.get_figheight()
        place: dict[str, Any] = {"va": "bottom", "in_layout": False}
        self.figure.text(0.01, 0.05 / height, text, size=_NOTE_POINTS, color="0.25", **place)
        size = mpl.rcParams["axes.labelsize"]
        self.figure.text(
            0.5,
            (below + 0.05) / height,
            for_matplotlib(self._under_all),
            size=size,
            ha="center",
            **place,
        )
        share = min(room / height, 0.4)
        self.figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))

    def facet_factors(self, varying: Sequence[str], known: Sequence[str]) -> list[str]:
        """Return the factors that vary, and any others that `row` and `col` name."""
        named = [name for name in (self.options.row, self.options.col) if name is not None]
        for name in named:
            if name not in known:
                raise unknown("parameter for panels:", name, known)
        if len(set(named)) < len(named):
            raise InputError(f"row and col are both {named[0]!r}. Give two parameters.")
        return [name for name in known if name in varying or name in named]

    def label_axes(self, x: Text, y: Text) -> None:
        """Label the outer panels' axes. A long label is written once for all, to avoid overlaps."""
        if len(self._lowest) > 1 and len(str(x)) > 22:
            self._under_all = x
            x = Text()
        if len(self._leftmost) > 1 and len(str(y)) > 22:
            self.figure.supylabel(for_matplotlib(y), fontsize=mpl.rcParams["axes.labelsize"])
            y = Text()
        for axis in self._lowest:
            axis.set_xlabel(for_matplotlib(x))
        for axis in self._leftmost:
            axis.set_ylabel(for_matplotlib(y))

    def legend(self, entries: Sequence[tuple[Text, dict[str, Any]]]) -> None:
        """Draw a legend of these texts and looks: above the panels, or within the user's axes."""
        handles = [
            Line2D([], [], **{"linestyle": "", "markersize": 4, **look}) for _, look in entries
        ]
        texts = [for_matplotlib(text, 44) for text, _ in entries]
        if axis := self.options.ax:
            legend = axis.legend(
                handles, ["x"] * len(texts), frameon=True, edgecolor="0.4", fontsize="small"
            )
            for label, text in zip(legend.get_texts(), texts, strict=True):
                label.set_text(text)
            return
        for across in range(min(len(texts), 8), 0, -1):  # The legend takes as many columns as fit.
            legend = self.figure.legend(
                handles,
                ["x"] * len(texts),
                loc="outside upper center",
                frameon=False,
                columnspacing=1.2,
                handletextpad=0.4,
                ncols=across,
            )
            for label, text in zip(legend.get_texts(), texts, strict=True):
                label.set_text(text)  # Given directly, a leading underscore would hide it.
            if across == 1 or legend.get_window_extent().width < 0.95 * self.figure.bbox.width:
                break
            legend.remove()

    def estimator_legend(self, measure: NamedMeasure) -> None:
        self.legend(
            [(self.name([label], measure), self.look(label)) for label in self.shown(measure)]
        )

    def shown(self, measure: NamedMeasure) -> list[str]:
        """Return the estimators that have the measure, and those that lack it for having failed."""
        summary = self.selection.summary
        with_figures = set(summary.loc[np.isfinite(summary[measure.name]), "estimator"])
        if not with_figures:
            raise InputError(f"no chosen estimator has a value of {measure.name}.")
        succeeded = set(summary.loc[summary["reps"] > 0, "estimator"])
        return [
            label
            for label in self.selection.labels
            if label in with_figures or label not in succeeded
        ]

    def name(
        self,
        labels: Sequence[str],
        measure: NamedMeasure,
        without: Sequence[str] = (),
        remark: str = "",
        with_failures: bool = True,
    ) -> Text:
        """Return an estimator's name, with what a reader must know of its figures."""
        selection = self.selection
        rows = selection.summary[selection.summary["estimator"].isin(labels)]
        failed = (
            failures_of(rows, measure).groupby([rows["cell_id"], rows["estimator"]]).max().sum()
        )
        if not measure.score_rows:
            totals = selection.basis.by_estimator.reindex(labels)
            failed = (totals["failed"] - totals["by_score"]).sum()
        level = selection.intervals.remark(labels[0]) if measure.uses_intervals else ""
        remarks = in_brackets(
            remark, level, f"{int(failed):,} failed" if failed and with_failures else ""
        )
        return Text.of(selection.estimator_name(labels[0], without), remarks)


def _lines_of(parts: Sequence[Text], width: int, separator: str = ", ") -> str:
    """Join the parts into lines. A part is broken only if it is too long for a line by itself."""
    lines: list[list[Text]] = []
    for part in parts:
        if not lines or len(str(Text.joined(separator, [*lines[-1], part]))) > width:
            lines.append([])
        lines[-1].append(part)
    return "\n".join(for_matplotlib(Text.joined(separator, line), width + 4) for line in lines)


def failures_of(summary: Any, measure: NamedMeasure) -> Any:
    """Return the failures behind a measure, which for a score include the score's own."""
    return summary.get(failures_column(measure), summary["failures"]).fillna(0)


def _write_below(axis: Axes, words: list[Text]) -> None:
    """Write a note under the label of x, as wide as the axes."""
    points = axis.bbox.width / axis.figure.dpi * 72
    text = _lines_of(words, max(int(points / (0.53 * _NOTE_POINTS)), 20), " ")
    below_label = (axis.transAxes, axis.xaxis.label)
    axis.annotate(
        text, (0, 0), (0, -4), below_label, "offset points", va="top", size=_NOTE_POINTS,
        color="0.25",
    )  # fmt: skip
