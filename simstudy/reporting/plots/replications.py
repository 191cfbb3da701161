"""Plots of single replications."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb

from simstudy.measures.intervals import ConfidenceSets
from simstudy.reporting.display import Text
from simstudy.reporting.plots.canvas import Canvas, for_matplotlib
from simstudy.util.errors import InputError
from simstudy.util.wording import in_brackets

_MAX_INTERVALS = 400  # More intervals in a panel would not be told apart.
_MAX_OUTLIERS = 200
_MOST_SHRINKING = 6  # A shared range may shrink a panel's contents by this factor.
_SLACK = 0.5  # An axis passes the whiskers by at most this share of their span.


def _with_truth(canvas: Canvas) -> pd.DataFrame:
    rows = canvas.selection.rows()
    if not (
        rows["ok"] & rows["truth"].notna() & rows[["estimate", "region"]].notna().any(axis=1)
    ).any():
        raise InputError("this plot needs estimates and their true values, and there are none.")
    return rows[rows["ok"] & rows["truth"].notna()].astype({"estimator": str})


def _scenario_levels(canvas: Canvas, more: tuple[str, ...] = ()) -> dict[int, dict[str, str]]:
    selection = canvas.selection
    factors = canvas.facet_factors(selection.factors, [*selection.levels, *more])
    levels = selection.levels[[name for name in factors if name not in more]]
    return {number: levels.loc[number].to_dict() for number in levels.index}


def _groups_sharing_a_range(canvas: Canvas, spans: dict[int, float]) -> dict[int, list[int]]:
    """Group each estimand's scenarios that can share a range without flattening one another."""
    groups: list[list[int]] = []
    estimands = canvas.selection.levels["estimand"]
    for number in sorted(spans, key=lambda scenario: (estimands[scenario], -spans[scenario])):
        first = groups[-1][0] if groups and canvas.options.share else None
        if not (
            first is not None
            and estimands[first] == estimands[number]
            and spans[first] <= _MOST_SHRINKING * spans[number]
        ):
            groups.append([])
        groups[-1].append(number)
    return {number: group for group in groups for number in group}


def pale_colour(canvas: Canvas, label: str) -> tuple[float, ...]:
    """Return the estimator's colour, on which black can be seen."""
    return tuple(0.35 + 0.65 * channel for channel in to_rgb(canvas.look(label)["color"]))


def _failures(canvas: Canvas) -> dict[tuple[int, str], int]:
    summary = canvas.selection.summary
    return summary.set_index(["_scenario", "estimator"])["failures"].to_dict()


def zip_plot(canvas: Canvas) -> None:
    """Draw intervals less the truth, ranked by how nearly they miss it. Misses are black."""
    selection = canvas.selection
    options = canvas.options
    rows = _with_truth(canvas)
    sets = ConfidenceSets(rows, selection.level)
    truth = rows["truth"].to_numpy()
    rows = rows.assign(low=sets.low - truth, high=sets.high - truth, missed=sets.covers(truth) == 0)
    rows = rows[sets.exists]
    groups = dict(list(rows.groupby(["_scenario", "estimator"])))
    levels = _scenario_levels(canvas, ("estimator",))
    keys = [
        (number, label)
        for number in levels
        for label in selection.labels
        if (number, label) in groups
    ]
    labels = dict.fromkeys(label for _, label in keys)
    if 1 < len(labels) <= 7 and len(levels) > 1 and options.row is None and options.col is None:
        canvas.options = replace(options, col="estimator")
    axes = canvas.facets(
        {key: levels[key[0]] | {"estimator": key[1]} for key in keys}, (2.3, 1.7), sharey=True
    )
    shown = {key: _ranked(groups[key], options.zoom or 1) for key in keys}
    if any(len(groups[key]) * (options.zoom or 1) > _MAX_INTERVALS for key in keys):
        canvas.notes.append(f"A panel draws at most {_MAX_INTERVALS} intervals, at even centiles.")
    half_ranges = _half_ranges(canvas, shown)
    failures = _failures(canvas)
    for (number, label), axis in axes.items():
        half_range = half_ranges[number, label]
        _draw_intervals(axis, shown[number, label], half_range, pale_colour(canvas, label))
        level = selection.intervals.at_other_levels.get(label, selection.level)
        bottom = 100 * (1 - (options.zoom or 1))
        if level:
            axis.axhline(100 * level, color="0.3", linewidth=0.7, linestyle="--")
        axis.set(ylim=(bottom, 100 + (100 - bottom) / 100))
        failed = f"{failures[number, label]:,} failed" if failures[number, label] else ""
        if remark := in_brackets(selection.intervals.remark(label), failed):
            axis.set_title(f"{axis.get_title()}\n{remark.strip()}")
    canvas.label_axes(
        Text.of("interval less the truth (black: misses it)"),
        Text.of("centile, by distance from the truth"),
    )


