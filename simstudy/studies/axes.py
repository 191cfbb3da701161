"""What expanding the grid and expanding the estimators have in common."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.plugins.api import Kind, Labelled
from simstudy.plugins.labels import display_label
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Registry
from simstudy.plugins.seeds import plain
from simstudy.studies.arguments import ArgumentReader, Arguments
from simstudy.studies.inputs import InputFinder
from simstudy.util.errors import InputError, nearest, unknown

MAX_CELLS = 100_000


class NamedPlugins:
    """The plugins that a study has named so far."""

    def __init__(
        self,
        registry: Registry,
        finder: InputFinder,
        root: Path,
        passed_on: Mapping[str, Any] | None = None,
    ) -> None:
        """Start empty. `passed_on` has a value of each parameter that cells give to estimators."""
        self.passed_on = dict(passed_on or {})
        self.chosen_labels: set[str] = set()
        self.finder = finder
        self._registry = registry
        self._reader = ArgumentReader(finder, root)
        self._known: dict[str, Parameters] = {}

    def parameters(self, kind: Kind, wanted: object) -> Parameters:
        plugin = self._registry.get(kind, wanted)
        if plugin.key not in self._known:
            self._known[plugin.key] = Parameters(plugin)
        if self._known[plugin.key].plugin.function is not plugin.function:
            raise InputError(f"two different functions are both the {plugin.key}. Rename one.")
        return self._known[plugin.key]

    def arguments(self, parameters: Parameters, given: Mapping[str, Any]) -> Arguments:
        passed = {name: value for name, value in given.items() if name in self.passed_on}
        is_design = parameters.plugin.declaration.kind == "design"
        direct = {name: value for name, value in given.items() if name not in passed}
        taken = (
            {} if is_design else {k: v for k, v in self.passed_on.items() if k in parameters.named}
        )
        values = {k: v for k, v in parameters.resolve(direct | taken).items() if k not in taken}
        self.chosen_labels |= {
            value.label for value in given.values() if isinstance(value, Labelled)
        }
        paths = self._reader.paths_for(parameters.plugin)
        labels = {
            n: text for n in values if (text := display_label(given.get(n), values[n], paths))
        }
        arguments = replace(self._reader.read(parameters.plugin, values), labels=labels)
        arguments = replace(arguments, defaulted=_defaulted(parameters, direct, arguments))
        if passed and is_design:  # These name the cell, which so gets random numbers of its own.
            identity = arguments.identity | passed
            arguments = replace(arguments, identity=identity, passed_on=passed)
        if parameters.plugin.declaration.setup:
            return replace(arguments, for_setup=tuple(parameters.for_setup(values)))
        return arguments


def with_key(table: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    if strange := [name for name in table if not isinstance(name, str)]:
        raise InputError(f"the key {strange[0]!r} is not a name.")
    if key not in table:
        if misspelt := nearest(key, table):
            raise unknown("key", misspelt, [key])
        raise InputError(f'the key {key!r} is missing. Add {key} = "…".')
    return table


def as_axis(name: str, values: Any) -> Any:
    if isinstance(values, range):
        # This many are enough to be refused, and a longer range may have no length.
        values = values[: MAX_CELLS + 1]
    elif not (isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim)):
        return [values]
    if not len(values):
        raise InputError(f"{name} is an empty list, so the grid is empty. Give it a value.")
    return values


def _defaulted(
    parameters: Parameters, given: Mapping[str, Any], arguments: Arguments
) -> frozenset[str]:
    return frozenset(
        name
        for name, parameter in parameters.named.items()
        if name not in given
        or (
            name not in arguments.objects
            and parameter.default is not parameter.empty
            and plain(parameter.default) == plain(arguments.values[name])
        )
    )
