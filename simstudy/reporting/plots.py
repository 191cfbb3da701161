"""The one entry to every plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from simstudy import figures
from simstudy.errors import unknown
from simstudy.reporting import replication_plots, summary_plots
from simstudy.reporting.canvas import Canvas
from simstudy.reporting.selection import Where, select
from simstudy.results import Measure, Results


def plot(
    results: Results | str | Path,
    kind: str = "measure",
    out: str | Path | None = None,
    *,
    measure: str = "rmse",
    x: str | None = None,
    y: str | None = None,
    estimators: Sequence[str] | None = None,
    where: Where | None = None,
    level: float = 0.95,
    common: bool = False,
    custom: Mapping[str, Measure] | None = None,
) -> Figure:
    """Draw a plot and return its matplotlib figure.

    Parameters
    ----------
    results
        Results, or their folder.
    kind
        "measure" (against the parameter `x`), "coverage", "zip", "nested", "heatmap", "errors",
        or "versus" (the estimator `y` against the estimator `x`).
    out
        A .png, .svg or .pdf file to save it in.
    measure
        What "measure", "nested", "heatmap" and "versus" show.
    estimators, where, level, common, custom
        As for `table`.
    """
    painters = {
        "measure": lambda canvas: summary_plots.against_parameter(canvas, measure, x),
        "coverage": summary_plots.coverage,
        "zip": replication_plots.zip_plot,
        "nested": lambda canvas: summary_plots.nested_loop(canvas, measure),
        "heatmap": lambda canvas: summary_plots.heat_map(canvas, measure),
        "errors": replication_plots.errors,
        "versus": lambda canvas: summary_plots.versus(canvas, measure, x, y),
    }
    if kind not in painters:
        raise unknown("kind of plot", kind, painters)
    figures.check_target(out)
    selection = select(results, estimators, where, level, common, custom=custom)
    selection.check_measures([measure])
    with figures.style():
        painters[kind](canvas := Canvas(selection))
        return figures.save(canvas.figure, out)
