"""One estimator against another, with a point for each cell."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simstudy.reporting.display import Text
from simstudy.reporting.plots.canvas import Canvas
from simstudy.reporting.plots.cells import by_estimator
from simstudy.reporting.plots.guides import plain_log_ticks
from simstudy.reporting.plots.page_fit import by_importance
from simstudy.reporting.plots.style import MARKERS
from simstudy.util.errors import InputError, unknown

_MOST_NUMBERED = 12
_MOST_LEVELS = 6  # Markers or shades can stand for a factor with this many levels.


def versus(canvas: Canvas) -> None:
    """Draw one estimator's figures against another's, with a point for each cell.

    Markers and shades show two factors, and the points farthest from equality are numbered.
    """
    selection = canvas.selection
    measure = canvas.selection.measures[0]
    signed = by_estimator(canvas).dropna(axis=1, how="all")
    x, y = pair_among(list(signed), canvas.options.x, canvas.options.y)
    values = signed.abs().loc[(signed[x].abs() > 0) & (signed[y].abs() > 0), [x, y]]
    if values.empty:
        raise InputError(f"{x} and {y} have no cell in which both have a positive {measure.name}.")
    panels = canvas.by_estimand((4.4, 4.3), 2)
    looks = _looks(canvas, values)
    ratios = values[y] / values[x]
    farthest = np.log(ratios).abs().nlargest(_MOST_NUMBERED).index if len(values) > 1 else []
    for axis, scenarios in panels.items():
        if (panel := values[values.index.isin(scenarios)]).empty:
            continue
        low, high = panel.min().min() / 1.25, panel.max().max() * 1.25
        _ratio_guides(axis, low, high, ratios[panel.index])
        for (marker, fill), points in panel.groupby([looks["marker"], looks["fill"]], sort=False):
            axis.plot(points[x], points[y], **_look(marker, fill))
        for number, scenario in enumerate(farthest, 1):
            if scenario in panel.index:
                shift = (-7, 1) if number % 2 else (3, 1)
                axis.annotate(
                    str(number),
                    panel.loc[scenario],
                    shift,
                    textcoords="offset points",
                    size="x-small",
                )
        axis.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high), aspect="equal")
        for scale in (axis.xaxis, axis.yaxis):
            plain_log_ticks(
                scale, (1, 2, 3, 5) if high / low < 20 else (1, 3) if high / low < 200 else (1,)
            )
    names = selection.scenario_names()
    canvas.notes += [
        Text.of(f"{number}: ", names[scenario], ".") for number, scenario in enumerate(farthest, 1)
    ]
    levels = selection.levels.loc[values.index, selection.factors]
    canvas.figure.points = pd.concat(
        [levels, signed.loc[values.index, [x, y]]], axis=1
    ).reset_index(drop=True)
    name = canvas.measure_text(measure)
    name = Text.of("|", name, "|") if (signed[[x, y]] < 0).any(axis=None) else name
    canvas.label_axes(*(Text.of(name, " of ", canvas.name([label], measure)) for label in (x, y)))


def pair_among(labels: list[str], x: str | None, y: str | None) -> tuple[str, str]:
    """Return the two estimators to compare: those that are named, or else the first ones."""
    for label in (x, y):
        if label not in (None, *labels):
            raise unknown("estimator", label, labels)
    if len(labels) < 2 or (x is not None and x == y):
        raise InputError("this plot compares two estimators, and there is only one.")
    others = [label for label in labels if label not in (x, y)]
    return x or others.pop(0), y or others[0]


def _looks(canvas: Canvas, values: pd.DataFrame) -> pd.DataFrame:
    """Return each scenario's marker and fill, and draw their legend."""
    selection = canvas.selection
    levels = canvas.selection.levels.loc[values.index]
    factors = [
        factor
        for factor in by_importance(selection)
        if 1 < levels[factor].nunique() <= _MOST_LEVELS
    ]
    factors.sort(key=lambda factor: factor != "design")
    looks = pd.DataFrame({"marker": "o", "fill": "0.65"}, values.index)
    entries = []
    for name, column in zip(factors, looks, strict=False):
        codes, distinct = pd.factorize(levels[name])
        # Colours stand for estimators, so these are greys.
        shades = [f"{shade:.2f}" for shade in np.linspace(1, 0.1, len(distinct))]
        choices = MARKERS if column == "marker" else shades
        looks[column] = [choices[code] for code in codes]
        for level, choice in zip(distinct, choices, strict=False):
            look = _look(choice, "none") if column == "marker" else _look("h", choice)
            entries.append((selection.display.setting(name, level), look))
    if entries:
        canvas.legend(entries)
    return looks


def _look(marker: str, fill: str) -> dict[str, Any]:
    edge = {"color": "0.15", "markeredgewidth": 0.7}
    return {"marker": marker, "markerfacecolor": fill, "linestyle": "", "markersize": 5} | edge


def _ratio_guides(axis: Axes, low: float, high: float, ratios: pd.Series) -> None:
    """Draw the line of equality, and dotted lines at ratios such as 2."""
    axis.plot([low, high], [low, high], color="0.2", linewidth=1)
    for side, widest in ((1, ratios.max()), (-1, 1 / ratios.min())):
        for ratio in (1.5, 2, 2.5, 3, 4, 5, 10, 100):
            if ratio > 1.35 * widest or ratio >= high / low:
                break
            start, end = (low, low * ratio)[::side], (high / ratio, high)[::side]
            axis.plot(*zip(start, end, strict=True), color="0.5", linewidth=0.7, linestyle=":")
            shift, anchor = ((0, 2), "center") if side > 0 else ((2, -2), "left")
            axis.annotate(
                f"{ratio:g}×",
                (end[0], end[1]),
                shift,
                textcoords="offset points",
                ha=anchor,
                size="x-small",
            )
