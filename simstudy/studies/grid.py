"""Expanding a study's grid into cells."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from simstudy.hashing.graph import short_hash
from simstudy.plugins.api import Skip
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin
from simstudy.plugins.seeds import identity
from simstudy.store.columns import is_reserved
from simstudy.studies.arguments import Arguments, drop_ambiguous
from simstudy.studies.axes import MAX_CELLS, NamedPlugins, as_axis, with_key
from simstudy.studies.methods import Method
from simstudy.studies.scenarios import Scenario, key_for, read_scenarios, values_for
from simstudy.util.errors import InputError, located, unknown
from simstudy.util.wording import value_text

MAX_PAIRS = 2_000_000  # Planning takes time and memory for each estimator in each cell.


@dataclass(frozen=True)
class Cell:
    """One design at one set of parameter values."""

    design: Plugin
    arguments: Arguments
    labels: frozenset[str] = frozenset()

    @cached_property
    def id(self) -> str:
        return identity(self.design.name, self.arguments.identity).hex()[:16]

    @property
    def params(self) -> dict[str, Any]:
        return self.arguments.values


class ExpandedGrid(NamedTuple):
    cells: list[Cell]
    skipped: int


class _Room(NamedTuple):
    """How many more cells a study may have, and how many pairs of a cell and an estimator."""

    cells: int
    pairs: int

    def check(self, cells: int, estimators: int) -> None:
        if cells > self.cells:
            raise InputError(f"the grid has more than the limit of {MAX_CELLS:,} cells.")
        if cells * estimators > self.pairs:
            raise InputError(
                f"with its {cells:,} cells × {estimators:,} estimators, the study is past the "
                f"limit of {MAX_PAIRS:,} cells × estimators. Split it into several studies."
            )


def expand_grid(
    blocks: Sequence[Mapping[str, Any]],
    catalogue: NamedPlugins,
    methods: list[Method],
    encoding: str | None,
) -> ExpandedGrid:
    cells: dict[tuple[str, str], Cell] = {}
    skipped = pairs = 0
    for number, block in enumerate(blocks, 1):
        with located(f"grid block {number}"):
            room = _Room(MAX_CELLS - len(cells), MAX_PAIRS - pairs)
            for cell in _block(block, catalogue, methods, room, encoding):
                if cell is None:
                    skipped += 1
                    continue
                if (key := (cell.id, cell.arguments.stable_digest)) in cells:
                    cell = replace(cell, labels=cell.labels | cells[key].labels)
                    pairs -= len(cells[key].labels)
                pairs += len(cell.labels)
                cells[key] = cell
    if not cells:
        raise InputError("the designs' checks skip every cell of the grid.")
    namesakes = Counter(cell.id for cell in cells.values())
    distinct = [_told_apart(cell) if namesakes[cell.id] > 1 else cell for cell in cells.values()]
    drop_ambiguous((cell.arguments for cell in distinct), catalogue.chosen_labels)
    return ExpandedGrid(distinct, skipped)


def check_same_draws(names: Collection[str], cells: list[Cell], methods: list[Method]) -> None:
    known = dict.fromkeys(name for cell in cells for name in cell.arguments.identity)
    known |= dict.fromkeys(name for method in methods for name in method.varied)
    for name in names:
        if name not in known:
            raise unknown("parameter in same_draws_across:", name, known)


def _block(
    block: Mapping[str, Any],
    catalogue: NamedPlugins,
    methods: list[Method],
    room: _Room,
    encoding: str | None,
) -> Iterator[Cell | None]:
    given = dict(with_key(block, "design"))
    designs = as_axis("design", given.pop("design"))
    wanted = as_axis("estimators", given.pop("estimators", [method.label for method in methods]))
    labels = _labels(wanted, methods, is_strict=not catalogue.passed_on)
    for design in designs:
        parameters = catalogue.parameters("design", design)
        key = key_for(parameters)
        axes = {name: as_axis(name, values) for name, values in given.items() if name != key}
        rows = (
            read_scenarios(given[key], parameters, catalogue.finder, encoding)
            if key in given
            else [Scenario("", {})]
        )
        if both := [name for name in rows[0].values if name in axes]:
            raise InputError(f"{both[0]} is both a key of the block and a column of its scenarios.")
        _check_names(parameters, [*axes, *rows[0].values])
        room.check(len(designs) * len(rows) * math.prod(map(len, axes.values())), len(labels))
        for row in rows:
            row_values = values_for(row, parameters)
            for values in itertools.product(*axes.values()):
                try:
                    with located(f"{row.place} of the scenarios") if row.place else nullcontext():
                        arguments = catalogue.arguments(
                            parameters, row_values | dict(zip(axes, values, strict=True))
                        )
                except Skip:
                    yield None
                else:
                    yield Cell(parameters.plugin, arguments, labels)


def _labels(wanted: Sequence[Any], methods: list[Method], is_strict: bool) -> frozenset[str]:
    """Return the labels that a block names. An entry with `vary` stands for all of its labels."""
    everyone = [method.label for method in methods]
    known = {*everyone, *(method.family for method in methods if method.family)}
    unknown_names = [label for label in wanted if not isinstance(label, str) or label not in known]
    if unknown_names and is_strict:
        error = unknown("label in this block's estimators:", unknown_names[0], everyone)
        raise InputError(f"{error} The study's own estimators go above the first [[grid]].")
    named = set(wanted)
    families = named - set(everyone)
    return frozenset(m.label for m in methods if m.label in named or m.family in families)


def _check_names(parameters: Parameters, axes: list[str]) -> None:
    if taken := [name for name in [*parameters.named, *axes] if is_reserved(name)]:
        advice = "Rename the parameter."
        if taken[0] not in parameters.named:
            advice = "In a study file, settings go above the first [[grid]]."
        raise InputError(
            f"{taken[0]!r} cannot be a parameter of {parameters.plugin.key}: the results have a "
            f"column of that name. {advice}"
        )


def _told_apart(cell: Cell) -> Cell:
    """Give a cell a finer identity, where different objects have the same digest in their names."""
    arguments = cell.arguments
    finer = {}
    for name, fingerprints in arguments.objects.items():
        kind = value_text(arguments.identity[name]).partition("#")[0]
        finer[name] = f"{kind}#{short_hash([fingerprint.digest for fingerprint in fingerprints])}"
    return replace(cell, arguments=replace(arguments, identity=arguments.identity | finer))
