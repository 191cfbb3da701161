"""The one entry to every plot."""

from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.measures import remarks
from simstudy.measures.basis import Basis
from simstudy.measures.catalogue import JOINT_COVERAGE
from simstudy.measures.filtering import filter_results
from simstudy.measures.options import listed_names
from simstudy.measures.quantities import ERROR, ESTIMATE
from simstudy.reporting.display import Text
from simstudy.reporting.notes import displayed, on_settings
from simstudy.reporting.options import LogAxes, PlotRequest
from simstudy.reporting.plots import curves, distributions, style
from simstudy.reporting.plots.canvas import Canvas
from simstudy.reporting.plots.kinds import KINDS, KindOfPlot
from simstudy.reporting.plots.page_fit import to_combine
from simstudy.reporting.selection import Selection
from simstudy.results.results import load
from simstudy.util.errors import InputError, unknown
from simstudy.util.options import with_options


@with_options(PlotRequest)
def plot(request: PlotRequest) -> Figure:
    """Draw a plot. Whatever you have set in matplotlib's `rcParams` holds.

    Returns
    -------
    The matplotlib figure. With ``log="xy"``, its `slopes` is a data frame of the fitted slopes.
    For the kind versus, its `points` says which cell each point is.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> len(ss.plot(results, "errors", "errors.pdf").axes)
    4
    """
    _check(request)
    kind = KINDS[request.kind]
    request = replace(request, results=load(request.results))
    selection = _selection(kind, request)
    if request.over is None and (over := _factors_to_combine(kind, request, selection)):
        sizes = selection.summary[[measure.name for measure in selection.measures]]
        is_geometric = request.ratio_to is not None and not (sizes <= 0).any(axis=None)
        request = replace(request, over=over, combine="geometric" if is_geometric else "mean")
        selection = _selection(kind, replace(request, pool=selection.request.pool))
    with style.style():
        canvas = Canvas(selection, request)
        canvas.notes += _on_where(selection, request)
        canvas.notes += displayed(selection, _remarks(kind, selection.basis))
        canvas.notes += _on_estimand(selection)
        kind.draw(canvas)
        canvas.finish(kind.value_axis)
        return style.save(canvas.figure, request.out, request.dpi)


def _on_where(selection: Selection, request: PlotRequest) -> list[Text]:
    """Name the parameters of which `where` leaves one value, unless the plot shows them."""
    fixed = selection.fixed | selection.fixed_varied
    unnamed = selection.where.keys() - {"estimand", *request.placed}
    return on_settings(selection, {name: fixed[name] for name in fixed if name in unnamed})


def _on_estimand(selection: Selection) -> list[Text]:
    """Name the estimand, if the plot has only one and no panel's title says which."""
    if "estimand" not in selection.fixed:
        return []
    return [
        Text.of("Estimand: ", selection.display.level("estimand", selection.fixed["estimand"]), ".")
    ]


def _remarks(kind: KindOfPlot, basis: Basis) -> list[remarks.Remark]:
    """Return the notes under a plot. A plot of measures marks its failures itself."""
    if kind.shows == "measures":
        return [*remarks.caveats(basis, with_failures=False), *remarks.on_cautions(basis)]
    topics = (
        remarks.on_running,
        remarks.on_replications,
        remarks.on_failures,
        remarks.on_pooling_cells,
        remarks.on_setups,
        remarks.on_cautions,
    )
    return [remark for topic in topics for remark in topic(basis)]


def _selection(kind: KindOfPlot, request: PlotRequest) -> Selection:
    """Select the results and the measures that this kind of plot shows."""
    measures = listed_names(kind.measure or request.measure)
    if kind.shows == "quantities":
        labels = list(
            filter_results(load(request.results)._source, request).source.manifest.estimators
        )
        names = distributions.quantities_in(request, labels, kind.is_of_pair)
        names = names or [distributions.usual_quantity(Selection(request))]
        measures = [f"mean({name})" for name in names]
    if request.pool is None and "estimand" in request.placed:
        request = replace(request, pool=False)
    # What stands across a scatter or a versus is no parameter, though it may be named like one.
    selected = replace(request, x=None, y=None) if kind.is_of_pair else request
    selection = Selection(selected, measures)
    is_x_free = kind.has_curves and request.x is None and request.pool is None
    if is_x_free and _only_estimands_vary(selection):
        selection = Selection(replace(request, pool=False), measures)
    if medians := [measure.name for measure in selection.measures if measure.bounds]:
        median = medians[0].replace("quartiles", "median", 1)
        raise InputError(
            f"{medians[0]} is for tables. Plot {median}, or show the quartiles with the kind box."
        )
    if len(selection.measures) > 1 and not kind.has_curves and kind.shows != "quantities":
        raise InputError(
            f"a plot of kind {request.kind} shows one measure, and one alpha, at a time."
        )
    return selection


