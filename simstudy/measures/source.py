"""Where a `Results` gets its rows: from memory, or for a large folder block by block."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from types import MappingProxyType
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.measures import extras, missing, stored
from simstudy.measures.builtin import MeasureOptions, in_summary
from simstudy.measures.estimands import FailureAttribution, estimated_groups, needs_attribution
from simstudy.measures.kinds import KIND, is_of_scores, kinds_of
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.scores import scores_among, with_score_columns
from simstudy.measures.summary import Blocks, summarise
from simstudy.store.columns import EXTRA, EXTRAS_PREFIXES, RESULT_FORM, ROWS, SAMPLE_EXTRAS
from simstudy.store.folder import Folder
from simstudy.store.labelling import Labelling
from simstudy.store.lock import is_being_run
from simstudy.store.manifest import Manifest
from simstudy.store.parts import places_in
from simstudy.store.writer import Writer
from simstudy.util.errors import InputError

MOST_ROWS_IN_MEMORY = 300_000


class RowSource:
    """The rows and the summary of a study's results.

    Attributes
    ----------
    manifest
        It has only the cells, estimators and scores whose rows this source gives.
    stored_manifest
        The folder's own, which also has what the study has dropped.
    chains
        By the label of each estimator that `fallback` adds, the stored ones that it tries in turn.
    """

    chains: Mapping[str, list[str]] = MappingProxyType({})

    def __init__(
        self,
        manifest: Manifest,
        rows: Folder | pa.Table,
        limits: Mapping[str, range] | None = None,
        with_dropped: bool = False,
    ) -> None:
        """Open the rows. `limits` confines them to some replications of some cells."""
        self.stored_manifest = manifest
        self._limits = limits
        self.with_dropped = with_dropped
        self.manifest = manifest.with_dropped() if with_dropped else manifest.without_dropped()
        self.labelling = Labelling(self.manifest)
        self.folder = rows if isinstance(rows, Folder) else None
        self.is_running = False
        self._rows_in_memory: pa.Table | None = None if self.folder else rows
        self._stored_summary: pa.Table | None = None

    @classmethod
    def loaded(cls, folder: Folder, with_dropped: bool = False) -> Self:
        """Read the summary and a small folder's rows now, so that a later run changes neither."""
        source = cls(folder.manifest, folder, with_dropped=with_dropped)
        source.is_running = is_being_run(folder.path)
        if not with_dropped:
            # The summary is absent during a run, and after a kill.
            with suppress(OSError, pa.ArrowException):
                source._stored_summary = folder.summary()
        if sum(entry.rows for entry in folder.index.values()) <= MOST_ROWS_IN_MEMORY:
            source._rows_in_memory = source._without_dropped(
                pa.concat_tables([ROWS.empty_table(), *folder.rows()])
            )
        return source

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The summary at the 95% level, without the parameters' columns."""
        if self._stored_summary is not None:
            return self._with_kinds(self._stored_summary.to_pandas())
        cells = self.manifest.cells if self._limits is None else self._limits
        as_stored = self.summarised(lambda: self._stored_blocks(cells))
        groups = estimated_groups(as_stored, self.manifest)
        if not needs_attribution(as_stored, groups) and not missing.reports_only_sometimes(
            as_stored
        ):
            return as_stored
        attribution = FailureAttribution(groups, bool(as_stored["failures"].any()))
        return self.summarised(
            lambda: (
                _with_failures_attributed(rows, attribution, groups)
                for rows in self._stored_blocks(cells)
            )
        )

    def summarised(self, blocks: Blocks, options: MeasureOptions | None = None) -> pd.DataFrame:
        """Return the summary of these rows."""
        options = options or MeasureOptions()
        summary = self._with_kinds(summarise(blocks, in_summary(options), options.level))
        return with_score_columns(summary, scores_among(summary, self.manifest))

    @cached_property
    def scores(self) -> list[NamedMeasure]:
        return scores_among(self.summary, self.manifest)

    def check_estimator(self, label: object) -> None:
        self.manifest.check_estimator(label, self.stored_manifest.estimators)

    def estimators_with(self, column: str) -> set[str]:
        """Return the estimators that have any value in this column of the rows."""
        tables = self.tables(self.manifest.cells, [column])
        label_arrays = (
            table["estimator"].filter(table[column].is_valid()).unique() for table in tables
        )
        return {label for labels in label_arrays for label in labels.to_pylist()}

    @cached_property
    def extras(self) -> dict[str, extras.Extra]:
        """The extras, by the names that users know them by."""
        tables = self.tables(self.manifest.cells, list(EXTRAS_PREFIXES))
        by_column = extras.extras_in(tables, self.manifest)
        names = extras.shown_names(by_column, self.manifest, self.labelling.names)
        return {names[column]: extra for column, extra in by_column.items()}

    def blocks(self, cells: Collection[str], with_extras: bool = False) -> Iterator[pd.DataFrame]:
        """Yield at least one block of whole replications, which may hold other cells too.

        Each row belongs to one row of the summary.
        """
        if self._rows_in_memory is not None:
            yield self._block_in_memory
        else:
            for rows in self._stored_blocks(cells, with_extras):
                yield _with_failures_attributed(rows, self._attribution, self.summary)

    def tables(
        self, cells: Collection[str], columns: list[str] = ROWS.names, coded: Collection[str] = ()
    ) -> Iterator[pa.Table]:
        """Yield the stored rows of some cells, with these columns and those that identify a row."""
        columns = list(
            dict.fromkeys([*columns, "cell_id", "estimator", "rep", "estimand", "truth"])
        )
        if self._rows_in_memory is not None:
            yield self._rows_in_memory.select(columns).filter(
                pc.field("cell_id").isin(pa.array(list(cells), pa.string()))
            )
            return
        assert self.folder
        is_loaded = self._limits is None and not isinstance(self.folder, Writer)
        if is_loaded and Folder(self.folder.path).manifest != self.stored_manifest:
            raise InputError(
                f"{self.folder.path} has been run again since it was loaded. Load it again."
            )
        tables = stored.tables_of(self.folder, columns, cells, self._limits, coded)
        yield from map(self._without_dropped, tables)

    def replications(self, cells: Collection[str]) -> pd.DataFrame:
        """Return the rows of these cells as users see them, with the parameters and the extras."""
        rows = stored.in_study_order(pa.concat_tables(self.tables(cells)), self.manifest)
        frame = self.labelling.in_front_of(
            rows.drop_columns([RESULT_FORM, SAMPLE_EXTRAS])
        ).to_pandas()
        extra_columns = extras.as_columns(rows.select(list(EXTRAS_PREFIXES)).to_pandas())
        extra_columns = extra_columns.rename(
            columns=extras.shown_names(extra_columns, self.manifest, self.labelling.names)
        )
        others = self.manifest.study.other_columns
        original_names = {name: extra_columns[EXTRA + name] for name in others if name not in frame}
        return pd.concat([frame, extra_columns], axis=1).assign(**original_names)

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.labelling.in_front_of(stored.to_arrow(frame)).to_pandas()

    def _without_dropped(self, rows: pa.Table) -> pa.Table:
        """Leave out the rows of what the study has dropped."""
        assert self.folder
        manifest = self.manifest
        if self._has_dropped_results:
            cells = places_in(rows["cell_id"], manifest.cells)
            labels = places_in(rows["estimator"], manifest.estimators)
            rows = rows.filter(self._is_asked[cells, labels])
        if dropped := self.stored_manifest.scores.keys() - manifest.scores.keys():
            keys = rows.select(["estimand", "truth"]).to_pandas()
            rows = rows.filter(~is_of_scores(keys, dropped).to_numpy())
        return rows

    @cached_property
    def _has_dropped_results(self) -> bool:
        assert self.folder
        return not all(self.manifest.asks_for(*key.unit) for key in self.folder.index)

    @cached_property
    def _is_asked(self) -> np.ndarray:
        """A matrix of cells × estimators, with a last row and column for unknown ones."""
        cells = self.manifest.cells
        labels = self.manifest.estimators
        is_asked = [[self.manifest.asks_for(cell, label) for label in labels] for cell in cells]
        return np.pad(np.array(is_asked, bool).reshape(len(cells), len(labels)), (0, 1))

    def _with_kinds(self, summary: pd.DataFrame) -> pd.DataFrame:
        return summary.assign(**{KIND: kinds_of(summary, self.manifest.scores)})

    def _stored_blocks(
        self, cells: Collection[str], with_extras: bool = False
    ) -> Iterator[pd.DataFrame]:
        if self._rows_in_memory is not None:
            yield self._measurable
        else:
            columns = [*stored.COLUMNS, *EXTRAS_PREFIXES] if with_extras else stored.COLUMNS
            yield from stored.blocks_of(self.tables(cells, columns, stored.CODED), self.manifest)

    @cached_property
    def _attribution(self) -> FailureAttribution:
        return FailureAttribution(self.summary, bool(self.summary["failures"].any()))

    @cached_property
    def _measurable(self) -> pd.DataFrame:
        return stored.measurable(self._rows_in_memory, self.manifest)

    @cached_property
    def _block_in_memory(self) -> pd.DataFrame:
        return _with_failures_attributed(self._measurable, self._attribution, self.summary)


def _with_failures_attributed(
    rows: pd.DataFrame, attribution: FailureAttribution, groups: pd.DataFrame
) -> pd.DataFrame:
    return missing.with_group_flags(attribution.applied_to(rows), groups).drop(columns="group")


def write_summary(writer: Writer) -> None:
    source = RowSource(writer.manifest, writer)
    writer.write_summary(stored.to_arrow(source.summary), source.labelling)
