"""Figures as coloured tiles: a measure by cell and estimator, and where the failures fall."""

from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.reporting.plots.canvas import ESTIMATOR, Canvas, for_matplotlib
from simstudy.reporting.plots.cells import by_estimator, cell_names, panels_of_rows
from simstudy.reporting.plots.guides import ideal_of
from simstudy.util.errors import unknown

_MOST_NUMBERS = 12  # More numbers across the page would run into one another.


def heat_map(canvas: Canvas, colours: dict[str, Any] | None = None, style: str = "") -> None:
    """Draw a measure by cell and estimator. `style` is the format of the numbers in the tiles."""
    selection = canvas.selection
    measure = canvas.selection.measures[0]
    values = by_estimator(canvas)
    ideal = ideal_of(selection, measure)
    panels, names = panels_of_rows(canvas, 3.2 + 0.75 * values.shape[1], 0.24)
    is_of_failures = measure.statistic.quantities[0].counts_failures
    columns = [
        for_matplotlib(
            selection.estimator_name(label) if is_of_failures else canvas.name([label], measure), 25
        )
        for label in values
    ]
    for axis, scenarios in panels.items():
        table = values.loc[scenarios].set_axis(cell_names(canvas)[scenarios]).reindex(names)
        colouring = colours or {"cmap": "GnBu"}
        is_two_sided = (
            (table < ideal).any(axis=None) and (table > ideal).any(axis=None)
            if ideal is not None
            else False
        )
        if not colours and is_two_sided and (measure.has_best or not measure.is_share):
            reach = np.nanmax(np.abs(table - ideal))
            colouring = {"cmap": "RdBu_r", "vmin": ideal - reach, "vmax": ideal + reach}
        has_room = values.shape[1] * min(len(panels), 3) <= _MOST_NUMBERS
        _tiles(axis, table.set_axis(columns, axis=1), colouring, style if has_room else None)
        label = for_matplotlib(canvas.measure_text(measure))
        bar = canvas.figure.colorbar(
            axis.collections[0], ax=axis, label=label, aspect=max(1.6 * len(names), 12), pad=0.02
        )
        if measure.is_share and "vmax" in colouring and selection.request.rival is None:
            bar.ax.set_ylim(top=min(colouring["vmax"], 1))


def failures(canvas: Canvas) -> None:
    """Map the failures. With `x` or `y`, each estimator gets a panel."""
    selection = canvas.selection
    options = canvas.options
    measure = canvas.selection.measures[0]
    summary = selection.summary
    display = selection.display
    highest = summary[measure.name].max()
    colours = {"cmap": "Reds", "vmin": 0, "vmax": highest or 1}
    style = ".1%" if highest < 0.2 else ".0%"
    if not highest:
        canvas.notes.append("No replication failed.")
    if options.x is None and options.y is None:
        heat_map(canvas, colours, style)
        return
    for name in (options.x, options.y):
        if name not in (None, *selection.levels):
            raise unknown("parameter", name, selection.levels)
    rest = [factor for factor in selection.factors if factor not in (options.x, options.y)]
    levels = selection.levels.loc[summary["_scenario"]].set_axis(summary.index)
    rows = levels.assign(**{ESTIMATOR: summary[ESTIMATOR], "_rate": summary[measure.name], "": ""})
    facets = canvas.facet_factors([*rest, ESTIMATOR], [*selection.levels, ESTIMATOR])
    groups = dict(list(rows.groupby(facets, sort=False)))
    axes = canvas.facets(
        {key: dict(zip(facets, key, strict=True)) for key in groups}, (2.6, 2.0), 5
    )
    x, y = options.x or "", options.y or ""
    for key, axis in axes.items():
        table = groups[key].pivot_table("_rate", y, x, sort=False, dropna=False)
        table = table.rename(
            index=lambda level: for_matplotlib(display.level(y, level)),
            columns=lambda level: for_matplotlib(display.level(x, level)),
        )
        _tiles(axis, table, colours, style if table.shape[1] <= 4 else None)
        axis.tick_params(labelsize="x-small")
    canvas.figure.colorbar(
        axis.collections[0], ax=list(axes.values()), label="failure rate", aspect=30
    )
    canvas.label_axes(display.name(x), display.name(y))


def _tiles(axis: Axes, table: pd.DataFrame, colours: dict[str, Any], style: str | None) -> None:
    """Draw a table as coloured tiles, each with its number unless `style` is None."""
    import seaborn

    largest = np.nanmax(np.abs(table.to_numpy(float)), initial=0)
    figure = cast(Figure, axis.figure)
    usual = ".1e" if not 0.01 < largest < 1000 else ".3f" if largest < 10 else ".1f"
    figure.set_layout_engine("none")  # seaborn draws the figure, which need not be laid out yet.
    seaborn.heatmap(
        table.astype(float), ax=axis, annot=style is not None, fmt=style or usual, cbar=False,
        annot_kws={"size": "x-small", "in_layout": False}, xticklabels=True, yticklabels=True,
        linewidths=0.5, **colours,
    )  # fmt: skip
    figure.set_layout_engine("constrained")
    axis.set(xlabel="", ylabel="")
    axis.grid(False)
    axis.tick_params(length=0)
    axis.tick_params(axis="y", rotation=0)
    is_long = max(map(len, table.columns)) > 5
    slant: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    axis.set_xticks(axis.get_xticks(), list(table.columns), **slant if is_long else {"rotation": 0})
