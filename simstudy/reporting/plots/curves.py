"""The plot of a measure against a parameter: power curves, rates of convergence and the like."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from simstudy.measures.influence import Figures, Influence
from simstudy.measures.options import listed_names
from simstudy.measures.scores import row_of
from simstudy.measures.where import NO_VALUE
from simstudy.reporting.display import Text
from simstudy.reporting.options import PlotRequest
from simstudy.reporting.plots.canvas import ESTIMAND, ESTIMATOR, Canvas, failures_of, for_matplotlib
from simstudy.reporting.plots.guides import draw_ideal, plain_log_ticks
from simstudy.reporting.plots.lines import Line, Lines
from simstudy.reporting.plots.page_fit import by_importance
from simstudy.reporting.selection import Selection
from simstudy.util.errors import InputError, unknown

_Z = 1.96
_MANY_POINTS = 12  # With more points, a band replaces the markers and bars.
_MOST_LEVEL_TICKS = 8  # Up to this many levels are their own ticks.
_TICK_CHARACTERS = 20
_DODGE_INCHES = 0.035
_ALPHA = "α"
_FEW_ESTIMANDS = 8  # This many estimands get a panel each, unless they are points on a curve.


@dataclass(frozen=True)
class _Slope:
    """The slope of one line in one panel, on log axes."""

    panel: Any
    line: int
    value: float
    mcse: float

    def __str__(self) -> str:
        return f"slope {self.value:.2f}".replace("-", "−")


def against_parameter(canvas: Canvas) -> None:
    """Draw measures against a parameter, ± 1.96 Monte Carlo errors. Hollow markers had failures."""
    selection = canvas.selection
    options = canvas.options
    measure = selection.measures[0]
    x = x_parameter(selection, options)
    points = _points(canvas, x)
    facets = _facets(canvas, x)
    differ_only_in_x = _differ_only_in_x(canvas, points, x, [*facets, *_in_lines(canvas)])
    by_panel = dict(list(points.groupby([np.zeros(len(points)), *facets], sort=False)))
    levels = {key: dict(zip(facets, key[1:], strict=True)) for key in by_panel}
    order = list(dict.fromkeys(points.loc[points["_level"] != "", "_level"])) or [""]
    is_scale = _add_positions(points, order, canvas.is_log("x"))
    width = 3.2 if options.log == "xy" and len(levels) > 1 else 2.5
    axes = canvas.facets(levels, (width, 2.0), shared_axes="y", sharex=options.share)
    lines = Lines(canvas, points, x, facets)
    slopes = []
    figures = _single_figures(selection)
    is_log_x = canvas.is_log("x") or (
        options.log is None and is_scale and x != ESTIMAND and is_geometric(points["_at"])
    )
    if canvas.is_log("y") and not (points["_value"] > 0).any():
        raise InputError(f"{measure.name} has no positive value, so it cannot go on a log axis.")
    for key, axis in axes.items():
        in_panel = points.loc[by_panel[key].index]
        axis.set(
            xscale="log" if is_log_x else "linear",
            yscale="log" if canvas.is_log("y") else "linear",
        )
        for place, line in enumerate(lines.styled_lines):
            on_line = line.among(in_panel).sort_values("_at")
            dodge = 0 if ESTIMATOR in facets else place - (len(lines.styled_lines) - 1) / 2
            dodge *= min(7 / len(lines.styled_lines), 1) * (0.5 if is_scale else 3)
            _draw(axis, on_line, line, is_scale and differ_only_in_x, dodge, canvas.is_log("y"))
            if options.log == "xy" and (slope := _slope(on_line, figures)):
                slopes.append(_Slope(key, place, *slope))
        draw_ideal(axis, selection, selection.measures[in_panel["_measure"].iloc[0]])
        _mark_levels(canvas, axis, in_panel if not options.share else points, x, is_scale)
    shown = canvas.measure_text(measure)
    if len(selection.measures) > 1:
        is_family = measure.family and all(
            other.family == measure.family for other in selection.measures
        )
        name = measure.family if is_family else "value"
        shown = selection.display.name(name, name.replace("_", " "))
    is_labelled = selection.display.has(measure.name)
    canvas.label_axes(
        selection.display.name(x or ""), shown if is_labelled else Text.of(shown, " ± 1.96 MCSE")
    )
    _add_legend_and_slopes(canvas, axes, levels, lines, slopes, points)


def x_parameter(selection: Selection, options: PlotRequest) -> str | None:
    """Choose x: the first parameter, or for sampled scenarios the one that matters most."""
    if options.x is not None:
        if options.x not in (known := [*selection.levels, *selection.varied]):
            raise unknown("parameter", options.x, known)
        return options.x
    taken = options.placed
    levels = selection.levels
    factors = [factor for factor in selection.factors if factor not in (ESTIMAND, *taken)]
    parameters = [factor for factor in factors if factor != "design"]
    if len(parameters) > 1 and _are_scattered(levels, parameters[0], parameters[1:]):
        return next(factor for factor in by_importance(selection) if factor in parameters)
    varied = [
        name
        for name in selection.varied
        if selection.varied[name].nunique() > 1 and name not in taken
    ]
    names = pd.Series(levels[ESTIMAND].unique())
    is_curve = pd.to_numeric(names, errors="coerce").notna().all() or len(names) > _FEW_ESTIMANDS
    return next(
        iter(parameters or varied or factors), ESTIMAND if is_curve and len(names) > 1 else None
    )


def panel_factors(selection: Selection, x: str | None, named: Sequence[str]) -> list[str]:
    """Return the factors that get panels. The others would leave about one point in each."""
    levels = selection.levels
    factors = [factor for factor in selection.factors if factor != x]
    if x is None or x not in levels:
        return factors
    always = [factor for factor in factors if factor in ("design", ESTIMAND)]
    free = [factor for factor in factors if factor not in (*always, *named)]
    fixed_by_x = [
        factor for factor in free if (levels.groupby([x, *always])[factor].nunique() == 1).all()
    ]
    factors = [factor for factor in factors if factor not in fixed_by_x]
    for name in sorted(free, key=lambda factor: -levels[factor].nunique()):
        if name in factors and _are_scattered(levels, x, factors):
            factors.remove(name)
    return factors


def _are_scattered(levels: pd.DataFrame, x: str, factors: list[str]) -> bool:
    """Return whether most cells have no other that differs from them only in x."""
    if not factors or levels[x].nunique() < 2:
        return False
    with_x = levels[levels[x] != ""]
    return (with_x.groupby(factors)[x].transform("nunique") < 2).mean() > 0.5


def _differ_only_in_x(
    canvas: Canvas, points: pd.DataFrame, x: str | None, facets: list[str]
) -> bool:
    """Return whether a line's points differ only in x, and note what else varies if not."""
    selection = canvas.selection
    lines = [np.zeros(len(points)), *facets]
    also_varying = [
        factor
        for factor in selection.factors
        if factor != x and (points.groupby(lines)[factor].nunique() > 1).any()
    ]
    if (grouping := selection.computed.grouping) and not also_varying:
        members: dict[str, set[str]] = {}
        for cell, group in grouping.group_of.items():
            settings = {"design": (record := selection.manifest.cells[cell]).design} | record.params
            members.setdefault(group, set()).add(
                repr([settings.get(factor) for factor in grouping.combined_factors])
            )
        kinds = points["_cell"].map(
            {group: repr(sorted(cells)) for group, cells in members.items()}
        )
        if (points.assign(_kind=kinds).groupby(lines)["_kind"].nunique() > 1).any():
            canvas.notes.append(
                "The points are not joined, as they combine different sets of cells."
            )
            return False
    if also_varying:
        names = Text.joined(", ", map(selection.display.name, also_varying))
        verb = " varies too." if len(also_varying) == 1 else " vary too."
        canvas.notes.append(Text.of("The points are not joined, as ", names, verb))
    return not also_varying


