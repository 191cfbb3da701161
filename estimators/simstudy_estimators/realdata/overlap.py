"""Whether the rows that the estimand is about have comparable rows in the other arm."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.toolkit import counted, listed
from simstudy_estimators.arrays import Floats, Ints
from simstudy_estimators.classes.adaptive import standardise
from simstudy_estimators.outcome.boosting import bin_columns, boost
from simstudy_estimators.realdata.columns import CheckedData
from simstudy_estimators.realdata.dependence import originals
from simstudy_estimators.realdata.diagnostics import Weighting
from simstudy_estimators.sampling import CLUSTER_IDS, dealt_folds

_LOW_EFFICIENCY = 0.1
_HIGH_IMBALANCE, _BEYOND_CHANCE = 0.5, 3.0
_LONE_ODDS = 0.04  # Rows are alone where the other arm has fewer than this for each of them.
_LONE_SHARE = 0.05
_FALSE_ALARM = 0.01  # This chance is for all the levels together.
_FEW_VALUES = 12  # A number with up to this many values is looked at as levels.
_MAX_ROWS = 30_000
_FOLDS = 5
_POOR, _ONE_ARM = "Poor overlap", "Only one arm has"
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
    checked: CheckedData, weighting: Weighting | None, estimand: str | None
) -> list[str]:
    signs = [] if weighting is None else _signs_in_weights(weighting)
    if not checked.is_binary or estimand == "overlap":
        texts = _poor_overlap(signs)
    elif checked.in_other_arms.any():
        texts = _for_each_arm(checked, signs)
    else:
        texts = _for_two_arms(checked, signs, estimand)
    if estimand in ("ate", "att") and texts and texts[0].startswith((_POOR, _ONE_ARM)):
        texts[0] += _BY_OVERLAP
    return texts


def _for_each_arm(checked: CheckedData, signs: list[str]) -> list[str]:
    """The effect in all rows needs both arms wherever any row is."""
    assert checked.arms is not None
    is_control = ~checked.is_treated & ~checked.in_other_arms
    for name, rows in (
        (checked.arms.treated, checked.is_treated),
        (checked.arms.control, is_control),
    ):
        against_all = replace(checked, data=checked.data | {"w": rows * 1.0})
        units = _units(against_all)
        if (share := _lone_rows(against_all, units)[False]) > _LONE_SHARE:
            signs.append(f"the covariates all but rule out {name!r} for {share:.0%} of the rows")
        levels = _one_arm_levels(against_all, units)
        if absent := [
            repr(each.name) for each in levels if not (each.is_treated or each.is_by_chance)
        ]:
            signs.append(f"no row of {name!r} has {listed(absent)}")
    return _poor_overlap(signs)


def _for_two_arms(checked: CheckedData, signs: list[str], estimand: str | None) -> list[str]:
    is_treated = checked.is_treated
    # These are the arms whose rows need a match in the other.
    arms = {"att": [True], "missing_mean": [False]}.get(estimand or "", [True, False])
    units = _units(checked)
    lone, levels = _lone_rows(checked, units), _one_arm_levels(checked, units)
    share = sum(lone[arm] for arm in arms) / (is_treated.mean() if estimand == "att" else 1)
    if share > _LONE_SHARE:
        whose = "the treated" if estimand == "att" else "the rows"
        signs.append(
            f"the covariates all but decide {checked.treatment!r} for {share:.0%} of {whose}"
        )
    levels = [each for each in levels if each.is_treated in arms]
    telling = [each for each in levels if not each.is_by_chance]
    texts = _poor_overlap(signs) + _level_warnings(telling, checked)
    treated_are_matched = lone[True] <= _LONE_SHARE * is_treated.mean() and not any(
        each.is_treated for each in telling
    )
    if len(arms) == 2 and (share > _LONE_SHARE or telling) and treated_are_matched:
        texts[0] += _ON_THE_TREATED
    if rare := [each for each in levels if each.is_by_chance and each.is_text]:
        texts.append(
            f"Some rare levels occur in one arm only: {_named(rare)}. Chance can explain that. "
            "If they matter to the outcome, pool them with others."
        )
    return texts


def _signs_in_weights(weighting: Weighting) -> list[str]:
    signs, left = [], weighting.balance["after"].abs()
    if weighting.efficiency < _LOW_EFFICIENCY:
        signs.append(f"after weighting, the rows count for only about {weighting.effective_n:,.0f}")
    left = left[left > np.maximum(_HIGH_IMBALANCE, _BEYOND_CHANCE * weighting.chance_imbalance)]
    if len(left):
        signs.append(
            f"{left.idxmax()!r} is still out of balance by {left.max():.2f} standard deviations"
        )
    return signs


def _poor_overlap(signs: list[str]) -> list[str]:
    if not signs:
        return []
    return [
        f"{_POOR}: {'; '.join(signs)}. Some rows have few comparable ones, so the estimate "
        "leans on extrapolation and its interval may be too narrow. Consider keeping only the "
        "range of covariates where comparable rows exist."
    ]


def _units(checked: CheckedData) -> Ints:
    """Return the clusters if the treatment is constant within them, and else the rows."""
    clusters, is_treated = checked.data.get(CLUSTER_IDS), checked.is_treated
    if clusters is not None and pd.Series(is_treated).groupby(clusters).nunique().max() == 1:
        return clusters
    copies = originals(checked)
    return np.arange(len(is_treated)) if copies is None else copies


def _lone_rows(checked: CheckedData, units: Ints) -> dict[bool, float]:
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
        order, chances = np.argsort(score, kind="stable"), _calibrated(score, arm)
        for own, from_its_end in ((True, order[::-1]), (False, order)):
            many, few = np.cumsum(arm[from_its_end] == own), np.cumsum(arm[from_its_end] != own)
            # A run in one arm may be luck, so a row of the other is added. No run in a small sample
            # outweighs a whole row, so less is added where the trend in all rows expects less.
            luck = np.minimum(np.cumsum(chances[from_its_end, int(not own)]), 1)
            # A rare treatment is not in itself poor overlap.
            is_alone = few + luck < _LONE_ODDS * min(1, few[-1] / many[-1]) * many
            shares[own] = max(shares[own], many[is_alone].max(initial=0) / len(arm))
    return shares


def _propensity_scores(x: Floats, arm: Ints) -> list[Floats]:
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    x = standardise(x)
    folds = dealt_folds(arm, None, _FOLDS, np.arange(len(arm), dtype=float))
    # Shrinking x raises the penalty, whose argument differs between versions of scikit-learn.
    model, z = LogisticRegression(max_iter=1000), x * min(1, 5 / x.shape[1]) ** 0.5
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
    looked_at, levels = sum(map(len, tables.values())), []
    for column, table in tables.items():
        for level, share, count, drawn in table[table["share"].isin([0, 1])].itertuples():
            chance = (treated_share if share else 1 - treated_share) ** drawn
            is_text = isinstance(level, str)
            name = f"{column}={level if is_text else format(level, 'g')}"
            is_by_chance = chance * looked_at > _FALSE_ALARM
            levels.append(_Level(column, name, count, bool(share), is_text, is_by_chance))
    return sorted(levels, key=lambda each: -each.rows)


def _level_warnings(levels: list[_Level], checked: CheckedData) -> list[str]:
    if not levels:
        return []
    text = (
        f"{_ONE_ARM} {_named(levels)}. Such rows have no comparable ones in the other, so "
        "their effect is extrapolated. Consider leaving them out."
    )
    column = levels[0].column
    if 2 * sum(each.rows for each in levels if each.column == column) > len(checked.index):
        text += f" If the treatment was assigned by {column!r}, give that as the cluster instead."
    return [text]


def _named(levels: list[_Level]) -> str:
    arms = {True: "all treated", False: "none treated"}
    return listed(
        f"{each.name!r} ({counted(each.rows, 'row')}, {arms[each.is_treated]})" for each in levels
    )
