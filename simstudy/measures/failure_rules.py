"""The options `failed_if` and `fallback`, which change how failures are handled when reading."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.measures import extras
from simstudy.measures.extras import ORIGIN
from simstudy.measures.kinds import is_score
from simstudy.measures.quantities import failed_in
from simstudy.measures.source import RowSource
from simstudy.measures.where import alternatives, conditions_on_extras
from simstudy.store.columns import ROWS
from simstudy.store.labelling import Labelling
from simstudy.store.manifest import Manifest
from simstudy.store.records import EstimatorRecord
from simstudy.util.errors import InputError, located, unknown

WARNINGS = "warnings"
ELSE = " else "
_SEPARATOR = re.compile(rf"{ELSE}|,\s*(?![^[]*\])")  # A comma in brackets is part of a label.
# These columns of the rows say where `failed_if` made a failure, and where a fallback was used.
DECLARED_FAILED, FELL_BACK = "declared_failed", "fell_back"


class FailureRuleSource(RowSource):
    """Another source's rows, with the failures of `failed_if` and the estimators of `fallback`."""

    def __init__(self, source: RowSource, failed_if: Any, fallback: Any) -> None:
        self._source = source
        self._failed_if = _checked_failed_if(failed_if, source)
        with located("failed_if"):
            self._conditions = conditions_on_extras(self._failed_if, source)
        self.chains = _chains(fallback, source)
        self.stored_manifest = source.stored_manifest
        self.folder = source.folder
        self.is_running = source.is_running
        self.with_dropped = source.with_dropped
        self.manifest = _with_chains(source.manifest, self.chains)
        self.labelling = Labelling(self.manifest)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.summarised(lambda: self.blocks(self.manifest.cells))

    def estimators_with(self, column: str) -> set[str]:
        stored = self._source.estimators_with(column)
        return stored | {label for label, chain in self.chains.items() if stored & set(chain)}

    @cached_property
    def extras(self) -> dict[str, extras.Extra]:
        return self._source.extras

    def tables(
        self, cells: Collection[str], columns: list[str] = ROWS.names, coded: Collection[str] = ()
    ) -> Iterator[pa.Table]:
        return self._source.tables(cells, columns, coded)

    def blocks(self, cells: Collection[str], with_extras: bool = False) -> Iterator[pd.DataFrame]:
        for stored in self._source.blocks(cells, with_extras or bool(self._conditions)):
            is_declared = self._matches(stored) & ~stored["failed"]
            rows = stored.assign(
                failed=stored["failed"] | is_declared,
                ok=stored["ok"] & ~is_declared,
                **{DECLARED_FAILED: is_declared},
            )
            yield self._with_fallbacks(rows) if self.chains else rows

    def _matches(self, rows: pd.DataFrame) -> pd.Series:
        """Return which rows meet any condition of `failed_if`."""
        matches = pd.Series(False, rows.index)
        if self._conditions:
            matches |= extras.meets_conditions(
                rows, self._conditions, self.extras, self.manifest, False
            ).any(axis=1)
        if WARNINGS in self._failed_if:
            texts = alternatives(self._failed_if[WARNINGS])
            known = rows[WARNINGS].cat.categories
            matches |= rows[WARNINGS].isin(
                [warning for warning in known if any(text in warning for text in texts)]
            )
        return matches

    def _with_fallbacks(self, rows: pd.DataFrame) -> pd.DataFrame:
        labels = rows["estimator"].cat.set_categories(list(self.manifest.estimators))
        rows = rows.assign(estimator=labels, **{ORIGIN: labels, FELL_BACK: False})
        added = [_chained(rows, label, chain) for label, chain in self.chains.items()]
        both = pd.concat([rows, *added], ignore_index=True)
        by_cell = np.argsort(pd.factorize(both["cell_id"])[0], kind="stable")
        return both.iloc[by_cell].reset_index(drop=True)


def with_failure_rules(source: RowSource, failed_if: Any, fallback: Any) -> RowSource:
    """Return the source under these options, or itself if neither is given."""
    if failed_if in (None, {}) and fallback in (None, {}):
        return source
    return FailureRuleSource(source, failed_if, fallback)


