"""Power at the critical value that gives a test the right size in the matching null cell."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy.errors import InputError, located
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures, Influence, Terms
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import Quantity, Replications
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Evaluator, Statistic, mean_of
from simstudy.measures.where import narrowed
from simstudy.plugins.seeds import identity

ADJUSTED_POWER = "adjusted_power"
_Z = 1.96


def adjusted_powers(null_cells: Mapping[str, Any], alphas: Sequence[float]) -> list[NamedMeasure]:
    return [
        NamedMeasure(
            AdjustedPower(null_cells, alpha),
            "high",
            is_share=True,
            family=ADJUSTED_POWER,
            name=ADJUSTED_POWER + (f"_{alpha:g}" if len(alphas) > 1 else ""),
            label="size-adjusted power" + (f" at {alpha:g}" if len(alphas) > 1 else ""),
            formula=r"P(p \le c),\ \mathrm{where\ } P_0(p \le c) = \alpha",
        )
        for alpha in alphas
    ]


def nulls_of(source: RowSource, null_cells: Mapping[str, Any]) -> dict[str, str]:
    """Map each cell to its null cell, which differs from it only by these values."""
    if not isinstance(null_cells, Mapping) or not null_cells:
        raise InputError(
            f'null_cells = {null_cells!r}; write it as a mapping, such as {{"beta": 0}}.'
        )
    cells = source.manifest.cells
    current = source.summary["cell_id"].isin(source.manifest.study.cells)
    with located("null_cells"):
        chosen = narrowed(source.summary[current], null_cells, source)["cell_id"].unique()

    def rest(cell: str) -> bytes:
        design = "" if "design" in null_cells else cells[cell].design
        return identity(
            design, {k: v for k, v in cells[cell].params.items() if k not in null_cells}
        )

    nulls = {rest(cell): cell for cell in chosen}
    if len(nulls) < len(chosen):
        raise InputError(
            "null_cells matches several cells that are otherwise alike. Give one value."
        )
    return {cell: nulls[key] for cell in cells if (key := rest(cell)) in nulls}


def _significance(block: Replications) -> Floats:
    """Return the p-value, or else that of the estimate's distance from the null value."""
    distance = np.abs(block.used("estimate") - np.nan_to_num(block.stored("null"))) / block.stored(
        "se"
    )
    df, p = block.stored("estimate_df"), block.used("p_value")
    wald = 2 * np.where(np.isfinite(df), special.stdtr(df, -distance), special.ndtr(-distance))
    return np.where(np.isnan(p), wald, p)


class AdjustedPower(Statistic):
    """P(p ≤ c), where c is the α-quantile of p in the null cell. Ties at c are split.

    The null cell's replications have an influence too: theirs on the size, times the slope of the
    power against the size.
    """

    def __init__(self, null_cells: Mapping[str, Any], alpha: float) -> None:
        needs = f"p-values or standard errors, and {1 / alpha:.0f} replications under the null"
        super().__init__(Quantity("significance", _significance, needs))
        self.null_cells, self.alpha = null_cells, alpha

    def pooled(self) -> Statistic:
        raise InputError(
            "adjusted_power is for one estimand at a time. Leave out pool (--no-pool)."
        )

    def within(self, evaluation: Evaluation, with_errors: bool = True) -> Evaluator:
        source, nulls = evaluation.source, nulls_of(evaluation.source, self.null_cells)
        keys = evaluation.chosen[["cell_id", "estimator", "estimand"]]
        keys = keys.assign(cell_id=keys["cell_id"].map(nulls)).dropna().drop_duplicates()
        under_null = evaluation.of(source.summary.merge(keys))
        panels = (
            {each.cell: each for each in under_null.panels(self)} if len(under_null.chosen) else {}
        )

        def figures(panel: Panel) -> Figures:
            null = panels.get(nulls.get(panel.cell, ""))
            if null is None:
                blank = np.zeros(panel.known.shape[:2], int)
                terms = Terms(panel.draws, panel.reps, np.zeros(panel.known.shape))
                return Figures(
                    panel.cell, panel.estimands, blank + np.nan, Influence((terms,)), blank
                )
            padded = np.pad(null.values[0], ((0, 1), (0, 1), (0, 0)), constant_values=np.nan)
            places = (
                pd.Index(null.estimands).get_indexer(panel.estimands),
                pd.Index(null.labels).get_indexer(panel.labels),
            )
            own = panel.values[0] if null.cell == panel.cell else padded[np.ix_(*places)]
            value, here, there = self._power(panel.values[0], own)
            influence = Influence.total(
                Influence((Terms(each.draws, each.reps, values),))
                for each, values in ((panel, here), (null, there))
            )
            return Figures(panel.cell, panel.estimands, value, influence, panel.known.sum(-1))

        return figures

    @np.errstate(all="ignore")
    def _power(self, p: Floats, null: Floats) -> tuple[Floats, Floats, Floats]:
        alpha, ordered, count = self.alpha, np.sort(null), (~np.isnan(null)).sum(-1)

        def tests(size: Floats) -> tuple[Floats, Floats]:
            place = np.clip(np.floor(size * count + 1e-9), 0, np.maximum(count - 1, 0)).astype(int)
            critical = np.take_along_axis(ordered, place[..., None], -1)
            tie = (size * count - (null < critical).sum(-1)) / (null == critical).sum(-1)
            return tuple(  # type: ignore[return-value]
                np.where(
                    np.isnan(each), np.nan, (each < critical) + tie[..., None] * (each == critical)
                )
                for each in (p, null)
            )

        power, size = map(mean_of, tests(np.full(count.shape, alpha)))
        reach = np.minimum(_Z * np.sqrt(alpha * (1 - alpha) / count), min(alpha, 1 - alpha))
        lower, upper = (mean_of(tests(alpha + side * reach)[0]).value for side in (-1, 1))
        slope = np.nan_to_num((upper - lower) / (2 * reach))
        # Fewer than 1/α replications give no critical value.
        value = np.where(count * alpha >= 1, power.value, np.nan)
        return value, power.influence, -slope[..., None] * size.influence
