"""A chosen part of some results, as the pieces and panels from which measures are computed."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.measures import builtin, extras
from simstudy.measures.extras import Condition
from simstudy.measures.intervals import check_level
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.moments import Groups
from simstudy.measures.panels import Panel, Piece, panels
from simstudy.measures.pooling import POOLED, pooled
from simstudy.measures.quantities import KEYS, Quantity
from simstudy.measures.scores import is_score, with_score_columns
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Statistic
from simstudy.measures.summary import piece_of, summarise, summary_columns
from simstudy.plugins.seeds import identity
from simstudy.plugins.truths import SOLE_ESTIMAND

_FAILURES = ["failures", "failure_rate", "failure_rate_mcse"]
UNIT = ["cell_id", "estimator"]


@dataclass(frozen=True)
class Options:
    level: float = 0.95
    alphas: tuple[float, ...] = ()
    common: bool = False
    pool: bool = False
    conditions: Mapping[str, Condition] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_level(self.level)


class Evaluation:
    """The rows `chosen` from a source's summary, under some options."""

    def __init__(self, source: RowSource, chosen: pd.DataFrame, options: Options) -> None:
        self.source, self.manifest, self.options = source, source.manifest, options
        self.chosen = chosen.reset_index(drop=True)
        self.cells = list(dict.fromkeys(self.chosen["cell_id"]))
        present = set(self.chosen["estimator"])
        self.labels = [each for each in self.manifest.estimators if each in present]

    @cached_property
    def parts(self) -> list["Evaluation"]:
        """Scores are never pooled, so with pooled estimands they are evaluated apart."""
        scored = is_score(self.chosen, self.manifest)
        if not self.options.pool or not scored.any():
            return [self]
        apart = Evaluation(self.source, self.chosen[scored], replace(self.options, pool=False))
        return [apart] if scored.all() else [self.of(self.chosen[~scored]), apart]

    @cached_property
    def keys(self) -> pd.DataFrame:
        """The cell, estimator and estimand of each group of one of the `parts`."""
        if not self.options.pool:
            return self.chosen[KEYS]
        return self.chosen[UNIT].drop_duplicates(ignore_index=True).assign(estimand=POOLED)

    @cached_property
    def summary(self) -> pd.DataFrame:
        if not self.options.pool:
            return self._by_estimand
        both = pd.concat([part._pooled_summary() for part in self.parts], ignore_index=True)
        order = self.chosen[UNIT].drop_duplicates()
        return with_score_columns(order.merge(both, on=UNIT), self.source.scores)

    def of(self, chosen: pd.DataFrame) -> "Evaluation":
        return Evaluation(self.source, chosen, self.options)

    def including(self, label: str) -> "Evaluation":
        """Add another estimator's results on the same cells and estimands."""
        if label in self.labels:
            return self
        every, places = self.source.summary, self.chosen[["cell_id", "estimand"]].drop_duplicates()
        return self.of(pd.concat([self.chosen, every[every["estimator"] == label].merge(places)]))

    def statistic_of(self, measure: NamedMeasure) -> Statistic:
        return measure.statistic.pooled() if self.options.pool else measure.statistic

    def panels(self, statistic: Statistic) -> Iterator[Panel]:
        return panels(self.pieces(list(statistic.quantities)), self.keys, self.labels, self.draws)

    @cached_property
    def draws(self) -> dict[str, Hashable]:
        """A key for each cell, which is equal where cells share their random numbers."""
        cells = ((key, self.manifest.cells[key]) for key in self.cells)
        return {key: identity(cell.design, cell.seeded_by) for key, cell in cells}

    def pieces(self, quantities: list[Quantity]) -> Iterator[Piece]:
        centres = self._by_estimand if any(each.uses_centres for each in quantities) else None
        is_pooled, level = self.options.pool, self.options.level
        units = Groups(self.keys if is_pooled else None, UNIT)
        for rows in self.blocks(any(each.uses_extras for each in quantities)):
            groups = units.numbers(rows, may_add=False) if is_pooled else rows["group"].to_numpy()
            if (groups < 0).any():
                rows, groups = rows[groups >= 0], groups[groups >= 0]
            piece = piece_of(rows, rows["group"].to_numpy(), quantities, level, centres)
            if is_pooled:
                piece = pooled(piece._replace(groups=groups), quantities, rows["ok"].to_numpy())
            yield piece

    def blocks(self, with_extras: bool = False) -> Iterator[pd.DataFrame]:
        """Yield the chosen rows with their `group`, and the failed calls that named no estimand."""
        conditions = self.options.conditions
        for rows in self.source.blocks(self.cells, with_extras or bool(conditions)):
            numbers = self._groups.numbers(rows, may_add=False)
            rows = rows.assign(group=numbers)
            if (numbers < 0).any():
                is_unnamed = (rows["estimand"] == SOLE_ESTIMAND) & rows["truth"].isna()
                rows = rows[(numbers >= 0) | (rows["failed"] & is_unnamed)]
            if conditions:
                rows = rows.assign(ok=extras.meeting(rows, conditions, self.source.reporters))
            yield rows.assign(ok=self._all_succeeded(rows)) if self.options.common else rows

    def rows(self) -> pd.DataFrame:
        return _joined([rows[rows["group"] >= 0] for rows in self.blocks()])

    def estimand_shown(self, rows: pd.DataFrame) -> pd.Series:
        """Return what the summary calls each row's estimand."""
        own = rows["estimand"].astype(str)
        if not self.options.pool:
            return own
        return own.where(
            own.isin(self.chosen.loc[is_score(self.chosen, self.manifest), "estimand"]), POOLED
        )

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.chosen)

    @cached_property
    def _by_estimand(self) -> pd.DataFrame:
        options = self.options
        if options == Options(pool=options.pool):
            return self.chosen
        measures = builtin.in_summary(options.level, options.alphas)
        recomputed = summarise(self.blocks, measures, options.level)
        # Failures are counted in full, whichever replications are used.
        merged = self.chosen[[*KEYS, *_FAILURES]].merge(recomputed.drop(columns=_FAILURES), on=KEYS)
        return with_score_columns(merged[recomputed.columns], self.source.scores)

    def _pooled_summary(self) -> pd.DataFrame:
        measures = builtin.in_summary(self.options.level, self.options.alphas, pool=True)
        if not self.options.pool:
            blank = dict.fromkeys([measures[-1].name, measures[-1].mcse], np.nan)
            return self._by_estimand.assign(**blank)
        statistics = {each.name: self.statistic_of(each) for each in measures}
        return pd.concat([self.keys, summary_columns(self.pieces, dict(statistics), True)], axis=1)

    def _all_succeeded(self, rows: pd.DataFrame) -> pd.Series:
        """Return whether every estimator of the row's cell and estimand has a result to use."""
        entrants = self.chosen.groupby(["cell_id", "estimand"])["estimator"].transform("size")
        successes = rows.groupby(["cell_id", "estimand", "rep"], observed=True)["ok"].transform(
            "sum"
        )
        return rows["ok"] & (successes == entrants.reindex(rows["group"]).to_numpy())


def _joined(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    if len(pieces) == 1:
        return pieces[0]
    keys = {
        key: pd.api.types.union_categoricals([_texts(each[key]) for each in pieces]) for key in KEYS
    }
    rest = [each.drop(columns=[*KEYS, "extras"], errors="ignore") for each in pieces]
    return pd.concat(rest, ignore_index=True).assign(**keys)


def _texts(column: pd.Series) -> pd.Series:
    return column.cat.rename_categories(column.cat.categories.astype(object))
