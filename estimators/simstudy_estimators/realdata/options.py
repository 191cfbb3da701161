"""Passing the user's options to an estimator, and refusing those that it does not honour."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy import InputError
from simstudy.toolkit import BoundEstimator
from simstudy_estimators.auto import aml_auto
from simstudy_estimators.realdata.columns import RowOptions
from simstudy_estimators.sampling import CLUSTER_IDS, SAMPLING_WEIGHTS

_UNUSED_KEY_MESSAGES = {
    "target": "a target sample. That is for aml_shift",
    CLUSTER_IDS: "clusters. aml_auto does",
    SAMPLING_WEIGHTS: "sampling weights. aml_auto does",
}
_MAX_DRAWS = 12
_DRAWS_BUDGET = 700_000  # This many rows × covariates × draws take a few seconds.


def pass_options(plugin: BoundEstimator, estimand: str | None, in_sample: bool) -> None:
    """Set the estimator's `estimand` and `in_sample` parameters, where it has them."""
    if estimand not in (None, "ate", "att", "overlap"):
        raise InputError(f'estimand = {estimand!r}; give "ate", "att" or "overlap".')
    if in_sample and "in_sample" not in plugin.params:
        raise InputError(f"{plugin.name} has no in_sample interval. aml_auto has.")
    for name, value in (("estimand", estimand), ("in_sample", in_sample)):
        if value and name in plugin.params:
            if name in plugin.given and plugin.params[name] != value:
                raise InputError(f"{name} is given twice: {value!r} and {plugin.params[name]!r}.")
            plugin.params[name] = value


def row_options(plugin: BoundEstimator, drop_missing: bool, missing: str | None) -> RowOptions:
    if missing not in (None, "indicate"):
        raise InputError(
            f'missing = {missing!r}; give "indicate", or drop such rows with --drop-missing '
            "(drop_missing=True in Python)."
        )
    is_over_all_rows = plugin.function is aml_auto and plugin.params["estimand"] == "ate"
    return RowOptions(drop_missing, missing == "indicate", is_over_all_rows)


def set_max_draws(plugin: BoundEstimator, x: np.ndarray) -> None:
    """Let `aml_auto` average as many draws of the folds as the data's size allows.

    A study averages over its samples, but one data set's answer should not depend on one draw.
    """
    if plugin.function is aml_auto and "max_draws" not in plugin.given:
        plugin.params["max_draws"] = int(np.clip(_DRAWS_BUDGET // x.size, 1, _MAX_DRAWS))


def check_estimand(plugin: BoundEstimator, wanted: str | None, given: str | None) -> None:
    if wanted not in (None, given) and "estimand" not in plugin.params:
        raise InputError(f"{plugin.name} does not give the estimand {wanted!r}. aml_auto does.")


class KeyTracker:
    """Records which optional keys of the data an estimator reads.

    An estimator that never reads a key cannot have honoured its option.
    """

    def __init__(self, data: dict[str, Any]) -> None:
        self.unread = unread = {key for key in _UNUSED_KEY_MESSAGES if key in data}

        # The class is made here, because the estimator gets a copy of the data but shares their
        # class.
        class TrackedData(dict[str, Any]):
            def __getitem__(self, key: str) -> Any:
                unread.discard(key)
                return super().__getitem__(key)

            def __iter__(self) -> Iterator[str]:  # Without this, ** and dict() bypass __getitem__.
                return super().__iter__()

            def __reduce__(self) -> tuple[Any, ...]:
                return type(self), (dict(super().items()),)

            def get(self, key: str, default: Any = None) -> Any:
                return self[key] if key in self else default  # noqa: SIM401

            def pop(self, key: str, *default: Any) -> Any:
                unread.discard(key)
                return super().pop(key, *default)

            def items(self) -> Any:
                return dict(self).items()

            def values(self) -> Any:
                return dict(self).values()

        self.data = TrackedData(data) if unread else data

    def check(self, estimator: str) -> None:
        for key in sorted(self.unread):
            raise InputError(f"{estimator} does not use {_UNUSED_KEY_MESSAGES[key]}.")
