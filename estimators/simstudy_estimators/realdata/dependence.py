"""Signs that the rows are not independent, though no clusters were named."""

import numpy as np
import pandas as pd

from simstudy.toolkit import listed
from simstudy_estimators.arrays import Ints
from simstudy_estimators.realdata.columns import CheckedData
from simstudy_estimators.sampling import CLUSTER_IDS, MIN_CLUSTERS

_FEW_REPEATS = 0.02  # A smaller share of the rows hardly moves the standard error.
_DUPLICATE_RATIO = 5  # Duplicates must be this many times as common as near duplicates.
_SIGNIFICANCE = 1e-3
_AS_CLUSTER = "--cluster (cluster= in Python)"


def duplicate_groups(checked: CheckedData) -> Ints | None:
    """Number the distinct rows, if rows repeat more than coarse values explain.

    Where rows agree in everything by chance, many others agree in all but one column.
    """
    columns = [checked.data[key] for key in "yw" if key in checked.data]
    codes = np.array(
        [pd.factorize(column)[0] for column in (*columns, *checked.covariates.values())]
    )
    numbers = _number_distinct_rows(codes)
    copies = np.bincount(numbers)
    repeated = np.count_nonzero(copies > 1)
    if repeated < max(_FEW_REPEATS * len(copies), _DUPLICATE_RATIO):
        return None
    distinct_rows = codes[:, np.unique(numbers, return_index=True)[1]]
    for column in {*range(len(columns)), int(codes.max(axis=1).argmax())}:
        near_duplicates = _number_distinct_rows(np.delete(distinct_rows, column, axis=0))
        if (
            _DUPLICATE_RATIO * np.count_nonzero(np.bincount(near_duplicates)[near_duplicates] > 1)
            > repeated
        ):
            return None
    return numbers


def _number_distinct_rows(codes: Ints) -> Ints:
    return pd.DataFrame(codes.T).groupby(list(range(len(codes)))).ngroup().to_numpy()


def dependence_warnings(checked: CheckedData) -> list[str]:
    if CLUSTER_IDS in checked.data:
        return []
    if (numbers := duplicate_groups(checked)) is not None:
        return [
            f"Rows are repeated: the {len(numbers):,} rows hold only {numbers.max() + 1:,} "
            "distinct ones, as after a faulty join. The standard error is then too small. Remove "
            f"the copies, or name the column that tells whose rows they are with {_AS_CLUSTER}."
        ]
    if "w" not in checked.data:
        return []
    columns = checked.covariates | checked.unused
    arms = pd.factorize(checked.data["w"])[0]
    sizes = {
        name: _groups_of_one_treatment(column, arms, len(columns))
        for name, column in columns.items()
    }
    if not (
        columns_named := [f"{name!r} ({size:,} groups)" for name, size in sizes.items() if size]
    ):
        return []
    return [
        f"The treatment never varies within the groups of {listed(columns_named)}. If it was "
        "given to whole groups, the standard error is too small. Name the groups' column with "
        f"{_AS_CLUSTER}."
    ]


def _groups_of_one_treatment(column: pd.Series, arms: Ints, n_columns: int) -> int:
    """Count the column's groups, if each has one treatment and chance cannot explain that."""
    try:
        groups, levels = pd.factorize(column)
    except TypeError:  # An unused column may hold anything, such as lists.
        return 0
    is_known = groups >= 0
    if not MIN_CLUSTERS <= len(levels) <= 0.75 * is_known.sum():
        return 0
    if len(np.unique(groups[is_known] * len(arms) + arms[is_known])) > len(levels):
        return 0
    shares, counts = np.unique(np.bincount(arms) / len(arms), return_counts=True)
    sizes, frequencies = np.unique(np.bincount(groups[is_known]), return_counts=True)
    chance = np.prod((shares ** sizes[:, None] @ counts) ** frequencies)
    return len(levels) if chance * n_columns < _SIGNIFICANCE else 0
