"""The distribution of a quantity over the replications, and two quantities against each other."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simstudy.measures.filtering import check_paired
from simstudy.measures.kinds import is_score
from simstudy.measures.options import listed_names
from simstudy.measures.quantities import ERROR, ESTIMATE, P_VALUE, Replications
from simstudy.reporting.display import Text
from simstudy.reporting.options import PlotRequest
from simstudy.reporting.plots.canvas import ESTIMAND, ESTIMATOR, Canvas, failures_of, for_matplotlib
from simstudy.reporting.plots.replications import (
    box_of,
    draw_boxes,
    mark_cut_off,
    mark_failures,
    pale_colour,
)
from simstudy.reporting.plots.versus import pair_among
from simstudy.reporting.selection import Selection
from simstudy.util.errors import InputError
from simstudy.util.wording import Default

_FENCE = 4  # Values past so many times the middle 90% of them are counted, and not drawn.
_MOST_STEPS = 2000
_MOST_POINTS = 1500
_MOST_BINS = 40


def quantities_in(request: PlotRequest, labels: list[str], is_of_pair: bool) -> list[str]:
    """Return the quantities that the request names. A scatter of two estimators has only one."""
    named = [] if isinstance(request.measure, Default) else listed_names(request.measure)
    if not is_of_pair:
        return named
    if request.x in labels or request.y in labels:
        return named[:1]
    return [request.x or "estimate", request.y or "se"]


def usual_quantity(selection: Selection) -> str:
    """Return the quantity to plot if none is named: a score, the p-value or the estimate."""
    first = selection.catalogue.usual()[0]
    if first.score_rows:
        return first.name
    is_test = first.family == "rejection_rate" and selection.summary["reps_with_p"].any()
    return "p_value" if is_test else "estimate"


def histogram(canvas: Canvas) -> None:
    """Draw each estimator's histogram as an outline, on the same bins."""
    import seaborn

    rows = _long_values(canvas)
    for axis, panel, limits in _panels(canvas, rows, "x"):
        inside = panel[panel["_value"].between(*limits)]
        distinct = inside["_value"].unique()
        is_whole = len(distinct) <= 100 and (distinct % 1 == 0).all()
        count = int(np.clip(np.sqrt(len(panel) / panel[ESTIMATOR].nunique()), 8, _MOST_BINS))
        bins = {"discrete": True} if is_whole else {"bins": count, "binrange": limits}
        for label, values in inside.groupby(ESTIMATOR, sort=False)["_value"]:
            seaborn.histplot(
                x=values.to_numpy(), ax=axis, stat="density", element="step", fill=False,
                color=canvas.look(label)["color"], linewidth=1, **bins,
            )  # fmt: skip
        _count_outside(axis, len(panel) - len(inside))
        _draw_target(axis, panel)
    _add_labels_and_legend(canvas, rows, "density")


def box(canvas: Canvas) -> None:
    """Draw a box plot for each estimator. Values too far out to draw are counted at the edge."""
    selection = canvas.selection
    rows = _long_values(canvas)
    labels = [label for label in selection.labels if label in set(rows[ESTIMATOR])]
    names = [canvas.name([label], selection.measures[0], with_failures=False) for label in labels]
    rows = rows[np.isfinite(rows["_value"])]
    size = (2.6, 0.7 + 0.24 * len(labels))
    for axis, panel, (low, high) in _panels(canvas, rows, "x", size=size, sharey=True):
        boxes = {
            labels.index(str(label)): box_of(values)
            for label, values in panel.groupby(ESTIMATOR)["_value"]
        }
        margin = 0.04 * (high - low)
        limits = canvas.limits(
            min(low - margin, *(box["whislo"] for box in boxes.values())),
            max(high + margin, *(box["whishi"] for box in boxes.values())),
        )
        draw_boxes(axis, boxes, [pale_colour(canvas, labels[place]) for place in boxes])
        for place, statistics in boxes.items():
            mark_cut_off(axis, statistics["values"], place, limits)
        failures = _failures_in(canvas, panel)
        for place, label in enumerate(labels):
            mark_failures(axis, failures.get(label, 0), place)
        _draw_target(axis, panel)
        axis.set_yticks(range(len(labels)), [for_matplotlib(name, 25) for name in names])
        axis.set(xlim=limits, ylim=(len(labels) - 0.5, -0.5))
        axis.grid(False, axis="y")
    canvas.label_axes(_quantity_name(canvas, rows), Text())


