"""Applying any registered estimator to real data."""

import json
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from simstudy import InputError
from simstudy.toolkit import BoundEstimator, Outcome, table_of
from simstudy_estimators.realdata import options
from simstudy_estimators.realdata.columns import CheckedData, Roles, check_data
from simstudy_estimators.realdata.data_warnings import data_warnings
from simstudy_estimators.realdata.dependence import dependence_warnings
from simstudy_estimators.realdata.diagnostics import weight_diagnostics
from simstudy_estimators.realdata.overlap import overlap_warnings
from simstudy_estimators.realdata.result import Fit, estimand_in_words
from simstudy_estimators.realdata.unadjusted import unadjusted
from simstudy_estimators.sampling import CLUSTER_IDS

_EFFECTS = ("ate", "att", "overlap")
_QUIET_BELOW = 200_000  # With fewer rows × covariates × repeats, no progress is shown.


def estimate(
    data: pd.DataFrame | Mapping[str, Any] | str | Path | None = None,
    *,
    outcome: Any,
    treatment: Any = None,
    covariates: Any = None,
    estimator: str | Callable[..., Any] | Mapping[str, Any] = "aml_auto",
    seed: int = 0,
    repeats: int = 1,
    drop_missing: bool = False,
    target: Any = None,
    progress: bool = True,
    estimand: Literal["ate", "att", "overlap"] | None = None,
    in_sample: bool = False,
    cluster: Any = None,
    weights: Any = None,
    treated: Any = None,
    control: Any = None,
    missing: Literal["indicate"] | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate from real data.

    Parameters
    ----------
    data
        A data frame, or a file for `read_table`. Without it, the next three are arrays.
    outcome, treatment, covariates
        Columns. By default all other columns are covariates.
    estimator
        A name, a function, or a mapping with "name" and parameters, as in a study.
    seed
        Fixes the folds, and so the answer.
    repeats
        How many draws of the folds to average. Their spread is added to the variance.
    drop_missing
        Whether to drop rows with missing values, and count them, rather than refuse.
    target
        For a shift in distribution, a sample of the covariates under the new one.
    progress
        Whether to name each step on standard error, when the data are large.
    estimand
        "ate", the average effect (the default); "att", the average effect on the treated; or
        "overlap", the effect weighted by e(x)(1 − e(x)), where e is the propensity.
    in_sample
        Whether the interval is for the effect in these rows, rather than in their population.
    cluster, weights
        The columns (or arrays) that give each row's cluster, and its sampling weight.
    treated, control
        The treatment's levels to compare. `control` is needed only if there are more than two.
    missing
        "indicate" keeps rows with missing covariates, by filling them in and adding indicators.
    encoding
        The encoding of the files in `data` and `target`, if it is not UTF-8.

    Returns
    -------
    A `Fit`. An option that the estimator cannot honour raises `InputError`.

    Examples
    --------
    >>> import simstudy as ss
    >>> sample = ss.draw("binary_treatment", n=400)
    >>> x, w, y = (sample.data[key] for key in "xwy")
    >>> fit = ss.estimate(outcome=y, treatment=w, covariates=x)
    >>> bool(abs(fit.estimate - sample.truth) < 3 * fit.se)
    True
    """
    plugin = BoundEstimator(estimator)
    if repeats < 1:
        raise InputError(f"repeats = {repeats}; give 1 or more.")
    options.pass_options(plugin, estimand, in_sample)
    rows = options.row_options(plugin, drop_missing, missing)
    covariates = [covariates] if isinstance(covariates, str) else covariates
    roles = Roles(outcome, treatment, covariates, cluster, weights, treated, control)
    frame, roles = _from_arrays(roles) if data is None else _from_table(data, roles, encoding)
    target = None if target is None else _as_frame(target, encoding=encoding)
    checked = check_data(frame, roles, plugin.treatment, rows, target)
    options.set_max_draws(plugin, checked.data["x"])

    is_slow = checked.data["x"].size * repeats >= _QUIET_BELOW
    description = f"outcome {checked.outcome!r}" + (
        f", treatment {checked.treatment!r}" if checked.treatment else ""
    )
    tracker = options.KeyTracker(checked.data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", append=True)
        outcomes = plugin(
            tracker.data, seed, repeats, f"{plugin.name} on {description}", progress and is_slow
        )
    tracker.check(plugin.name)
    options.check_estimand(plugin, estimand, getattr(outcomes[0].returned, "estimand", None))
    notes = dependence_warnings(checked) + data_warnings(checked, roles, plugin.treatment)
    notes += dict.fromkeys(str(warning.message) for warning in caught)
    return _combine(outcomes, checked, plugin, notes, f"{plugin.name}: {description}")


def _as_frame(data: Any, wanted: Collection[str] = (), encoding: str | None = None) -> pd.DataFrame:
    if isinstance(data, str | Path | pd.DataFrame) or hasattr(data, "__arrow_c_stream__"):
        return table_of(data, wanted=wanted, encoding=encoding)
    try:
        frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data)
    except ValueError as error:
        raise InputError(f"the data do not form a table: {error}.") from error
    return frame.rename(columns=lambda name: f"x{name + 1}" if isinstance(name, int) else name)


def _from_table(data: Any, roles: Roles, encoding: str | None) -> tuple[pd.DataFrame, Roles]:
    names = [name for name in roles.single_columns().values() if np.ndim(name) == 0]
    wanted = [*names, *(() if roles.covariates is None else roles.covariates)]
    frame = _as_frame(data, wanted, encoding)
    arrays = [role for role in ("cluster", "weights") if np.ndim(getattr(roles, role)) > 0]
    return _with_arrays(frame, roles, arrays, is_indexed=isinstance(data, pd.DataFrame))


def _from_arrays(roles: Roles) -> tuple[pd.DataFrame, Roles]:
    if roles.covariates is None or isinstance(roles.outcome, str):
        raise InputError("give a data frame with column names, or arrays for all three roles.")
    frame = _as_frame(roles.covariates)
    is_indexed = isinstance(roles.covariates, pd.DataFrame)
    named = replace(roles, covariates=list(frame.columns))
    return _with_arrays(frame, named, ["outcome", "treatment", "cluster", "weights"], is_indexed)


def _with_arrays(
    frame: pd.DataFrame, roles: Roles, array_roles: Sequence[str], is_indexed: bool
) -> tuple[pd.DataFrame, Roles]:
    """Add the values of the `array_roles` to the frame, and let those roles name the columns."""
    for role in array_roles:
        if (values := getattr(roles, role)) is None:
            continue
        if np.shape(values) not in ((len(frame),), (len(frame), 1)):
            raise InputError(
                f"the {role} has the shape {np.shape(values)}, for {len(frame)} rows of covariates."
            )
        if isinstance(values, pd.Series) and is_indexed and not values.index.equals(frame.index):
            raise InputError(
                f"the {role} and the covariates have different indexes. Align them first."
            )
        name = role
        if isinstance(values, pd.Series) and values.equals(frame.get(values.name)):
            name = values.name
        else:
            while name in frame:
                name += "_"
            is_category = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
            frame = frame.assign(**{name: pd.array(values) if is_category else np.ravel(values)})
        roles = replace(roles, **{role: name})
    return frame, roles


def _combine(
    outcomes: list[Outcome],
    checked: CheckedData,
    plugin: BoundEstimator,
    notes: list[str],
    title: str,
) -> Fit:
    """Average the repeats into one `Fit`, with its diagnostics and warnings."""

    def averaged(name: str) -> np.ndarray | None:
        values = [getattr(outcome.returned, name, None) for outcome in outcomes]
        if values[0] is None:
            return None
        size = len(checked.names if name == "covariate_targets" else checked.index)
        if (shape := np.shape(values[0])) != (size,):
            raise InputError(f"{plugin.name} gave {name} of the shape {shape}, not ({size},).")
        return np.mean(np.array(values), axis=0)

    answers = [outcome.answer for outcome in outcomes]
    values, ses, lows, highs, dfs = np.array(
        [(a.estimate, a.se, a.ci_low, a.ci_high, a.estimate_df) for a in answers], float
    ).T
    se = np.sqrt(np.mean(ses**2) + values.var())
    extras = [json.loads(answer.extras or "{}") for answer in answers]
    diagnostics = max(extras, key=lambda extra: extra.get("gap") or 0)
    if np.isnan(se) and np.isnan(lows).any():
        notes.append(f"{plugin.name} gives no standard error, so there is no interval.")
    weights, influence = averaged("weights"), averaged("influence")
    weighting = None
    if weights is not None:
        weighting = weight_diagnostics(
            checked, weights, averaged("unadjusted_weights"), averaged("covariate_targets")
        )
        diagnostics["effective_n"] = weighting.effective_n
    if CLUSTER_IDS in checked.data:
        diagnostics["clusters"] = int(checked.data[CLUSTER_IDS].max() + 1)
    estimand = getattr(outcomes[0].returned, "estimand", None)
    if weights is not None or estimand is not None:
        notes += overlap_warnings(checked, weighting, estimand)
    in_sample = bool(plugin.params.get("in_sample"))
    is_effect = "w" in checked.data and plugin.treatment != "observed"
    is_risk = is_effect and estimand in _EFFECTS and len(np.unique(checked.data["y"])) == 2
    max_effect = (
        np.ptp(checked.data["y"]) / np.ptp(checked.data["w"])
        if is_risk and checked.is_binary
        else np.inf
    )

    def by_row(values: np.ndarray | None, name: str) -> pd.Series | None:
        return None if values is None else pd.Series(values, checked.index, name=name)

    return Fit(
        estimator=plugin.name,
        estimand=estimand_in_words(estimand, checked, in_sample),
        estimate=float(np.clip(values.mean(), -max_effect, max_effect)),
        se=_or_none(se),
        n=len(checked.index),
        dropped=checked.dropped,
        weights=by_row(weights, "weight"),
        influence=by_row(influence, "influence"),
        balance=None if weighting is None else weighting.balance,
        diagnostics=diagnostics,
        warnings=notes,
        _title=title,
        _left_out=checked.left_out,
        _reported_interval=(_or_none(lows.mean()), _or_none(highs.mean())),
        _df=_or_none(dfs.min()),
        propensity=by_row(averaged("propensity"), "propensity"),
        _reported_p_value=answers[0].p_value if len(answers) == 1 else None,
        _unadjusted=unadjusted(checked) if is_effect else None,
        _max_effect=float(max_effect),
    )


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
