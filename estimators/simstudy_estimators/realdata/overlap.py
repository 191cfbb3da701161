"""Whether the rows that the estimand is about have comparable rows in the other arm."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.toolkit import counted, listed
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.classes.adaptive import standardise
from simstudy_estimators.outcome.boosting import bin_columns, boost
from simstudy_estimators.realdata.columns import CheckedData
from simstudy_estimators.realdata.dependence import duplicate_groups
from simstudy_estimators.realdata.diagnostics import WeightDiagnostics
from simstudy_estimators.sampling import CLUSTER_IDS, stratified_folds

_LOW_EFFICIENCY = 0.1
_HIGH_IMBALANCE = 0.5
_CHANCE_MULTIPLE = 3.0  # An imbalance must also pass so many of its standard errors.
_UNMATCHED_ODDS = 0.04  # Rows are unmatched where the other arm has fewer than this per row.
_UNMATCHED_SHARE = 0.05
_SIGNIFICANCE = 0.01  # This level is for all the tests together.
_FEW_VALUES = 12  # A number with up to this many values is looked at as levels.
_MAX_ROWS = 30_000
_FOLDS = 5
_POOR = "Poor overlap"
_ONE_ARM = "Only one arm has"
_ON_THE_TREATED = (
    " Every treated row has comparable controls, so the effect on the treated can be estimated: "
    'ask for --estimand att (estimand="att" in Python).'
)
_BY_OVERLAP = (
    " The overlap-weighted effect is that in the rows that could have had either treatment, and "
    'needs no extrapolation: ask for --estimand overlap (estimand="overlap" in Python).'
)


@dataclass(frozen=True)
class _Level:
    """A level that occurs in a single arm."""

    column: str
    name: str
    rows: int
    is_treated: bool
    is_text: bool
    is_by_chance: bool  # A rare level may be in one arm by chance.


def overlap_warnings(
    checked: CheckedData, weighting: WeightDiagnostics | None, estimand: str | None
) -> list[str]:
    symptoms = [] if weighting is None else _symptoms_in_weights(weighting)
    if not checked.is_binary or estimand == "overlap":
        texts = _poor_overlap(symptoms)
    elif checked.in_other_arms.any():
        texts = _several_arm_warnings(checked, symptoms)
    else:
        texts = _two_arm_warnings(checked, symptoms, estimand)
    if estimand in ("ate", "att") and texts and texts[0].startswith((_POOR, _ONE_ARM)):
        texts[0] += _BY_OVERLAP
    return texts


def _several_arm_warnings(checked: CheckedData, symptoms: list[str]) -> list[str]:
    """Check each compared arm against all other rows, since the effect is that in all rows."""
    assert checked.arms is not None
    is_control = ~checked.is_treated & ~checked.in_other_arms
    for name, rows in (
        (checked.arms.treated, checked.is_treated),
        (checked.arms.control, is_control),
    ):
        against_all = replace(checked, data=checked.data | {"w": rows * 1.0})
        units = _assignment_units(against_all)
        if (share := _unmatched_shares(against_all, units)[False]) > _UNMATCHED_SHARE:
            symptoms.append(f"the covariates all but rule out {name!r} for {share:.0%} of the rows")
        levels = _one_arm_levels(against_all, units)
        if absent := [
            repr(level.name) for level in levels if not (level.is_treated or level.is_by_chance)
        ]:
            symptoms.append(f"no row of {name!r} has {listed(absent)}")
    return _poor_overlap(symptoms)


def _two_arm_warnings(checked: CheckedData, symptoms: list[str], estimand: str | None) -> list[str]:
    is_treated = checked.is_treated
    # These are the arms whose rows need a match in the other.
    arms = {"att": [True], "missing_mean": [False]}.get(estimand or "", [True, False])
    units = _assignment_units(checked)
    unmatched = _unmatched_shares(checked, units)
    levels = _one_arm_levels(checked, units)
    share = sum(unmatched[arm] for arm in arms) / (is_treated.mean() if estimand == "att" else 1)
    if share > _UNMATCHED_SHARE:
        whose = "the treated" if estimand == "att" else "the rows"
        symptoms.append(
            f"the covariates all but decide {checked.treatment!r} for {share:.0%} of {whose}"
        )
    levels = [level for level in levels if level.is_treated in arms]
    significant = [level for level in levels if not level.is_by_chance]
    texts = _poor_overlap(symptoms) + _level_warnings(significant, checked)
    treated_are_matched = unmatched[True] <= _UNMATCHED_SHARE * is_treated.mean() and not any(
        level.is_treated for level in significant
    )
    if len(arms) == 2 and (share > _UNMATCHED_SHARE or significant) and treated_are_matched:
        texts[0] += _ON_THE_TREATED
    if rare := [level for level in levels if level.is_by_chance and level.is_text]:
        texts.append(
            f"Some rare levels occur in one arm only: {_describe_levels(rare)}. Chance can explain "
            "that. If they matter to the outcome, pool them with others."
        )
    return texts


def _symptoms_in_weights(weighting: WeightDiagnostics) -> list[str]:
    symptoms = []
    imbalances = weighting.balance["after"].abs()
    if weighting.efficiency < _LOW_EFFICIENCY:
        symptoms.append(
            f"after weighting, the rows count for only about {weighting.effective_n:,.0f}"
        )
    imbalances = imbalances[
        imbalances > np.maximum(_HIGH_IMBALANCE, _CHANCE_MULTIPLE * weighting.chance_imbalance)
    ]
    if len(imbalances):
        symptoms.append(
            f"{imbalances.idxmax()!r} is still out of balance by {imbalances.max():.2f} "
            "standard deviations"
        )
    return symptoms


def _poor_overlap(symptoms: list[str]) -> list[str]:
    if not symptoms:
        return []
    return [
        f"{_POOR}: {'; '.join(symptoms)}. Some rows have few comparable ones, so the estimate "
        "leans on extrapolation and its interval may be too narrow. Consider keeping only the "
        "range of covariates where comparable rows exist."
    ]


def _assignment_units(checked: CheckedData) -> Ints:
    """Return the clusters if the treatment is constant within them, and else the rows."""
    clusters = checked.data.get(CLUSTER_IDS)
    is_treated = checked.is_treated
    if clusters is not None and pd.Series(is_treated).groupby(clusters).nunique().max() == 1:
        return clusters
    copies = duplicate_groups(checked)
    return np.arange(len(is_treated)) if copies is None else copies


def _unmatched_shares(checked: CheckedData, units: Ints) -> dict[bool, float]:
    """Return, by arm, the share of all rows that have hardly any of the other arm near them.

    These lie at an end of the held-out propensity scores, which only rank the rows.
    """
    rows = pd.DataFrame(np.column_stack([checked.is_treated, checked.data["x"]]))
    table = rows.groupby(units).mean()
    table = table.sample(min(len(table), _MAX_ROWS), random_state=0)
    arm, x = table[0].to_numpy(np.int64), table.to_numpy()[:, 1:]
    shares = {True: 0.0, False: 0.0}
    if np.bincount(arm, minlength=2).min() < _FOLDS:
        return shares
    for score in _propensity_scores(x, arm):
        order = np.argsort(score, kind="stable")
        probabilities = _calibrated(score, arm)
        for is_treated_arm, from_extreme in ((True, order[::-1]), (False, order)):
            same_arm = np.cumsum(arm[from_extreme] == is_treated_arm)
            other_arm = np.cumsum(arm[from_extreme] != is_treated_arm)
            # A run of one arm may be chance, so the other arm's count is raised by its expected
            # count under the fitted curve, up to 1. A full 1 would hide every run in few rows.
            correction = np.minimum(
                np.cumsum(probabilities[from_extreme, int(not is_treated_arm)]), 1
            )
            # A rare treatment is not in itself poor overlap.
            is_unmatched = (
                other_arm + correction
                < _UNMATCHED_ODDS * min(1, other_arm[-1] / same_arm[-1]) * same_arm
            )
            shares[is_treated_arm] = max(
                shares[is_treated_arm], same_arm[is_unmatched].max(initial=0) / len(arm)
            )
    return shares


def _propensity_scores(x: Floats, arm: Ints) -> list[Floats]:
    """Return held-out scores from a logistic regression and from boosted trees."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    x = standardise(x)
    folds = stratified_folds(arm, None, _FOLDS, np.arange(len(arm), dtype=float))
    # Shrinking x raises the penalty, whose argument differs between versions of scikit-learn.
    z = x * min(1, 5 / x.shape[1]) ** 0.5
    model = LogisticRegression(max_iter=1000)
    linear = cross_val_predict(model, z, arm, cv=PredefinedSplit(folds), method="decision_function")
    return [linear, boost(bin_columns(x), (arm - arm.mean()) / arm.std(), folds)]