def _failures_in(canvas: Canvas, panel: pd.DataFrame) -> dict[Any, int]:
    """Count each estimator's failures in the scenarios of one panel."""
    selection = canvas.selection
    summary = selection.summary[selection.summary["_scenario"].isin(panel["_scenario"].unique())]
    if ESTIMATOR in canvas.options.placed:
        summary = summary[summary[ESTIMATOR].isin(panel[ESTIMATOR].unique())]
    failures = failures_of(summary, selection.measures[panel["_measure"].iloc[0]])
    return failures.groupby(summary[ESTIMATOR]).sum().astype(int).to_dict()


def _draw_target(axis: Axes, panel: pd.DataFrame) -> None:
    """Draw a line at the truth of estimates, or at 0 for errors, if the panel has only one."""
    if len(targets := panel["_target"].dropna().unique()) == 1:
        axis.axvline(targets[0], color="0.3", linewidth=0.8)


def ecdf(canvas: Canvas) -> None:
    """Draw distribution functions. P-values get the diagonal, which they follow under the null."""
    import seaborn

    rows = _long_values(canvas)
    for axis, panel, limits in _panels(canvas, rows, "x"):
        for label, values in panel.groupby(ESTIMATOR, sort=False)["_value"]:
            ordered = np.sort(values.clip(2 * limits[0] - limits[1], 2 * limits[1] - limits[0]))
            ends = np.unique(np.linspace(0, len(ordered) - 1, _MOST_STEPS).round().astype(int))
            steps = {"x": ordered[ends], "weights": np.diff(ends, prepend=-1)}
            seaborn.ecdfplot(**steps, ax=axis, color=canvas.look(label)["color"], linewidth=1)
        if panel["_is_p"].all():
            axis.plot([0, 1], [0, 1], color="0.4", linewidth=0.7, linestyle="--", zorder=1)
        axis.set_xlim(limits)
    _add_labels_and_legend(canvas, rows, "share at or below")


