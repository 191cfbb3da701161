"""A chosen part of some results, as the pieces and panels from which measures are computed."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.measures import builtin, extras
from simstudy.measures.builtin import MeasureOptions
from simstudy.measures.extras import Condition
from simstudy.measures.failure_rules import DECLARED_FAILED, FELL_BACK
from simstudy.measures.influence import Influence, Terms, TruthDraws
from simstudy.measures.intervals import Floats
from simstudy.measures.kinds import ESTIMAND, KIND, is_only_a_test, is_score
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.moments import Groups
from simstudy.measures.panels import Panel, Piece, panels
from simstudy.measures.pooling import POOLED, pooled
from simstudy.measures.quantities import KEYS, OTHER_SAMPLE, UNIT, Quantity
from simstudy.measures.scores import with_score_columns
from simstudy.measures.simulated_truth import with_truth_error
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Statistic
from simstudy.measures.summary import TRUTH_SE, piece_of, summary_columns
from simstudy.plugins.seeds import identity
from simstudy.store.columns import EXTRAS_PREFIXES, SAMPLE_EXTRAS

FILTERED = "filtered"  # This column of the rows is true where `where` left a result out.


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(MeasureOptions):
    """Besides how the measures are defined, which replications they use."""

    common: bool = False
    conditions: Mapping[str, Condition] = field(default_factory=dict)


class Evaluation:
    """The rows `chosen` from a source's summary, under some options."""

    def __init__(self, source: RowSource, chosen: pd.DataFrame, options: EvaluationOptions) -> None:
        self.source = source
        self.manifest = source.manifest
        self.options = options
        self.chosen = chosen.reset_index(drop=True)
        self.cells = list(dict.fromkeys(self.chosen["cell_id"]))
        present = set(self.chosen["estimator"])
        self.labels = [label for label in self.manifest.estimators if label in present]

    @cached_property
    def parts(self) -> list["Evaluation"]:
        """Scores are never pooled, so with pooled estimands they are evaluated apart."""
        scored = is_score(self.chosen)
        if not self.options.pool or not scored.any():
            return [self]
        of_scores = Evaluation(self.source, self.chosen[scored], replace(self.options, pool=False))
        return [of_scores] if scored.all() else [self.of(self.chosen[~scored]), of_scores]

    @cached_property
    def keys(self) -> pd.DataFrame:
        """The cell, estimator and estimand of each group of one of the `parts`."""
        if not self.options.pool:
            return self.chosen[KEYS]
        return self.chosen[UNIT].drop_duplicates(ignore_index=True).assign(estimand=POOLED)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The summary of the chosen rows, under the options."""
        if not self.options.pool:
            return self.by_estimand
        combined = pd.concat([part._pooled_summary() for part in self.parts], ignore_index=True)
        order = self.chosen[UNIT].drop_duplicates()
        return with_score_columns(order.merge(combined, on=UNIT), self.source.scores)

    def of(self, chosen: pd.DataFrame) -> "Evaluation":
        return Evaluation(self.source, chosen, self.options)

    def including(self, label: str) -> "Evaluation":
        """Add another estimator's results on the same cells and estimands."""
        if label in self.labels:
            return self
        summary = self.source.summary
        places = self.chosen[["cell_id", "estimand"]].drop_duplicates()
        return self.of(
            pd.concat([self.chosen, summary[summary["estimator"] == label].merge(places)])
        )

    def statistic_of(self, measure: NamedMeasure) -> Statistic:
        statistic = measure.statistic.pooled() if self.options.pool else measure.statistic
        return with_truth_error(statistic) if self.has_simulated_truths else statistic

    @cached_property
    def has_simulated_truths(self) -> bool:
        return TRUTH_SE in self.chosen and bool(self.chosen[TRUTH_SE].notna().any())

    def truth_influence(self, panel: Panel, effects: Floats) -> Influence:
        """Return the influence of the cell's simulated truths, given their effects on figures."""
        numbers = np.array([self._truth_numbers[panel.cell, name] for name in panel.estimands])
        distinct = np.unique(numbers)
        is_its_truth = (numbers[:, None] == distinct)[:, None, :]
        values = np.where(is_its_truth, np.nan_to_num(effects)[..., None], 0.0)
        return Influence((Terms(TruthDraws(), distinct, values),))

    @cached_property
    def _truth_numbers(self) -> dict[tuple[str, str], int]:
        """Number each estimand's truths. Cells that have the same one share its error."""
        chosen = self.chosen
        places = [chosen["cell_id"], self.estimand_shown(chosen)]
        # The means over different replications of one value differ by rounding.
        truths = chosen[["truth", TRUTH_SE]].groupby(places).max().astype("float32")
        numbers = truths.groupby(["estimand", "truth", TRUTH_SE], dropna=False).ngroup()
        return (numbers - numbers.groupby("estimand").transform("min")).to_dict()

    def panels(self, statistic: Statistic) -> Iterator[Panel]:
        return panels(self.pieces(list(statistic.quantities)), self.keys, self.labels, self.draws)

    @cached_property
    def draws(self) -> dict[str, Hashable]:
        """A key for each cell, which is equal where cells share their random numbers."""
        cells = ((key, self.manifest.cells[key]) for key in self.cells)
        return {key: identity(cell.design, cell.seeded_by) for key, cell in cells}

    def pieces(self, quantities: list[Quantity]) -> Iterator[Piece]:
        """Yield the values of these quantities block by block, pooled if the options say so."""
        centres = self._centres if any(quantity.uses_centres for quantity in quantities) else None
        is_pooled = self.options.pool
        level = self.options.level
        units = Groups(self.keys if is_pooled else None, UNIT)
        for rows in self.blocks(any(quantity.uses_extras for quantity in quantities)):
            piece = piece_of(rows, rows["group"].to_numpy(), quantities, level, centres)
            if is_pooled:
                piece = piece._replace(groups=units.numbers(rows, may_add=False))
                piece = pooled(piece, quantities, rows["ok"].to_numpy())
            yield piece

    def blocks(self, with_extras: bool = False) -> Iterator[pd.DataFrame]:
        """Yield the chosen rows with their `group`. The column `ok` says which are to be used."""
        conditions = self.options.conditions
        for rows in self.source.blocks(self.cells, with_extras or bool(conditions)):
            numbers = self._groups.numbers(rows, may_add=False)
            rows = rows.assign(group=numbers)
            if (numbers < 0).any():
                rows = rows[numbers >= 0]
            if conditions:
                rows = self._filtered(rows)
            yield rows.assign(ok=self._all_succeeded(rows)) if self.options.common else rows

    def _filtered(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Apply the conditions on extras. A sample that is left out takes its failures with it."""
        known = self.source.extras
        met = extras.meets_conditions(rows, self.options.conditions, known, self.manifest, True)
        is_sample_kept = met[self.sample_conditions].all(axis=1)
        is_kept = met.all(axis=1)
        changed = {
            FILTERED: (rows["ok"] & ~is_kept) | (rows["failed"] & ~is_sample_kept),
            OTHER_SAMPLE: ~is_sample_kept,
            "ok": rows["ok"] & is_kept,
            SAMPLE_EXTRAS: rows[SAMPLE_EXTRAS].where(is_sample_kept),
        }
        flags = rows.filter(["failed", "warned", DECLARED_FAILED, FELL_BACK])
        return rows.assign(**changed, **{name: flags[name] & is_sample_kept for name in flags})

    @property
    def sample_conditions(self) -> list[str]:
        """The extras in `where` that describe the samples."""
        return [name for name in self.options.conditions if self.source.extras[name].is_of_sample]

    @property
    def filters_results(self) -> bool:
        """Whether `where` may leave out one estimator's result and keep another's."""
        return len(self.options.conditions) > len(self.sample_conditions)

    @property
    def cautions(self) -> list[str]:
        """What a run has found to be wrong with the chosen results."""
        return self.manifest.cautions_on(self.cells, self.labels)

    def includes(self, cell: str, label: str, rep: int, failed_in: str | None) -> bool:
        """Return whether a call's failure in this place is counted, or with None the call."""
        if failed_in is not None:
            return (cell, label, rep, failed_in) in self._failures
        return (cell, label) in self._units and (cell, rep) not in self._other_samples

    @cached_property
    def _failures(self) -> set[tuple[str, str, int, str]]:
        failures: set[tuple[str, str, int, str]] = set()
        for rows in self.blocks():
            failed = rows.loc[rows["failed"], [*UNIT, "rep", "failed_in"]]
            places = failed.astype({"failed_in": "string"}).fillna({"failed_in": ""})
            failures.update(places.itertuples(index=False, name=None))
        return failures

    @cached_property
    def _units(self) -> set[tuple[str, str]]:
        return set(zip(self.chosen["cell_id"], self.chosen["estimator"], strict=True))

    @cached_property
    def _other_samples(self) -> set[tuple[str, int]]:
        samples: set[tuple[str, int]] = set()
        for rows in self.blocks() if self.sample_conditions else ():
            others = rows.loc[rows[OTHER_SAMPLE], ["cell_id", "rep"]].drop_duplicates()
            samples.update(zip(others["cell_id"], others["rep"], strict=True))
        return samples

    def rows(self) -> pd.DataFrame:
        return _joined(list(self.blocks()))

    def estimand_shown(self, rows: pd.DataFrame) -> pd.Series:
        """Return what the summary calls each row's estimand."""
        names = rows["estimand"].astype(str)
        return names.where(is_score(rows), POOLED) if self.options.pool else names

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.chosen)

    @cached_property
    def by_estimand(self) -> pd.DataFrame:
        """The summary under the options, but with no estimands pooled."""
        options = replace(self.options, pool=False)
        if options == EvaluationOptions():
            return self.chosen
        recomputed = self.chosen[KEYS].merge(self.source.summarised(self.blocks, options))
        return with_score_columns(recomputed, self.source.scores)

    @cached_property
    def _centres(self) -> pd.DataFrame:
        """Pooling uses only whole replications, so each estimand is centred on those."""
        options = self.options
        if not options.pool or not (options.conditions or self.chosen["failures"].any()):
            return self.by_estimand

        def whole_blocks() -> Iterator[pd.DataFrame]:
            for rows in self.blocks():
                calls = rows.groupby([*UNIT, "rep"], observed=True, sort=False)
                yield rows.assign(ok=calls["ok"].transform("all"))

        return self.chosen[KEYS].merge(self.source.summarised(whole_blocks))

    @cached_property
    def with_fewer_estimands(self) -> list[str]:
        """The estimators whose pooled figures are of only some of a cell's estimands."""
        if not self.options.pool:
            return []
        rows = self.chosen[~is_score(self.chosen) & ~is_only_a_test(self.chosen)]
        in_cell = rows.groupby("cell_id")["estimand"].transform("nunique")
        is_short = rows.groupby(UNIT)["estimand"].transform("size") < in_cell
        return list(rows.loc[is_short, "estimator"].unique())

    @cached_property
    def pooling_loses_results(self) -> bool:
        """Whether some replications failed for only some of the estimands that are pooled."""
        if not self.options.pool or not self.chosen["failures"].any():
            return False
        rows, pooled_rows = (frame[~is_score(frame)] for frame in (self.by_estimand, self.summary))
        return bool(rows.groupby(UNIT)["failures"].min().sum() < pooled_rows["failures"].sum())

    def _pooled_summary(self) -> pd.DataFrame:
        measures = builtin.in_summary(replace(self.options, pool=True))
        if not self.options.pool:
            blank = dict.fromkeys([measures[-1].name, measures[-1].mcse], np.nan)
            return self.by_estimand.assign(**blank)
        statistics = {measure.name: self.statistic_of(measure) for measure in measures}
        columns = summary_columns(self.pieces, dict(statistics), True)
        return pd.concat([self.keys, columns], axis=1).assign(**{KIND: ESTIMAND})

    def _all_succeeded(self, rows: pd.DataFrame) -> pd.Series:
        """Return whether every estimator of the row's cell and estimand has a result to use."""
        estimator_counts = self.chosen.groupby(["cell_id", "estimand"])["estimator"].transform(
            "size"
        )
        successes = rows.groupby(["cell_id", "estimand", "rep"], observed=True)["ok"].transform(
            "sum"
        )
        return rows["ok"] & (successes == estimator_counts.reindex(rows["group"]).to_numpy())


def _joined(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    if len(pieces) == 1:
        return pieces[0]
    keys = {
        key: pd.api.types.union_categoricals([_texts(piece[key]) for piece in pieces])
        for key in KEYS
    }
    rest = [piece.drop(columns=[*KEYS, *EXTRAS_PREFIXES], errors="ignore") for piece in pieces]
    return pd.concat(rest, ignore_index=True).assign(**keys)


def _texts(column: pd.Series) -> pd.Series:
    return column.cat.rename_categories(column.cat.categories.astype(object))
