"""Measures that the user writes, as functions of a data frame. Their errors are by bootstrap."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from functools import cache

import numpy as np
import pandas as pd

from simstudy.errors import InputError, error_text
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures, Influence, Terms, Wholes
from simstudy.measures.intervals import ConfidenceSets
from simstudy.measures.measure import Custom, Measure, NamedMeasure, RowFunction
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import KEYS, Quantity
from simstudy.measures.statistics import Evaluator, Statistic

BOOTSTRAP_DRAWS = 200
_ROWS_AT_ONCE = 300_000
_SUCCESS = Quantity("success", lambda block: block.where_used(np.ones(len(block.rows))))


def own_measures(custom: Mapping[str, Custom] | None) -> list[NamedMeasure]:
    is_mapping = isinstance(custom, Mapping | None)
    given = (
        {k: v if isinstance(v, Measure) else Measure(v) for k, v in (custom or {}).items()}
        if is_mapping
        else {}
    )
    if not is_mapping or not all(callable(each.function) for each in given.values()):
        raise InputError('custom maps names to functions, as in custom={"mine": function}.')
    return [
        NamedMeasure(
            **{each.name: getattr(measure, each.name) for each in fields(Measure)}
            | {"function": OwnFunction(name, measure.function)},  # type: ignore[arg-type]
            name=name,
            is_own=True,
        )
        for name, measure in given.items()
    ]


def bootstrap_error(statistic: Callable[[np.ndarray], float], count: int) -> float:
    """Bootstrap a statistic, which gets the places of the replications that are drawn."""
    rng = np.random.default_rng(0)
    draws = [statistic(rng.integers(count, size=count)) for _ in range(BOOTSTRAP_DRAWS)]
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.std(draws, ddof=1))


class OwnFunction(Statistic):
    is_smooth = False

    def __init__(self, name: str, function: RowFunction) -> None:
        super().__init__(_SUCCESS)
        self._name, self._function = name, function

    def alone(self, evaluation: Evaluation, with_errors: bool) -> Iterator[tuple[object, ...]]:
        """Yield each group's keys, value and error, where groups are not combined."""
        for key, rows in Successes(evaluation):
            value, *mcse = self.called(rows)
            if with_errors and not mcse:
                resampled = Resampler(rows, reps := rows["rep"].unique())
                mcse = [bootstrap_error(lambda at, of=resampled: self.called(of(at))[0], len(reps))]  # type: ignore[misc]
            yield *key, value, *(mcse or [np.nan])

    def within(self, evaluation: Evaluation, with_errors: bool = True) -> Evaluator:
        """The deviations of the resamples stand in for influences, and add up by the same rule.

        Each replication is drawn a Poisson number of times, which is the same wherever it occurs.
        """
        successes = Successes(evaluation)

        def figures(panel: Panel) -> Figures:
            @cache
            def of(estimand: str, label: str, kept: bytes) -> tuple[float, np.ndarray]:
                reps = panel.reps[np.frombuffer(kept, bool)]
                resampled = Resampler(successes.of(panel.cell, label, estimand), reps)
                draws = [
                    self.called(resampled(at))[0] if len(at) else np.nan
                    for at in _resamples(reps, with_errors)
                ]
                return draws[0], np.array(draws[1:])

            known, count = panel.known, BOOTSTRAP_DRAWS * with_errors
            value = np.full(known.shape[:2], np.nan)
            deviations = np.zeros((*known.shape[:2], count))
            for row, column in np.argwhere(known.any(-1)):
                key = panel.estimands[row], panel.labels[column], known[row, column].tobytes()
                value[row, column], draws = of(*key)
                if (is_known := np.isfinite(draws)).sum() > 1:
                    centred = np.where(is_known, draws - draws[is_known].mean(), 0.0)
                    deviations[row, column] = centred / np.sqrt(is_known.sum() - 1)
            terms = (Terms(panel.draws, np.arange(count), deviations),) if with_errors else ()
            return Figures(panel.cell, panel.estimands, value, Influence(terms), known.sum(-1))

        return figures

    def called(self, rows: pd.DataFrame) -> tuple[float, ...]:
        try:
            value = self._function(rows)
        except Exception as error:
            raise InputError(f"the measure {self._name!r} failed: {error_text(error)}") from error
        try:
            if not isinstance(value, tuple):
                return (float(value),)
            number, mcse = value
            return float(number), np.nan if mcse is None else float(mcse)
        except (TypeError, ValueError):
            raise InputError(
                f"the measure {self._name!r} returned {value!r}, not a number or (number, mcse)."
            ) from None


def _resamples(reps: Wholes, with_errors: bool) -> Iterator[Wholes]:
    """Yield the places of the replications themselves, and then those of each resample."""
    yield (places := np.arange(len(reps)))
    for draw in range(BOOTSTRAP_DRAWS * with_errors):
        yield np.repeat(places, np.random.default_rng(draw).poisson(1, reps[-1] + 1)[reps])


class Resampler:
    """A resampler of whole replications, which have several rows when estimands are pooled."""

    def __init__(self, rows: pd.DataFrame, reps: np.ndarray) -> None:
        self._rows = rows
        self._starts = np.searchsorted(rows["rep"], reps)
        self._sizes = np.searchsorted(rows["rep"], reps, side="right") - self._starts

    def __call__(self, drawn: np.ndarray) -> pd.DataFrame:
        sizes = self._sizes[drawn]
        offsets = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        rows = self._rows.iloc[np.repeat(self._starts[drawn], sizes) + offsets]
        # A replication that is drawn twice must count twice for a measure that groups by `rep`.
        return rows.assign(rep=np.repeat(np.arange(len(drawn)), sizes)) if sizes.max() > 1 else rows


class Successes:
    """Each group's replications in use, with `ci_low` and `ci_high` filled in.

    They are read a few cells at a time.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, chosen = evaluation, evaluation.chosen
        sizes = (chosen["reps"] + chosen["failures"]).groupby(chosen["cell_id"], sort=False).sum()
        self._batches = (sizes.cumsum() - sizes) // _ROWS_AT_ONCE
        self._batch, self._held = -1, dict[tuple[str, ...], pd.DataFrame]()

    def __iter__(self) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
        for batch in self._batches.unique():
            yield from self._read(batch).items()

    def of(self, cell: str, label: str, estimand: str) -> pd.DataFrame:
        return self._read(self._batches[cell])[cell, label, estimand]

    def _read(self, batch: int) -> dict[tuple[str, ...], pd.DataFrame]:
        if batch == self._batch:
            return self._held
        cells, chosen = self._batches.index[self._batches == batch], self._evaluation.chosen
        evaluation = self._evaluation.of(chosen[chosen["cell_id"].isin(cells)])
        rows = evaluation.rows()
        sets = ConfidenceSets(rows, evaluation.options.level)
        used = rows[[*KEYS, "rep"]].astype(dict.fromkeys(KEYS, str))
        used = used.assign(_low=sets.low, _high=sets.high, _shown=evaluation.estimand_shown(rows))
        is_used = rows["ok"]
        if evaluation.options.pool:
            calls = [used[name] for name in ("cell_id", "estimator", "_shown", "rep")]
            is_used = is_used.groupby(calls).transform("all")
        full = evaluation.source.replications(list(cells)).merge(used[is_used], on=[*KEYS, "rep"])
        full["ci_low"], full["ci_high"] = full.pop("_low"), full.pop("_high")
        self._batch = batch
        self._held = dict(
            list(full.groupby(["cell_id", "estimator", full.pop("_shown")], sort=False))
        )
        return self._held