def is_geometric(places: pd.Series) -> bool:
    """Return whether places span a factor of 8, and are more evenly spread on a log axis."""
    values = np.unique(places.dropna())
    if len(values) < 2 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    even = np.linspace(0, 1, len(values))
    linear, log = (
        np.abs((scaled - scaled[0]) / np.ptp(scaled) - even).sum()
        for scaled in (values, np.log(values))
    )
    return bool(log <= linear)


def _points(canvas: Canvas, x: str | None) -> pd.DataFrame:
    """Return a row for each figure, with its levels as text. A measure counts as a level."""
    selection = canvas.selection
    pieces = []
    for place, measure in enumerate(selection.measures):
        summary = selection.summary[selection.summary["estimator"].isin(canvas.shown(measure))]
        summary = summary[summary[measure.name].groupby(summary["estimand"]).transform("count") > 0]
        figures = {
            "estimator": summary["estimator"],
            "_measure": place,
            "_cell": summary["cell_id"],
            "_row": [row_of(measure, estimand) for estimand in summary["estimand"]],
            "_value": summary[measure.name].where(np.isfinite(summary[measure.name])),
            "_mcse": summary[measure.mcse],
            "_failed": failures_of(summary, measure) > 0,
            _ALPHA: f"{measure.ideal or 0:g}",
            canvas.measure_facet: measure.name,
        }
        levels = [
            selection.levels.loc[summary["_scenario"]],
            selection.varied.loc[summary["estimator"]],
        ]
        pieces.append(
            pd.concat(
                [pd.DataFrame(figures), *(frame.set_axis(summary.index) for frame in levels)],
                axis=1,
            )
        )
    points = pd.concat(pieces, ignore_index=True)
    if x in selection.factors and x != ESTIMAND:
        return points.assign(_level=points[x].replace("", NO_VALUE))
    return points.assign(_level=points[x] if x else "")


