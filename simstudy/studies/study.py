"""A study: its settings, and the cells and estimators that they resolve to."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError, located, nearest, unknown
from simstudy.plugins.api import Kind
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin, Registry
from simstudy.plugins.seeds import identity, plain
from simstudy.store.columns import is_reserved, value_text
from simstudy.studies.files import find_study, read_study
from simstudy.studies.settings import Settings, validate_settings

MAX_CELLS = 100_000


@dataclass(frozen=True)
class Cell:
    """One design at one set of parameter values."""

    design: Plugin
    params: dict[str, Any]
    id: str
    labels: frozenset[str]  # of the estimators that run on it


@dataclass(frozen=True)
class Method:
    """One estimator at one set of parameter values, under its label."""

    label: str
    estimator: Plugin
    params: dict[str, Any]


@dataclass(frozen=True)
class ResolvedStudy:
    name: str
    settings: Settings
    cells: list[Cell]
    methods: list[Method]
    files: list[Path]
    installed_packages: set[str]

    @property
    def plugins(self) -> dict[str, Plugin]:
        everyone = [cell.design for cell in self.cells] + [m.estimator for m in self.methods]
        return {plugin.key: plugin for plugin in everyone}


class Study:
    """A study built in Python. The arguments are the keys of a study file, and are checked at once.

    Parameters
    ----------
    grid
        One block, or a list of them. A block maps "design" to a design (a function or a name)
        and each parameter to a value or a list of values; lists are crossed. Its optional
        "estimators" lists the labels that run on it.
    estimators
        Functions, names, or mappings with "name", an optional "label", and parameters.
    reps
        Replications per cell; with `target_mcse`, the number to start from.
    seed
        The study's seed.
    plugins
        Python files to take further designs and estimators from.
    timeout
        Seconds allowed for one plugin call.
    target_mcse
        Maps "bias", "rmse" or "coverage" to the Monte Carlo standard error to reach.
    max_reps
        The cap on replications per cell under `target_mcse`.
    cluster
        Settings for workers started through dask-jobqueue.
    name
        The study's title, and the name of its default results folder.
    """

    def __init__(
        self,
        *,
        grid: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        estimators: Sequence[str | Callable[..., Any] | Mapping[str, Any]],
        reps: int,
        seed: int = 0,
        plugins: Sequence[str | Path] = (),
        timeout: float | None = None,
        target_mcse: Mapping[str, float] | None = None,
        max_reps: int | None = None,
        cluster: Mapping[str, Any] | None = None,
        name: str = "study",
    ) -> None:
        self._keys = {key: value for key, value in locals().items() if key != "self"}
        self._folder = Path.cwd()
        resolve(self)

    def __repr__(self) -> str:
        return f"Study({self._keys['name']!r}, reps={self._keys['reps']})"


def resolve(study: Study | str | Path, **overrides: Any) -> ResolvedStudy:
    """Load a study's plugins as they are now, and expand its grid."""
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(study, Study):
        return resolve_keys(study._keys | overrides, study._folder, in_process=True)
    path = find_study(study)
    keys = {"name": path.stem} | read_study(path) | overrides
    with located(study):
        return resolve_keys(keys, path.resolve().parent)


def resolve_keys(keys: dict[str, Any], folder: Path, in_process: bool = False) -> ResolvedStudy:
    settings = validate_settings(keys)
    files = list(dict.fromkeys((folder / path).resolve() for path in settings.plugins))
    resolver = _Resolver(Registry(files, in_process))
    methods: dict[str, Method] = {}
    for number, entry in enumerate(settings.estimators, 1):
        with located(f"estimators, entry {number}"):
            method = resolver.method(entry)
            if methods.setdefault(method.label, method) is not method:
                raise InputError(
                    f"duplicate label {method.label!r}. Give each entry its own label."
                )
    cells: dict[str, Cell] = {}
    for number, block in enumerate(settings.grid, 1):
        with located(f"grid block {number}"):
            for cell in resolver.cells(block, list(methods), MAX_CELLS - len(cells)):
                cells[cell.id] = replace(cell, labels=cell.labels | cells.get(cell.id, cell).labels)
    packages = resolver.registry.installed_packages()
    return ResolvedStudy(
        settings.name, settings, list(cells.values()), list(methods.values()), files, packages
    )


class _Resolver:
    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.known: dict[str, Parameters] = {}

    def parameters(self, kind: Kind, wanted: object) -> Parameters:
        plugin = self.registry.get(kind, wanted)
        if plugin.key not in self.known:
            self.known[plugin.key] = Parameters(plugin)
        if self.known[plugin.key].plugin.function is not plugin.function:
            raise InputError(f"two different functions are both the {plugin.key}. Rename one.")
        return self.known[plugin.key]

    def cells(self, block: Mapping[str, Any], everyone: list[str], room: int) -> list[Cell]:
        axes = {key: _as_list(values) for key, values in _with_key(block, "design").items()}
        if empty := [key for key, values in axes.items() if not values]:
            raise InputError(f"{empty[0]} is an empty list, so the grid is empty. Give it a value.")
        labels = axes.pop("estimators", everyone)
        if strangers := [label for label in labels if label not in everyone]:
            error = unknown("label in this block's estimators:", strangers[0], everyone)
            raise InputError(f"{error} The study's own estimators go above the first [[grid]].")
        if math.prod(map(len, axes.values())) > room:
            raise InputError(f"the grid has more than the limit of {MAX_CELLS:,} cells.")
        cells = []
        for wanted in axes.pop("design"):
            parameters = self.parameters("design", wanted)
            design = parameters.plugin
            if taken := [name for name in [*parameters.named, *axes] if is_reserved(name)]:
                advice = "Rename the parameter."
                if taken[0] not in parameters.named:
                    advice = "In a study file, settings go above the first [[grid]]."
                raise InputError(
                    f"{taken[0]!r} cannot be a parameter of {design.key}: the results have a "
                    f"column of that name. {advice}"
                )
            for values in itertools.product(*axes.values()):
                params = parameters.resolve(dict(zip(axes, values, strict=True)))
                name = identity(design.name, params).hex()[:16]
                cells.append(Cell(design, params, name, frozenset(labels)))
        return cells

    def method(self, entry: object) -> Method:
        given = dict(_with_key(entry, "name")) if isinstance(entry, Mapping) else {"name": entry}
        parameters = self.parameters("estimator", given.pop("name"))
        label = given.pop("label", None)
        params = parameters.resolve(given)
        if label is None:
            shown = ",".join(f"{key}={value_text(plain(params[key]))}" for key in sorted(given))
            label = parameters.plugin.name + (f"[{shown}]" if shown else "")
        if not isinstance(label, str) or not label.strip() or not label.isprintable():
            raise InputError(f"label = {label!r}; a label is one line of text.")
        return Method(label, parameters.plugin, params)


def _with_key(table: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    if key not in table:
        if misspelt := nearest(key, table):
            raise unknown("key", misspelt, [key])
        raise InputError(f'the key {key!r} is missing. Add {key} = "…".')
    return table


def _as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
