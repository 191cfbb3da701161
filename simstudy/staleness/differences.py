"""Where stored and recomputed rows differ by more than rounding."""

import json
import re
from collections.abc import Callable, Collection
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.plugins.fields import Answer
from simstudy.store.columns import EXTRAS_PREFIXES
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Unit
from simstudy.worker.rows import TRUTH_COLUMNS

CALL = ["cell_id", "estimator", "rep"]
RECOVERED = "recovered"  # As a column, this marks a stored error that is now a success.
RELATIVE_ROUNDING = 1e-7  # Where there is no spread, a value is judged by its own size.
_SHARE_OF_SPREAD = 1e-3
_LAST_DIGITS = 1e-11
_LEAST_EXTRA = 0.01  # A tiny extra, such as a solver's last step, may be all rounding.
_SD_PER_IQR = 2.5  # A normal's is 0.74. The limit keeps outliers from hiding a change.
_NOISE_RATIO = 4
_FEWEST_NOISY_CALLS = 6
_SHARE_FAR = 0.85
_SERIES = ["cell_id", "estimator", "estimand"]
_OUTCOMES = [*TRUTH_COLUMNS, *(name for name in Answer._fields if name != "extras")]
_LIKE_THE_ESTIMATE = ("estimate", "se", "ci_low", "ci_high", "truth", "truth_se")
_NUMBER = re.compile(r"-?(?:Infinity|\d[\d.]*(?:e[-+]?\d+)?)")

# A reader gives enough stored rows of these units to measure their spread.
SpreadReader = Callable[[Collection[Unit]], pd.DataFrame]


class Difference(NamedTuple):
    cell: str
    label: str
    plugin: str
    column: str

    @property
    def unit(self) -> Unit:
        return self.cell, self.label


def differing_rows(
    before: pd.DataFrame, after: pd.DataFrame, manifest: Manifest, read: SpreadReader | None
) -> set[Difference]:
    """Find where the calls in both tables differ.

    A difference below a thousandth of the stored rows' spread is rounding. Without `read`, any
    difference counts. Timeouts are left out, as the machine's doing.
    """
    both = _paired(before, after, manifest)
    had_error = (both["status"] == "error").groupby([both[name] for name in CALL]).transform("any")
    differs = {"status": both["status"] != both["status_again"]}
    columns = [*_OUTCOMES, *(name for name in both if name.endswith(":"))]
    for name in columns:
        was, now = both[name], both[f"{name}_again"]
        differs[name] = ~(was.eq(now).fillna(False) | (was.isna() & now.isna()))
    if read and (unequal := [name for name in columns if differs[name].any()]):
        units = both.loc[np.any([differs[name] for name in unequal], axis=0), CALL[:2]]
        stored = _with_extras(read(set(units.itertuples(index=False, name=None))))
        for name in unequal:
            differs[name] &= ~_is_rounding(name, both, stored)
    # A mended error may give way to another, as in a score. Either way it is computed again.
    was_error = had_error & (both["status"] != "ok")
    has_recovered = was_error & differs["status"]
    is_in_recovered_call = has_recovered.groupby([both[name] for name in CALL]).transform("any")
    differs = {name: mask & ~(was_error & is_in_recovered_call) for name, mask in differs.items()}
    return {
        Difference(cell, label, _plugin_behind(cell, label, estimand, manifest), name)
        for name, mask in (differs | {RECOVERED: has_recovered}).items()
        for cell, label, estimand in both.loc[mask, _SERIES].to_numpy()
    }


def beyond_noise(
    before: pd.DataFrame, second: pd.DataFrame, third: pd.DataFrame, manifest: Manifest
) -> set[Difference]:
    """Find where stored estimates are far from two new ones that differ from each other too.

    This is all that can be told of a plugin that never repeats. For one that is unchanged, a stored
    estimate is that far off in about one replication of seven.
    """
    tables = (rows.set_index([*CALL, "estimand"])["estimate"] for rows in (before, second, third))
    estimates = pd.concat(tables, axis=1, keys=["old", "one", "other"]).dropna()
    distance = np.minimum(*(abs(estimates["old"] - estimates[name]) for name in ("one", "other")))
    noise = abs(estimates["one"] - estimates["other"])
    is_far = distance > _NOISE_RATIO * noise + RELATIVE_ROUNDING * abs(estimates["old"])
    # The calls of a design and an estimator are judged together, and so is each estimand by itself
    # where it does repeat, as beside a timing.
    by_pair: dict[tuple[str, ...], list[tuple[Unit, bool]]] = {}
    for (cell, label, _), share in is_far.groupby(CALL).mean().items():
        pair = manifest.cells[cell].design, label
        by_pair.setdefault(pair, []).append(((cell, label), share > 0.5))
    repeats = noise.groupby(["estimator", "estimand"]).transform("max") == 0
    for (cell, label, _, estimand), far in is_far[repeats].items():
        series = manifest.cells[cell].design, label, estimand
        by_pair.setdefault(series, []).append(((cell, label), far))
    return {
        Difference(*unit, manifest.plugin_keys(*unit)[1], "estimate")
        for calls in by_pair.values()
        if len(calls) >= _FEWEST_NOISY_CALLS and fmean(far for _, far in calls) >= _SHARE_FAR
        for unit, _ in calls
    }