def _factors_to_combine(kind: KindOfPlot, request: PlotRequest, selection: Selection) -> list[str]:
    """Return the parameters to combine over, so that the plot fits a page or its `panels`."""
    if request.panels is not None:
        shown = [*request.placed, curves.x_parameter(selection, request), "estimand"]
        return [name for name in selection.factors if name not in shown]
    if kind.page_use is None or request.size is not None:
        return []
    factors, named, per_cell, capacity = kind.page_use(request, selection)
    is_of_spread = selection.measures[0].statistic.quantities[0] in (ESTIMATE, ERROR)
    is_of_spread &= kind.shows != "measures"
    column = "emp_se" if is_of_spread and selection.summary["emp_se"].notna().any() else None
    capacity = capacity._replace(comfortable=0) if request.row and request.col else capacity
    kept = [name for name in factors if name in (*named, "estimand")]
    free = [name for name in factors if name not in kept]
    return to_combine(selection, free, kept, per_cell, capacity, column)


def _check(request: PlotRequest) -> None:
    if request.kind not in KINDS:
        raise unknown("kind of plot", request.kind, KINDS)
    if request.log not in (None, *get_args(LogAxes)):
        raise unknown("value of log:", request.log, get_args(LogAxes))
    size: Any = (1, 1) if request.size is None else request.size
    if np.shape(size) != (2,) or not all(
        isinstance(side, Real) and 1 <= float(side) <= 100 for side in size
    ):
        raise InputError(f"size = {size!r}; give a width and a height, from 1 to 100 inches.")
    if (zoom := request.zoom) is not None and not (isinstance(zoom, Real) and 0 < zoom <= 1):
        raise InputError(f"zoom = {zoom!r}; give the share of intervals to show, such as 0.2.")
    _check_figure_options(request)
    for name in dict.fromkeys(name for kind in KINDS.values() for name in kind.options):
        kinds = [kind_name for kind_name, kind in KINDS.items() if name in kind.options]
        if getattr(request, name) is not None and request.kind not in kinds:
            can_be_panels = name in ("x", "y") and "col" in KINDS[request.kind].options
            raise InputError(
                f"{name} is for plots of kind {', '.join(kinds)}, not {request.kind}."
                + " To give each value of a parameter a panel, use col or row." * can_be_panels
            )
    if KINDS[request.kind].shows != "measures" and (request.rival or request.combine != "mean"):
        raise InputError(
            f"a plot of kind {request.kind} shows single replications, so it takes no ratio_to, "
            "difference_from or combine."
        )
    style.check_target(request.out)


def _check_figure_options(request: PlotRequest) -> None:
    if (dpi := request.dpi) is not None and not (isinstance(dpi, Real) and 10 <= dpi <= 2400):
        raise InputError(f"dpi = {dpi!r}; give a number from 10 to 2400, such as 300.")
    limits: Any = (None, None) if request.ylim is None else request.ylim
    if np.shape(limits) != (2,) or not all(
        limit is None or (isinstance(limit, Real) and np.isfinite(float(limit))) for limit in limits
    ):
        raise InputError(f"ylim = {limits!r}; give the lower and the upper limit, as in (0, 1).")
    if request.ylim is not None and KINDS[request.kind].value_axis is None:
        raise InputError(
            f"a plot of kind {request.kind} shows its values as colours, so it takes no ylim."
        )
    if request.ax is not None and not isinstance(request.ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(request.ax).__name__}.")


def _only_estimands_vary(selection: Selection) -> bool:
    is_one_cell = selection.evaluation.chosen["cell_id"].nunique() == 1
    return is_one_cell and selection.varied.empty and selection.measures[0].name != JOINT_COVERAGE
