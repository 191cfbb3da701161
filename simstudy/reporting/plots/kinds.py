"""The kinds of plot. Each has one entry here, with all that sets it apart from the others."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Literal, NamedTuple

from simstudy.reporting.options import PlotKind, PlotRequest
from simstudy.reporting.plots import cells, curves, distributions, maps, replications, versus
from simstudy.reporting.plots.canvas import Canvas
from simstudy.reporting.plots.page_fit import Capacity
from simstudy.reporting.selection import Selection

_PANELS = Capacity(16, 12)
_ROWS = Capacity(48, 36)
_FACETS = ("row", "col")


class PageUse(NamedTuple):
    """How many panels or rows a plot needs, and how many fit on a page."""

    factors: list[str]  # Each combination of these takes `per_cell` places.
    named: list[str]  # The user asked for these, so they are never combined.
    per_cell: int
    capacity: Capacity


def _panel_per_cell(request: PlotRequest, selection: Selection) -> PageUse:
    per_cell = len(selection.labels) if "estimator" in request.placed else 1
    return PageUse(selection.factors, request.placed, per_cell, _PANELS)


def _panel_per_measure(request: PlotRequest, selection: Selection) -> PageUse:
    page_use = _panel_per_cell(request, selection)
    return page_use._replace(per_cell=page_use.per_cell * len(selection.measures))


def _panel_per_estimator(request: PlotRequest, selection: Selection) -> PageUse:
    return PageUse(selection.factors, request.placed, len(selection.labels), Capacity(30, 30))


def _panel_per_curve(request: PlotRequest, selection: Selection) -> PageUse:
    x = curves.x_parameter(selection, request)
    factors = curves.panel_factors(selection, x, request.placed)
    return _panel_per_measure(request, selection)._replace(
        factors=[name for name in factors if name not in (request.color, request.linestyle)],
        named=[name for name in request.placed if name != x],
    )


def _row_per_cell(request: PlotRequest, selection: Selection) -> PageUse:
    """Count a row for each cell, with up to three estimands side by side."""
    factors = [name for name in selection.factors if name != "estimand"]
    return PageUse(factors, request.placed, ceil(selection.levels["estimand"].nunique() / 3), _ROWS)


def _step_per_cell(request: PlotRequest, selection: Selection) -> PageUse:
    return _row_per_cell(request, selection)._replace(per_cell=1, capacity=Capacity(200, 150))


def _rows_or_maps(request: PlotRequest, selection: Selection) -> PageUse:
    """Count a row for each cell; or with `x` or `y`, a panel for each estimator."""
    if not (request.x or request.y):
        return _row_per_cell(request, selection)
    factors = [name for name in selection.factors if name not in (request.x, request.y)]
    named = [name for name in (request.row, request.col) if name]
    return PageUse(factors, named, len(selection.labels), _PANELS)


@dataclass(frozen=True)
class KindOfPlot:
    """A kind of plot.

    Attributes
    ----------
    spread
        How it spreads over the page. Without this, cells are never combined to make it fit.
    options
        Those that it takes, of the options that only some kinds take.
    measure
        The measure that it always shows, if any.
    shows
        Measures with their errors, each replication's estimate, or any quantity of replications.
    is_of_pair
        Whether `x` and `y` are estimators or quantities, and not parameters.
    has_curves
        Whether it draws any number of measures along a parameter, or along the estimands.
    value_axis
        The axis that `ylim` limits, unless the values are shown as colours.
    """

    draw: Callable[[Canvas], None]
    page_use: Callable[[PlotRequest, Selection], PageUse] | None = None
    options: tuple[str, ...] = ()
    measure: str | None = None
    shows: Literal["measures", "replications", "quantities"] = "measures"
    is_of_pair: bool = False
    has_curves: bool = False
    value_axis: Literal["x", "y"] | None = "y"


KINDS: dict[PlotKind, KindOfPlot] = {
    "measure": KindOfPlot(
        curves.against_parameter,
        _panel_per_curve,
        (*_FACETS, "x", "log", "panels", "color", "linestyle"),
        has_curves=True,
    ),
    "coverage": KindOfPlot(cells.coverage, _row_per_cell, measure="coverage", value_axis="x"),
    "zip": KindOfPlot(
        replications.zip_plot, _panel_per_estimator, (*_FACETS, "zoom"), "coverage", "replications"
    ),
    "nested": KindOfPlot(cells.nested_loop, _step_per_cell, ("log",)),
    "heatmap": KindOfPlot(maps.heat_map, _row_per_cell, value_axis=None),
    "errors": KindOfPlot(
        replications.errors, _panel_per_cell, _FACETS, "bias", "replications", value_axis="x"
    ),
    "versus": KindOfPlot(versus.versus, options=("x", "y", "log"), is_of_pair=True),
    "box": KindOfPlot(
        distributions.box, _panel_per_measure, _FACETS, shows="quantities", value_axis="x"
    ),
    "histogram": KindOfPlot(
        distributions.histogram, _panel_per_measure, _FACETS, shows="quantities"
    ),
    "ecdf": KindOfPlot(distributions.ecdf, _panel_per_measure, _FACETS, shows="quantities"),
    "scatter": KindOfPlot(
        distributions.scatter,
        _panel_per_cell,
        (*_FACETS, "x", "y", "log"),
        shows="quantities",
        is_of_pair=True,
    ),
    "failures": KindOfPlot(
        maps.failures, _rows_or_maps, (*_FACETS, "x", "y"), "failure_rate", value_axis=None
    ),
}
