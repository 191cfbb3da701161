"""Giving a study the names and seeds under which a folder already holds its results."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from simstudy.plugins.seeds import identity
from simstudy.staleness.inspection import Inspection
from simstudy.store.manifest import Manifest
from simstudy.store.records import CellRecord, EstimatorRecord, Provenance
from simstudy.studies.arguments import Arguments
from simstudy.studies.grid import Cell
from simstudy.studies.methods import Method
from simstudy.studies.study import ResolvedStudy


def as_stored(study: ResolvedStudy, old: Manifest, accepted: Collection[str] = ()) -> ResolvedStudy:
    """Give the study's cells and estimators the names and seeds that the folder has for them.

    An object's name has a digest, which a new library can change.
    """
    cells = _StoredByName({key: (record.design, record) for key, record in old.cells.items()})
    estimators = _StoredByName(
        {key: (record.name, record) for key, record in old.estimators.items()}
    )

    @cache
    def fingerprint(plugin: str) -> str:
        return Inspection(study).record(study.plugins[plugin], old.plugins.get(plugin)).fingerprint

    before_edit = _EarlierEstimators(study, old, accepted, fingerprint)
    methods = [_method_as_stored(method, estimators, old, before_edit) for method in study.methods]
    labels = {was.label: now.label for was, now in zip(study.methods, methods, strict=True)}

    earlier = _EarlierCells(old, accepted, fingerprint)

    def cell_as_stored(cell: Cell) -> Cell:
        if record := earlier.with_fewer_parameters(cell):
            cell = replace(cell, arguments=_extending(cell.arguments, record))
        elif cell.id not in old.cells and (key := cells.find(cell.design.name, cell.arguments)):
            cell = replace(cell, arguments=_pinned(cell.arguments, old.cells[key].params))
            if old.cells[key].gained:
                cell = replace(cell, arguments=_extending(cell.arguments, old.cells[key]))
        named = frozenset(labels[label] for label in cell.labels)
        return cell if named == cell.labels else replace(cell, labels=named)

    study = replace(study, stored_collation=old.study.r_collation)
    stored = [cell_as_stored(cell) for cell in study.cells]
    if len(set(labels.values())) < len(labels) or len({cell.id for cell in stored}) < len(stored):
        return study
    return replace(study, cells=stored, methods=methods)


class _EarlierCells:
    """The stored cells that a study's cells continue, though their design has gained parameters."""

    def __init__(
        self, old: Manifest, accepted: Collection[str], fingerprint: Callable[[str], str]
    ) -> None:
        self._accepted = accepted
        self._fingerprint = fingerprint
        # The cells of the latest study come last, so that they prevail.
        records = [*old.cells.values(), *(old.cells[cell] for cell in old.study.cells)]
        self._by_params = {
            identity(record.design, record.params): record
            for record in (*records, *(record for record in records if record.gained))
            if accepted or record.gained
        }
        self._name_sets = {frozenset(record.params) for record in self._by_params.values()}

    def with_fewer_parameters(self, cell: Cell) -> CellRecord | None:
        if not self._by_params:
            return None
        params = cell.arguments.identity
        same = self._by_params.get(identity(cell.design.name, params))
        if same and same.gained:
            return same
        if cell.design.key not in self._accepted or (same and self._is_edited_since(cell, same)):
            return None
        for names in sorted(self._name_sets, key=len, reverse=True):
            if names < params.keys() and params.keys() - names <= cell.arguments.defaulted:
                fewer = identity(cell.design.name, {name: params[name] for name in names})
                if fewer in self._by_params:
                    return self._by_params[fewer]
        return None

    def _is_edited_since(self, cell: Cell, record: CellRecord) -> bool:
        """Return whether the edit to accept is a later one than that which added the parameters."""
        return record.began_under != self._fingerprint(cell.design.key)


