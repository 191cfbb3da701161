"""What to point out in results made elsewhere: likely pooling, and wild replications."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any
from unicodedata import normalize

import pandas as pd

from simstudy.measures.outliers import WILD_ESTIMATE, WILD_SE, outlier_sizes
from simstudy.readers.values import folded
from simstudy.results.external.factors import KeyColumn
from simstudy.util.wording import counted, listed

_MAX_LEVELS = 20


def skipped_rows(frame: pd.DataFrame) -> Iterator[str]:
    """Count the empty lines between a file's rows. Where no column labels a row, one may be NaN."""
    if count := frame.index[-1] - frame.index[0] + 1 - len(frame):
        yield (
            f"the table is read without its {counted(count, 'empty row')}. If such a row stands "
            "for a failed replication, write NA in it."
        )


def unused_factors(
    frame: pd.DataFrame, used: Collection[Any], groups: pd.Series, samples: pd.Series | None
) -> Iterator[str]:
    """Name the unused columns that look like factors.

    One that varies within a sample is an outcome.
    """
    for name in (column for column in frame.columns if column not in used):
        try:
            codes = pd.Series(pd.factorize(frame[name])[0])
        except TypeError:
            continue
        within = codes.groupby(groups.to_numpy()).nunique()
        if not 1 < within.max() <= min(_MAX_LEVELS, groups.value_counts().max() / 2):
            continue
        if samples is None or codes.groupby(samples.to_numpy()).nunique().max() == 1:
            levels = listed(map(str, frame[name].dropna().unique()))
            yield (
                f"column {name!r} looks like a factor ({levels}), and is not used, so its levels "
                "are pooled. If it is one, name it in --by, --method or --estimand."
            )


def near_duplicate_levels(factors: Iterable[KeyColumn]) -> Iterator[str]:
    """Point out levels that differ only in case, spacing, punctuation or notation."""
    for factor in factors:
        seen: dict[Any, str] = {}
        for level in factor.levels:
            if not isinstance(level, str):
                continue
            is_number = level.replace(".", "", 1).isdecimal()
            key = float(level) if is_number else folded(normalize("NFKC", level)).rstrip(".,;")
            if (other := seen.setdefault(key, level)) != level:
                yield (
                    f"column {factor.name!r} has both {other!r} and {level!r}, which stay apart."
                )


def wild_replications(rows: pd.DataFrame, unit: str) -> Iterator[str]:
    """Point out wild estimates and standard errors by `place`, which is their line or row."""
    rows = rows[rows["status"] == "ok"]
    wild = outlier_sizes(rows, rows.groupby(["cell_id", "estimator", "estimand"]).ngroup())
    far = f"over {WILD_ESTIMATE} robust standard deviations from the median"
    for sizes, column, what, how in (
        (wild["estimate"], "estimate", "wild estimate", far),
        (wild["se"], "se", "wild standard error", f"over {WILD_SE} times the median"),
    ):
        if len(sizes):
            worst = rows.loc[sizes.sort_values(ascending=False, kind="stable").index]
            pairs = zip(worst["place"], worst[column], strict=True)
            places = listed(f"{unit} {at} ({value:.4g})" for at, value in pairs)
            yield f"{counted(len(worst), what)}, {how}: {places}. The measures include them."
