"""The sentences that say what some figures rest on."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from simstudy.measures.adjusted_power import AdjustedPower, nulls_of
from simstudy.measures.basis import Basis
from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.evaluation import FILTERED
from simstudy.measures.failure_rules import DECLARED_FAILED, FELL_BACK, WARNINGS
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.precision_gain import PRECISION_GAIN
from simstudy.measures.where import alternatives, in_words
from simstudy.util.wording import count_range, counted, in_brackets, percent

_COMBINATIONS = {
    "mean": "the mean",
    "geometric": "the geometric mean",
    "min": "the least",
    "max": "the greatest",
    "rank": "the mean rank (1 is best)",
}
_WITH_NORMAL_THEORY = ("emp_se", "model_se_error_pct", PRECISION_GAIN)
_MOST_COUNTED = 6  # The counts of more estimators are added up.


class Name(str):
    """The name of a parameter, for which a table may have display text."""


class Label(str):
    """The label of an estimator, for which a table may have display text."""


Remark = list[str]  # A sentence is a list of plain texts, names and labels.


def caveats(basis: Basis, with_failures: bool = True) -> list[Remark]:
    """Return all that a reader must be told in order not to misread the figures."""
    return [
        *on_running(basis),
        *on_replications(basis),
        *(on_failures(basis) if with_failures else ()),
        *on_measures(basis),
        *on_comparisons(basis),
        *on_setups(basis),
    ]


def on_cautions(basis: Basis) -> Iterator[Remark]:
    """Warn of whatever a run has found to be wrong with these results."""
    for text in basis.computed.evaluation.cautions:
        yield [f"Warning: {text}"]


def on_running(basis: Basis) -> Iterator[Remark]:
    if basis.computed.evaluation.source.is_running:
        yield ["The study is still running, so these results are partial."]


def on_replications(basis: Basis) -> Iterator[Remark]:
    """Say what `failed_if`, `fallback`, `where` and `common` did, with the counts."""
    query = basis.computed.query
    evaluation = basis.computed.evaluation
    totals = basis.by_estimator
    if query.failed_if:
        rule = " or ".join(_condition(*pair) for pair in query.failed_if.items())
        counts = _counts(totals[DECLARED_FAILED], totals["attempts"])
        yield [f"A replication counts as a failure if {rule}: ", *counts, "."]
    for label, (first, *backups) in evaluation.source.chains.items():
        if label in totals.index:
            count = f"{totals.at[label, FELL_BACK]:,} of {totals.at[label, 'attempts']:,}"
            yield [
                Label(label), " uses ", *_joined(map(Label, backups), ", then "), " where ",
                Label(first), f" failed: {count} replications.",
            ]  # fmt: skip
    for name, unfiltered in basis.unfiltered.items():
        yield [
            f"Only replications in which {_condition(name, (query.where or {})[name])} are used."
        ]
        if unfiltered:
            yield ["It is not reported by ", *_labels(unfiltered), "."]
    if basis.unfiltered:
        yield ["That leaves out ", *_counts(totals[FILTERED], totals["stored"]), "."]
        samples = basis.calls["attempts"].groupby("cell_id").max()
        if empty := int((samples == 0).sum()):
            yield [f"No sample is left in {empty:,} of the {len(samples):,} cells."]
    if query.common:
        reps = evaluation.summary["reps"]
        verb = "succeeded and passed the filter" if basis.unfiltered else "succeeded"
        qualifier = " of the same estimand" * (evaluation.chosen["estimand"].nunique() > 1)
        yield [
            f"Only replications in which every estimator{qualifier} {verb} are used: "
            f"{count_range(reps[reps > 0] if reps.any() else reps)} per cell."
        ]


def on_failures(basis: Basis) -> Iterator[Remark]:
    totals = basis.by_estimator
    if totals["failed"].any():
        counts = _counts(totals["failed"], totals["attempts"])
        yield ["Failed replications are left out of the measures: ", *counts, "."]
    if count := totals["by_design"].sum():
        yield [f"In {count:,} of these failures the design failed, or left a truth undefined."]
    if count := totals["by_score"].sum():
        yield [f"In {count:,} of these failures only a score failed, which other measures ignore."]


def _condition(name: str, wanted: Any) -> str:
    if callable(wanted):
        return f"{name} passes the filter"
    if name == WARNINGS:
        return "a warning contains " + " or ".join(f'"{text}"' for text in alternatives(wanted))
    return f"{name} is " + " or ".join(map(in_words, alternatives(wanted)))


def _counts(counts: pd.Series, totals: pd.Series) -> Remark:
    """Write the counts of the estimators that have any, as in "129 of 400 for lasso"."""
    labels = counts.index[counts > 0]
    if not len(labels):
        return ["none"]
    if len(labels) > _MOST_COUNTED:
        count = counts[labels].sum()
        total = totals[labels].sum()
        return [f"{count:,} of {total:,} for {len(labels):,} estimators together"]
    parts = (
        [", ", f"{counts[label]:,} of {totals[label]:,} for ", Label(label)] for label in labels
    )
    return [piece for part in parts for piece in part][1:]


def _joined(parts: Iterable[str], separator: str = ", ") -> Remark:
    return [piece for part in parts for piece in (separator, part)][1:]


def _labels(labels: Iterable[str]) -> Remark:
    return _joined(map(Label, labels))


def on_measures(basis: Basis) -> Iterator[Remark]:
    """Say what qualifies the shown measures: missing values, sides of tests, and their errors."""
    measures = basis.computed.measures
    evaluation = basis.computed.evaluation
    yield from _on_missing(basis)
    leaves_out = basis.calls["failed"].any() or evaluation.options.conditions
    if leaves_out and any(measure.is_of_sample for measure in measures):
        yield ["Measures of the samples do not depend on which estimators' results are used."]
    if fewer := evaluation.with_fewer_estimands:
        yield ["The values of ", *_labels(fewer), " are pooled over only some of the estimands."]
    if evaluation.pooling_loses_results:
        yield ["Pooling leaves out a whole replication if any of its estimands failed."]
    if any(measure.is_test for measure in measures):
        yield from _on_sides(basis)
    has_textbook_error = any(measure.name in _WITH_NORMAL_THEORY for measure in measures)
    if evaluation.options.normal_theory and has_textbook_error and not evaluation.options.pool:
        yield ["The Monte Carlo errors of measures of spread assume normal estimates."]
    if evaluation.has_simulated_truths:
        exception = ", except for scores" * any(measure.score_rows for measure in measures)
        yield [f"The truth was simulated, and the Monte Carlo errors include its error{exception}."]


def _on_missing(basis: Basis) -> Iterator[Remark]:
    for noun, lacking in basis.missing.items():
        start = f"Results with no {noun} are left out of the measures that need one: "
        yield [start, *_counts(*lacking), "."]


def _on_sides(basis: Basis) -> Iterator[Remark]:
    """Say how each estimator is tested, unless all are tested alike and in the usual way."""
    evaluation = basis.computed.evaluation
    source = evaluation.source
    alternative = evaluation.options.alternative
    rows = source.summary[source.summary["cell_id"].isin(evaluation.cells)]
    is_available = (
        rows.groupby("estimator")[["reps_with_p", "reps_with_own_ci", "reps_with_ci"]].sum() > 0
    )
    # Each stored estimator is tested in the first way that it can be, and a fallback in theirs.
    test_kinds = is_available.idxmax(axis=1).where(is_available.any(axis=1))
    by_test, by_set, by_se = (
        [
            label
            for label in evaluation.labels
            if (test_kinds.reindex(source.chains.get(label, [label])) == kind).any()
        ]
        for kind in is_available
    )
    if alternative == "two-sided" and not (len(by_test) and len(by_set) + len(by_se)):
        return
    side = alternative if alternative == "two-sided" else f"one-sided ({alternative})"
    if len(by_se):
        yield ["The tests of ", *_labels(by_se), f" are {side}, from the estimate and its SE."]
    if len(by_test):
        yield ["The p-values or decisions reported by ", *_labels(by_test), " are used as given."]
    if len(by_set):
        yield ["The intervals reported by ", *_labels(by_set), " reject if they exclude the null."]


def on_test_levels(basis: Basis) -> Iterator[Remark]:
    """Say at what level the tests are, and which make their own decisions."""
    evaluation = basis.computed.evaluation
    options = evaluation.options
    labels = evaluation.labels
    tests = [test for test in basis.computed.measures if test.is_test and test.name == test.family]
    is_stated = options.alphas or options.alternative != "two-sided"
    if not tests or not (is_stated or basis.estimands["reps_with_p"].any()):
        return
    deciding = (
        set()
        if options.alphas
        else evaluation.source.estimators_with("reject").intersection(labels)
    )
    level = f"Tests are at level {options.sizes[0]:g}"
    if isinstance(tests[0].statistic, AdjustedPower) or not deciding:
        yield [f"{level}."]
    elif deciding == set(labels):
        yield ["Each test makes its own decisions."]
    else:
        names = _labels(label for label in labels if label in deciding)
        ending = "makes its own decisions" if len(deciding) == 1 else "make their own decisions"
        yield [f"{level}, except that ", *names, f" {ending}."]


def on_interval_levels(basis: Basis, measures: Iterable[NamedMeasure]) -> Iterator[Remark]:
    """Say at what level the intervals are, and which are at another."""
    levels = basis.intervals
    rows = basis.estimands
    options = basis.computed.evaluation.options
    tests_by_interval = (rows["reps_with_p"] < rows["reps_with_ci"]).any()
    is_tested_so = tests_by_interval and not options.alphas and options.alternative == "two-sided"
    shown = [
        measure
        for measure in measures
        if measure.uses_intervals and (not measure.family or is_tested_so)
    ]
    if not shown or not levels.with_intervals:
        return
    parts = (
        [", ", Label(label), in_brackets(levels.remark(label))] for label in levels.at_other_levels
    )
    others = [piece for part in parts for piece in part][1:]
    if not levels.at_other_levels:
        yield [f"Intervals are at {percent(levels.level)}."]
    elif set(levels.with_intervals) <= levels.at_other_levels.keys():
        yield ["Intervals are as given by ", *others, "."]
    else:
        yield [f"Intervals are at {percent(levels.level)}, except for ", *others, "."]
    if levels.assumed:
        assumed = _labels(levels.assumed)
        yield ["Those of ", *assumed, " are as given, and are taken to be at that level."]


def on_setups(basis: Basis) -> Iterator[Remark]:
    """Say that the figures are conditional on each setup."""
    for name, factors in basis.setups:
        noun = "value" if len(factors) == 1 else "combination"
        per_level = [f" for each {noun} of ", *_joined(map(Name, factors))] if factors else []
        yield [
            f"The results are conditional on one draw of the setup {name}", *per_level,
            ", and their Monte Carlo errors leave out any randomness in it.",
        ]  # fmt: skip


def on_comparisons(basis: Basis) -> Iterator[Remark]:
    """Say how estimators are compared and cells are combined."""
    computed = basis.computed
    query = computed.query
    frame = computed.frame
    if query.rival is not None and query.combine != "rank":
        verb = "ratios to" if query.ratio_to is not None else "differences from"
        qualifier = (
            ["the best in each cell"]
            if computed.is_against_best
            else ["those of ", Label(query.rival)]
        )
        yield [f"The values are paired {verb} ", *qualifier, "."]
    yield from on_common_reps(basis.common_reps, len(computed.evaluation.cells))
    yield from on_combining(computed)
    for measure in computed.measures:
        if isinstance(statistic := measure.statistic, AdjustedPower):
            yield from _on_nulls(computed, statistic)
    if query.combine == "geometric" and frame[
        [measure.name for measure in computed.measures]
    ].isna().any(axis=None):
        yield ["There is no geometric mean where a cell's value is negative."]


def on_common_reps(common_reps: Mapping[str, set[int]], cells: int) -> Iterator[Remark]:
    """Say where estimators are compared on only their common replications."""
    if common_reps:
        counts = count_range(set().union(*common_reps.values()))
        start = f"In {len(common_reps):,} of {cells:,} cells the" if cells > 1 else "The"
        yield [
            f"{start} estimators are compared on only their common replications: {counts}"
            f"{' per cell' * (len(common_reps) > 1)}."
        ]


def on_combining(computed: ComputedMeasures) -> Iterator[Remark]:
    """Say how cells are combined."""
    if not computed.grouping:
        return
    how = computed.query.combine
    names = _joined(map(Name, computed.grouping.combined_factors))
    sizes = sorted(set(computed.group_sizes.values()))
    size = counted(sizes[0], "cell") if len(sizes) == 1 else f"{count_range(sizes)} cells"
    yield [
        f"Each value is {_COMBINATIONS[how]} over ",
        *([*names, f" ({size})"] if names else [size]),
        ".",
    ]
    if how in ("min", "max"):
        side = "low" if how == "min" else "high"
        yield [
            f"{_COMBINATIONS[how].capitalize()} of noisy values is too extreme: it tends "
            f"to be too {side}."
        ]
    if computed.lacks_cells:
        yield ["Some values rest on fewer cells."]


def on_pooling_cells(basis: Basis) -> Iterator[Remark]:
    """Say which cells a plot of single replications pools."""
    if (grouping := basis.computed.grouping) and grouping.combined_factors:
        names = _joined(map(Name, grouping.combined_factors))
        yield ["Cells that differ in ", *names, " are combined, by pooling their replications."]


def _on_nulls(computed: ComputedMeasures, statistic: AdjustedPower) -> Iterator[Remark]:
    values = [
        p
        for name, level in statistic.null_cells.items()
        for p in (", ", Name(name), f" = {level[0] if isinstance(level, list) else level}")
    ]
    yield ["Adjusted power uses the critical value that gives the right size at ", *values[1:], "."]
    nulls = nulls_of(computed.evaluation.source, statistic.null_cells)
    if lacking := len(set(computed.evaluation.cells) - nulls.keys()):
        yield [f"It is missing in {counted(lacking, 'cell')} without such a null cell."]


def as_plain_text(remarks: Iterable[Remark]) -> list[str]:
    return list(dict.fromkeys(map("".join, remarks)))
