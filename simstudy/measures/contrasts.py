"""Comparing estimators on the replications that they have in common."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.measures.custom import OwnFunction, Resampler, Successes, bootstrap_error
from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.ordering import chances_against_each, loss_covariance, loss_of
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import ESTIMATE, SPREAD
from simstudy.measures.scores import score_in
from simstudy.measures.statistics import Evaluator, Statistic

Contrast = Literal["ratio", "difference"]


def against(panel: Panel, reference: str, evaluate: Evaluator, how: Contrast) -> Figures:
    other = panel.all_as(reference)
    both = panel.known & other.known
    return contrasted(evaluate(panel.only(both)), evaluate(other.only(both)), how)


def on_common_ground(panel: Panel, rivals: NDArray[np.bool_]) -> Panel:
    """Keep only the replications that every rival has, of those rivals that have any."""
    competes = (panel.known.any(-1) & rivals)[..., None]
    return panel.only((panel.known | ~competes).all(axis=1, keepdims=True) & np.ones_like(competes))


def against_best(
    panel: Panel,
    rivals: NDArray[np.bool_],
    measure: NamedMeasure,
    evaluate: Evaluator,
    how: Contrast,
) -> Figures:
    """Compare with the best rival. Each rival's influence counts by its chance of being that."""
    own = evaluate(on_common_ground(panel, rivals))
    loss = np.where(rivals & ~np.isnan(own.value), loss_of(own.value, measure), np.inf)
    chances = np.array(list(map(chances_against_each, loss, loss_covariance(own, measure))))
    value = np.take_along_axis(own.value, loss.argmin(-1)[:, None], -1)
    value = np.where(np.isfinite(loss).any(-1, keepdims=True), value, np.nan)
    influence = own.influence.changed(lambda values: chances @ np.nan_to_num(values))
    return contrasted(own, replace(own, value=value, influence=influence), how)


@np.errstate(all="ignore")
def contrasted(own: Figures, other: Figures, how: Contrast) -> Figures:
    if how == "difference":
        value, influence = own.value - other.value, own.influence + other.influence * -1.0
    else:
        value = own.value / np.where(other.value != 0, other.value, np.nan)
        influence = (own.influence + other.influence * -value) * (1 / other.value)
    return Figures(own.cell, own.estimands, value, influence, own.reps)


def differences(evaluation: Evaluation, reference: str, measure: NamedMeasure) -> pd.DataFrame:
    """Return paired differences. A measure that is not smooth gets a paired bootstrap's error."""
    rows, first = [], measure.statistic.quantities[0]
    on_scores = measure.is_own or measure.subject or first in (ESTIMATE, SPREAD)
    for part in evaluation.parts:
        statistic, keys = part.statistic_of(measure), set(map(tuple, part.keys.to_numpy()))
        evaluate, successes = statistic.within(part, with_errors=False), Successes(part)
        for panel in part.panels(statistic) if reference in part.labels else ():
            difference = against(panel, reference, evaluate, "difference")
            mcse, is_usable = difference.mcse, (difference.reps > 1) & np.isfinite(difference.value)
            for row, column in np.ndindex(difference.value.shape):
                estimand, label = panel.estimands[row], panel.labels[column]
                is_score = score_in(estimand) in part.manifest.scores
                if not (on_scores and panel.known[row].any() if is_score else not measure.subject):
                    continue
                if (
                    label == reference
                    or not {(panel.cell, e, estimand) for e in (label, reference)} <= keys
                ):
                    continue
                both: tuple[object, object] = np.nan, np.nan
                if is_usable[row, column] and statistic.is_smooth:
                    both = difference.value[row, column], mcse[row, column]
                elif is_usable[row, column]:
                    pair = [column, panel.labels.index(reference)]
                    both = (
                        difference.value[row, column],
                        _resampled(statistic, panel, row, pair, successes),
                    )
                rows.append((panel.cell, estimand, label, *both, difference.reps[row, column]))
    names = ["cell_id", "estimand", "estimator", "paired_diff", "paired_diff_mcse", "paired_reps"]
    return pd.DataFrame(rows, columns=names)


def _resampled(
    statistic: Statistic, panel: Panel, row: int, pair: list[int], successes: Successes
) -> float:
    is_common = panel.known[row, pair].all(axis=0)
    count = int(is_common.sum())
    if isinstance(statistic, OwnFunction):
        groups = (successes.of(panel.cell, panel.labels[at], panel.estimands[row]) for at in pair)
        one, other = (Resampler(rows, panel.reps[is_common]) for rows in groups)
        return bootstrap_error(
            lambda at: statistic.called(one(at))[0] - statistic.called(other(at))[0], count
        )
    values = panel.values[0][row, pair][:, is_common]
    with np.errstate(all="ignore"):
        return bootstrap_error(lambda at: np.subtract(*statistic.of(values[:, at]).value), count)