def _chained(rows: pd.DataFrame, label: str, chain: list[str]) -> pd.DataFrame:
    """Return the first estimator's rows, with the next one's in place of those that failed."""
    keys = [rows["cell_id"].cat.codes, rows["estimand"].cat.codes, rows["rep"]]
    index = pd.MultiIndex.from_arrays(keys)
    # A score's own failure is no reason to use another estimator.
    has_failed = (rows["failed"] & ~(is_score(rows) & failed_in(rows, "score"))).to_numpy()
    firsts = np.flatnonzero(rows["estimator"] == chain[0])
    places = firsts.copy()
    seconds = rows["seconds"].to_numpy()
    total_seconds = seconds[places]
    for backup in chain[1:]:
        candidates = np.flatnonzero(rows["estimator"] == backup)
        unresolved = np.flatnonzero(has_failed[places])
        matches = index[candidates].get_indexer(index[places[unresolved]])
        unresolved = unresolved[matches >= 0]
        matches = candidates[matches[matches >= 0]]
        places[unresolved] = matches
        total_seconds[unresolved] = np.nan_to_num(total_seconds[unresolved]) + seconds[matches]
    chosen = rows.iloc[places]
    labels = pd.Categorical([label] * len(chosen), dtype=rows["estimator"].dtype)
    fell_back = (places != firsts) & ~has_failed[places]
    return chosen.assign(estimator=labels, seconds=total_seconds, **{FELL_BACK: fell_back})


def _checked_failed_if(failed_if: Any, source: RowSource) -> Mapping[str, Any]:
    if not isinstance(failed_if, Mapping | None):
        raise InputError(
            f"failed_if = {failed_if!r}; write it as a mapping, such as "
            '{"extra_converged": False}.'
        )
    for name, wanted in (failed_if or {}).items():
        if name == WARNINGS:
            texts = alternatives(wanted)
            if not texts or not all(isinstance(text, str) and text for text in texts):
                raise InputError(
                    f"failed_if: warnings = {wanted!r}; give text that occurs in the warning, "
                    'such as "did not converge".'
                )
        elif not extras.is_extra(name, source.labelling.names):
            raise unknown("key of failed_if:", name, [*source.extras, WARNINGS])
    return failed_if or {}


def _chains(fallback: Any, source: RowSource) -> dict[str, list[str]]:
    """Check `fallback`, and return the estimators to try in turn, by the label of each chain."""
    if not isinstance(fallback, Mapping | None):
        raise InputError(
            f"fallback = {fallback!r}; write it as a mapping from an estimator to the one that "
            'takes its place, such as {"maximal": "intercepts"}.'
        )
    known = source.manifest.estimators
    chains = {}
    with located("fallback"):
        for first, given in (fallback or {}).items():
            is_chain = isinstance(given, str) and given not in known
            chain = [first, *(_SEPARATOR.split(given) if is_chain else alternatives(given))]
            _check_chain(chain, source)
            if (label := ELSE.join(chain)) in known:
                raise InputError(f"the results already have an estimator called {label!r}.")
            chains[label] = chain
    return chains


def _check_chain(chain: list[Any], source: RowSource) -> None:
    for label in chain:
        source.check_estimator(label)
    if len(set(chain)) < max(len(chain), 2):
        raise InputError(f"name another estimator to take the place of {chain[0]}, each once.")
    if not source.manifest.study.is_paired:
        raise InputError("it needs the column that numbers replications (--rep).")
    summary = source.summary
    places = [
        summary.loc[summary["estimator"] == label, ["cell_id", "estimand"]] for label in chain
    ]
    for backup, candidates in zip(chain[1:], places[1:], strict=True):
        if places[0].merge(candidates).empty:
            raise InputError(f"{backup} has no cell and estimand in common with {chain[0]}.")


def _with_chains(manifest: Manifest, chains: Mapping[str, list[str]]) -> Manifest:
    """Add an estimator for each chain. It is an oracle if any of its members is."""
    added = {
        label: EstimatorRecord(
            manifest.estimators[chain[0]].name,
            oracle=any(manifest.estimators[member].oracle for member in chain),
        )
        for label, chain in chains.items()
    }
    study = replace(manifest.study, estimators=[*manifest.study.estimators, *added])
    return replace(manifest, study=study, estimators=manifest.estimators | added)
