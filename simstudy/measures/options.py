"""The options that choose results and say how their measures are computed.

The command line is built from these records, so this module imports nothing that is slow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

from simstudy.util.errors import InputError
from simstudy.util.options import LABEL_FLAG, NAME_FLAG, NAMES_FLAG, SWITCH, Flag, option

if TYPE_CHECKING:
    from simstudy.measures.measure import Custom

Combine = Literal["mean", "geometric", "min", "max", "rank"]
Alternative = Literal["two-sided", "greater", "less"]


@dataclass(frozen=True, kw_only=True)
class Query:
    """Which results are used, and how their measures are computed."""

    estimators: Sequence[str] | None = option(
        None,
        "The labels of the estimators to show, in this order.",
        Flag("repeated", "LABEL", ("--estimator", "--estimators")),
    )
    where: Mapping[str, Any] | None = option(
        None,
        "The values of parameters, estimands or extras to keep, in this order. A text such as "
        "10..50 is a range.",
        Flag("conditions", "NAME=VALUE,…"),
    )
    level: float = option(
        0.95, "The confidence level of intervals built from standard errors.", Flag("number", "P")
    )
    common: bool = option(
        False,
        "Use only the replications in which all the estimators succeeded. Failures are still "
        "counted in full.",
        SWITCH,
    )
    failed_if: Mapping[str, Any] | None = option(
        None,
        "The values of extras that make a replication count as a failure, such as "
        "extra_converged=False. The key warnings matches text in a warning.",
        Flag("conditions", "NAME=VALUE,…"),
    )
    fallback: Mapping[str, str | Sequence[str]] | None = option(
        None,
        "For an estimator, the one whose result is used where it fails. This adds the estimator "
        '"first else second".',
        Flag("pairs", "LABEL=LABEL"),
    )
    alternative: Alternative = option(
        "two-sided",
        "The side of the tests that are built from an estimate and its standard error: "
        "two-sided, greater or less.",
        NAME_FLAG,
    )
    normal_theory: bool = option(
        False,
        "Give `emp_se`, `model_se_error_pct` and `precision_gain_pct` the textbook's Monte Carlo "
        "errors, which assume normal estimates.",
        SWITCH,
    )
    reference: str | None = option(
        None, "Add the gain in precision over this estimator.", LABEL_FLAG
    )
    custom: Mapping[str, Custom] | None = option(
        None,
        "Your own measures by name, as a `Measure` or a function. It "
        "takes one estimator's successful rows in one cell, "
        "with `ci_low` and `ci_high` filled in, and returns a number or (number, mcse).",
    )
    alpha: float | Sequence[float] | None = option(
        None,
        "The level of the tests; by default 1 − `level`. Several give a column each, such as "
        "`rejection_rate_0.01`.",
        Flag("numbers", "P,…"),
    )
    pool: bool | None = option(
        None,
        "Average over the estimands within each replication first; by default past 30 of them.",
        SWITCH,
    )
    ratio_to: str | None = option(
        None,
        "Give each measure as its paired ratio to this estimator's; best means each cell's best.",
        LABEL_FLAG,
    )
    difference_from: str | None = option(None, "The same for the paired difference.", LABEL_FLAG)
    over: str | Sequence[str] | None = option(
        None,
        "Combine the cells that differ only in these parameters; all means "
        "every one that is not shown.",
        NAMES_FLAG,
    )
    combine: Combine = option(
        "mean",
        "How cells are combined: mean, geometric, min, max, or rank for the mean rank.",
        NAME_FLAG,
    )
    null_cells: Mapping[str, Any] | None = option(
        None,
        "The values of parameters at which the null holds. It adds `adjusted_power`.",
        Flag("pairs", "NAME=VALUE,…"),
    )

    def __post_init__(self) -> None:
        for switch in (
            declared for declared in fields(self) if declared.metadata["flag"] == SWITCH
        ):
            if isinstance(value := getattr(self, switch.name), str):
                raise InputError(f"{switch.name} = {value!r}; give True or False.")

    @property
    def rival(self) -> str | None:
        return self.difference_from if self.ratio_to is None else self.ratio_to

    @property
    def placed(self) -> list[str]:
        """The names that have a place of their own in what is shown."""
        return []


@dataclass(frozen=True, kw_only=True)
class FrameRequest(Query):
    """The options of `Results.measures`."""

    pool: bool | None = option(
        False, "Average over the estimands within each replication first. Adds `joint_coverage`."
    )
    extras: Sequence[str] = option(
        (), "Extras whose means are added, as ``extra_<name>`` or ``sample_<name>``."
    )
    add: Sequence[str] = option(
        (), 'Further measures, such as "miss_low" or "quantile(error, 0.9)".'
    )


def listed_names(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())