def _calibrated(score: Floats, arm: Ints) -> Floats:
    """Return each row's chance of either arm, from a logistic curve in the score."""
    from sklearn.linear_model import LogisticRegression

    column = standardise(score[:, None])
    return LogisticRegression().fit(column, arm).predict_proba(column)


def _one_arm_levels(checked: CheckedData, units: Ints) -> list[_Level]:
    rows = pd.DataFrame({"treated": checked.is_treated, "unit": units})
    treated_share = rows.groupby("unit")["treated"].first().mean()
    tables = {
        name: rows.groupby(column.to_numpy()).agg(
            share=("treated", "mean"), rows=("unit", "size"), units=("unit", "nunique")
        )
        for name, column in checked.covariates.items()
        if column.dtype != float or column.nunique() <= _FEW_VALUES
    }
    n_levels = sum(map(len, tables.values()))
    levels = []
    for column, table in tables.items():
        for level, share, count, n_units in table[table["share"].isin([0, 1])].itertuples():
            chance = (treated_share if share else 1 - treated_share) ** n_units
            is_text = isinstance(level, str)
            name = f"{column}={level if is_text else format(level, 'g')}"
            is_by_chance = chance * n_levels > _SIGNIFICANCE
            levels.append(_Level(column, name, count, bool(share), is_text, is_by_chance))
    return sorted(levels, key=lambda level: -level.rows)


def _level_warnings(levels: list[_Level], checked: CheckedData) -> list[str]:
    if not levels:
        return []
    text = (
        f"{_ONE_ARM} {_describe_levels(levels)}. Such rows have no comparable ones in the other, "
        "so their effect is extrapolated. Consider leaving them out."
    )
    column = levels[0].column
    if 2 * sum(level.rows for level in levels if level.column == column) > len(checked.index):
        text += f" If the treatment was assigned by {column!r}, give that as the cluster instead."
    return [text]


def _describe_levels(levels: list[_Level]) -> str:
    arms = {True: "all treated", False: "none treated"}
    return listed(
        f"{level.name!r} ({counted(level.rows, 'row')}, {arms[level.is_treated]})"
        for level in levels
    )
