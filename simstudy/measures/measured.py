"""Computing chosen measures into a data frame like the summary."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.measures.builtin import checked_alphas
from simstudy.measures.custom import OwnFunction
from simstudy.measures.evaluation import Evaluation, Options
from simstudy.measures.influence import Figures
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.precision_gain import PrecisionGain
from simstudy.measures.quantities import KEYS
from simstudy.measures.source import RowSource
from simstudy.measures.where import conditions_on_extras
from simstudy.showing import Choice
from simstudy.store.manifest import Manifest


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
    if choice.common or choice.pool or choice.reference is not None:
        check_paired(source.manifest)
    if choice.reference is not None:
        check_label(choice.reference, source.manifest)
    alphas, conditions = checked_alphas(choice.alpha), conditions_on_extras(choice.where)
    options = Options(choice.level, alphas, choice.common, bool(choice.pool), conditions)
    return Evaluation(source, chosen, options)


class Measured:
    """Without `with_errors`, those that would take a bootstrap are left out."""

    def __init__(
        self,
        evaluation: Evaluation,
        measures: list[NamedMeasure],
        choice: Choice,
        with_errors: bool = True,
    ) -> None:
        self.evaluation, self.measures, self.choice = evaluation, measures, choice
        self._with_errors = with_errors

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row per cell, estimator and estimand or score. It has all of the summary's columns."""
        frame = self.evaluation.summary
        for measure in self.measures:  # Whatever has the name of the user's own has yielded it.
            if measure.is_own and not measure.is_in_summary and measure.name in frame:
                moved = {measure.name: f"{measure.name}_", measure.mcse: f"{measure.name}__mcse"}
                frame = frame.rename(columns=moved)
        for measure in (each for each in self.measures if not each.is_in_summary):
            frame = frame.drop(columns=measure.name, errors="ignore")
            frame = frame.merge(self._alone(measure), "left", KEYS)
        return frame

    def _alone(self, measure: NamedMeasure) -> pd.DataFrame:
        names = [*KEYS, measure.name, measure.mcse]
        if isinstance(measure.statistic, OwnFunction):
            rows = measure.statistic.alone(self.evaluation, self._with_errors)
            return pd.DataFrame(rows, columns=names).astype(
                dict.fromkeys(KEYS, str) | dict.fromkeys(names[3:], float)
            )
        pieces = [
            long_frame(self._by_cell(part, measure), part.labels) for part in self._parts(measure)
        ]
        return pd.concat(pieces).drop(columns="reps").set_axis(names, axis=1)

    def _parts(self, measure: NamedMeasure) -> list[Evaluation]:
        if isinstance(measure.statistic, PrecisionGain):
            return [each.including(measure.statistic.reference) for each in self.evaluation.parts]
        return self.evaluation.parts

    def _by_cell(self, part: Evaluation, measure: NamedMeasure) -> Iterator[Figures]:
        statistic = part.statistic_of(measure)
        if isinstance(statistic, PrecisionGain) and statistic.reference not in part.labels:
            return iter(())
        return map(statistic.within(part, self._with_errors), part.panels(statistic))


def long_frame(figures: Iterable[Figures], labels: list[str]) -> pd.DataFrame:
    """A row for each figure: its keys, `value`, `mcse` and `reps`."""
    cells, estimands, numbers = [], [], [np.zeros((3, 0))]
    for each in figures:
        cells += [each.cell] * len(each.estimands)
        estimands += each.estimands
        numbers.append(np.reshape([each.value, each.mcse, each.reps], (3, -1)))
    keys = (
        np.repeat(cells, len(labels)),
        np.tile(labels, len(cells)),
        np.repeat(estimands, len(labels)),
    )
    frame = pd.DataFrame(dict(zip(KEYS, keys, strict=True)), dtype=str)
    return frame.assign(**dict(zip(["value", "mcse", "reps"], np.hstack(numbers), strict=True)))
