"""What each replication contributes: the quantities whose means make up the measures."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from simstudy.errors import InputError
from simstudy.store.columns import EXTRA

KEYS = ["cell_id", "estimator", "estimand"]
# Blocks of rows have these columns, the keys, `rep`, and three flags: `failed`, `warned`, and `ok`,
# which says that the row is to be used.
NUMBERS = [
    "truth",
    "estimate",
    "se",
    "ci_low",
    "ci_high",
    "estimate_df",
    "ci_level",
    "p_value",
    "null",
    "seconds",
]


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level = {level!r}; give a number between 0 and 1, such as 0.95.")


def checked_alphas(alpha: float | Sequence[float] | None) -> tuple[float, ...]:
    given = [] if alpha is None else list(np.ravel(np.array(alpha, object)))
    if not all(isinstance(each, Real) and 0 < float(each) < 1 for each in given):
        raise InputError(f"alpha = {alpha!r}; give numbers between 0 and 1, such as [0.01, 0.05].")
    return tuple(dict.fromkeys(map(float, given)))


def rejection_names(alphas: Sequence[float]) -> list[str]:
    return (
        [f"rejection_rate_{each:g}" for each in alphas] if len(alphas) > 1 else ["rejection_rate"]
    )


def intervals(rows: pd.DataFrame, level: float) -> tuple[pd.Series, pd.Series]:
    """An estimator's own limits; else a t interval if it gave df; else a normal one."""
    df = rows["estimate_df"].to_numpy()
    quantile = np.full(len(rows), special.ndtri((1 + level) / 2))
    if (has_df := np.isfinite(df)).any():
        distinct, which = np.unique(df[has_df], return_inverse=True)
        quantile[has_df] = special.stdtrit(distinct, (1 + level) / 2)[which]
    own = _has_own_limits(rows)
    low = rows["ci_low"].where(own, rows["estimate"] - quantile * rows["se"])
    high = rows["ci_high"].where(own, rows["estimate"] + quantile * rows["se"])
    return low.where(rows["ok"]), high.where(rows["ok"])


def covers(low: pd.Series, high: pd.Series, value: pd.Series) -> pd.Series:
    """1 or 0, and missing where there is no interval or no value."""
    is_known = low.notna() & high.notna() & value.notna()
    return ((low <= value) & (value <= high)).astype(float).where(is_known)


def per_replication(rows: pd.DataFrame, level: float, alphas: Sequence[float] = ()) -> pd.DataFrame:
    ok, truth = rows["ok"], rows["truth"]
    estimate = rows["estimate"].where(ok)
    error, (low, high) = estimate - truth, intervals(rows, level)
    quantities = {
        "truth": truth,
        "mean_estimate": estimate,
        "bias": error,
        "spread": estimate - truth.fillna(0.0),
        "rel_bias": error / truth.where(truth != 0),
        "mse": error**2,
        "mae": error.abs(),
        "variance": (rows["se"] ** 2).where(ok),
        "coverage": covers(low, high, truth),
        "ci_width": high - low,
        "failure_rate": rows["failed"].astype(float),
        "seconds": rows["seconds"].where(ok),
        "used": ok.astype(float),
        "warned": rows["warned"].astype(float),
        "own_ci": rows["ci_low"].where(ok & _has_own_limits(rows)),
        "ci_level": rows["ci_level"],
        "p_value": rows["p_value"].where(ok),
    }
    if not alphas:
        quantities["rejection_rate"] = _rejects(rows, round(1 - level, 12), low, high)
    for name, alpha in zip(rejection_names(alphas), alphas, strict=False):
        # An estimator's own limits say nothing of a test at another level.
        is_off = _has_own_limits(rows) & ~np.isclose(rows["ci_level"].fillna(0.95), 1 - alpha)
        quantities[name] = _rejects(
            rows, alpha, *(e.mask(is_off) for e in intervals(rows, 1 - alpha))
        )
    extras = {name: rows[name].where(ok) for name in rows if name.startswith(EXTRA)}
    return pd.DataFrame(quantities | extras)


def _rejects(rows: pd.DataFrame, alpha: float, low: pd.Series, high: pd.Series) -> pd.Series:
    p = rows["p_value"].where(rows["ok"])
    by_interval = 1 - covers(low, high, rows["null"].fillna(0.0))
    return by_interval.where(p.isna(), (p <= alpha).astype(float))


def _has_own_limits(rows: pd.DataFrame) -> pd.Series:
    return rows["ci_low"].notna() & rows["ci_high"].notna()
