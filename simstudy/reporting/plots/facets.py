"""Placing the panels of a plot in rows and columns, by the levels of their factors."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import chain
from math import ceil, prod
from typing import Any

from matplotlib.axes import Axes

_MOST_ROWS = 6  # Panels that are placed by default get more columns, rather than more rows.
_Panel = tuple[tuple[str, str], ...]  # A panel is known by its factors and their levels.


def panel_of(settings: Mapping[str, str], first: Sequence[str]) -> _Panel:
    """Return the settings as pairs, with those of the factors in `first` in front."""
    names = dict.fromkeys([*(name for name in first if name in settings), *settings])
    return tuple((name, settings[name]) for name in names)


def _levels_in(panel: _Panel, factors: Collection[str]) -> tuple[str, ...]:
    return tuple(level for name, level in panel if name in factors)


def _levels_by_factor(panels: Sequence[_Panel]) -> dict[str, list[str]]:
    """Return each factor's levels, in order of first appearance."""
    levels: dict[str, list[str]] = {}
    for name, level in dict.fromkeys(chain(*panels)):
        levels.setdefault(name, []).append(level)
    return levels


def in_order(panels: list[_Panel], factors: Collection[str]) -> list[_Panel]:
    """Bring together the panels that have the same levels of these factors."""
    levels = _levels_by_factor(panels)
    return sorted(
        panels,
        key=lambda panel: [levels[name].index(level) for name, level in panel if name in factors],
    )


def _default_column_factor(panels: list[_Panel], across: int) -> str | None:
    """Choose the factor of a grid's columns, if the factors are crossed and a grid would fit."""
    counts = {name: len(levels) for name, levels in _levels_by_factor(panels).items()}
    if len(counts) < 2 or prod(counts.values()) != len(panels):
        return None
    fitting = [name for name in counts if counts[name] <= across]
    factor = max(reversed(fitting), key=counts.__getitem__, default=None)
    return factor if factor and len(panels) / counts[factor] <= _MOST_ROWS else None


def places_of(
    panels: list[_Panel], row: str | None, col: str | None, across: int
) -> dict[_Panel, tuple[int, int]]:
    """Return each panel's row and column.

    Any other factor goes with the rows, or with the columns if only `row` is given.
    """
    if row is None and col is None and (col := _default_column_factor(panels, across)) is None:
        return _wrapped_places(panels, max(across, min(ceil(len(panels) / _MOST_ROWS), 6)))
    factors = list(_levels_by_factor(panels))
    in_rows = [name for name in factors if name != col] if col else [str(row)]
    in_columns = [name for name in factors if name not in in_rows]
    rows, columns = (
        list(dict.fromkeys(_levels_in(panel, names) for panel in panels))
        for names in (in_rows, in_columns)
    )
    return {
        panel: (
            rows.index(_levels_in(panel, in_rows)),
            columns.index(_levels_in(panel, in_columns)),
        )
        for panel in panels
    }


def share_ranges(
    axes: Mapping[_Panel, Axes],
    places: Mapping[_Panel, tuple[int, int]],
    separate: Collection[str],
    shared_axes: str,
) -> None:
    """Give one range to the panels that have the same levels of the `separate` factors."""
    groups = {place: _levels_in(panel, separate) for panel, place in places.items()}
    firsts: dict[tuple[str, ...], Axes] = {}
    for panel, axis in axes.items():
        row, column = places[panel]
        group = groups[row, column]
        first = firsts.setdefault(group, axis)
        if "y" in shared_axes:
            axis.sharey(first)
            axis.tick_params(labelleft=groups.get((row, column - 1)) != group)
        if "x" in shared_axes:
            axis.sharex(first)
            axis.tick_params(labelbottom=groups.get((row + 1, column)) != group)


def _wrapped_places(keys: Sequence[Hashable], across: int) -> dict[Any, tuple[int, int]]:
    columns = ceil(len(keys) / ceil(len(keys) / across)) if keys else 1
    return {key: divmod(place, columns) for place, key in enumerate(keys)}
