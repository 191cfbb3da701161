"""Where a `Results` gets its rows: from memory, or for a large folder block by block."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.errors import InputError
from simstudy.measures import extras, stored
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.scores import scores_among
from simstudy.store.columns import EXTRA, ROWS
from simstudy.store.folder import Folder
from simstudy.store.labelling import Labelling
from simstudy.store.lock import is_being_run
from simstudy.store.manifest import Manifest

HELD_ROWS = 300_000


class RowSource:
    def __init__(
        self, manifest: Manifest, rows: Folder | pa.Table, limits: Mapping[str, range] | None = None
    ) -> None:
        """Open the rows. `limits` confines them to some replications of some cells."""
        self._limits = limits
        self.manifest, self.labelling = manifest, Labelling(manifest)
        self.folder = rows if isinstance(rows, Folder) else None
        self.is_running = bool(self.folder and limits is None and is_being_run(self.folder.path))
        self._held: pa.Table | None = None if self.folder else rows
        self._stored_summary: pa.Table | None = None
        if (
            self.folder and limits is None
        ):  # These are read now, so that a later run cannot change what this object shows.
            # The summary is absent during a run, and after a kill.
            with suppress(OSError, pa.ArrowException):
                self._stored_summary = self.folder.summary()
            if sum(entry.rows for entry in self.folder.index.values()) <= HELD_ROWS:
                self._held = pa.concat_tables([ROWS.empty_table(), *self.folder.rows()])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The summary at the 95% level, without the parameters' columns."""
        if self._stored_summary is not None:
            return self._stored_summary.to_pandas()
        cells = self.manifest.cells if self._limits is None else self._limits
        return stored.summary_of(lambda: self.blocks(cells), self.manifest)

    @cached_property
    def scores(self) -> list[NamedMeasure]:
        return scores_among(self.summary, self.manifest)

    def giving(self, column: str) -> set[str]:
        """Return the estimators that have any value in this column of the rows."""
        tables = self.tables(self.manifest.cells, ["cell_id", "estimator", "rep", column])
        having = (each["estimator"].filter(each[column].is_valid()).unique() for each in tables)
        return {label for labels in having for label in labels.to_pylist()}

    @cached_property
    def reporters(self) -> dict[str, set[str]]:
        """The estimators that report each extra."""
        return extras.reporters(
            self.tables(self.manifest.cells, ["cell_id", "estimator", "rep", "extras"])
        )

    def blocks(self, cells: Collection[str], with_extras: bool = False) -> Iterator[pd.DataFrame]:
        """Yield at least one block of whole replications, which may hold other cells too."""
        if self._held is not None:
            yield self._measurable
        else:
            columns = [*stored.COLUMNS, "extras"] if with_extras else stored.COLUMNS
            yield from stored.blocks_of(self.tables(cells, columns, stored.CODED), self.manifest)

    def tables(
        self, cells: Collection[str], columns: list[str] = ROWS.names, coded: Collection[str] = ()
    ) -> Iterator[pa.Table]:
        if self._held is not None:
            yield self._held.select(columns).filter(
                pc.field("cell_id").isin(pa.array(list(cells), pa.string()))
            )
            return
        assert self.folder
        if self._limits is None and Folder(self.folder.path).manifest != self.manifest:
            raise InputError(
                f"{self.folder.path} has been run again since it was loaded. Load it again."
            )
        yield from stored.tables_of(self.folder, columns, cells, self._limits, coded)

    def replications(self, cells: Collection[str]) -> pd.DataFrame:
        rows = stored.in_study_order(pa.concat_tables(self.tables(cells)), self.manifest)
        frame = self.labelling.in_front_of(rows).to_pandas()
        spread, others = extras.spread(frame["extras"]), self.manifest.study.other_columns
        own_names = {name: spread[EXTRA + name] for name in others if name not in frame}
        return pd.concat([frame, spread], axis=1).assign(**own_names)

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.labelling.in_front_of(stored.to_arrow(frame)).to_pandas()

    @cached_property
    def _measurable(self) -> pd.DataFrame:
        return stored.measurable(self._held, self.manifest)
