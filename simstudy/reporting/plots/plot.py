"""The one entry to every plot."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from simstudy import figures
from simstudy.errors import InputError, unknown
from simstudy.measures.custom import Measure
from simstudy.measures.where import Where
from simstudy.reporting.plots import cells, curves, replications
from simstudy.reporting.plots.canvas import Canvas, PlotOptions
from simstudy.reporting.selection import Selection
from simstudy.results import Results, load
from simstudy.wording import Default

_PAINTERS = {
    "measure": curves.against_parameter,
    "coverage": cells.coverage,
    "zip": replications.zip_plot,
    "nested": cells.nested_loop,
    "heatmap": cells.heat_map,
    "errors": replications.errors,
    "versus": cells.versus,
}
_MEASURE_OF = {"coverage": "coverage", "zip": "coverage", "errors": "bias"}
_KINDS_WITH = {
    "row": ("measure", "zip", "errors"),
    "col": ("measure", "zip", "errors"),
    "log": ("measure", "nested", "versus"),
    "zoom": ("zip",),
}


def plot(
    results: Results | str | Path,
    kind: str = "measure",
    out: str | Path | None = None,
    *,
    measure: str = Default("rmse"),
    x: str | None = None,
    y: str | None = None,
    estimators: Sequence[str] | None = None,
    where: Where | None = None,
    level: float = 0.95,
    common: bool = False,
    custom: Mapping[str, Measure] | None = None,
    reference: str | None = None,
    alpha: float | Sequence[float] | None = None,
    pool: bool | None = None,
    labels: Mapping[Any, str] | None = None,
    log: str | None = None,
    row: str | None = None,
    col: str | None = None,
    share: bool = True,
    size: Sequence[float] | None = None,
    zoom: float | None = None,
) -> Figure:
    """Draw a plot. Whatever you have set in matplotlib's `rcParams` holds.

    Parameters
    ----------
    results
        Results, or their folder.
    kind
        "measure" (against `x`), "coverage", "zip", "nested", "heatmap", "errors", or "versus"
        (the estimator `y` against the estimator `x`).
    out
        A .png, .svg, .pdf or .eps file to save it in.
    measure
        What "measure", "nested", "heatmap" and "versus" show: a measure, a score or an extra. By
        default the first that the study has.
    x
        A parameter of the design, a varied parameter of the estimators, or "estimand".
    estimators, where, level, common, custom, reference, alpha, pool, labels
        As for `table`.
    log
        "x", "y" or "xy" for log axes, or "none". By default x is one if it spans a factor of 8.
    row, col
        The parameters by which panels are placed.
    share
        Whether the panels have the same range.
    size
        Width and height, in inches.
    zoom
        For "zip", the share of the intervals to show, from the worst down.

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
    if kind not in _PAINTERS:
        raise unknown("kind of plot", kind, _PAINTERS)
    options = PlotOptions(x, y, log, row, col, size, share, zoom)
    for name, kinds in _KINDS_WITH.items():
        if getattr(options, name) is not None and kind not in kinds:
            raise InputError(f"{name} is for plots of kind {', '.join(kinds)}, not {kind}.")
    figures.check_target(out)
    select = partial(
        Selection, load(results), [_MEASURE_OF.get(kind, measure)], estimators=estimators,
        where=where, level=level, common=common, reference=reference, custom=custom, alpha=alpha,
        labels=labels,
    )  # fmt: skip
    selection = select(pool=False if pool is None and "estimand" in (x, row, col) else pool)
    if kind == "measure" and x is None and pool is None and _has_only_estimands_to_go_by(selection):
        selection = select(pool=False)
    if len(selection.measures) > 1 and kind != "measure":
        raise InputError(f"a plot of kind {kind} shows one alpha at a time.")
    with figures.style():
        _PAINTERS[kind](canvas := Canvas(selection, options))
        return figures.save(canvas.figure, out)


def _has_only_estimands_to_go_by(selection: Selection) -> bool:
    is_one_cell = selection.evaluation.chosen["cell_id"].nunique() == 1
    return is_one_cell and selection.varied.empty and selection.measures != ["joint_coverage"]
