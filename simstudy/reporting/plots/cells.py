"""Plots that show all cells in one panel."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy.errors import InputError, unknown
from simstudy.figures import MARKERS
from simstudy.measures.measure import NamedMeasure
from simstudy.reporting.plots.canvas import Canvas, drawn
from simstudy.reporting.plots.guides import draw_ideal, ideal_of, plain_log_ticks
from simstudy.reporting.selection import Selection
from simstudy.reporting.words import Text
from simstudy.wording import percent

_MAX_ROWS = 400
_LINE_CHARACTERS = 90


def _by_estimator(canvas: Canvas, measure: NamedMeasure) -> pd.DataFrame:
    """Scenarios down, and across the estimators that are shown."""
    labels, summary = canvas.shown(measure), canvas.selection.summary
    values = summary.pivot(index="_scenario", columns="estimator", values=measure.name)[labels]
    return values.where(np.isfinite(values))


def _row_names(selection: Selection) -> list[str]:
    if len(names := selection.scenario_names()) > _MAX_ROWS:
        raise InputError(f"{len(names)} cells pass this plot's limit of {_MAX_ROWS}. Use --where.")
    return [drawn(name, 45) for name in names.values()]


def coverage(canvas: Canvas) -> None:
    """The band holds 95% of the estimates of an interval whose coverage is nominal."""
    selection, level = canvas.selection, canvas.selection.level
    values, names = _by_estimator(canvas, selection.measures[0]), _row_names(selection)
    axis = canvas.panel((7.0, len(names) * max(0.045 * values.shape[1], 0.22) + 0.5))
    summary = selection.summary[selection.summary["coverage"].notna()]
    at_level = summary[~summary["estimator"].isin(selection.intervals.elsewhere)]
    title, is_binomial = "coverage", not selection.evaluation.options.pool
    if is_binomial:
        for scenario, count in at_level.groupby("_scenario")["reps_with_ci"].min().items():
            chances = special.bdtr(np.arange(count + 1), count, level)
            low, high = np.searchsorted(chances, [0.025, 0.975]) / count
            rows = [scenario - 0.5, scenario + 0.5]
            axis.fill_betweenx(rows, low, high, color="0.87", linewidth=0)
    if len(at_level):
        axis.axvline(level, color="0.3", linewidth=0.8)
        if len(at_level) == len(summary):
            title = f"coverage of {percent(level)} intervals"
        if is_binomial:
            title += f" (grey: consistent with {percent(level)})"
    for place, label in enumerate(values):
        offset = 0.7 * (place - (values.shape[1] - 1) / 2) / values.shape[1]
        axis.plot(
            values[label], values.index + offset, linestyle="", markersize=4.5, **canvas.look(label)
        )
    axis.set_yticks(values.index, names)
    axis.set_yticks(values.index + 0.5, minor=True)
    axis.tick_params(axis="y", which="both", length=0)
    axis.grid(False, axis="y", which="major")
    axis.grid(True, axis="y", which="minor")
    axis.set(ylim=(len(names) - 0.5, -0.5), xlabel=drawn(selection.words.name("coverage", title)))
    canvas.estimator_legend(selection.measures[0])


def nested_loop(canvas: Canvas) -> None:
    """All cells in a row, with the factors as step lines below (Rücker and Schwarzer, 2014)."""
    selection, words = canvas.selection, canvas.selection.words
    measure, factors = selection.measures[0], selection.factors
    values, levels = _by_estimator(canvas, measure), selection.levels
    codes = levels.apply(lambda column: pd.factorize(column)[0])
    order = codes.sort_values(factors, kind="stable").index if factors else levels.index
    edges = np.arange(len(order) + 1)
    key_height = 0.45 * max(len(factors), 1)
    canvas.resize(np.clip(0.3 * len(order), 6, 12), 4 + key_height)
    top, key = canvas.figure.subplots(2, sharex=True, height_ratios=[3.4, key_height])
    for label, own in values.reindex(order).items():
        top.stairs(own, edges, baseline=None, color=canvas.look(label)["color"], linewidth=1.2)
        top.plot(edges[:-1] + 0.5, own, linestyle="", markersize=3, **canvas.look(label))
    top.set_yscale("log" if canvas.is_log("y") else "linear")
    draw_ideal(top, selection, measure)
    top.set(ylabel=drawn(selection.measure_text(measure)), xticks=[], xlim=(0, len(order)))
    for row, factor in enumerate(factors):
        steps = codes.loc[order, factor]
        key.stairs(0.45 * steps / max(steps.max(), 1) - row, edges, baseline=None, color="0.3")
        names = [words.level(factor, each) or Text.of("none") for each in levels[factor].unique()]
        caption = Text.of(words.name(factor), ": ", _on_one_line(names))
        key.text(0, 0.52 - row, drawn(caption), size="small", va="bottom")
    key.set_ylim(0.9 - max(len(factors), 1), 0.95)
    key.set_axis_off()
    canvas.estimator_legend(measure)


def _on_one_line(names: list[Text]) -> Text:
    ends = np.cumsum([len(str(each)) + 2 for each in names])
    fitting = np.count_nonzero(ends <= _LINE_CHARACTERS)
    return Text.joined(", ", names if fitting == len(names) else [*names[:fitting], "…"])


def heat_map(canvas: Canvas) -> None:
    selection = canvas.selection
    measure = selection.measures[0]
    values, names = _by_estimator(canvas, measure), _row_names(selection)
    axis = canvas.panel((3.2 + 0.75 * values.shape[1], 0.24 * len(names) + 0.4))
    colours: dict[str, Any] = {"cmap": "GnBu"}
    if (ideal := ideal_of(selection, measure)) is not None and (
        measure.has_best or not measure.is_share
    ):
        reach = np.nanmax(np.abs(values - ideal)) or 1.0
        colours = {"cmap": "RdBu_r", "vmin": ideal - reach, "vmax": ideal + reach}
    table = values.to_numpy(float)
    mesh = axis.pcolormesh(table, edgecolors="white", linewidths=0.5, **colours)
    bar = canvas.figure.colorbar(mesh, label=drawn(selection.measure_text(measure)), aspect=30)
    bar.ax.set_frame_on(False)
    axis.set(frame_on=False, ylim=(len(table), 0))
    notation = ".3f" if np.nanmax(np.abs(table)) > 0.01 else ".1e"
    is_dark = mesh.to_rgba(table)[:, :, :3] @ [0.3, 0.59, 0.11] < 0.5
    for row, column in np.argwhere(np.isfinite(table)):
        axis.text(
            column + 0.5, row + 0.5, format(table[row, column], notation), size="small",
            color="white" if is_dark[row, column] else "0.15", ha="center", va="center",
            in_layout=False,
        )  # fmt: skip
    if measure.is_share and "vmax" in colours:
        canvas.figure.axes[-1].set_ylim(top=min(colours["vmax"], 1))
    axis.grid(False)
    axis.set_yticks(np.arange(len(names)) + 0.5, names, rotation=0)
    columns = [drawn(canvas.name([label], measure), 25) for label in values]
    axis.set_xticks(np.arange(len(columns)) + 0.5, columns, rotation=30, ha="right")


def versus(canvas: Canvas) -> None:
    """One estimator against another across cells, with guides at ratios of 1.5, 2, 2.5, …"""
    selection, x, y = canvas.selection, canvas.options.x, canvas.options.y
    measure = selection.measures[0]
    signed = _by_estimator(canvas, measure).dropna(axis=1, how="all")
    for label in (x, y):
        if label is not None and label not in signed:
            raise unknown("estimator", label, signed)
    others = [label for label in signed if label not in (x, y)]
    if signed.shape[1] < 2 or (x is not None and x == y):
        raise InputError("this plot compares two estimators, and there is only one.")
    x, y = x or others.pop(0), y or others[0]
    values = signed.abs()[(signed[x].abs() > 0) & (signed[y].abs() > 0)]
    if values.empty:
        raise InputError(f"{x} and {y} have no cell in which both have a positive {measure.name}.")
    axis = canvas.panel((4.4, 4.3))
    low, high = values[[x, y]].min().min() / 1.25, values[[x, y]].max().max() * 1.25
    _ratio_guides(axis, low, high, values[y] / values[x])
    designs, entries = selection.levels.loc[values.index, "design"], []
    for place, design in enumerate(designs.unique()):
        fill = ("0.15", "white", "0.65")[place % 3]  # colours stand for estimators
        look: dict[str, Any] = {
            "marker": MARKERS[place % len(MARKERS)],
            "color": "0.15",
            "markerfacecolor": fill,
        }
        own = values[designs == design]
        axis.plot(own[x], own[y], linestyle="", markersize=5, markeredgewidth=0.7, **look)
        entries.append((selection.words.level("design", design), look))
    name = selection.measure_text(measure)
    name = Text.of("|", name, "|") if (signed[[x, y]] < 0).any(axis=None) else name
    across, up = (drawn(Text.of(name, " of ", canvas.name([each], measure))) for each in (x, y))
    axis.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high), aspect="equal")
    axis.set(xlabel=across, ylabel=up)
    for scale in (axis.xaxis, axis.yaxis):
        plain_log_ticks(scale, (1, 2, 3, 5) if high / low < 100 else (1,))
    if len(entries) > 1:
        canvas.legend(entries)


def _ratio_guides(axis: Any, low: float, high: float, ratios: pd.Series) -> None:
    axis.plot([low, high], [low, high], color="0.2", linewidth=1)
    for side, widest in ((1, ratios.max()), (-1, 1 / ratios.min())):
        for ratio in (1.5, 2, 2.5, 3, 4, 5, 10, 100):
            if ratio > 1.35 * widest or ratio >= high / low:
                break
            start, end = (low, low * ratio)[::side], (high / ratio, high)[::side]
            axis.plot(*zip(start, end, strict=True), color="0.5", linewidth=0.7, linestyle=":")
            shift, anchor = ((0, 2), "center") if side > 0 else ((2, -2), "left")
            axis.annotate(
                f"{ratio:g}×", end, shift, textcoords="offset points", ha=anchor, size="x-small"
            )