def _ranked(rows: pd.DataFrame, share: float) -> pd.DataFrame:
    """Return the worst `share` of the intervals, thinned evenly, with their `centile`."""
    left, right = rows["low"].to_numpy(), rows["high"].to_numpy()
    with np.errstate(all="ignore"):  # The nearness is above 1 exactly when the truth is outside.
        nearness = np.nan_to_num(np.abs(left + right) / (right - left))
    missed = rows["missed"].to_numpy()
    first = min(int((1 - share) * len(rows)), len(rows) - 1)
    ranks = np.unique(np.linspace(first, len(rows) - 1, _MAX_INTERVALS).round().astype(int))
    at = np.lexsort([nearness, missed])[ranks]
    return pd.DataFrame(
        {
            "low": left[at],
            "high": right[at],
            "missed": missed[at],
            "centile": 100 * (ranks + 0.5) / len(rows),
        }
    )


def _half_ranges(
    canvas: Canvas, shown: dict[tuple[int, str], pd.DataFrame]
) -> dict[tuple[int, str], float]:
    """Return half of each panel's range. A scenario's estimators share one, to be compared."""
    needed = {key: _half_range(panel) for key, panel in shown.items()}
    if not canvas.options.share:
        return needed
    widest: dict[int, float] = {}
    for (number, _), half_range in needed.items():
        widest[number] = max(half_range, widest.get(number, 0))
    groups = _groups_sharing_a_range(canvas, widest)
    return {key: max(widest[number] for number in groups[key[0]]) for key in shown}


def _half_range(shown: pd.DataFrame) -> float:
    ends = shown[["low", "high"]].abs().replace(np.inf, np.nan).max(axis=1).dropna()
    return (1.05 * min(ends.max(), 4 * ends.median() or np.inf) or 1.0) if len(ends) else 1.0


def _draw_intervals(axis: Axes, shown: pd.DataFrame, half_range: float, colour: Any) -> None:
    colours = ["black" if miss else colour for miss in shown["missed"]]
    starts, ends = np.clip([shown["low"], shown["high"]], -2 * half_range, 2 * half_range)
    axis.hlines(shown["centile"], starts, ends, colors=colours, linewidth=0.6, rasterized=True)
    is_cut = (shown["low"] < -half_range) | (shown["high"] > half_range)
    for side, marker, cut in (
        (-1, "<", shown["low"] < -half_range),
        (1, ">", shown["high"] > half_range),
    ):
        at = shown.loc[cut, "centile"]
        axis.plot(
            np.full(len(at), side * half_range),
            at,
            marker,
            color="0.25",
            markersize=2,
            markeredgewidth=0,
            clip_on=False,
            in_layout=False,
        )
    if is_cut.any():
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
        axis.annotate(
            f"{is_cut.mean():.0%} cut off" if is_cut.mean() >= 0.01 else "under 1% cut off",
            (0.03, 0.03),
            xycoords="axes fraction",
            size="x-small",
            bbox=box,
        )
    axis.axvline(0, color="white", linewidth=0.8)
    axis.set_xlim(-half_range, half_range)
    axis.grid(False)


