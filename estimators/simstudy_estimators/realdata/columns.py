"""From a data frame to an estimator's x, w and y, or to an error that names the column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy import InputError
from simstudy.toolkit import VALUE_LABELS, counted, find_column, is_numeric, numbers, place
from simstudy_estimators.realdata import missing
from simstudy_estimators.realdata.treatment import Arms, normalised_text, read_treatment
from simstudy_estimators.sampling import CLUSTER_IDS, MIN_CLUSTERS, OTHER_ARMS, SAMPLING_WEIGHTS

MIN_ROWS = 20
MAX_LEVELS = 100
MAX_VALUES = 100_000_000
_ID_NAME = re.compile(r"(.*[\W_])?(id|index|row|obs)|unnamed: \d+", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """The columns and levels that the user named. None stands for not given."""

    outcome: Any
    treatment: Any
    covariates: Sequence[Any] | None
    cluster: Any
    weights: Any
    treated: Any
    control: Any

    def single_columns(self) -> dict[str, Any]:
        """Return the single columns' names, by their keys in an estimator's data."""
        named = {"y": self.outcome, "w": self.treatment}
        named |= {CLUSTER_IDS: self.cluster, SAMPLING_WEIGHTS: self.weights}
        return {key: name for key, name in named.items() if name is not None}


@dataclass(frozen=True)
class RowOptions:
    """Which rows are to be used."""

    drops_missing: bool
    fills_covariates: bool
    keeps_other_arms: bool


@dataclass(frozen=True)
class CheckedData:
    """An estimator's data, with what is needed to report on them in the user's terms."""

    data: dict[str, Any]
    outcome: str
    treatment: str | None
    arms: Arms | None
    covariates: dict[Any, pd.Series]  # These are as they were before categories became indicators.
    names: list[str]
    index: pd.Index
    dropped: int
    left_out: dict[str, int]  # This counts the other rows that are not used, by the reason.
    unused: dict[Any, pd.Series]  # These columns have no role.
    warnings: list[str]

    @property
    def in_other_arms(self) -> np.ndarray:
        return self.data.get(OTHER_ARMS, np.zeros(len(self.index), bool))

    @property
    def is_binary(self) -> bool:
        return "w" in self.data and len(np.unique(self.data["w"])) == 2

    @property
    def is_treated(self) -> np.ndarray:
        """Whether each row is treated, where the treatment is binary."""
        return self.data["w"] == self.data["w"].max()


def check_data(
    frame: pd.DataFrame,
    roles: Roles,
    treatment_kind: str,
    rows: RowOptions,
    target: pd.DataFrame | None,
) -> CheckedData:
    """Check the frame, select its rows, and encode its columns for an estimator."""
    named, chosen = _find_columns(frame, roles, treatment_kind)
    role_columns = {}
    used = np.ones(len(frame), bool)
    arms = None
    left_out = {}
    if "w" in named:
        labels = frame.attrs.get(VALUE_LABELS, {}).get(named["w"], {})
        treatment = read_treatment(
            frame[named["w"]], treatment_kind, roles.treated, roles.control, labels
        )
        role_columns["w"] = treatment.values
        arms = treatment.arms
        if rows.keeps_other_arms and treatment.in_other_arms.any():
            role_columns[OTHER_ARMS] = pd.Series(treatment.in_other_arms, frame.index)
        else:
            used = ~treatment.in_other_arms
            left_out["in other arms"] = int(treatment.in_other_arms.sum())
    if SAMPLING_WEIGHTS in named:
        role_columns[SAMPLING_WEIGHTS] = sampling_weights = _read_sampling_weights(
            frame[named[SAMPLING_WEIGHTS]]
        )
        left_out["of zero weight"] = int((sampling_weights[used] == 0).sum())
        used = used & (sampling_weights != 0).to_numpy()
    frame = frame[used]
    role_columns = {key: column[used] for key, column in role_columns.items()}
    columns = {name: _read_covariate(frame[name]) for name in chosen}
    y = numbers(frame[named["y"]])
    role_columns = {
        "y": y.mask(role_columns["w"] == 0, 0.0) if treatment_kind == "observed" else y
    } | role_columns
    if CLUSTER_IDS in named:
        role_columns[CLUSTER_IDS] = normalised_text(frame[named[CLUSTER_IDS]])

    kept = _rows_to_keep(list(role_columns.values()), list(columns.values()), rows)
    data = {key: column[kept].to_numpy() for key, column in role_columns.items()}
    _check_rows(data, named)
    if CLUSTER_IDS in data:
        data[CLUSTER_IDS] = _cluster_numbers(data[CLUSTER_IDS], named[CLUSTER_IDS])
    given = {name: column[kept] for name, column in columns.items()}
    missing.complete_rows(list(given.values()))
    columns = missing.impute_with_indicators(given, like=given)
    for column in columns.values():
        _check_not_identifier(column, is_default_covariate=roles.covariates is None)
        _check_not_a_copy(column, data)
    levels = {name: sorted(c.unique()) for name, c in columns.items() if c.dtype != float}
    names, data["x"] = _encode(columns, levels)
    if target is not None:
        others = {name: _read_covariate(target[find_column(target, name)]) for name in chosen}
        missing.complete_rows(list(others.values()))
        others = missing.impute_with_indicators(others, like=given)
        missing.refuse_missing([], list(others.values()), can_drop=False)
        data["target"] = _encode(others, levels)[1]
    taken = [*named.values(), *chosen]
    unused = {name: column[kept] for name, column in frame.items() if name not in taken}
    return CheckedData(
        data, str(named["y"]), str(named["w"]) if "w" in named else None, arms, columns, names,
        frame.index[kept], int((~kept).sum()), left_out, unused,
        missing.imputation_warnings(list(given.values())),
    )  # fmt: skip


def _rows_to_keep(
    required: list[pd.Series], covariates: list[pd.Series], rows: RowOptions
) -> np.ndarray:
    missing.complete_rows(covariates)
    covariates = [] if rows.fills_covariates else covariates
    complete = missing.complete_rows([*required, *covariates])
    if not rows.drops_missing:
        missing.refuse_missing(required, covariates)
    return complete


def _find_columns(
    frame: pd.DataFrame, roles: Roles, treatment_kind: str
) -> tuple[dict[str, Any], list[Any]]:
    """Return the frame's own names of the single columns, and of the covariates."""
    treatment_options = (roles.treatment, roles.treated, roles.control)
    if treatment_kind == "none" and any(option is not None for option in treatment_options):
        raise InputError("this estimator takes no treatment.")
    if treatment_kind != "none" and roles.treatment is None:
        raise InputError("name the treatment column.")
    named = {key: find_column(frame, name) for key, name in roles.single_columns().items()}
    if roles.covariates is None:
        chosen = [find_column(frame, name) for name in frame.columns if name not in named.values()]
    else:
        chosen = list(dict.fromkeys(find_column(frame, name) for name in roles.covariates))
    taken = list(named.values())
    # The cluster and the sampling weight may be covariates too, where the user says so.
    taken += [name for name in chosen if name in (named["y"], named.get("w"))]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise InputError(
            f"column {twice[0]!r} has two roles. Outcome, treatment and covariates must differ."
        )
    if not chosen:
        raise InputError("there are no covariates. Name at least one column to adjust for.")
    if frame.shape[0] * len(chosen) > MAX_VALUES:
        raise InputError(f"rows × covariates pass the limit of {MAX_VALUES:,}. Use fewer.")
    return named, chosen


