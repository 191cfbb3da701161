"""Plots that show all the cells of an estimand in one panel."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from simstudy.reporting.display import Text
from simstudy.reporting.plots.canvas import ESTIMAND, PAGE, Canvas, for_matplotlib
from simstudy.reporting.plots.guides import draw_ideal
from simstudy.util.errors import InputError
from simstudy.util.wording import percent

_MAX_ROWS = 400
_LINE_CHARACTERS = 90


def by_estimator(canvas: Canvas, column: str | None = None) -> pd.DataFrame:
    """Return a frame with scenarios down, and the shown estimators across."""
    measure = canvas.selection.measures[0]
    summary = canvas.selection.summary
    values = summary.pivot(index="_scenario", columns="estimator", values=column or measure.name)
    return values[canvas.shown(measure)].where(np.isfinite(values))


def cell_names(canvas: Canvas) -> pd.Series:
    """Name each scenario, without its estimand."""
    selection = canvas.selection
    names = selection.scenario_names([factor for factor in selection.factors if factor != ESTIMAND])
    return pd.Series({number: for_matplotlib(name, 45) for number, name in names.items()})


def panels_of_rows(
    canvas: Canvas, width: float, row_height: float
) -> tuple[dict[Axes, pd.Index], list[str]]:
    """Make a panel for each estimand, and list the rows that all of them have."""
    names = list(cell_names(canvas).unique())
    if len(names) > _MAX_ROWS:
        raise InputError(f"{len(names)} cells pass this plot's limit of {_MAX_ROWS}. Use --where.")
    panels = canvas.by_estimand((width, len(names) * row_height + 0.5), 3, sharey=True)
    rows = next(iter(panels)).get_gridspec().nrows  # type: ignore[union-attr]
    if (least := rows * len(names) * 0.15 + 1) > PAGE[1]:
        canvas.resize(canvas.figure.get_figwidth(), least)
    return panels, names


def coverage(canvas: Canvas) -> None:
    """Draw each cell's coverage, over a band that holds 95% of the estimates if it is nominal."""
    selection = canvas.selection
    level = canvas.selection.level
    measure = canvas.selection.measures[0]
    values = by_estimator(canvas)
    request = selection.request
    panels, names = panels_of_rows(canvas, 7.0, max(0.045 * values.shape[1], 0.22))
    places = cell_names(canvas).map(names.index)
    summary = selection.summary[selection.summary[measure.name].notna()]
    at_level = summary[~summary["estimator"].isin(selection.intervals.at_other_levels)]
    is_plain = request.rival is None and request.combine != "rank"
    evaluation = selection.evaluation
    is_binomial = not (
        evaluation.options.pool or selection.computed.is_derived or evaluation.has_simulated_truths
    )
    counts = at_level.groupby("_scenario")["reps_with_ci"].min()
    for axis, scenarios in panels.items():
        for scenario, count in counts[counts.index.isin(scenarios) & is_binomial].items():
            chances = special.bdtr(np.arange(count + 1), count, level)
            low, high = np.searchsorted(chances, [0.025, 0.975]) / count
            rows = [places[scenario] - 0.5, places[scenario] + 0.5]
            axis.fill_betweenx(rows, low, high, color="0.87", linewidth=0)
        if len(at_level) and is_plain:
            axis.axvline(level, color="0.3", linewidth=0.8)
        for place, label in enumerate(values):
            at = places[scenarios] + 0.7 * (place - (values.shape[1] - 1) / 2) / values.shape[1]
            look = canvas.look(label)
            axis.plot(values.loc[scenarios, label], at, linestyle="", markersize=4, **look)
            if not is_binomial:
                reach = 1.96 * by_estimator(canvas, measure.mcse).loc[scenarios, label]
                coverages = values.loc[scenarios, label]
                axis.hlines(
                    at, coverages - reach, coverages + reach, color=look["color"], linewidth=0.8
                )
        axis.set_yticks(range(len(names)), names)
        axis.set_yticks(np.arange(len(names)) + 0.5, minor=True)
        axis.tick_params(axis="y", which="both", length=0)
        axis.grid(False, axis="y", which="major")
        axis.grid(True, axis="y", which="minor")
        axis.set_ylim(len(names) - 0.5, -0.5)
        axis.locator_params(axis="x", nbins=max(9 // len(panels), 3))
    title = "coverage" if is_plain else str(canvas.measure_text(measure))
    if len(at_level) == len(summary) and is_plain:
        title = f"coverage of {percent(level)} intervals"
    if not is_binomial:
        title += " ± 1.96 MCSE"
    elif len(at_level):
        title += f" (grey: consistent with {percent(level)})"
    canvas.label_axes(selection.display.name("coverage", title), Text())
    canvas.estimator_legend(measure)


def nested_loop(canvas: Canvas) -> None:
    """Draw all cells in a row, over their factors' step lines (Rücker and Schwarzer, 2014)."""
    selection = canvas.selection
    display = canvas.selection.display
    measure = canvas.selection.measures[0]
    factors = [factor for factor in selection.factors if factor != ESTIMAND]
    values = by_estimator(canvas)
    levels = selection.levels
    codes = levels[factors].apply(lambda column: pd.factorize(column)[0])
    places = codes.groupby(factors).ngroup() if factors else pd.Series(0, levels.index)
    count = places.max() + 1
    groups = levels.groupby(ESTIMAND, sort=False).groups
    edges = np.arange(count + 1)
    key_height = 0.42 * max(len(factors), 1)
    height = max(min(3.4, (PAGE[1] - 1 - key_height) / len(groups)), 0.7)
    canvas.resize(np.clip(0.3 * count, 6, PAGE[0]), 0.6 + height * len(groups) + key_height)
    ratios = [*[height] * len(groups), key_height]
    *tops, key = canvas.stacked_panels(ratios)
    for top, (estimand, scenarios) in zip(tops, groups.items(), strict=True):
        ordered = values.loc[scenarios].set_axis(places[scenarios]).reindex(range(count))
        for label, series in ordered.items():
            look = canvas.look(label)
            top.stairs(
                series,
                edges,
                baseline=None,
                color=look["color"],
                linewidth=1.2 if count < 60 else 0.8,
            )
            if count < 60:
                top.plot(edges[:-1] + 0.5, series, linestyle="", markersize=3, **look)
        top.set_yscale("log" if canvas.is_log("y") else "linear")
        draw_ideal(top, selection, measure)
        top.set(ylabel=for_matplotlib(canvas.measure_text(measure)), xticks=[], xlim=(0, count))
        if len(groups) > 1:
            top.set_title(for_matplotlib(display.setting(ESTIMAND, str(estimand))))
    for row, factor in enumerate(factors):
        steps = codes[factor].groupby(places).first()
        key.stairs(0.45 * steps / max(steps.max(), 1) - row, edges, baseline=None, color="0.3")
        names = [
            display.level(factor, level) or Text.of("none") for level in levels[factor].unique()
        ]
        caption = Text.of(display.name(factor), ": ", _on_one_line(names))
        key.text(0, 0.52 - row, for_matplotlib(caption), size="small", va="bottom")
    key.set_ylim(0.9 - max(len(factors), 1), 0.95)
    key.set_axis_off()
    canvas.estimator_legend(measure)


def _on_one_line(names: list[Text]) -> Text:
    ends = np.cumsum([len(str(name)) + 2 for name in names])
    fitting = np.count_nonzero(ends <= _LINE_CHARACTERS)
    return Text.joined(", ", names if fitting == len(names) else [*names[:fitting], "…"])
