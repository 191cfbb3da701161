"""Comparing estimators on the replications that they have in common."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.measures.evaluation import Evaluation
from simstudy.measures.influence import Figures
from simstudy.measures.kinds import is_score
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.ordering import chances_against_each, loss_covariance, loss_of
from simstudy.measures.panels import Panel
from simstudy.measures.quantities import ESTIMATE, SPREAD
from simstudy.measures.statistics import Evaluator

Contrast = Literal["ratio", "difference"]


def against(panel: Panel, reference: str, evaluate: Evaluator, how: Contrast) -> Figures:
    """Compare each estimator with the reference, on the replications that both have."""
    other = panel.repeated_for_all(reference)
    both = panel.known & other.known
    return contrasted(evaluate(panel.only(both)), evaluate(other.only(both)), how)


def common_reps_only(panel: Panel, rivals: NDArray[np.bool_]) -> Panel:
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
    figures = evaluate(common_reps_only(panel, rivals))
    loss = np.where(rivals & ~np.isnan(figures.value), loss_of(figures.value, measure), np.inf)
    chances = np.array(list(map(chances_against_each, loss, loss_covariance(figures, measure))))
    value = np.take_along_axis(figures.value, loss.argmin(-1)[:, None], -1)
    value = np.where(np.isfinite(loss).any(-1, keepdims=True), value, np.nan)
    influence = figures.influence.changed(lambda values: chances @ np.nan_to_num(values))
    return contrasted(figures, replace(figures, value=value, influence=influence), how)


@np.errstate(all="ignore")
def contrasted(figures: Figures, other: Figures, how: Contrast) -> Figures:
    """Return the differences or ratios of two sets of figures, with their influences."""
    if how == "difference":
        value = figures.value - other.value
        influence = figures.influence + other.influence * -1.0
    else:
        value = figures.value / np.where(other.value != 0, other.value, np.nan)
        influence = (figures.influence + other.influence * -value) * (1 / other.value)
    return Figures(figures.cell, figures.estimands, value, influence, figures.reps)


def differences(evaluation: Evaluation, reference: str, measure: NamedMeasure) -> pd.DataFrame:
    """Return each estimator's paired difference from the reference, by cell and estimand."""
    rows = []
    first = measure.statistic.quantities[0]
    on_scores = measure.is_user_defined or measure.score_rows or first in (ESTIMATE, SPREAD)
    for part in evaluation.parts:
        if reference not in part.labels:
            continue
        statistic = part.statistic_of(measure)
        keys = set(map(tuple, part.keys.to_numpy()))
        evaluate = statistic.within(part)
        scores = set(part.chosen.loc[is_score(part.chosen), "estimand"])
        for panel in part.panels(statistic):
            difference = against(panel, reference, evaluate, "difference")
            is_usable = (difference.reps > 1) & np.isfinite(difference.value)
            value, mcse = np.where(is_usable, [difference.value, difference.mcse], np.nan)
            for row, column in np.ndindex(value.shape):
                estimand = panel.estimands[row]
                label = panel.labels[column]
                applies = not measure.score_rows
                if estimand in scores:
                    applies = bool(on_scores and panel.known[row].any())
                pair = {(panel.cell, label, estimand), (panel.cell, reference, estimand)}
                if applies and label != reference and pair <= keys:
                    figures = (array[row, column] for array in (value, mcse, difference.reps))
                    rows.append((panel.cell, estimand, label, *figures))
    names = ["cell_id", "estimand", "estimator", "paired_diff", "paired_diff_mcse", "paired_reps"]
    return pd.DataFrame(rows, columns=names)
