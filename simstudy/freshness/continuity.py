"""Giving a study the names and seeds under which a folder already holds its results."""

from collections.abc import Collection
from dataclasses import replace

from simstudy.store.manifest import Manifest
from simstudy.store.records import EstimatorRecord
from simstudy.studies.grid import Cell
from simstudy.studies.methods import Method
from simstudy.studies.study import ResolvedStudy


def as_stored(study: ResolvedStudy, old: Manifest, accepted: Collection[str] = ()) -> ResolvedStudy:
    """An object's name and seed hold a digest, which a new Python or library can change."""
    alike = {(each.design, each.likeness): each for each in old.cells.values() if each.likeness}
    methods = [_method_as_stored(method, old, accepted) for method in study.methods]
    labels = {was.label: now.label for was, now in zip(study.methods, methods, strict=True)}
    if len(set(labels.values())) < len(labels):
        return study

    def cell_as_stored(cell: Cell) -> Cell:
        stored = alike.get((cell.design.name, cell.arguments.likeness))
        if stored and cell.id not in old.cells:
            cell = replace(cell, arguments=replace(cell.arguments, identity=stored.params))
        named = frozenset(labels[label] for label in cell.labels)
        return cell if named == cell.labels else replace(cell, labels=named)

    return replace(study, cells=[cell_as_stored(cell) for cell in study.cells], methods=methods)


def _method_as_stored(method: Method, old: Manifest, accepted: Collection[str]) -> Method:
    name, likeness = method.estimator.name, method.arguments.likeness
    may_be = [method.label]
    if not method.is_labelled and method.label not in old.estimators:
        may_be = [label for label in old.estimators if label.startswith(f"{name}[")]
    for label in may_be:
        stored = old.estimators.get(label)
        if likeness and stored and (stored.name, stored.likeness) == (name, likeness):
            arguments = replace(method.arguments, identity=stored.params)
            method = replace(method, label=label, arguments=arguments)
    if (stored := old.estimators.get(method.label)) is None or stored.name != name:
        return method
    is_same = stored.params == method.arguments.identity
    earlier = stored.previous if is_same else stored
    if method.estimator.key in accepted and earlier and _only_gained_defaults(method, earlier):
        # So that the kept results can be replayed.
        return replace(method, stream=earlier.seeded_by, is_pinned=True)
    if is_same and stored.is_pinned:
        return replace(method, stream=stored.stream, is_pinned=True)
    return method


def _only_gained_defaults(method: Method, earlier: EstimatorRecord) -> bool:
    params = method.arguments.identity
    return (
        earlier.name == method.estimator.name
        and earlier.params.items() <= params.items()
        and params.keys() - earlier.params.keys() <= method.defaulted
    )
