"""A figure of panels for one selection, with one colour and marker per estimator."""

from collections.abc import Hashable, Mapping, Sequence
from math import ceil
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from simstudy.errors import InputError, unknown
from simstudy.figures import MARKERS, NotebookFigure, is_users_setting, literal, palette
from simstudy.measures.measure import NamedMeasure
from simstudy.reporting.selection import Selection, failures_column
from simstudy.reporting.words import Text
from simstudy.showing import PlotRequest
from simstudy.wording import in_brackets

MAX_PANELS = 256


def drawn(text: Text, width: int = 0) -> str:
    """For matplotlib. Text without mathematics is wrapped, if a width is given."""
    if not any(piece.is_math for piece in text.pieces):
        return literal(text, width)
    joined = "".join(f"${each}$" if is_math else literal(each) for each, is_math in text.pieces)
    try:
        if not mpl.rcParams["text.usetex"]:
            MathTextParser("path").parse(joined)
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"matplotlib cannot draw the label {text}: {reason}") from None
    return joined


class Canvas:
    def __init__(self, selection: Selection, options: PlotRequest) -> None:
        self.selection, self.options = selection, options
        self.figure = NotebookFigure(layout="constrained")
        self._lowest: list[Axes] = []
        self._leftmost: list[Axes] = []

    def is_log(self, axis: str) -> bool:
        return axis in (self.options.log or "")

    def look(self, label: str, by_family: bool = False) -> dict[str, Any]:
        """By place among all of the folder's estimators, so that every plot agrees."""
        records = self.selection.manifest.estimators
        names = [(record.family or each) if by_family else each for each, record in records.items()]
        return self.look_at(list(dict.fromkeys(names)).index(names[list(records).index(label)]))

    def look_at(self, place: int) -> dict[str, Any]:
        colours = palette()
        return {"color": colours[place % len(colours)], "marker": MARKERS[place % len(MARKERS)]}

    def resize(self, width: float, height: float) -> None:
        """To the plot's own size, unless the user has one."""
        if self.options.size is not None:
            self.figure.set_size_inches(self.options.size[0], self.options.size[1])
        elif not is_users_setting("figure.figsize"):
            self.figure.set_size_inches(width, height)

    def panels(
        self,
        places: Mapping[Any, tuple[int, int]],
        titles: Mapping[Any, str],
        size: tuple[float, float],
        **sharing: Any,
    ) -> dict[Any, Axes]:
        """A panel for each key, in the row and column that `places` gives."""
        if not places:
            raise InputError(
                "there is nothing to plot: no chosen estimator has what this plot needs."
            )
        rows, columns = (max(each) + 1 for each in zip(*places.values(), strict=True))
        if (count := rows * columns) > MAX_PANELS:
            raise InputError(
                f"this plot would have {count} panels, past the limit of {MAX_PANELS}. "
                "Choose fewer cells (--where) or estimators (--estimator)."
            )
        self.resize(max(columns * size[0] + 0.6, 5), max(rows * size[1] + 0.9, 3.4))
        grid = self.figure.subplots(rows, columns, squeeze=False, **sharing)
        taken = set(places.values())
        for place in set(np.ndindex(rows, columns)) - taken:
            grid[place].remove()
        for key, (row, column) in places.items():
            grid[row, column].set_title(titles.get(key, ""))
            if not any((below, column) in taken for below in range(row + 1, rows)):
                grid[row, column].tick_params(labelbottom=True)
                self._lowest.append(grid[row, column])
            if not any((row, left) in taken for left in range(column)):
                grid[row, column].tick_params(labelleft=True)
                self._leftmost.append(grid[row, column])
        return {key: grid[place] for key, place in places.items()}

    def panel(self, size: tuple[float, float]) -> Axes:
        return self.panels({0: (0, 0)}, {}, size)[0]

    def facets(
        self,
        levels: Mapping[Any, Mapping[str, str]],
        size: tuple[float, float],
        across: int = 4,
        **sharing: Any,
    ) -> dict[Any, Axes]:
        """Each key's panel: one per combination of the levels, placed by `row` and `col`."""
        words, row, col = self.selection.words, self.options.row, self.options.col
        combinations = {key: tuple(each.items()) for key, each in levels.items()}
        distinct = {each: dict(each) for each in combinations.values()}
        factors = list(next(iter(distinct.values()), ()))
        if row is None and col is None and len(factors) == 2:  # two crossed factors make a grid
            counts = [len({each[name] for each in distinct.values()}) for name in factors]
            if counts[0] * counts[1] == len(distinct) and counts[1] <= across:
                row, col = factors
        if row is None and col is None:
            places = wrapped(list(distinct), across)
        else:  # any other factor goes with the rows, or with the columns if only `row` is given
            down = [name for name in factors if name != col] if col else [str(row)]
            sides = (down, [name for name in factors if name not in down])
            keys = [
                {k: tuple(each[name] for name in side) for k, each in distinct.items()}
                for side in sides
            ]
            orders = [list(dict.fromkeys(each.values())) for each in keys]
            places = {
                k: (orders[0].index(keys[0][k]), orders[1].index(keys[1][k])) for k in distinct
            }
        names = {
            k: [words.setting(f, text) for f, text in each.items() if text]
            for k, each in distinct.items()
        }
        titles = {
            key: drawn(Text.joined(", ", each), int(13 * size[0])) for key, each in names.items()
        }
        axes = self.panels(places, titles, size, **sharing)
        return {key: axes[combination] for key, combination in combinations.items()}

    def facet_factors(self, varying: Sequence[str], known: Sequence[str]) -> list[str]:
        """Those that vary, and any others that `row` and `col` name."""
        named = [each for each in (self.options.row, self.options.col) if each is not None]
        for name in named:
            if name not in known:
                raise unknown("parameter for panels:", name, known)
        if len(set(named)) < len(named):
            raise InputError(f"row and col are both {named[0]!r}. Give two parameters.")
        return [name for name in known if name in varying or name in named]

    def label_axes(self, x: Text, y: Text) -> None:
        for axes, text, of_axis, of_figure in (
            (self._lowest, x, Axes.set_xlabel, self.figure.supxlabel),
            (self._leftmost, y, Axes.set_ylabel, self.figure.supylabel),
        ):
            if len(axes) > 1 and len(str(text)) > 22:  # repeated, it would run into itself
                of_figure(drawn(text), fontsize=mpl.rcParams["axes.labelsize"])
            else:
                for axis in axes:
                    of_axis(axis, drawn(text))

    def legend(self, entries: Sequence[tuple[Text, dict[str, Any]]]) -> None:
        handles = [
            Line2D([], [], **{"linestyle": "", "markersize": 4, **look}) for _, look in entries
        ]
        texts = [drawn(text, 44) for text, _ in entries]
        for across in range(min(len(texts), 8), 0, -1):  # the most that fit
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
                label.set_text(text)  # given directly, a leading underscore would hide it
            if across == 1 or legend.get_window_extent().width < 0.98 * self.figure.bbox.width:
                break
            legend.remove()

    def estimator_legend(self, measure: NamedMeasure) -> None:
        self.legend([(self.name([each], measure), self.look(each)) for each in self.shown(measure)])

    def shown(self, measure: NamedMeasure) -> list[str]:
        """The estimators that have the measure, and those that lack it for having failed."""
        summary = self.selection.summary
        having = set(summary.loc[np.isfinite(summary[measure.name]), "estimator"])
        if not having:
            raise InputError(f"no chosen estimator has a value of {measure.name}.")
        succeeded = set(summary.loc[summary["reps"] > 0, "estimator"])
        return [each for each in self.selection.labels if each in having or each not in succeeded]

    def name(
        self,
        labels: Sequence[str],
        measure: NamedMeasure,
        without: Sequence[str] = (),
        remark: str = "",
    ) -> Text:
        """An estimator's name, with what a reader must know of its figures."""
        selection = self.selection
        own = selection.summary[selection.summary["estimator"].isin(labels)]
        failed = failures_of(own, measure).groupby([own["cell_id"], own["estimator"]]).max().sum()
        level = selection.intervals.remark(labels[0]) if measure.uses_intervals else ""
        remarks = in_brackets(remark, level, f"{int(failed):,} failed" if failed else "")
        return Text.of(selection.estimator_name(labels[0], without), remarks)


def failures_of(summary: Any, measure: NamedMeasure) -> Any:
    """A score has failures of its own."""
    return summary.get(failures_column(measure), summary["failures"]).fillna(0)


def wrapped(keys: Sequence[Hashable], across: int) -> dict[Any, tuple[int, int]]:
    columns = ceil(len(keys) / ceil(len(keys) / across)) if keys else 1
    return {key: divmod(place, columns) for place, key in enumerate(keys)}
