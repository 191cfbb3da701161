"""The record of what some figures rest on. Every output's notes are written from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.evaluation import FILTERED, Evaluation
from simstudy.measures.failure_rules import DECLARED_FAILED, FELL_BACK
from simstudy.measures.kinds import is_score
from simstudy.measures.levels import IntervalLevels
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.moments import Accumulator, Aggregates
from simstudy.measures.quantities import (
    OTHER_SAMPLE,
    P_VALUE,
    SE,
    UNIT,
    USED,
    VARIANCE,
    WIDTH,
    Quantity,
    failed_in,
    failed_in_design,
)
from simstudy.store.factors import factors_among

_FAILURE_FLAGS = ["failed", "by_design", "without_sample", "by_estimator", "by_score"]
_OPTIONAL_FLAGS = [DECLARED_FAILED, FELL_BACK, FILTERED]


class Setup(NamedTuple):
    """A design's setup, on whose draw the figures are conditional."""

    name: str
    factors: list[str]  # The setup was computed once for each combination of these.


class MissingCounts(NamedTuple):
    """By estimator, the results that lack something, and all that could have had it."""

    counts: pd.Series
    totals: pd.Series


@dataclass(frozen=True)
class Basis:
    """Which results went into some figures, and which were left out."""

    computed: ComputedMeasures
    # There is a row for each cell and estimator. See `call_counts`.
    calls: pd.DataFrame
    # These are the summary's rows of estimands, with the counts of intervals and tests.
    estimands: pd.DataFrame
    intervals: IntervalLevels
    # For each extra in `where`, these estimators or designs lack it, and so are not filtered.
    unfiltered: dict[str, list[str]]
    # By cell, these are the numbers of common replications, where comparisons left some out.
    common_reps: dict[str, set[int]]
    setups: list[Setup]
    # By what is missing, such as "interval", these are each estimator's results that lack it.
    missing: dict[str, MissingCounts]

    @property
    def by_estimator(self) -> pd.DataFrame:
        return self.calls.groupby("estimator", sort=False).sum()


def basis_of(computed: ComputedMeasures) -> Basis:
    """Record what these figures rest on."""
    evaluation = computed.evaluation
    summary = evaluation.summary
    return Basis(
        computed,
        calls=call_counts(evaluation),
        estimands=summary[~is_score(summary)],
        intervals=IntervalLevels(summary, evaluation.options.level),
        unfiltered={
            name: _not_reporting(name, evaluation) for name in evaluation.options.conditions
        },
        common_reps=computed.common_reps,
        setups=_setups(evaluation),
        missing=_missing(computed),
    )


def _not_reporting(name: str, evaluation: Evaluation) -> list[str]:
    """Return the estimators that lack an extra, or the designs if it is a sample's."""
    source = evaluation.source
    extra = source.extras[name]
    if extra.is_of_sample:
        designs = dict.fromkeys(source.manifest.cells[cell].design for cell in evaluation.cells)
        return [design for design in designs if design not in extra.designs]
    return [
        label
        for label in evaluation.labels
        if extra.reporters.keys().isdisjoint(source.chains.get(label, [label]))
    ]


def call_counts(evaluation: Evaluation) -> pd.DataFrame:
    """Count each estimator's replications in each cell.

    Of the `stored` ones, `attempts` have a sample that `where` keeps. Of those, `warned` warned,
    `fell_back` used a fallback, and `failed` failed: `by_design` in the design, `by_estimator` in
    the estimator, `by_score` only in a score, and `declared_failed` by `failed_if`. One failed
    estimand fails its replication; in those `without_sample`, the design failed for all.
    `filtered` counts those that `where` left out, for their sample or their result.
    """
    chosen = evaluation.chosen
    if chosen["failures"].any() or evaluation.options.conditions or evaluation.source.chains:
        counts = pd.concat(map(_counted_in, evaluation.blocks()))
        return counts.groupby(UNIT, sort=False).sum()
    most = chosen.groupby(UNIT, sort=False)[["reps", "reps_warned"]].max()
    zeros = dict.fromkeys([*_FAILURE_FLAGS, *_OPTIONAL_FLAGS], 0)
    return most.set_axis(["attempts", "warned"], axis=1).assign(stored=most["reps"], **zeros)