def _paired(before: pd.DataFrame, after: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Put the rows of the calls that both tables have answered side by side."""
    rows = _with_extras(pd.concat([before, after], ignore_index=True))
    is_after = pd.Series(rows.index >= len(before))
    calls = [rows[name] for name in CALL]
    is_compared = (
        (is_after.groupby(calls).transform("nunique") == 2)
        & ~(rows["status"] == "timeout").groupby(calls).transform("any")
        & ~rows["estimand"].map(_score_in).isin(manifest.scores.keys() - manifest.study.scores)
    )
    return rows[is_compared & ~is_after].merge(
        rows[is_compared & is_after], "outer", [*CALL, "estimand"], suffixes=("", "_again")
    )


def _with_extras(rows: pd.DataFrame) -> pd.DataFrame:
    """Give each extra a column. The colon sets its name apart from those with a suffix."""
    for column in EXTRAS_PREFIXES:
        extras: list[dict[str, object]] = [
            json.loads(text) if isinstance(text, str) else {} for text in rows[column]
        ]
        name = "extras {}:" if column == "extras" else "extras {} of the sample:"
        rows = rows.join(pd.DataFrame(extras, rows.index).rename(columns=name.format))
    return rows


def _is_rounding(name: str, both: pd.DataFrame, stored: pd.DataFrame) -> pd.Series:
    """Return which differences in one column are rounding."""
    if name == "region":
        return _is_same_region(both, stored)
    was, now = _numbers(both[name]), _numbers(both[f"{name}_again"])
    if name == "p_value":
        # On this scale a change of the estimate by one standard error moves a p-value by about 1.
        return (was.map(_z_score) - now.map(_z_score)).abs() <= 2 * _SHARE_OF_SPREAD
    values = _numbers(stored.get(name, pd.Series(np.nan, stored.index)))
    spread = _spread(values, stored, both)
    if name in _LIKE_THE_ESTIMATE:
        spread = _estimators_spread(stored, both).fillna(spread)
    size = was.abs().replace(np.inf, 0)
    outlying = (was - _per_row(_grouped(values, stored).median(), both)).abs().replace(np.inf, 0)
    slack = np.fmax(_SHARE_OF_SPREAD * spread, RELATIVE_ROUNDING * outlying)
    slack = np.fmax(slack, _LAST_DIGITS * size).where(spread > 0, RELATIVE_ROUNDING * size)
    if name.startswith("extras"):
        slack = slack.clip(lower=RELATIVE_ROUNDING * _LEAST_EXTRA)
    return (was - now).abs() <= slack


def _numbers(column: pd.Series) -> pd.Series:
    """Return a column's numbers, with NaN for its texts and its truth values."""
    if column.dtype.kind not in "fiu":
        column = column.astype(object).map(lambda v: v if type(v) in (int, float) else np.nan)
    return column.astype(float)


def _z_score(p: float) -> float:
    return NormalDist().inv_cdf(max(p / 2, 1e-300)) if 0 <= p <= 1 else np.nan


def _is_same_region(both: pd.DataFrame, stored: pd.DataFrame) -> pd.Series:
    """Return which confidence sets have the same pieces, with limits equal up to rounding."""

    def limits(text: object) -> list[float]:
        return list(map(float, _NUMBER.findall(text))) if isinstance(text, str) else []

    def are_close(was: object, now: object, spread: float) -> bool:
        is_alike = _NUMBER.sub("", str(was)) == _NUMBER.sub("", str(now))
        slack = _SHARE_OF_SPREAD * np.nan_to_num(spread)
        return is_alike and np.allclose(limits(was), limits(now), RELATIVE_ROUNDING, slack)

    finite = stored["region"].map(lambda text: next(filter(np.isfinite, limits(text)), np.nan))
    spreads = _estimators_spread(stored, both).fillna(_spread(finite.astype(float), stored, both))
    return pd.Series(map(are_close, both["region"], both["region_again"], spreads), both.index)


def _estimators_spread(stored: pd.DataFrame, both: pd.DataFrame) -> pd.Series:
    """Return the spread of the estimates, or of their errors if a varying truth makes that less."""
    errors = stored["estimate"] - stored["truth"]
    return np.fmin(_spread(stored["estimate"], stored, both), _spread(errors, stored, both))


def _spread(values: pd.Series, stored: pd.DataFrame, both: pd.DataFrame) -> pd.Series:
    """Return, for each row of `both`, the spread of these stored values in its cell."""
    groups = _grouped(values, stored)
    limit = _SD_PER_IQR * (groups.quantile(0.75) - groups.quantile(0.25))
    return _per_row(np.fmin(groups.std(), limit.where(limit > 0)), both)


def _grouped(values: pd.Series, stored: pd.DataFrame) -> "pd.api.typing.SeriesGroupBy":
    finite = values.astype(float).replace([np.inf, -np.inf], np.nan)
    return finite.groupby([stored[name] for name in _SERIES])


def _per_row(by_series: pd.Series, both: pd.DataFrame) -> pd.Series:
    return by_series.reindex(pd.MultiIndex.from_frame(both[_SERIES])).set_axis(both.index)


def _score_in(estimand: str) -> str:
    return estimand.partition("[")[0]


def _plugin_behind(cell: str, label: str, estimand: str, manifest: Manifest) -> str:
    is_score = _score_in(estimand) in manifest.study.scores
    return f"score {_score_in(estimand)}" if is_score else manifest.plugins_of(cell, label)[1]
