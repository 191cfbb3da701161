"""The one entry to every plot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

import numpy as np
from matplotlib.figure import Figure

from simstudy import figures
from simstudy.declaring import taking
from simstudy.errors import InputError, unknown
from simstudy.measures.catalogue import JOINT_COVERAGE
from simstudy.reporting.plots import cells, curves, replications
from simstudy.reporting.plots.canvas import Canvas
from simstudy.reporting.selection import Selection
from simstudy.results import load
from simstudy.showing import LogAxes, PlotKind, PlotRequest


@dataclass(frozen=True)
class Kind:
    draw: Callable[[Canvas], None]
    options: tuple[str, ...] = ()  # Only some kinds take these.
    measure: str | None = None  # what it always shows


KINDS: dict[PlotKind, Kind] = {
    "measure": Kind(curves.against_parameter, ("row", "col", "log")),
    "coverage": Kind(cells.coverage, measure="coverage"),
    "zip": Kind(replications.zip_plot, ("row", "col", "zoom"), "coverage"),
    "nested": Kind(cells.nested_loop, ("log",)),
    "heatmap": Kind(cells.heat_map),
    "errors": Kind(replications.errors, ("row", "col"), "bias"),
    "versus": Kind(cells.versus, ("log",)),
}


@taking(PlotRequest)
def plot(request: PlotRequest) -> Figure:
    """Draw a plot. Whatever you have set in matplotlib's `rcParams` holds.

    Returns
    -------
    The matplotlib figure. With ``log="xy"``, its `slopes` is a data frame of the fitted slopes.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> len(ss.plot(results, "errors", "errors.pdf").axes)
    4
    """
    _check(request)
    kind, pool = KINDS[request.kind], request.pool
    request, measures = (
        replace(request, results=load(request.results)),
        [kind.measure or request.measure],
    )
    is_by_estimand = pool is None and "estimand" in (request.x, request.row, request.col)
    selection = Selection(replace(request, pool=False) if is_by_estimand else request, measures)
    if (
        request.kind == "measure"
        and request.x is None
        and pool is None
        and _has_only_estimands_to_go_by(selection)
    ):
        selection = Selection(replace(request, pool=False), measures)
    if len(selection.measures) > 1 and request.kind != "measure":
        raise InputError(f"a plot of kind {request.kind} shows one alpha at a time.")
    with figures.style():
        kind.draw(canvas := Canvas(selection, request))
        return figures.save(canvas.figure, request.out)


def _check(request: PlotRequest) -> None:
    if request.kind not in KINDS:
        raise unknown("kind of plot", request.kind, KINDS)
    if request.log not in (None, *get_args(LogAxes)):
        raise unknown("value of log:", request.log, get_args(LogAxes))
    size: Any = (1, 1) if request.size is None else request.size
    if np.shape(size) != (2,) or not all(
        isinstance(e, Real) and 1 <= float(e) <= 100 for e in size
    ):
        raise InputError(f"size = {size!r}; give a width and a height, from 1 to 100 inches.")
    if (zoom := request.zoom) is not None and not (isinstance(zoom, Real) and 0 < zoom <= 1):
        raise InputError(f"zoom = {zoom!r}; give the share of intervals to show, such as 0.2.")
    for name in dict.fromkeys(name for kind in KINDS.values() for name in kind.options):
        having = [each for each, kind in KINDS.items() if name in kind.options]
        if getattr(request, name) is not None and request.kind not in having:
            raise InputError(
                f"{name} is for plots of kind {', '.join(having)}, not {request.kind}."
            )
    figures.check_target(request.out)


def _has_only_estimands_to_go_by(selection: Selection) -> bool:
    is_one_cell = selection.evaluation.chosen["cell_id"].nunique() == 1
    return is_one_cell and selection.varied.empty and selection.measures[0].name != JOINT_COVERAGE
