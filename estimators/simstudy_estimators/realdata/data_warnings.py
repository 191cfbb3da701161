"""Warnings about the data, which hold whatever the estimator."""

import re

import numpy as np

from simstudy.toolkit import listed
from simstudy_estimators.arrays import Floats
from simstudy_estimators.classes.adaptive import standardise
from simstudy_estimators.classes.partitions import ranks
from simstudy_estimators.outcome.products import QUICK, BinnedCovariates
from simstudy_estimators.realdata.columns import CheckedData, Roles
from simstudy_estimators.sampling import CLUSTER_IDS

_FEW_EVENTS = 10
_FEW_CODES = 10
_FEW_CLUSTERS = 20
# Covariates that leave less than this share of the outcome's variance determine it.
_UNEXPLAINED = 1e-4
_MAX_ROWS = 2000  # This many rows are plenty to see an exact relation.
_MAX_PAIRS = 350
_WEIGHT_NAME = re.compile(
    r"(sampl(e|ing)|samp|survey|svy|design|final|p|s)[\W_]?(weight|wgt|wt|w)s?|weights|wgt",
    re.IGNORECASE,
)


def data_warnings(checked: CheckedData, roles: Roles, treatment_kind: str) -> list[str]:
    texts = [
        f"Covariate {name!r} is constant, and has no effect on the estimate."
        for name, column in checked.covariates.items()
        if column.nunique() == 1
    ]
    if roles.covariates is None and roles.weights is None:
        texts += [
            f"{name!r} was used as a covariate. If it holds sampling weights, say so with "
            "--weights (weights= in Python)."
            for name in checked.covariates
            if _WEIGHT_NAME.fullmatch(str(name))
        ]
    data = checked.data
    is_observed = data["w"] == 1 if treatment_kind == "observed" else np.ones(len(data["y"]), bool)
    checks = [
        _dose_codes_warning(checked),
        _few_events_warning(checked, is_observed),
        _determined_outcome_warning(checked, is_observed),
    ]
    if CLUSTER_IDS in data and (count := data[CLUSTER_IDS].max() + 1) < _FEW_CLUSTERS:
        checks.append(f"There are only {count} clusters, so the standard error is itself rough.")
    return checked.warnings + texts + [text for text in checks if text]


def _dose_codes_warning(checked: CheckedData) -> str | None:
    codes = np.unique(checked.data.get("w", []))
    if not 2 < len(codes) <= _FEW_CODES:
        return None
    return (
        f"The {len(codes)} values of {checked.treatment!r} "
        f"({', '.join(f'{code:g}' for code in codes)}) were read as a dose. If they are codes for "
        "arms, compare two with --treated and --control (treated= and control= in Python)."
    )


def _few_events_warning(checked: CheckedData, is_observed: np.ndarray) -> str | None:
    y = checked.data["y"][is_observed]
    values, counts = np.unique(y, return_counts=True)
    if len(values) > 2 and counts.max() < len(y) / 2:
        return None
    is_event = y != values[counts.argmax()]
    groups = {"the data": np.ones(len(y), bool)}
    if checked.is_binary and is_observed.all():
        is_control = ~checked.is_treated & ~checked.in_other_arms
        groups = {"the treated arm": checked.is_treated, "the control arm": is_control}
    events = {name: int(is_event[rows].sum()) for name, rows in groups.items()}
    fewest = min(events, key=events.__getitem__)
    if events[fewest] >= 2 * _FEW_EVENTS / len(groups):
        return None
    return (
        f"Few events: {checked.outcome!r} differs from {values[counts.argmax()]:g} in "
        f"{events[fewest]} of the {groups[fewest].sum():,} rows of {fewest}. The standard error "
        "and the interval are rough."
    )


def _determined_outcome_warning(checked: CheckedData, is_observed: np.ndarray) -> str | None:
    rows = np.random.default_rng(0).permutation(np.flatnonzero(is_observed))[:_MAX_ROWS]
    x, y = standardise(checked.data["x"][rows]), standardise(checked.data["y"][rows])
    if not y.any():
        return None
    rank_products = np.abs(standardise(ranks(y)) @ standardise(np.apply_along_axis(ranks, 0, x)))
    if rank_products.max() / len(y) > 1 - 1e-6:
        columns = [int(rank_products.argmax())]
    elif not (columns := _columns_of_linear_fit(x, y) or _columns_of_product_fit(x, y)):
        return None
    subject = listed(repr(checked.names[column]) for column in columns)
    subject += " determines" if len(columns) == 1 else " determine"
    return (
        f"{subject} the outcome {checked.outcome!r}, so nothing is left for the treatment to "
        "explain, and the estimate says nothing of its effect. Leave out covariates that are "
        "computed from the outcome, or that it is computed from."
    )


def _columns_of_linear_fit(x: Floats, y: Floats) -> list[int]:
    """Return the columns whose sum is the outcome, with their products if those are few."""
    first = second = np.arange(x.shape[1])
    pairs = np.triu_indices(x.shape[1])
    for with_pairs in (False, True)[: 1 + (len(pairs[0]) < min(len(y) / 3, _MAX_PAIRS))]:
        if with_pairs:
            x = np.column_stack([x, standardise(x[:, pairs[0]] * x[:, pairs[1]])])
            first, second = np.append(first, pairs[0]), np.append(second, pairs[1])
        beta, _, rank, _ = np.linalg.lstsq(x, y)
        residual_df = len(y) - rank - 1
        if residual_df >= 10 and np.sum((y - x @ beta) ** 2) / residual_df < _UNEXPLAINED:
            matters = beta**2 > _UNEXPLAINED
            return sorted({*first[matters], *second[matters]})
    return []


def _columns_of_product_fit(x: Floats, y: Floats) -> list[int]:
    """Return the columns whose steps, hinges and products give the outcome exactly, if any do."""
    z = np.ascontiguousarray(x.T)
    all_rows = np.ones(len(y), bool)
    model = BinnedCovariates(z).fit(y, np.ones((1, len(y))), all_rows, QUICK)
    if np.mean((y - model(z)[0]) ** 2) >= _UNEXPLAINED:
        return []
    without = (model(z * (np.arange(len(z)) != column)[:, None])[0] for column in range(len(z)))
    return [
        column for column, fit in enumerate(without) if np.mean((y - fit) ** 2) > 2 * _UNEXPLAINED
    ]
