"""The measures of a chosen part of some results, under chosen options."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.measures import extras
from simstudy.measures.available import is_score, with_score_columns
from simstudy.measures.extras import Condition
from simstudy.measures.moments import Groups
from simstudy.measures.pooling import POOLED, pooled
from simstudy.measures.quantities import KEYS, check_level, per_replication
from simstudy.measures.source import RowSource
from simstudy.measures.summary import covers_centre, measures_of, summarise
from simstudy.plugins.truths import SOLE_ESTIMAND

_FAILURES = ["failures", "failure_rate", "failure_rate_mcse"]


@dataclass(frozen=True)
class Options:
    level: float = 0.95
    alphas: tuple[float, ...] = ()
    common: bool = False
    pool: bool = False
    extras: tuple[str, ...] = ()  # whose means are wanted
    conditions: Mapping[str, Condition] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_level(self.level)


class Evaluation:
    """`chosen` has the rows of the source's own summary that are wanted."""

    def __init__(self, source: RowSource, chosen: pd.DataFrame, options: Options) -> None:
        self.source, self.manifest, self.options = source, source.manifest, options
        self.chosen = chosen.reset_index(drop=True)
        self._groups = Groups(self.chosen)
        self._cells = dict.fromkeys(self.chosen["cell_id"])
        self._needs_extras = bool(options.extras or options.conditions)

    @cached_property
    def summary(self) -> pd.DataFrame:
        if not self.options.pool:
            return self._by_estimand
        groups, each = Groups(), self._by_estimand
        pieces = ((quantities, groups.numbers(keys)) for keys, quantities in self._pooled())
        found = measures_of(pieces, self.options.alphas).reset_index(drop=True)
        scored = is_score(each, self.manifest)
        units = each.loc[~scored, ["cell_id", "estimator"]].drop_duplicates()
        found = units.merge(pd.concat([groups.keys, found], axis=1), on=["cell_id", "estimator"])
        both = pd.concat([found, each[scored]] if scored.any() else [found], ignore_index=True)
        order = each[["cell_id", "estimator"]].drop_duplicates()
        return with_score_columns(order.merge(both, on=["cell_id", "estimator"]), self.manifest)

    @cached_property
    def reporters(self) -> dict[str, set[str]]:
        """By extra, the estimators that report it."""
        wanted = [*self.options.extras, *self.options.conditions]
        return extras.reporters(self.source.blocks(self._cells, with_extras=True), wanted)

    def blocks(self) -> Iterator[pd.DataFrame]:
        """The chosen rows, and the failed calls that named no estimand."""
        for rows in self.source.blocks(self._cells, self._needs_extras):
            numbers = self._groups.numbers(rows, may_add=False)
            is_unnamed = rows["failed"] & (rows["estimand"] == SOLE_ESTIMAND) & rows["truth"].isna()
            rows = rows.assign(group=numbers)[(numbers >= 0) | is_unnamed]
            if self._needs_extras:
                rows = extras.with_extras(
                    rows, self.options.extras, self.options.conditions, self.reporters
                )
            yield rows.assign(ok=self._all_succeeded(rows)) if self.options.common else rows

    def rows(self) -> pd.DataFrame:
        """All chosen rows at once."""
        return _joined([rows[rows["group"] >= 0] for rows in self.blocks()])

    def values(self, quantity: str) -> pd.DataFrame:
        """The keys of the summary's rows, `rep`, and the replication's `value` of a quantity."""
        pieces = []
        if self.options.pool:
            pieces += [keys.assign(value=each[quantity]) for keys, each in self._pooled()]
            if not self.manifest.scores:  # only those stay apart
                return _joined(pieces)
        for rows in self.blocks():
            rows = rows[rows["group"] >= 0]
            rows = rows[is_score(rows, self.manifest)] if self.options.pool else rows
            each = self._quantities(rows)
            if quantity == "be_coverage":
                bias = self._by_estimand["bias"].to_numpy()[rows["group"]]
                each[quantity] = covers_centre(rows, self.options.level, bias)
            pieces.append(rows[[*KEYS, "rep"]].assign(value=each.get(quantity, np.nan)))
        return _joined(pieces)

    def including(self, label: str) -> "Evaluation":
        """With another estimator's results on the same cells and estimands."""
        if (self.chosen["estimator"] == label).any():
            return self
        every, places = self.source.summary, self.chosen[["cell_id", "estimand"]].drop_duplicates()
        more = every[every["estimator"] == label].merge(places)
        return Evaluation(self.source, pd.concat([self.chosen, more]), self.options)

    def estimand_shown(self, rows: pd.DataFrame) -> pd.Series:
        """What the summary calls each row's estimand."""
        own = rows["estimand"].astype(str)
        return own.where(is_score(rows, self.manifest), POOLED) if self.options.pool else own

    @cached_property
    def _by_estimand(self) -> pd.DataFrame:
        options = self.options
        if options == Options(pool=options.pool):
            return self.chosen
        found = summarise(self.blocks, options.level, options.alphas)
        # Failures are counted in full, whichever replications are used.
        merged = self.chosen[[*KEYS, *_FAILURES]].merge(found.drop(columns=_FAILURES), on=KEYS)
        return with_score_columns(merged[found.columns], self.manifest)

    def _quantities(self, rows: pd.DataFrame) -> pd.DataFrame:
        return per_replication(rows, self.options.level, self.options.alphas)

    def _pooled(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        each = self._by_estimand
        centres = each[["bias", "reps"]].assign(centre=each["bias"].fillna(each["mean_estimate"]))
        for rows in self.blocks():
            rows = rows[~is_score(rows, self.manifest)]
            yield pooled(
                rows, self._quantities(rows), centres.reindex(rows["group"]), self.options.level
            )

    def _all_succeeded(self, rows: pd.DataFrame) -> pd.Series:
        """Whether every estimator of the row's cell and estimand has a result to use."""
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
