"""Putting stored rows under the estimands that each estimator estimates.

A call that fails does not say what it would have estimated. It is stored under every estimand of
the sample; or, for a vector or if the design itself failed, under the name of a bare truth. A score
with several values is likewise stored under its bare name when it gives none.
`FailureAttribution` gives every such call one row for each estimand and score that its estimator
has in that cell.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from simstudy.measures.kinds import ESTIMAND, KIND, is_only_a_test, is_score, score_in
from simstudy.measures.moments import Groups
from simstudy.measures.quantities import KEYS, UNIT
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.store.manifest import Manifest

_SCORE = "score"  # This column has a row's score, and is empty for an estimand.


def estimated_groups(stored: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Return the groups that the summary should have, given that of the rows as they are stored."""
    if (stored["reps"] > 0).all():
        return stored
    scored = is_score(stored)
    parts = [_estimands(stored[~scored], manifest), _scores(stored[scored])]
    return pd.concat(parts, ignore_index=True)


def needs_attribution(stored: pd.DataFrame, groups: pd.DataFrame) -> bool:
    """Return whether `FailureAttribution` could change the rows behind this summary."""
    if groups is not stored and _key_set(stored) != _key_set(groups):
        return True
    if stored["failures"].any() and _are_keys(stored).any():
        return True
    scored = is_score(stored)
    attempts = stored["reps"] + stored["failures"]
    if scored.any():
        most_scored = attempts.where(scored, 0).groupby([stored[key] for key in UNIT])
        if (stored["truth"].notna() & (attempts < most_scored.transform("max"))).any():
            return True
    # A test beside estimands, or an estimand that is named like a bare truth, may lack failures.
    failures = stored["failures"][~scored].groupby([stored[key][~scored] for key in UNIT])
    return bool((stored["failures"][~scored] < failures.transform("max")).any())


def _key_set(groups: pd.DataFrame) -> set[tuple[str, ...]]:
    return set(zip(*(groups[key].tolist() for key in KEYS), strict=True))