def _read_sampling_weights(column: pd.Series) -> pd.Series:
    sampling_weights = numbers(column)
    if (negative := sampling_weights < 0).any():
        raise InputError(
            f"the sampling weight {column.name!r} is negative on "
            f"{place(sampling_weights, negative)}. Correct it."
        )
    return sampling_weights


def _cluster_numbers(labels: np.ndarray, name: Any) -> np.ndarray:
    """Number the clusters in order of appearance, so that renaming them changes nothing."""
    codes, distinct = pd.factorize(labels)
    if len(distinct) < MIN_CLUSTERS:
        raise InputError(
            f"{name!r} makes {counted(len(distinct), 'cluster')}; a standard error by cluster "
            f"needs {MIN_CLUSTERS} or more."
        )
    return codes


def _check_rows(data: dict[str, Any], named: dict[str, Any]) -> None:
    if len(data["y"]) < MIN_ROWS:
        raise InputError(
            f"there are too few rows: {len(data['y'])} with {named['y']!r} and all other columns "
            f"present, and at least {MIN_ROWS} are needed."
        )
    for role, key in (("outcome", "y"), ("treatment", "w")):
        if key in data and np.ptp(data[key]) == 0:
            raise InputError(
                f"the {role} {named[key]!r} is constant ({data[key][0]:g}). It must vary."
            )
    if OTHER_ARMS in data and not np.any((data["w"] == 0) & ~data[OTHER_ARMS]):
        raise InputError(f"no row is left in the control arm of {named['w']!r}.")
    if "w" in data and np.unique(data["w"], return_counts=True)[1].max() == len(data["w"]) - 1:
        raise InputError(
            f"one arm of the treatment {named['w']!r} has only 1 row, from which neither an "
            "effect nor its error can be estimated."
        )