class _EarlierEstimators:
    """The stored estimators that a study's continue, though they have gained parameters."""

    def __init__(
        self,
        study: ResolvedStudy,
        old: Manifest,
        accepted: Collection[str],
        fingerprint: Callable[[str], str],
    ) -> None:
        self._old = old
        self._accepted = accepted
        self._fingerprint = fingerprint
        # A parameter that the study names or varies is in the label, which is then a new one.
        labels = {method.label for method in study.methods}
        self._given_up = [label for label in old.estimators if label not in labels]

    def with_fewer_parameters(self, method: Method) -> EstimatorRecord | None:
        """Return the record whose results the accepted edit made stale, if there is one."""
        key = method.estimator.key
        if key not in self._accepted or key not in self._old.plugins:
            return None
        old = self._old
        own = old.estimators.get(method.label)
        if self._fingerprint(key) != old.plugins[key].fingerprint:
            latest = (label for label in self._given_up if label in old.study.estimators)
            records = [own, *(old.estimators[label] for label in latest)]
        else:  # A run has already set those results aside.
            stale = {Provenance.parse(text).settings for text in old.plugins[key].superseded}
            known = [own and own.previous, *(old.estimators[label] for label in self._given_up)]
            records = [record for record in known if record and record.settings in stale]
        return next(
            (record for record in records if record and _only_gained_defaults(method, record)), None
        )


def _extending(arguments: Arguments, record: CellRecord) -> Arguments:
    """Give the arguments the identity, and so the id and the seeds, of a cell with fewer."""
    first = record.first_params
    gained = {name: value for name, value in arguments.identity.items() if name not in first}
    return replace(arguments, identity=first, gained=gained)


class _StoredByName:
    """The stored cells or estimators, by every name under which a study may mean one of them."""

    def __init__(self, records: Mapping[str, tuple[str, CellRecord | EstimatorRecord]]) -> None:
        self._keys: dict[tuple[str, str], list[str]] = {}
        for key, (plugin, record) in records.items():
            for name in filter(None, [_digest(record.params), record.alias, record.stable_digest]):
                self._keys.setdefault((plugin, name), []).append(key)

    def find(self, plugin: str, arguments: Arguments, preferred: str = "") -> str | None:
        for name in (_digest(arguments.identity), arguments.stable_digest):
            if keys := self._keys.get((plugin, name)):
                return preferred if preferred in keys else keys[0]
        return None


def _digest(params: dict[str, Any]) -> str:
    return identity(params).hex()[:16]


def _pinned(arguments: Arguments, params: dict[str, Any]) -> Arguments:
    """Give the arguments the identity under which they were stored."""
    if identity(params) == identity(arguments.identity):
        return arguments
    return replace(arguments, identity=params, alias=_digest(arguments.identity))


def _method_as_stored(
    method: Method, estimators: _StoredByName, old: Manifest, before_edit: _EarlierEstimators
) -> Method:
    name = method.estimator.name
    stored = old.estimators.get(method.label)
    if label := estimators.find(name, method.arguments, method.label):
        stored = old.estimators[label]
        # A label that was made from an object's digest stays, as programs may use it.
        if not method.is_labelled and label.startswith(f"{name}[") and "#" in label:
            method = replace(method, label=label)
        method = replace(method, arguments=_pinned(method.arguments, stored.params))
        if method.stream is not None and method.stream.keys() == (stored.stream or {}).keys():
            method = replace(method, stream=stored.stream)
    if earlier := before_edit.with_fewer_parameters(method):
        # The kept results can be replayed only from the stream that they had.
        return replace(method, stream=earlier.seeded_by, is_pinned=True)
    is_same = stored and (stored.name, stored.params) == (name, method.arguments.identity)
    if stored and is_same and stored.is_pinned:
        return replace(method, stream=stored.stream, is_pinned=True)
    return method


def _only_gained_defaults(method: Method, earlier: EstimatorRecord) -> bool:
    params = method.arguments.identity
    return (
        earlier.name == method.estimator.name
        and earlier.params.items() < params.items()
        and params.keys() - earlier.params.keys() <= method.arguments.defaulted
    )
