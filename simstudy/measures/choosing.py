"""Choosing among the results that there are, and checking that choice."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, get_args

import pandas as pd

from simstudy.measures.evaluation import Evaluation, Options
from simstudy.measures.failure_rules import under_rules
from simstudy.measures.options import Choice, Combine, listed_names
from simstudy.measures.source import RowSource
from simstudy.measures.where import conditions_on_extras, narrowed
from simstudy.store.manifest import Manifest
from simstudy.util.errors import InputError, unknown

BEST = "best"


class Chosen(NamedTuple):
    source: RowSource  # The source applies `failed_if` and `fallback`.
    summary: pd.DataFrame  # These are the chosen rows of its summary.
    labels: list[str]  # The estimators that have such rows are in the order to show them.


def choose(stored: RowSource, choice: Choice, scores: Collection[str] = ()) -> Chosen:
    """Apply the options that choose results. These `scores` stay whatever estimand is chosen."""
    source = under_rules(stored, choice.failed_if, choice.fallback)
    labels = source.manifest.study.estimators
    if choice.estimators:
        labels = labels_named(choice.estimators, source.manifest, source.stored_manifest.estimators)
        if not source.chains.keys() & labels:
            labels += [
                label
                for label, chain in source.chains.items()
                if chain[0] in labels and label not in (choice.rival, choice.reference)
            ]
    summary = source.summary[source.summary["estimator"].isin(labels)]
    summary = summary if summary.empty else narrowed(summary, choice.where, source, scores)
    present = set(summary["estimator"])
    return Chosen(source, summary, [label for label in labels if label in present])


def labels_named(
    wanted: Sequence[str], manifest: Manifest, stored: Collection[str] = ()
) -> list[str]:
    """The name of an entry with `vary` stands for all of its labels."""
    known, labels = manifest.estimators, []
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


def evaluation_of(source: RowSource, chosen: pd.DataFrame, choice: Choice) -> Evaluation:
    if choice.ratio_to is not None and choice.difference_from is not None:
        raise InputError("give ratio_to or difference_from, not both.")
    if choice.combine not in get_args(Combine):
        raise unknown("value of combine:", choice.combine, get_args(Combine))
    if choice.combine != "mean" and not choice.over:
        raise InputError(
            f'combine = {choice.combine!r} needs the parameters to combine over, as in over="all".'
        )
    for label in (choice.reference, None if choice.rival == BEST else choice.rival):
        if label is not None:
            source.check_estimator(label)
    if choice.common or choice.pool or choice.reference or choice.rival or choice.combine == "rank":
        check_paired(source.manifest)
    conditions = conditions_on_extras(choice.where, source)
    options = Options.of(choice, common=bool(choice.common), conditions=conditions)
    return Evaluation(source, chosen, options)
