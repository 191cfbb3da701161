"""Expanding a study's `estimators` into methods."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from simstudy.plugins.api import Labelled
from simstudy.plugins.labels import is_record
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin
from simstudy.studies.arguments import Arguments, drop_ambiguous
from simstudy.studies.axes import NamedPlugins, as_axis, with_key
from simstudy.util.errors import InputError, located, unknown
from simstudy.util.wording import short_numbers, value_text

MAX_METHODS = 1_000


@dataclass(frozen=True)
class Method:
    """One estimator at one set of parameter values, under its label."""

    label: str
    estimator: Plugin
    arguments: Arguments
    is_labelled: bool = True
    stream: dict[str, Any] | None = None  # These parameters seed the estimator, if its own do not.
    is_pinned: bool = False  # A pinned stream is kept for the sake of accepted results.
    family: str = ""  # With `vary`, this is the label without what is varied.
    varied: dict[str, Any] = field(default_factory=dict)


def expand_methods(
    entries: Sequence[Any], catalogue: NamedPlugins, same_draws: Collection[str]
) -> list[Method]:
    methods: dict[str, Method] = {}
    for number, entry in enumerate(entries, 1):
        with located(f"estimators, entry {number}"):
            for method in _entry(entry, catalogue, same_draws):
                if not (
                    isinstance(method.label, str)
                    and method.label.strip()
                    and method.label.isprintable()
                ):
                    raise InputError(f"label = {method.label!r}; a label is one line of text.")
                if methods.setdefault(method.label, method) is not method:
                    raise InputError(
                        f"duplicate label {method.label!r}. Give each entry its own label."
                    )
    return list(methods.values())


def _entry(entry: object, catalogue: NamedPlugins, same_draws: Collection[str]) -> list[Method]:
    given: dict[str, Any] = (
        dict(with_key(entry, "name")) if isinstance(entry, Mapping) else {"name": entry}
    )
    parameters = catalogue.parameters("estimator", given.pop("name"))
    label = given.pop("label", None)
    plugin = parameters.plugin
    axes = _varied(given, parameters)
    given, axes = (
        {k: v for k, v in values.items() if k not in catalogue.passed_on}
        for values in (given, axes)
    )
    if catalogue.passed_on and not catalogue.passed_on.keys() & parameters.named.keys():
        return []
    points = [
        given | dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]
    read = [catalogue.arguments(parameters, point) for point in points]
    drop_ambiguous(read, catalogue.chosen_labels)
    shown = {
        name: [arguments.labels.get(name, arguments.identity[name]) for arguments in read]
        for name in axes
    }
    texts = {name: short_numbers(values, digits=4) for name, values in shown.items()}
    fixed = {
        name: read[0].labels[name]
        if isinstance(value, Labelled) or is_record(value)
        else value_text(read[0].identity[name])
        for name, value in given.items()
    }
    methods = []
    for at, arguments in enumerate(read):
        levels = {name: texts[name][at] for name in axes}
        method = Method(
            _label(plugin.name, fixed | levels) if label is None else _label(label, levels),
            plugin,
            arguments,
            is_labelled=label is not None,
        )
        if axes:
            method = replace(
                method,
                stream=arguments.seeded_without(set(same_draws) & axes.keys()),
                family=_label(plugin.name, fixed) if label is None else label,
                varied={name: shown[name][at] for name in axes},
            )
        methods.append(method)
    return methods


def _label(name: str, texts: Mapping[str, str]) -> str:
    shown = ",".join(f"{key}={texts[key]}" for key in sorted(texts))
    return f"{name}[{shown}]" if shown else name


def _varied(given: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    """Take `vary` out of `given`, or `vary_` if the estimator has a parameter `vary`."""
    is_its_own = "vary" in parameters.named or (
        parameters.takes_any and not isinstance(given.get("vary", {}), Mapping)
    )
    key = "vary_" if is_its_own else "vary"
    table = {} if key in parameters.named else given.pop(key, {})
    if not isinstance(table, Mapping):
        raise InputError(f"{key} = {table!r}; it maps parameters to lists, as in {{ k = [1, 2] }}.")
    axes = {name: as_axis(name, values) for name, values in table.items()}
    for name in axes:
        if name not in parameters.named and not parameters.takes_any:
            raise unknown(f"parameter of {parameters.plugin.key} in {key}:", name, parameters.named)
        if name in given:
            raise InputError(f"{name} is both given a value and in {key}. Take one out.")
    if math.prod(map(len, axes.values())) > MAX_METHODS:
        raise InputError(f"{key} gives more than the limit of {MAX_METHODS:,} estimators.")
    return axes
