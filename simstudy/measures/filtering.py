"""Applying the options that select results, and checking them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, get_args

import pandas as pd

from simstudy.measures.evaluation import Evaluation, EvaluationOptions
from simstudy.measures.failure_rules import with_failure_rules
from simstudy.measures.options import Combine, Query, listed_names
from simstudy.measures.quantities import OTHER_SAMPLE
from simstudy.measures.source import RowSource
from simstudy.measures.where import conditions_on_extras, filtered_by_where
from simstudy.store.manifest import Manifest
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import listed

BEST = "best"


class FilteredResults(NamedTuple):
    """The part of some results that a query selects."""

    source: RowSource  # The source applies `failed_if` and `fallback`.
    summary: pd.DataFrame  # These are the chosen rows of its summary.
    labels: list[str]  # The estimators that have such rows are in the order to show them.


def filter_results(
    stored: RowSource, query: Query, scores: Collection[str] = ()
) -> FilteredResults:
    """Apply the options that choose results. These `scores` stay whatever estimand is chosen."""
    source = with_failure_rules(stored, query.failed_if, query.fallback)
    labels = source.manifest.study.estimators
    if query.estimators:
        labels = labels_named(query.estimators, source.manifest, source.stored_manifest.estimators)
        if not source.chains.keys() & labels:
            labels += [
                label
                for label, chain in source.chains.items()
                if chain[0] in labels and label not in (query.rival, query.reference)
            ]
    summary = source.summary[source.summary["estimator"].isin(labels)]
    summary = summary if summary.empty else filtered_by_where(summary, query.where, source, scores)
    present = set(summary["estimator"])
    return FilteredResults(source, summary, [label for label in labels if label in present])


def labels_named(
    wanted: Sequence[str], manifest: Manifest, stored: Collection[str] = ()
) -> list[str]:
    """Return the labels that these names stand for. An entry with `vary` has several."""
    known = manifest.estimators
    labels = []
    stored_label = {manifest.shown_label(label): label for label in known}
    for name in listed_names(wanted):
        family = [label for label, record in known.items() if record.family == name]
        labels += family if family and name not in known else [stored_label.get(name, name)]
    for label in labels:
        manifest.check_estimator(label, stored)
    return list(dict.fromkeys(labels))


def check_paired(manifest: Manifest) -> None:
    if not manifest.study.is_paired:
        raise InputError("pairing estimators needs the column that numbers replications (--rep).")


def evaluation_of(source: RowSource, chosen: pd.DataFrame, query: Query) -> Evaluation:
    """Check the query's options, and return the evaluation of the chosen rows under them."""
    if query.ratio_to is not None and query.difference_from is not None:
        raise InputError("give ratio_to or difference_from, not both.")
    if query.combine not in get_args(Combine):
        raise unknown("value of combine:", query.combine, get_args(Combine))
    if query.combine != "mean" and not query.over:
        raise InputError(
            f'combine = {query.combine!r} needs the parameters to combine over, as in over="all".'
        )
    for label in (query.reference, None if query.rival == BEST else query.rival):
        if label is not None:
            source.check_estimator(label)
    if query.common or query.pool or query.reference or query.rival or query.combine == "rank":
        check_paired(source.manifest)
    conditions = conditions_on_extras(query.where, source)
    options = EvaluationOptions.of(query, common=bool(query.common), conditions=conditions)
    evaluation = Evaluation(source, chosen, options)
    if (names := evaluation.sample_conditions) and not any(
        (~rows[OTHER_SAMPLE]).any() for rows in evaluation.blocks()
    ):
        raise InputError(f"no sample has the values of {listed(names)} that where asks for.")
    return evaluation