def _check_not_a_copy(column: pd.Series, data: dict[str, Any]) -> None:
    for role, key in (("treatment", "w"), ("outcome", "y")):
        if key in data and column.dtype == float and _is_copy(column.to_numpy(), data[key]):
            raise InputError(
                f"covariate {column.name!r} is the {role} in other units. Leave it out."
            )


def _read_covariate(column: pd.Series) -> pd.Series:
    """Read a covariate as floats, or as the text of its categories."""
    if column.dtype.kind in "mM":
        raise InputError(
            f"column {column.name!r} holds dates or times. Convert it to a number, or leave it out."
        )
    return numbers(column) if is_numeric(column) else normalised_text(column)


def _check_not_identifier(column: pd.Series, is_default_covariate: bool) -> None:
    distinct = column.nunique()
    if column.dtype != float:
        suspect = distinct > min(MAX_LEVELS, len(column) / 2)
    else:  # A number is suspect if it is named as an identifier, and the user did not ask for it.
        is_named = is_default_covariate and _ID_NAME.fullmatch(str(column.name))
        suspect = bool(is_named) and distinct == len(column) and (column % 1 == 0).all()
    if suspect:
        raise InputError(
            f"column {column.name!r} looks like an identifier: it has {distinct:,} values "
            f"in {len(column):,} rows. Leave it out by naming the covariates, give it as "
            "the cluster, or group its values."
        )


def _is_copy(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.ptp(one) > 0 and abs(np.corrcoef(one, other)[0, 1]) > 1 - 1e-12)


def _encode(
    columns: dict[Any, pd.Series], levels: dict[Any, list[str]]
) -> tuple[list[str], np.ndarray]:
    """Return the names and the matrix of the covariates.

    A category becomes one indicator per level, or a single one if it has two levels.
    """
    encoded = []
    for name, column in columns.items():
        if name not in levels:
            encoded.append((str(name), numbers(column).to_numpy()))
            continue
        if (unseen := ~column.isin(levels[name])).any():
            raise InputError(
                f"the target's {name!r} has a level new to the data: {column[unseen].iloc[0]!r}."
            )
        shown = levels[name][-1:] if len(levels[name]) <= 2 else levels[name]
        encoded += [(f"{name}={level}", (column == level).to_numpy()) for level in shown]
    if len(encoded) * len(encoded[0][1]) > MAX_VALUES:
        raise InputError(
            f"rows × indicator columns pass the limit of {MAX_VALUES:,}. Group some levels."
        )
    names, values = zip(*encoded, strict=True)
    return list(names), np.column_stack(values).astype(float)
