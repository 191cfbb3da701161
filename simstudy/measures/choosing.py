"""Checking a choice of results against those that there are."""

from collections.abc import Sequence
from typing import get_args

import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.measures.builtin import checked_alphas
from simstudy.measures.evaluation import Evaluation, Options
from simstudy.measures.source import RowSource
from simstudy.measures.where import conditions_on_extras
from simstudy.showing import Choice, Combine
from simstudy.store.manifest import Manifest

BEST = "best"


def labels_named(wanted: Sequence[str], manifest: Manifest) -> list[str]:
    """The name of an entry with `vary` stands for all of its labels."""
    known, current, labels = manifest.estimators, manifest.study.estimators, []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        family = [each for each in current if known[each].family == name]
        labels += family if family and name not in current else [name]
    for label in labels:
        check_label(label, manifest)
    return list(dict.fromkeys(labels))


def check_label(label: object, manifest: Manifest) -> None:
    if not isinstance(label, str) or label not in manifest.estimators:
        raise unknown("estimator", label, manifest.estimators)


def check_paired(manifest: Manifest) -> None:
    if not manifest.study.is_paired:
        raise InputError("pairing estimators needs the column that numbers replications (--rep).")


def evaluation_of(source: RowSource, chosen: pd.DataFrame, choice: Choice) -> Evaluation:
    manifest = source.manifest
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
            check_label(label, manifest)
    if choice.common or choice.pool or choice.reference or choice.rival or choice.combine == "rank":
        check_paired(manifest)
    alphas, conditions = checked_alphas(choice.alpha), conditions_on_extras(choice.where)
    options = Options(choice.level, alphas, choice.common, bool(choice.pool), conditions)
    return Evaluation(source, chosen, options)
