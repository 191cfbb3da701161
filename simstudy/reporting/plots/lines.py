"""The lines of a plot of a measure: which points each joins, how it looks, and the legend."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import pandas as pd

from simstudy.measures.where import NO_VALUE
from simstudy.reporting.display import Text
from simstudy.reporting.plots.canvas import Canvas
from simstudy.reporting.plots.style import palette
from simstudy.util.errors import InputError, unknown

_STYLES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_GREY = "0.3"


@dataclass(frozen=True)
class Line:
    """A line of one estimator, or of all of an entry's along a varied parameter."""

    labels: list[str]
    look: dict[str, Any]
    is_flat: bool
    levels: dict[str, str] = field(default_factory=dict)  # These are of `color` and `linestyle`.

    def among(self, points: pd.DataFrame) -> pd.DataFrame:
        points = points[points["estimator"].isin(self.labels)]
        for name, level in self.levels.items():
            points = points[points[name] == level]
        return points


class Lines:
    """Estimators differ in their markers, and in their colours unless a parameter has those.

    Attributes
    ----------
    every
        A line for each estimator, and each level of `color` and `linestyle` that it has.
    """

    def __init__(
        self, canvas: Canvas, points: pd.DataFrame, x: str | None, facets: list[str]
    ) -> None:
        self._canvas = canvas
        selection = canvas.selection
        self._looks = _looks_by_level(canvas, points, [x, *facets])
        shown = (x, *facets, *self._looks)
        self.varied_elsewhere = [
            name for name in shown if name is not None and name in selection.varied
        ]
        with_figures = {label for measure in selection.measures for label in canvas.shown(measure)}
        families: dict[str, list[str]] = {}
        for label in selection.labels:
            if label in with_figures:
                families.setdefault(selection.family(label, self.varied_elsewhere), []).append(
                    label
                )
        self._plain = [
            Line(
                labels,
                self._look_of(labels[0], place),
                x in selection.varied and not selection.varied.at[labels[0], x],
            )
            for place, labels in enumerate(families.values())
        ]
        candidates = (
            self._styled(line, levels)
            for line in self._plain
            for levels in product(*self._looks.values())
        )
        self.styled_lines = [
            line for line in candidates if not line.levels or len(line.among(points))
        ]

    def _look_of(self, label: str, place: int) -> dict[str, Any]:
        look = self._canvas.look(label)
        options = self._canvas.options
        colours_by_estimator = options.color in (None, "estimator")
        if options.linestyle == "estimator" or not (colours_by_estimator or options.linestyle):
            look["linestyle"] = _STYLES[place % len(_STYLES)]
        return look | ({} if colours_by_estimator else {"color": _GREY})

    def _styled(self, line: Line, levels: tuple[str, ...]) -> Line:
        named = dict(zip(self._looks, levels, strict=True))
        look = dict(line.look)
        for name, level in named.items():
            look |= self._looks[name][level]
        return Line(line.labels, look, line.is_flat, named)

    def legend(self, remarks: dict[int, str]) -> list[tuple[Text, dict[str, Any]]]:
        """Return the legend's entries. A line's remark needs an entry for that very line."""
        canvas = self._canvas
        display = self._canvas.selection.display
        measure = canvas.selection.measures[0]
        entries = []
        for place, line in enumerate(self.styled_lines if remarks else self._plain):
            name = canvas.name(line.labels, measure, self.varied_elsewhere, remarks.get(place, ""))
            settings = (display.setting(*pair) for pair in line.levels.items() if pair[1])
            look = {"color": line.look["color"], "linestyle": "--"} if line.is_flat else line.look
            entries.append((Text.joined(", ", [*settings, name]), look))
        if remarks:
            return entries
        for parameter, looks in self._looks.items():
            entries += [
                (
                    display.setting(parameter, level or NO_VALUE),
                    {"color": _GREY, "linestyle": "-"} | look,
                )
                for level, look in looks.items()
                if level or parameter not in self.varied_elsewhere
            ]
        return entries


def _looks_by_level(
    canvas: Canvas, points: pd.DataFrame, taken: list[str | None]
) -> dict[str, dict[str, dict[str, Any]]]:
    """Return, for the parameters in `color` and `linestyle`, the look of each level."""
    selection = canvas.selection
    looks = dict[str, dict[str, dict[str, Any]]]()
    known = [*selection.levels, *selection.varied]
    for option, name in (("color", canvas.options.color), ("linestyle", canvas.options.linestyle)):
        if name is None or name == "estimator":
            continue
        if name not in known:
            raise unknown(f"parameter for {option}:", name, known)
        if name in taken:
            raise InputError(f"{name} is along x or in the panels, so it cannot be in {option}.")
        levels = [level for level in points[name].unique() if level]
        choices = palette() if option == "color" else _STYLES
        if len(levels) > len(choices):
            raise InputError(
                f"{name} has {len(levels)} values, and {option} can tell only {len(choices)} apart."
            )
        values = dict(zip(levels, choices, strict=False))
        if (points[name] == "").any():
            values[""] = _GREY if option == "color" else (0, (1, 3))
        for level, value in values.items():
            looks.setdefault(name, {}).setdefault(level, {})[option] = value
    return looks
