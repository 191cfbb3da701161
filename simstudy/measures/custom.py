"""Measures that the user writes, as functions of a data frame. Their errors are by bootstrap."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.measures.evaluation import Evaluation
from simstudy.measures.extras import ORIGIN
from simstudy.measures.influence import Figures, Influence, Integers, Terms
from simstudy.measures.intervals import ConfidenceSets, Floats
from simstudy.measures.measure import Custom, Measure, NamedMeasure, RowFunction
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import KEYS, UNIT, Quantity
from simstudy.measures.simulated_truth import STEPS
from simstudy.measures.statistics import Evaluator, Statistic
from simstudy.store.columns import free_name
from simstudy.util.errors import InputError, error_text

BOOTSTRAP_DRAWS = 200
_TRUTH_SE = "_truth_se"  # The rows have this column only if a truth was simulated.
_ROWS_AT_ONCE = 300_000
_MOST_POINTS = 100  # A longer curve gets no columns, since each of its rows would repeat them.
_SUCCESS = Quantity("success", lambda block: block.where_used(np.ones(len(block.rows))))


def custom_measures(custom: Mapping[str, Custom] | None) -> list[NamedMeasure]:
    """Check the option `custom`, and return its measures."""
    is_mapping = isinstance(custom, Mapping | None)
    given = (
        {
            name: definition if isinstance(definition, Measure) else Measure(definition)
            for name, definition in (custom or {}).items()
        }
        if is_mapping
        else {}
    )
    if not is_mapping or not all(callable(measure.function) for measure in given.values()):
        raise InputError('custom maps names to functions, as in custom={"mine": function}.')
    return [
        NamedMeasure(
            **{field.name: getattr(measure, field.name) for field in fields(Measure)}
            | {"function": CustomFunction(name, measure.function)},  # type: ignore[arg-type]
            name=name,
            is_user_defined=True,
        )
        for name, measure in given.items()
    ]


class _Bootstrapped(NamedTuple):
    value: float
    deviations: Floats  # The squares of the deviations add up to the value's variance.
    truth_effect: float  # This is the effect of an error of one se in a simulated truth.


class CustomFunction(Statistic):
    """A user's function of rows, as a statistic.

    It is standalone if its figures are neither compared nor combined. Then it needs no bootstrap,
    if the function gives their errors.
    """

    def __init__(self, name: str, function: RowFunction, is_standalone: bool = False) -> None:
        super().__init__(_SUCCESS)
        self._name = name
        self._function = function
        self._is_standalone = is_standalone

    def standalone(self) -> "CustomFunction":
        return CustomFunction(self._name, self._function, is_standalone=True)

    def within(self, evaluation: Evaluation, with_errors: bool = True) -> Evaluator:
        """Return the evaluator. The deviations of the resamples serve as influences."""
        successes = SuccessfulRows(evaluation)

        def figures(panel: Panel) -> Figures:
            @cache
            def of(estimand: str, label: str, kept: bytes) -> _Bootstrapped:
                rows = successes.of(panel.cell, label, estimand)
                return self._bootstrapped(rows, panel.reps[np.frombuffer(kept, bool)], with_errors)

            known = panel.known
            value, effects = np.full((2, *known.shape[:2]), np.nan)
            deviations = np.zeros((*known.shape[:2], BOOTSTRAP_DRAWS))
            for row, column in np.argwhere(known.any(-1)):
                key = panel.estimands[row], panel.labels[column], known[row, column].tobytes()
                value[row, column], deviations[row, column], effects[row, column] = of(*key)
            influence = Influence((Terms(panel.draws, np.arange(BOOTSTRAP_DRAWS), deviations),))
            if evaluation.has_simulated_truths:
                influence += evaluation.truth_influence(panel, effects)
            return Figures(panel.cell, panel.estimands, value, influence, known.sum(-1))

        return figures

    @np.errstate(all="ignore")
    def _bootstrapped(self, rows: pd.DataFrame, reps: Integers, with_errors: bool) -> _Bootstrapped:
        """Apply the function to these replications, and to resamples of them."""
        resampled = Resampler(rows, reps)
        value, *given = self.called(whole := resampled(np.arange(len(reps))))
        deviations = np.full(BOOTSTRAP_DRAWS, np.nan)
        if with_errors and len(reps) > 1 and not (given and self._is_standalone):
            draws = np.array([self.called(resampled(places))[0] for places in _resamples(reps)])
            if (is_known := np.isfinite(draws)).sum() > 1:
                centred = np.where(is_known, draws - draws[is_known].mean(), 0.0)
                deviations = centred / np.sqrt(is_known.sum() - 1)
        if given:
            deviations = (
                deviations if np.linalg.norm(deviations) > 0 else np.eye(len(deviations))[0]
            )
            deviations = deviations * given[0] / np.linalg.norm(deviations)
        return _Bootstrapped(value, deviations, self._truth_effect(whole) if with_errors else 0.0)

    def _truth_effect(self, rows: pd.DataFrame) -> float:
        errors = rows[_TRUTH_SE].fillna(0) if _TRUTH_SE in rows else None
        if errors is None:
            return 0.0
        moved = (rows.assign(truth=rows["truth"] + steps * errors) for steps in STEPS)
        lower, upper = (self.called(frame)[0] for frame in moved)
        return (upper - lower) / 2

    def called(self, rows: pd.DataFrame) -> tuple[float, ...]:
        """Call the function, and return its value and any error that it gives."""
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


def _resamples(reps: Integers) -> Iterator[Integers]:
    """Yield the places of the replications in each resample.

    Poisson counts are the same wherever a replication occurs. A few places are then dropped or
    added at random, so that the resample has the size of the sample.
    """
    count = len(reps)
    for draw in range(BOOTSTRAP_DRAWS):
        rng = np.random.default_rng(draw)
        places = rng.permutation(np.repeat(np.arange(count), rng.poisson(1, reps[-1] + 1)[reps]))
        yield np.concatenate(
            [places[:count], rng.integers(count, size=max(count - len(places), 0))]
        )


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


class SuccessfulRows:
    """Each group's replications in use, with its scores, and with `ci_low` and `ci_high` filled in.

    They are read a few cells at a time.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        chosen = evaluation.chosen
        sizes = (chosen["reps"] + chosen["failures"]).groupby(chosen["cell_id"], sort=False).sum()
        self._batches = (sizes.cumsum() - sizes) // _ROWS_AT_ONCE
        self._batch = -1
        self._by_group = dict[tuple[str, ...], pd.DataFrame]()

    def of(self, cell: str, label: str, estimand: str) -> pd.DataFrame:
        return self._read(self._batches[cell])[cell, label, estimand]

    def _read(self, batch: int) -> dict[tuple[str, ...], pd.DataFrame]:
        """Return the rows of one batch of cells, by cell, estimator and estimand."""
        if batch == self._batch:
            return self._by_group
        cells = self._batches.index[self._batches == batch]
        chosen = self._evaluation.chosen
        evaluation = self._evaluation.of(chosen[chosen["cell_id"].isin(cells)])
        rows = evaluation.rows()
        sets = ConfidenceSets(rows, evaluation.options.level)
        used = rows[[*KEYS, "rep"]].astype(dict.fromkeys(KEYS, str))
        # A result of a fallback estimator is stored under the estimator that gave it.
        origins = rows[ORIGIN].astype(str) if ORIGIN in rows else used["estimator"]
        used = used.assign(_label=used["estimator"], estimator=origins)
        if evaluation.has_simulated_truths:
            used[_TRUTH_SE] = rows["truth_se"]
        used = used.assign(_low=sets.low, _high=sets.high, _shown=evaluation.estimand_shown(rows))
        is_used = rows["ok"]
        if evaluation.options.pool:
            calls = [used[name] for name in ("cell_id", "_label", "_shown", "rep")]
            is_used = is_used.groupby(calls).transform("all")
        stored = evaluation.source.replications(list(cells))
        full = stored.merge(used[is_used], on=[*KEYS, "rep"])
        full = full.join(_scores_by_call(stored, evaluation.source.scores), on=[*UNIT, "rep"])
        full = full.assign(estimator=full.pop("_label")).sort_values("rep", kind="stable")
        full["ci_low"], full["ci_high"] = full.pop("_low"), full.pop("_high")
        self._batch = batch
        self._by_group = dict(
            list(full.groupby(["cell_id", "estimator", full.pop("_shown")], sort=False))
        )
        return self._by_group


def _scores_by_call(stored: pd.DataFrame, scores: list[NamedMeasure]) -> pd.DataFrame:
    """Return a column for each score, or for each of its values. A failed score is missing."""
    names = [
        name
        for score in scores
        if len(score.score_rows) <= _MOST_POINTS
        for name in score.score_rows
    ]
    rows = stored[stored["estimand"].isin(names) & stored["truth"].isna()]
    columns = rows.pivot(index=[*UNIT, "rep"], columns="estimand", values="estimate")
    return columns.reindex(columns=names).rename(columns=lambda name: free_name(name, stored))