def _estimands(stored: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Return each estimator's estimands: those for which it ever gave a result, even a NaN."""
    unit = stored.groupby(UNIT, sort=False).ngroup()
    is_unnamed = (stored["estimand"] == SOLE_ESTIMAND) & stored["truth"].isna()
    is_unnamed &= stored["reps"] == 0
    # A failed call is stored under each estimand of the sample, but not under a test.
    of_sample = stored["failures"].mask(is_unnamed | is_only_a_test(stored))
    failed_calls = of_sample.groupby(unit).transform("min")
    is_answered = (stored["reps"] > 0) | (of_sample > failed_calls)
    unanswered = stored[~is_answered.groupby(unit).transform("any")]
    if unanswered.empty:
        return stored[is_answered]
    guessed = _guessed(unanswered, stored[is_answered], stored[~is_unnamed], manifest)
    return pd.concat([stored[is_answered], guessed.assign(**{KIND: ESTIMAND})])


def _guessed(
    unanswered: pd.DataFrame, answered: pd.DataFrame, named: pd.DataFrame, manifest: Manifest
) -> pd.DataFrame:
    """Infer the estimands of an estimator that always failed in a cell.

    They come from its other cells, or else from the other estimators in that cell.
    """
    in_cell = named.groupby("cell_id")["estimand"].unique()
    ever_answered = answered.groupby("estimator")["estimand"].agg(set)
    by_design: dict[tuple[str, str], set[tuple[str, ...]]] = defaultdict(set)
    for (cell, label), names in answered.groupby(UNIT)["estimand"]:
        by_design[manifest.cells[cell].design, label].add(tuple(names))
    keys = []
    for cell, label in unanswered[UNIT].drop_duplicates().itertuples(index=False):
        of_cell = list(in_cell.get(cell, ()))
        usual = by_design[manifest.cells[cell].design, label]
        estimands = [name for name in of_cell if name in ever_answered.get(label, ())]
        if not estimands and len(usual) == 1:
            estimands = list(*usual)
        keys += [(cell, label, name) for name in estimands or of_cell or [SOLE_ESTIMAND]]
    return pd.DataFrame(keys, columns=KEYS, dtype=str)


def _scores(stored: pd.DataFrame) -> pd.DataFrame:
    """Return the scores' groups. A bare row is replaced by the values that other cells have."""
    scores = stored["estimand"].map(score_in)
    is_element = scores != stored["estimand"]
    is_bare = ~is_element & (stored["reps"] == 0) & scores.isin(scores[is_element])
    if not is_bare.any():
        return stored
    has_elements = is_element.groupby([*(stored[key] for key in UNIT), scores]).transform("any")
    elements = stored["estimand"][is_element].groupby(scores).unique()
    is_alone = is_bare & ~has_elements
    alone = stored[is_alone].assign(estimand=scores[is_alone].map(elements)).explode("estimand")
    return pd.concat([stored[~is_bare], alone.astype({"estimand": str})])


class FailureAttribution:
    """Gives each failed call a row in every one of these `groups` that it belongs to.

    The groups are laid out like a summary.
    """

    def __init__(self, groups: pd.DataFrame, has_failures: bool) -> None:
        # A score's key may be absent, which means that it does not apply. That matters to the
        # rate of failures, and to what a fallback takes.
        self._fills_keys = has_failures and bool(_are_keys(groups).any())
        self._numbering = Groups(groups)
        keys = groups[KEYS].reset_index(drop=True)
        self._groups = keys.assign(**{_SCORE: _scores_of(groups)}, group=keys.index)
        self._unit_of = keys.groupby(UNIT, sort=False).ngroup().to_numpy()
        self._has_truth = np.isin(self._unit_of, self._unit_of[groups["truth"].notna()])

    def applied_to(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return a block's rows with their `group`, which is −1 in no row."""
        numbers = self._numbering.numbers(rows, may_add=False)
        rows = rows.assign(group=numbers)
        unmatched = np.flatnonzero(numbers < 0)
        unanswered = self._only_scored(rows)
        with_keys = (
            np.flatnonzero(_are_keys(rows) & (numbers >= 0)) if self._fills_keys else unmatched[:0]
        )
        places = np.concatenate([unmatched, with_keys, unanswered])
        if not len(places):
            return rows
        scores = [*_scores_of(rows.iloc[[*unmatched, *with_keys]]), *[""] * len(unanswered)]
        added = self._lacking(rows, places, scores)
        new = rows.iloc[added["place"]].assign(group=added["group"].to_numpy(np.int32))
        new = new.assign(truth=np.nan, truth_se=np.nan)
        if (is_unanswered := added["place"].isin(unanswered).to_numpy()).any():
            new.loc[is_unanswered, ["failed", "ok", KIND]] = True, False, ESTIMAND
            new.loc[is_unanswered, ["estimate", "failed_in"]] = np.nan
        if (is_absent := added["place"].isin(with_keys).to_numpy()).any():
            new.loc[is_absent, ["failed", "ok", "estimate"]] = False, False, np.nan
        kept = np.flatnonzero(numbers >= 0)
        order = np.argsort(np.concatenate([kept, added["place"]]), kind="stable")
        rows = pd.concat([rows.iloc[kept], new], ignore_index=True).iloc[order]
        codes, names = pd.factorize(self._groups["estimand"])
        estimands = pd.Categorical.from_codes(codes[rows["group"]], names)
        return rows.assign(estimand=estimands).reset_index(drop=True)

    def _lacking(self, rows: pd.DataFrame, places: np.ndarray, scores: list[str]) -> pd.DataFrame:
        """Return the groups in which the calls at these places have no row, each with its place."""
        calls = rows.iloc[places][[*UNIT, "rep"]].astype(dict.fromkeys(UNIT, str))
        calls = calls.assign(**{_SCORE: scores}, place=places)
        wanted = calls.drop_duplicates([*UNIT, "rep", _SCORE]).merge(self._groups)
        stride = int(rows["rep"].max()) + 1
        stored = rows["group"].to_numpy(np.int64) * stride + rows["rep"].to_numpy()
        return wanted[~np.isin(wanted["group"] * stride + wanted["rep"], stored)]

    def _only_scored(self, rows: pd.DataFrame) -> np.ndarray:
        """Return a row of each call that lacks the estimands which its estimator otherwise has.

        Its result did not fit the truth, and went to the scores alone.
        """
        scored = is_score(rows).to_numpy()
        numbers = rows["group"].to_numpy()
        if not scored.any():
            return np.zeros(0, int)
        keys = [*(rows[key].cat.codes.to_numpy() for key in UNIT), rows["rep"].to_numpy()]
        starts = np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))
        is_due = (numbers[starts] >= 0) & self._has_truth[numbers[starts]]
        return starts[np.logical_and.reduceat(scored, starts) & is_due]


def _scores_of(rows: pd.DataFrame) -> list[str]:
    pairs = zip(rows["estimand"].tolist(), is_score(rows).tolist(), strict=True)
    return [score_in(name) if is_scored else "" for name, is_scored in pairs]


def _are_keys(rows: pd.DataFrame) -> np.ndarray:
    """Return which rows are among the several values of a score, as loss[a] is."""
    names = [name for name in rows["estimand"].unique() if score_in(name) != name]
    return (rows["estimand"].isin(names) & is_score(rows)).to_numpy()