def _facets(canvas: Canvas, x: str | None) -> list[str]:
    """Return the factors that get panels, which may include the measure or α."""
    selection = canvas.selection
    named = canvas.options.placed
    varying = panel_factors(selection, x, named)
    measures = selection.measures
    if (panels := canvas.options.panels) is not None:
        for name in listed_names(panels):
            if name not in selection.levels:
                raise unknown("parameter for panels:", name, selection.levels)
        varying = [*listed_names(panels), *(name for name in selection.factors if name != x)]
    if len(measures) > 1:
        are_tests = all(measure.family == "rejection_rate" for measure in measures)
        varying.append(
            _ALPHA if are_tests and canvas.measure_facet not in named else canvas.measure_facet
        )
    known = [*selection.levels, *selection.varied, ESTIMATOR, _ALPHA, canvas.measure_facet]
    varying = [name for name in varying if name not in _in_lines(canvas)]
    return canvas.facet_factors(varying, [name for name in known if name != x])


def _in_lines(canvas: Canvas) -> list[str]:
    """Return the factors whose levels the lines tell apart."""
    styled = dict.fromkeys([canvas.options.color, canvas.options.linestyle])
    return [name for name in canvas.selection.factors if name in styled]


def _add_positions(points: pd.DataFrame, order: list[str], is_log: bool) -> bool:
    """Add the column `_at`, and say whether the levels are numbers."""
    numbers = pd.to_numeric(pd.Series(order), errors="coerce").astype(float).to_numpy()
    is_scale = bool(np.isfinite(numbers).all()) and (len(order) > 1 or is_log)
    if is_log and not (is_scale and numbers.min() > 0):
        raise InputError("a log axis needs a parameter whose values are positive numbers.")
    places = numbers if is_scale else np.arange(len(order), dtype=float)
    points["_at"] = points["_level"].map(dict(zip(order, places, strict=True)))
    return is_scale


def _draw(
    axis: Axes, points: pd.DataFrame, line: Line, is_joined: bool, dodge: float, is_log_y: bool
) -> None:
    """Draw one line's points with their errors, moved sideways by `dodge` steps."""
    value = points["_value"].where(points["_value"] > 0) if is_log_y else points["_value"]
    half_width = _Z * points["_mcse"].fillna(0)
    colour = line.look["color"]
    if line.is_flat:
        for level, half in zip(value.dropna(), half_width[value.notna()], strict=True):
            axis.axhline(level, color=colour, linestyle="--", linewidth=1)
            axis.axhspan(level - half, level + half, color=colour, alpha=0.15, linewidth=0)
        return
    at, hollow = points["_at"], points["_failed"]
    hollow_look: dict[str, Any] = line.look | {"linestyle": "", "markerfacecolor": "white"}
    style = line.look.get("linestyle", "-")
    if is_joined and len(points) > _MANY_POINTS:
        axis.plot(at, value, color=colour, linestyle=style, linewidth=1)
        axis.fill_between(
            at, value - half_width, value + half_width, color=colour, alpha=0.2, linewidth=0
        )
        axis.plot(at[hollow], value[hollow], markersize=3, **hollow_look)
        return
    look: dict[str, Any] = line.look | {"linestyle": style if is_joined else ""}
    artists = axis.errorbar(
        at, value, half_width, markersize=3.5, linewidth=1, **look
    ).get_children()
    if hollow.any():
        artists += axis.plot(at[hollow], value[hollow], markersize=3.5, zorder=3, **hollow_look)
    # Points are moved on the page, not in the data, so that any scale can be set afterwards.
    shift = ScaledTranslation(dodge * _DODGE_INCHES, 0, axis.figure.dpi_scale_trans)
    for artist in artists:
        artist.set_transform(axis.transData + shift)