def _counted_in(rows: pd.DataFrame) -> pd.DataFrame:
    """Count the calls in a block, in which the rows of one call are adjacent."""
    keys = [*(rows[key].cat.codes.to_numpy() for key in UNIT), rows["rep"].to_numpy()]
    starts = np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))

    def in_any_row(flags: pd.Series) -> np.ndarray:
        return np.logical_or.reduceat(flags.to_numpy(bool), starts) if len(starts) else starts > 0

    failed = in_any_row(rows["failed"])
    in_design, in_score = failed_in_design(rows), failed_in(rows, "score")
    in_estimator = rows["failed"] & ~in_design & ~in_score
    had_sample = in_any_row(in_estimator | (~in_design & ~is_score(rows)))
    flags = {
        "stored": True,
        "attempts": OTHER_SAMPLE not in rows or ~in_any_row(rows[OTHER_SAMPLE]),
        "warned": in_any_row(rows["warned"]),
        "failed": failed,
        "by_design": in_any_row(in_design),
        "without_sample": in_any_row(in_design) & ~had_sample,
        "by_estimator": in_any_row(in_estimator),
        "by_score": failed & ~in_any_row(rows["failed"] & ~in_score),
    }
    flags |= {name: name in rows and in_any_row(rows[name]) for name in _OPTIONAL_FLAGS}
    calls = rows.iloc[starts][UNIT].assign(**flags)
    counts = calls.groupby(UNIT, sort=False, observed=True).sum().reset_index()
    return counts.astype(dict.fromkeys(UNIT, str)).set_index(UNIT)


def _missing(computed: ComputedMeasures) -> dict[str, MissingCounts]:
    """Count the successes that the shown measures leave out, among the groups that have them."""
    rows = computed.evaluation.by_estimand
    with_fields = rows[["reps_with_se", "reps_with_ci", "reps_with_p"]]
    totals = with_fields.join(rows["reps"]).groupby([rows["estimator"], rows["estimand"]]).sum()
    if not ((totals > 0) & totals.lt(totals["reps"], axis=0)).any(axis=None):
        return {}
    part = computed.evaluation.parts[0]
    missing = dict[str, MissingCounts]()
    requirements = {
        q: noun for measure in computed.measures for q, noun in _requirement(measure).items()
    }
    aggregates = Aggregates((USED, *requirements))
    accumulator = Accumulator(part.pieces(aggregates.quantities), aggregates)
    for quantity, noun in requirements.items():
        counts = part.keys.assign(known=accumulator[quantity].count, used=accumulator[USED].total)
        counts = counts.groupby(["estimator", "estimand"], sort=False)[["known", "used"]].sum()
        counts = counts[counts["known"] > 0].groupby("estimator", sort=False).sum()
        lacking = MissingCounts(counts["used"] - counts["known"], counts["used"])
        if lacking.counts.sum() > (missing[noun].counts.sum() if noun in missing else 0):
            missing[noun] = lacking
    return missing


def _requirement(measure: NamedMeasure) -> dict[Quantity, str]:
    """Return the measure's first quantity with what it needs, if a success may lack that."""
    quantity = measure.statistic.quantities[0]
    if measure.is_test or quantity == P_VALUE:
        return {quantity: "test"}
    if quantity.uses_intervals and not quantity.uses_truth:
        return {WIDTH: "interval"}
    if quantity.uses_intervals:
        return {quantity: "interval"}
    return {quantity: "standard error"} if quantity in (SE, VARIANCE) else {}


def _setups(evaluation: Evaluation) -> list[Setup]:
    manifest = evaluation.manifest
    cells = [manifest.cells[cell] for cell in evaluation.cells]
    designs = dict.fromkeys(cell.design for cell in cells)
    plugins = (manifest.plugins.get(f"design {design}") for design in designs)
    with_setups = [plugin for plugin in plugins if plugin and plugin.setup]
    factors = factors_among(cells) if with_setups else []
    setups = {
        plugin.setup: [name for name in factors if name in plugin.setup_parameters]
        for plugin in with_setups
    }
    return [Setup(name, names) for name, names in setups.items()]
