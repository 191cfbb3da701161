"""Some replications of each cell and estimator, for the report's view of one cell."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.measures.intervals import ConfidenceSets
from simstudy.measures.kinds import is_score
from simstudy.reporting.selection import Selection

_IN_ALL, _FEWEST, _MOST = 36_000, 9, 200  # The last two limits are for each cell and estimator.
_COLUMNS = ["row", "value", "low", "high", "covered"]
_GROUP = ["_scenario", "estimator"]


def sampled_replications(selection: Selection) -> dict[str, np.ndarray]:
    """Sample replications evenly in rank, so that a few show the whole distribution.

    Each matrix has the `_COLUMNS`, of which `row` is that in the selection's summary. Its name is
    a score's, or else says what the value is: an error, an estimate or a p-value.
    """
    summary = selection.summary
    scores = [measure for measure in selection.measures if measure.score_rows]
    count = int(np.clip(_IN_ALL / len(summary) / (1 + len(scores)), _FEWEST, _MOST))
    places = pd.Series(summary.index, pd.MultiIndex.from_frame(summary[_GROUP]))
    sampled: dict[str, list[pd.DataFrame]] = {}
    for block in () if selection.computed.grouping else selection.evaluation.blocks():
        rows = selection.with_scenarios(block[block["ok"]])
        keys = pd.MultiIndex.from_arrays([rows["_scenario"], rows["estimator"].astype(str)])
        rows = rows.assign(row=places.reindex(keys).to_numpy()).dropna(subset="row")
        for name, frame in _quantities(rows, selection):
            # A large cell comes in several blocks, of which the first is plenty.
            earlier = sampled.setdefault(name, [])
            for last in earlier[-1:]:
                frame = frame[~frame["row"].isin(last.attrs["seen"])]
            thinned = _thinned(frame.dropna(subset="value"), count)
            thinned.attrs["seen"] = tuple(rows["row"].unique())
            earlier.append(thinned)
    joined = {
        name: np.vstack([frame.to_numpy(float) for frame in frames])
        for name, frames in sampled.items()
    }
    return {name: array for name, array in joined.items() if len(array)}


def _quantities(rows: pd.DataFrame, selection: Selection) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and the values of each thing that the view of a cell can show."""
    for measure in selection.measures:
        if measure.score_rows:
            of_measure = rows[rows["estimand"].isin(measure.score_rows)]
            yield (
                f"score {measure.name}",
                of_measure.assign(value=of_measure["estimate"]).reindex(columns=_COLUMNS),
            )
    rows = rows[~is_score(rows)]
    sets = ConfidenceSets(rows, selection.level)
    truth = rows["truth"].to_numpy()
    origin = np.nan_to_num(truth)
    frame = rows.assign(
        value=rows["estimate"] - origin, low=sets.low - origin, high=sets.high - origin,
        covered=sets.covers(truth),
    )[_COLUMNS]  # fmt: skip
    yield "error", frame[~np.isnan(truth)]
    yield "estimate", frame[np.isnan(truth)]
    tests = rows[rows["p_value"].notna()]
    yield "p-value", tests.assign(value=tests["p_value"]).reindex(columns=_COLUMNS)


def _thinned(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep about `count` values of each row, evenly in rank, with the least and the greatest."""
    frame = frame.sort_values(["row", "value"], kind="stable")
    groups = frame.groupby("row")["value"]
    rank = groups.cumcount()
    step = ((groups.transform("size") - 1) / (count - 1)).clip(lower=1)
    return frame[rank == ((rank / step).round() * step).round()]