def _mark_levels(
    canvas: Canvas, axis: Axes, points: pd.DataFrame, x: str | None, is_scale: bool
) -> None:
    """Put ticks at the levels of x, where there is room for them."""
    levels = points.dropna(subset="_at").drop_duplicates("_level").sort_values("_at")
    display = canvas.selection.display
    texts = [
        for_matplotlib(display.level(x or "", level), _TICK_CHARACTERS)
        for level in levels["_level"]
    ]
    positions = np.log(levels["_at"]) if axis.get_xscale() == "log" else levels["_at"]
    gaps = np.diff(positions)
    room = canvas.figure.get_figwidth() / (grid.ncols if (grid := axis.get_gridspec()) else 1) * 11
    is_spaced = len(levels) < 2 or gaps.min() / gaps.sum() * room > max(map(len, texts)) + 0.5
    if not is_scale:
        slanted: dict[str, Any] = {} if is_spaced else {"rotation": 30, "ha": "right"}
        axis.set_xticks(levels["_at"], texts, **slanted)
        if len(levels):
            axis.set_xlim(levels["_at"].min() - 0.5, levels["_at"].max() + 0.5)
    elif len(levels) <= _MOST_LEVEL_TICKS and is_spaced:
        axis.set_xticks(levels["_at"], texts)
        axis.xaxis.set_minor_locator(NullLocator())
    if axis.get_yscale() == "log":
        positive = points["_value"][points["_value"] > 0]
        if 0 < np.ptp(np.log10(positive)) < 1.5:
            plain_log_ticks(axis.yaxis)


def _single_figures(selection: Selection) -> Callable[[int, str, str, str], Figures]:
    """Return a function from a point's measure, cell, estimator and row to its figure."""
    lookup = cache(lambda place: selection.computed.single_figures(selection.measures[place]))
    return lambda place, *keys: lookup(place)(*keys)


def _slope(
    points: pd.DataFrame, figures: Callable[[int, str, str, str], Figures]
) -> tuple[float, float] | None:
    """Fit a slope to the logarithms. Its error allows for points that share random numbers."""
    points = points[points["_value"] > 0].dropna(subset="_at")
    if points["_at"].nunique() < 2:
        return None
    centred = np.log(points["_at"]) - np.log(points["_at"]).mean()
    weights = centred / (centred**2).sum()
    keys = points[["_measure", "_cell", "estimator", "_row"]].itertuples(index=False)
    influence = Influence.total(
        figures(*key).influence * weight
        for key, weight in zip(keys, weights / points["_value"], strict=True)
    )
    return (weights * np.log(points["_value"])).sum(), float(np.sqrt(influence.variance().sum()))


def _add_legend_and_slopes(
    canvas: Canvas,
    axes: dict[Any, Axes],
    levels: dict[Any, dict[str, str]],
    lines: Lines,
    slopes: list[_Slope],
    points: pd.DataFrame,
) -> None:
    """Draw the legend. The slopes go in it for one panel, and else beside each panel."""
    entries = lines.legend({slope.line: str(slope) for slope in slopes if len(axes) == 1})
    if (points["_failed"] & points["_value"].notna()).any():
        entries.append(
            (Text.of("some failed"), {"color": "0.3", "marker": "o", "markerfacecolor": "white"})
        )
    canvas.legend(entries)
    if len(axes) > 1:
        for slope in slopes:
            axes[slope.panel].annotate(
                str(slope), (1, 1), (3, -9 * (slope.line + 1)), "axes fraction", "offset points",
                color=lines.styled_lines[slope.line].look["color"], size="small",
            )  # fmt: skip
    if canvas.options.log == "xy":
        names = [
            canvas.selection.plain_name(line.labels[0], lines.varied_elsewhere)
            for line in lines.styled_lines
        ]
        canvas.figure.slopes = pd.DataFrame(
            levels[slope.panel]
            | lines.styled_lines[slope.line].levels
            | {"estimator": names[slope.line], "slope": slope.value, "slope_mcse": slope.mcse}
            for slope in slopes
        )
