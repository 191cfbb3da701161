"""Power at the critical value that gives a test the right size in the matching null cell."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy.measures.builtin import MeasureOptions
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures, Influence, Terms
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.missing import NO_P_VALUE
from simstudy.measures.options import Alternative
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import Quantity, Replications
from simstudy.measures.source import RowSource
from simstudy.measures.statistics import Evaluator, Statistic, mean_of
from simstudy.measures.where import filtered_by_where
from simstudy.store.factors import factors_among, levels_of
from simstudy.util.errors import InputError, located

ADJUSTED_POWER = "adjusted_power"
_Z = 1.96


def adjusted_powers(null_cells: Mapping[str, Any], options: MeasureOptions) -> list[NamedMeasure]:
    """Return a measure of adjusted power for each level of the tests."""
    alphas = options.sizes
    return [
        NamedMeasure(
            AdjustedPower(null_cells, alpha, options.alternative),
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
    """Map each cell to its null cell, which differs from it only by these values.

    Where designs have different parameters, only those that both have must agree.
    """
    if not isinstance(null_cells, Mapping) or not null_cells:
        raise InputError(
            f'null_cells = {null_cells!r}; write it as a mapping, such as {{"beta": 0}}.'
        )
    cells = source.manifest.cells
    with located("null_cells"):
        chosen = filtered_by_where(source.summary, null_cells, source)["cell_id"].unique()
    factors = [name for name in factors_among(cells.values()) if name not in null_cells]
    levels = {cell: levels_of(record, factors) for cell, record in cells.items()}
    by_factors: dict[tuple[bool, ...], list[str]] = defaultdict(list)
    for cell in cells:
        by_factors[tuple(level is not None for level in levels[cell])].append(cell)
    matches: dict[str, list[str]] = defaultdict(list)
    for has_factor, members in by_factors.items():
        by_levels: dict[tuple[bool, ...], dict[object, list[str]]] = {}
        for null in chosen:
            shared = tuple(
                has and level is not None
                for has, level in zip(has_factor, levels[null], strict=True)
            )
            key = tuple(compress(levels[null], shared))
            by_levels.setdefault(shared, defaultdict(list))[key].append(null)
        for (shared, nulls), cell in product(by_levels.items(), members):
            matches[cell] += nulls.get(tuple(compress(levels[cell], shared)), [])
    if any(len(nulls) > 1 for nulls in matches.values()):
        raise InputError(
            "null_cells matches several cells that are otherwise alike. Give one value."
        )
    return {cell: nulls[0] for cell, nulls in matches.items() if nulls}


def _significance(block: Replications, alternative: Alternative) -> Floats:
    """Return the p-value, or else that of the estimate's distance from the null value."""
    z = (block.used("estimate") - np.nan_to_num(block.stored("null"))) / block.stored("se")
    tail = {"two-sided": -np.abs(z), "greater": -z, "less": z}[alternative]
    df = block.stored("estimate_df")
    p = block.used("p_value")
    wald = np.where(np.isfinite(df), special.stdtr(df, tail), special.ndtr(tail))
    wald *= 2 if alternative == "two-sided" else 1
    # A group that gives only decisions has no p-values to miss.
    is_missing = block.rows[NO_P_VALUE].to_numpy() & np.isnan(block.stored("reject"))
    return np.where(np.isnan(p) & ~is_missing, wald, p)


class AdjustedPower(Statistic):
    """P(p ≤ c), where c is the α-quantile of p in the null cell. Ties at c are split.

    The null cell's replications have an influence too: theirs on the size, times the slope of the
    power against the size.
    """

    def __init__(
        self, null_cells: Mapping[str, Any], alpha: float, alternative: Alternative
    ) -> None:
        needs = f"p-values or standard errors, and {1 / alpha:.0f} replications under the null"
        significance = partial(_significance, alternative=alternative)
        super().__init__(Quantity("significance", significance, needs))
        self.null_cells = null_cells
        self.alpha = alpha

    def pooled(self) -> Statistic:
        raise InputError(
            "adjusted_power is for one estimand at a time. Leave out pool (--no-pool)."
        )

    def within(self, evaluation: Evaluation, with_errors: bool = True) -> Evaluator:
        source = evaluation.source
        nulls = nulls_of(evaluation.source, self.null_cells)
        keys = evaluation.chosen[["cell_id", "estimator", "estimand"]]
        keys = keys.assign(cell_id=keys["cell_id"].map(nulls)).dropna().drop_duplicates()
        under_null = evaluation.of(source.summary.merge(keys))
        panels = (
            {null_panel.cell: null_panel for null_panel in under_null.panels(self)}
            if len(under_null.chosen)
            else {}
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
            alternative = panel.values[0] if null.cell == panel.cell else padded[np.ix_(*places)]
            value, on_power, on_size = self._power(panel.values[0], alternative)
            influence = Influence.total(
                Influence((Terms(side.draws, side.reps, values),))
                for side, values in ((panel, on_power), (null, on_size))
            )
            return Figures(panel.cell, panel.estimands, value, influence, panel.known.sum(-1))

        return figures

    @np.errstate(all="ignore")
    def _power(self, p: Floats, null: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the power, and the influences of this cell's and the null cell's replications."""
        alpha = self.alpha
        ordered = np.sort(null)
        count = (~np.isnan(null)).sum(-1)

        def tests(size: Floats) -> tuple[Floats, Floats]:
            place = np.clip(np.floor(size * count + 1e-9), 0, np.maximum(count - 1, 0)).astype(int)
            critical = np.take_along_axis(ordered, place[..., None], -1)
            tie = (size * count - (null < critical).sum(-1)) / (null == critical).sum(-1)
            return tuple(  # type: ignore[return-value]
                np.where(
                    np.isnan(p_values),
                    np.nan,
                    (p_values < critical) + tie[..., None] * (p_values == critical),
                )
                for p_values in (p, null)
            )

        power, size = map(mean_of, tests(np.full(count.shape, alpha)))
        reach = np.minimum(_Z * np.sqrt(alpha * (1 - alpha) / count), min(alpha, 1 - alpha))
        lower, upper = (mean_of(tests(alpha + side * reach)[0]).value for side in (-1, 1))
        slope = np.nan_to_num((upper - lower) / (2 * reach))
        # Fewer than 1/α replications give no critical value.
        value = np.where(count * alpha >= 1, power.value, np.nan)
        return value, power.influence, -slope[..., None] * size.influence