def errors(canvas: Canvas) -> None:
    """Draw box plots. Errors too far out to draw are counted at the edge, with the worst."""
    selection = canvas.selection
    rows = _with_truth(canvas).dropna(subset="estimate")
    labels = selection.labels
    error = rows["estimate"] - rows["truth"]
    boxes = {
        key: box_of(errors_of)
        for key, errors_of in error.groupby([rows["_scenario"], rows["estimator"]])
    }
    drawn_for = {number for number, _ in boxes}
    levels = {
        number: levels for number, levels in _scenario_levels(canvas).items() if number in drawn_for
    }
    axes = canvas.facets(levels, (2.6, 0.6 + 0.24 * len(labels)), sharey=True)
    failures = _failures(canvas)

    def limits_of(numbers: list[int]) -> tuple[float, float]:
        return _limits([box for key, box in boxes.items() if key[0] in numbers])

    sharing_range = _groups_sharing_a_range(
        canvas, {number: np.ptp(limits_of([number])) for number in axes}
    )
    for number, axis in axes.items():
        limits = canvas.limits(*limits_of(sharing_range[number]))
        panel_boxes = {
            i: boxes[number, label] for i, label in enumerate(labels) if (number, label) in boxes
        }
        draw_boxes(axis, panel_boxes, [pale_colour(canvas, labels[place]) for place in panel_boxes])
        for place, label in enumerate(labels):
            if place in panel_boxes:
                mark_cut_off(axis, panel_boxes[place]["values"], place, limits)
            mark_failures(axis, failures.get((number, label), 0), place)
        axis.axvline(0, color="0.3", linewidth=0.8)
        axis.set_yticks(
            range(len(labels)),
            [for_matplotlib(selection.estimator_name(label), 25) for label in labels],
        )
        axis.set(xlim=limits, ylim=(len(labels) - 0.5, -0.5))
        axis.grid(False, axis="y")
    canvas.label_axes(Text.of("estimate less the truth"), Text.of(""))


def box_of(values: pd.Series) -> dict[str, Any]:
    """Return matplotlib's statistics of a box plot, and the sorted `values`."""
    return boxplot_stats(values.to_numpy())[0] | {"values": np.sort(values)}


def mark_failures(axis: Axes, count: int, place: int) -> None:
    """Write the number of failures, if there are any, under the box in this place."""
    if count:
        axis.annotate(
            f"{count:,} failed", (0.02, place + 0.48), xycoords=axis.get_yaxis_transform(),
            ha="left", va="bottom", size="x-small", color="firebrick",
        )  # fmt: skip


def _limits(boxes: list[dict[str, Any]]) -> tuple[float, float]:
    low, high = min(0, *(box["whislo"] for box in boxes)), max(0, *(box["whishi"] for box in boxes))
    outliers = np.concatenate([[low, high], *(box["fliers"] for box in boxes)])
    slack = _SLACK * (high - low) or np.inf
    low, high = max(outliers.min(), low - slack), min(outliers.max(), high + slack)
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def draw_boxes(axis: Axes, boxes: dict[int, dict[str, Any]], colours: list[Any]) -> None:
    """Draw the boxes directly, since `Axes.bxp` would take four times as long."""
    bodies = []
    lines = list[Any]()
    outliers = []
    for place, box in boxes.items():
        q1 = box["q1"]
        q3 = box["q3"]
        top = place - 0.275
        bottom = place + 0.275
        bodies.append([(q1, top), (q3, top), (q3, bottom), (q1, bottom)])
        lines += [[(box["whislo"], place), (q1, place)], [(q3, place), (box["whishi"], place)]]
        lines.append([(box["med"], top), (box["med"], bottom)])
        far = np.sort(box["fliers"])
        kept = np.linspace(0, len(far) - 1, min(len(far), _MAX_OUTLIERS)).round().astype(int)
        outliers += [(outlier, place) for outlier in far[kept]]
    look: dict[str, Any] = {"edgecolors": "black", "zorder": 2}
    axis.add_collection(PolyCollection(bodies, facecolors=colours, linewidths=0.6, **look), False)
    axis.add_collection(LineCollection(lines, linewidths=[0.6, 0.6, 1], **look), False)
    x, y = np.reshape(outliers, (-1, 2)).T
    axis.plot(x, y, "o", color="black", markerfacecolor="none", markersize=2, markeredgewidth=0.4)


def mark_cut_off(axis: Axes, values: np.ndarray, place: int, limits: tuple[float, float]) -> None:
    """Count at each edge the sorted values that lie beyond it, and give the farthest."""
    for edge, marker, anchor, beyond in (
        (limits[0], "<", "left", values[values < limits[0]][::-1]),
        (limits[1], ">", "right", values[values > limits[1]]),
    ):
        if len(beyond):
            axis.plot(
                [edge], [place], marker, color="black", markersize=4, clip_on=False, in_layout=False
            )
            worst = f"{beyond[-1]:,.0f}" if 100 <= abs(beyond[-1]) < 1e6 else f"{beyond[-1]:.3g}"
            axis.annotate(
                f"{len(beyond):,} more, to {worst}",
                (edge, place),
                (3 if anchor == "left" else -3, 3),
                textcoords="offset points",
                ha=anchor,
                va="bottom",
                size="x-small",
            )