def scatter(canvas: Canvas) -> None:
    """Draw a point for each replication, or of very many, the extremes and some others."""
    import seaborn

    selection = canvas.selection
    options = canvas.options
    rows = _long_values(canvas)
    facet = canvas.measure_facet
    is_paired = (
        options.x in selection.manifest.estimators or options.y in selection.manifest.estimators
    )
    if is_paired:
        x, y = pair_among(selection.labels, options.x, options.y)
        check_paired(selection.manifest)
        sides = [rows[rows[ESTIMATOR] == label] for label in (x, y)]
        name = selection.display.name(rows[facet].iloc[0])
        names = [Text.of(name, " of ", selection.estimator_name(label)) for label in (x, y)]
    else:
        wanted = quantities_in(options, [], is_of_pair=True)
        sides = [rows[rows[facet] == quantity] for quantity in wanted]
        names = list(map(selection.display.name, wanted))
    is_scored = any(measure.score_rows for measure in selection.measures)
    keys = [
        "cell_id",
        "rep",
        *([] if is_paired else [ESTIMATOR]),
        *([] if is_scored else [ESTIMAND]),
    ]
    both = sides[0].merge(sides[1][[*keys, "_value"]].rename(columns={"_value": "_up"}), on=keys)
    both = both[np.isfinite(both["_value"]) & np.isfinite(both["_up"])]
    for axis, panel, _ in _panels(canvas, both, "xy", is_paired):
        for label, points in panel.groupby(ESTIMATOR, sort=False):
            shown = _thinned(points, _MOST_POINTS // panel[ESTIMATOR].nunique())
            look = {"color": "0.2"} if is_paired else canvas.look(label)
            seaborn.scatterplot(
                x=shown["_value"].to_numpy(), y=shown["_up"].to_numpy(), ax=axis, s=7, alpha=0.6,
                linewidth=0, rasterized=True, **look,
            )  # fmt: skip
            if len(shown) < len(points):
                canvas.notes.append(
                    "Only the extremes and an even spread of the other replications are drawn."
                )
        axis.set(
            xscale="log" if canvas.is_log("x") else "linear",
            yscale="log" if canvas.is_log("y") else "linear",
        )
        if is_paired:
            middle = panel["_value"].abs().median() or 1
            axis.axline(
                (middle, middle), (1.01 * middle, 1.01 * middle), color="0.4", linewidth=0.7
            )
    canvas.label_axes(*names)
    if not is_paired:
        _legend(canvas, both)


def _long_values(canvas: Canvas) -> pd.DataFrame:
    """Return a row for each value of each quantity, with its `_value` and its levels as text."""
    selection = canvas.selection
    pieces = []
    uses_extras = any(measure.statistic.quantities[0].uses_extras for measure in selection.measures)
    for rows in selection.evaluation.blocks(uses_extras):
        block = Replications(rows, selection.level)
        scored = is_score(rows)
        keys = rows[["cell_id", ESTIMATOR, ESTIMAND, "rep"]].astype(
            {"cell_id": str, ESTIMATOR: str, ESTIMAND: str}
        )
        for place, measure in enumerate(selection.measures):
            quantity = measure.statistic.quantities[0]
            name = measure.name.removeprefix("mean(").removesuffix(")")
            part = keys.assign(
                _value=quantity.of(block),
                _is_p=quantity == P_VALUE,
                _measure=place,
                _target={ESTIMATE: rows["truth"], ERROR: 0.0}.get(quantity, np.nan),
                **{canvas.measure_facet: name},
            )
            pieces.append(part[part["_value"].notna() & (scored == bool(measure.score_rows))])
    rows = pd.concat(pieces, ignore_index=True)
    for measure in selection.measures:
        if (name := measure.name.removeprefix("mean(").removesuffix(")")) not in set(
            rows[canvas.measure_facet]
        ):
            raise InputError(f"no chosen replication has a value of {name}.")
    rows = selection.with_scenarios(rows)
    return rows.drop(columns=ESTIMAND).join(selection.levels, on="_scenario")


def _panels(
    canvas: Canvas,
    rows: pd.DataFrame,
    shared_axes: str,
    is_paired: bool = False,
    size: tuple[float, float] = (2.6, 2.1),
    **sharing: Any,
) -> Iterator[tuple[Axes, pd.DataFrame, tuple[float, float]]]:
    """Yield each panel with its rows, and the range of the values that are worth drawing."""
    selection = canvas.selection
    facet = canvas.measure_facet
    varying = [factor for factor in [*selection.factors, facet] if rows[factor].nunique() > 1]
    facets = canvas.facet_factors(
        varying, [*selection.levels, *([] if is_paired else [ESTIMATOR]), facet]
    )
    groups = dict(list(rows.groupby([np.zeros(len(rows)), *facets], sort=False)))
    levels = {key: dict(zip(facets, key[1:], strict=True)) for key in groups}
    axes = canvas.facets(levels, size, shared_axes=shared_axes, **sharing)
    by_range = dict(list(rows[["_value", "_target"]].groupby([rows[ESTIMAND], rows[facet]])))
    for key, axis in axes.items():
        panel = groups[key]
        in_range = (
            by_range[tuple(panel.iloc[0][[ESTIMAND, facet]])] if canvas.options.share else panel
        )
        yield axis, panel, (0.0, 1.0) if panel["_is_p"].all() else _range(in_range)
        axis.set(xlabel="", ylabel="")


def _range(rows: pd.DataFrame) -> tuple[float, float]:
    """Return the range of the values that are worth drawing, with the truth if it is near."""
    values = rows.loc[np.isfinite(rows["_value"]), "_value"]
    if values.empty:
        return 0.0, 1.0
    low, high = values.quantile([0.05, 0.95])
    reach = (high - low) * (_FENCE - 1) / 2 or np.inf
    low, high = max(values.min(), low - reach), min(values.max(), high + reach)
    near = rows.loc[rows["_target"].between(2 * low - high, 2 * high - low), "_target"]
    low, high = near.to_numpy().min(initial=low), near.to_numpy().max(initial=high)
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _count_outside(axis: Axes, count: int) -> None:
    if count:
        place: dict[str, Any] = {"ha": "right", "va": "top", "transform": axis.transAxes}
        axis.text(0.98, 0.97, f"{count:,} farther out", size="x-small", **place)


def _thinned(points: pd.DataFrame, most: int) -> pd.DataFrame:
    if len(points) <= most:
        return points
    ranks = points[["_value", "_up"]].rank(method="first")
    is_extreme = (np.minimum(ranks, len(points) + 1 - ranks) <= most / 20).any(axis=1)
    return points[is_extreme | (np.arange(len(points)) % (len(points) // most + 1) == 0)]


def _quantity_name(canvas: Canvas, rows: pd.DataFrame) -> Text:
    names = rows[canvas.measure_facet].unique()
    return canvas.selection.display.name(names[0] if len(names) == 1 else "value")


def _add_labels_and_legend(canvas: Canvas, rows: pd.DataFrame, up: str) -> None:
    canvas.label_axes(_quantity_name(canvas, rows), Text.of(up))
    _legend(canvas, rows)


def _legend(canvas: Canvas, rows: pd.DataFrame) -> None:
    labels = [label for label in canvas.selection.labels if label in set(rows[ESTIMATOR])]
    measure = canvas.selection.measures[0]
    canvas.legend([(canvas.name([label], measure), canvas.look(label)) for label in labels])
