"""The result of `simstudy.estimate`."""

import html
import textwrap
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy import InputError, toolkit
from simstudy_estimators.realdata.columns import CheckedData
from simstudy_estimators.realdata.unadjusted import Unadjusted
from simstudy_estimators.sampling import SAMPLING_WEIGHTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BALANCE_TITLE = "Largest standardised imbalances"
_ASSUMPTION = (
    "The estimate and its interval assume that the covariates include every confounder, and that "
    "there are enough rows to learn how they affect the treatment and the outcome."
)
_SMALL_IMBALANCE = 0.1
_SMALL_P = 0.0001
_SHOWN = 5
_PLOTTED = 40


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """One estimate from real data.

    Attributes
    ----------
    estimand
        What is estimated, in words; None if the estimator does not say.
    estimate, se
        `se` is None for an estimator that gives none, and `warnings` then says so.
    n, dropped
        The rows used, and those dropped for missing values.
    weights, influence, propensity
        Per row, indexed like the data; None for an estimator that gives none.
    balance
        Each covariate's standardised imbalance, `before` and `after` weighting.
    diagnostics
        `effective_n`, the solver's relative duality `gap`, and the estimator's other extras.
    warnings
        Sentences on anything that should limit trust in the estimate.

    Examples
    --------
    >>> import simstudy as ss
    >>> data = ss.draw("binary_treatment", n=200).data
    >>> fit = ss.estimate(outcome=data["y"], treatment=data["w"], covariates=data["x"])
    >>> fit.estimator, fit.n
    ('aml_auto', 200)
    """

    estimator: str
    estimand: str | None
    estimate: float
    se: float | None
    n: int
    dropped: int
    weights: pd.Series | None
    influence: pd.Series | None
    balance: pd.DataFrame | None
    diagnostics: dict[str, Any]
    warnings: list[str]
    _title: str
    _left_out: dict[str, int]
    _reported_interval: tuple[float | None, float | None]
    _df: float | None
    propensity: pd.Series | None = None
    _reported_p_value: float | None = None
    _unadjusted: Unadjusted | None = None
    _max_effect: float = np.inf  # A risk difference, for example, cannot exceed 1.

    def __repr__(self) -> str:
        return f"Fit({self.estimator}: estimate={self.estimate:.6g}, se={self.se}, n={self.n})"

    def confint(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval; an estimator's own limits are given as they are.

        Returns
        -------
        The lower and the upper limit.

        Examples
        --------
        >>> import simstudy as ss
        >>> data = ss.draw("binary_treatment", n=200).data
        >>> fit = ss.estimate(outcome=data["y"], treatment=data["w"], covariates=data["x"])
        >>> low, high = fit.confint(0.9)
        >>> low < fit.estimate < high
        True
        """
        if (limits := self._limits(level)) is None:
            raise InputError(f"{self.estimator} gives no standard error, so there is no interval.")
        return limits

    @property
    def p_value(self) -> float | None:
        """The two-sided p-value for an estimand of 0; None without a standard error."""
        if self._reported_p_value is not None or not self.se:
            return self._reported_p_value
        return float(2 * special.stdtr(self._df or np.inf, -abs(self.estimate) / self.se))

    @property
    def largest_weights(self) -> pd.Series | None:
        """The ten weights largest in size."""
        if self.weights is None:
            return None
        return self.weights.iloc[np.argsort(-self.weights.abs().to_numpy(), kind="stable")[:10]]

    def summary(self, level: float = 0.95) -> str:
        """Return the estimate and its diagnostics.

        Returns
        -------
        The text that the command `estimate` prints.

        Examples
        --------
        >>> import simstudy as ss
        >>> data = ss.draw("binary_treatment", n=200).data
        >>> fit = ss.estimate(outcome=data["y"], treatment=data["w"], covariates=data["x"])
        >>> "90% interval" in fit.summary(0.9)
        True
        """
        rows = self._summary_rows(level)
        lines = [
            self._title,
            *(f"  {name:<{max(map(len, rows))}}  {text}" for name, text in rows.items()),
        ]
        if self.balance is not None:
            worst = self._largest_imbalances(_SHOWN).to_string(
                float_format="{:z.3f}".format, index_names=False
            )
            lines += ["", _BALANCE_TITLE, textwrap.indent(worst, "  ")]
        return "\n".join(lines + ["\n" + textwrap.fill(text, 80) for text in self._notes()])

    def _repr_html_(self) -> str:
        parts = [
            f"<p><b>{html.escape(self._title)}</b></p>",
            pd.Series(self._summary_rows(0.95)).to_frame().to_html(header=False),
        ]
        if self.balance is not None:
            worst = self._largest_imbalances(_SHOWN).to_html(
                float_format="{:z.3f}".format, index_names=False
            )
            parts += [f"<p>{_BALANCE_TITLE}</p>", worst]
        return "\n".join(parts + [f"<p>{html.escape(text)}</p>" for text in self._notes()])

    def _notes(self) -> list[str]:
        """Return the sentences below the summary: an effect's assumption, then the warnings."""
        is_effect = self._unadjusted is not None
        return [_ASSUMPTION, *self.warnings] if is_effect else self.warnings

    def _summary_rows(self, level: float) -> dict[str, str]:
        rows = {} if self.estimand is None else {"estimand": self.estimand}
        rows["estimate"] = f"{self.estimate:.6g}"
        if self.se is not None:
            rows["standard error"] = f"{self.se:.6g}"
        if limits := self._limits(level):
            name = (
                "own interval"
                if self._reported_interval[0] is not None
                else f"{100 * level:g}% interval"
            )
            rows[name] = "{:.6g} to {:.6g}".format(*limits)
        if self._unadjusted is not None:
            if (p := self.p_value) is not None:
                rows["p-value"] = f"{p:.2g}" if p >= _SMALL_P else f"< {_SMALL_P:g}"
            for role, arm in self._unadjusted.arms.items():
                rows[role] = f"{arm.level}: {arm.rows:,} rows, with a mean of {arm.mean:.6g}"
            kind = "difference" if self._unadjusted.arms else "slope"
            rows[f"unadjusted {kind}"] = f"{self._unadjusted.effect:.6g}"
        unused = {"dropped for missing values": self.dropped}
        unused |= {f"{why} left out": count for why, count in self._left_out.items()}
        exclusions = "; ".join(f"{count:,} {why}" for why, count in unused.items() if count)
        clusters = f" in {count:,} clusters" if (count := self.diagnostics.get("clusters")) else ""
        rows["rows"] = f"{self.n:,}{clusters}" + (f" ({exclusions})" if exclusions else "")
        if (largest := self.largest_weights) is not None:
            rows["effective rows"] = f"{self.diagnostics['effective_n']:,.0f}"
            unit = largest.index.name or "row"
            rows["largest weights"] = ", ".join(
                f"{v:.3g} ({unit} {i})" for i, v in largest.iloc[:3].items()
            )
        if "gap" in self.diagnostics:
            rows["solver's gap"] = f"{self.diagnostics['gap']:.0e}"
        return rows

    def plot_balance(self, out: str | Path | None = None) -> "Figure":
        """Plot the imbalance before and after weighting, for the 40 covariates that start worst.

        Returns
        -------
        The matplotlib figure.

        Examples
        --------
        >>> import simstudy as ss
        >>> data = ss.draw("binary_treatment", n=200).data
        >>> fit = ss.estimate(outcome=data["y"], treatment=data["w"], covariates=data["x"])
        >>> figure = fit.plot_balance("balance.pdf")
        """
        worst = self._largest_imbalances(_PLOTTED)
        with toolkit.figure((6, 1.4 + 0.22 * len(worst)), out) as figure:
            axis = figure.subplots()
            rows = np.arange(len(worst))
            axis.axvspan(-_SMALL_IMBALANCE, _SMALL_IMBALANCE, color="0.92")
            axis.axvline(0, color="0.4", linewidth=0.8)
            axis.hlines(rows, worst["before"], worst["after"], color="0.7", linewidth=1)
            axis.plot(worst["after"], rows, "s", label="after weighting", zorder=3)
            axis.plot(worst["before"], rows, "o", label="before")
            names = [textwrap.fill(name, 40).replace("$", r"\$") for name in worst.index]
            axis.set_yticks(rows, names)
            axis.set(ylim=(len(worst) - 0.5, -0.5), xlabel="standardised imbalance")
            figure.legend(loc="outside upper center", ncols=2, frameon=False, reverse=True)
        return figure

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Return the numbers of the summary.

        Returns
        -------
        A dictionary of plain values that JSON can hold.

        Examples
        --------
        >>> import simstudy as ss
        >>> data = ss.draw("binary_treatment", n=200).data
        >>> fit = ss.estimate(outcome=data["y"], treatment=data["w"], covariates=data["x"])
        >>> list(fit.to_dict())[:5]
        ['estimate', 'se', 'ci_low', 'ci_high', 'n']
        """
        low, high = self._limits(level) or (None, None)
        unadjusted = self._unadjusted
        return {
            "estimate": self.estimate,
            "se": self.se,
            "ci_low": low,
            "ci_high": high,
            "n": self.n,
            "level": level if self._reported_interval[0] is None else None,
            "dropped": self.dropped,
            "estimator": self.estimator,
            "estimand": self.estimand,
            "diagnostics": self.diagnostics,
            "warnings": self.warnings,
            "p_value": self.p_value,
            "unadjusted": None if unadjusted is None else unadjusted.effect,
            "arms": {role: arm._asdict() for role, arm in unadjusted.arms.items()}
            if unadjusted
            else {},
        }

    def _largest_imbalances(self, count: int) -> pd.DataFrame:
        if self.balance is None:
            raise InputError(f"{self.estimator} gives no weights, so there is no balance to show.")
        return self.balance.sort_values("before", key=lambda column: -column.abs()).iloc[:count]

    def _limits(self, level: float) -> tuple[float, float] | None:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level = {level!r}; give a number between 0 and 1, such as 0.95.")
        low, high = self._reported_interval
        if low is not None and high is not None:
            return low, high
        if self.se is None:
            return None
        half_width = self.se * float(special.stdtrit(self._df or np.inf, (1 + level) / 2))
        return max(self.estimate - half_width, -self._max_effect), min(
            self.estimate + half_width, self._max_effect
        )


def estimand_in_words(estimand: str | None, checked: CheckedData, in_sample: bool) -> str | None:
    name = checked.treatment
    arms = checked.arms
    if arms:
        change = f"{name!r} being {arms.treated} rather than {arms.control}"
    elif checked.is_binary and np.ptp(checked.data["w"]) == 1:
        change = (
            f"{name!r} being {checked.data['w'].max():g} rather than {checked.data['w'].min():g}"
        )
    else:
        change = f"one more unit of {name!r}"
    effect = "average treatment effect" if checked.is_binary else "average partial effect"
    words = {
        "ate": f"{effect} of {change}",
        "att": f"average effect on the treated of {change}",
        "overlap": f"overlap-weighted average effect of {change}",
        "average_derivative": f"average derivative of the outcome in {name!r}",
        "missing_mean": "mean of the outcome, were it observed in every row",
        "shift": "change in the mean outcome, were the covariates like the target's",
    }.get(estimand or "", estimand)
    if words and estimand != "att" and checked.left_out.get("in other arms"):
        words += ", among the rows of those two arms"
    elif words and checked.in_other_arms.any():
        words += ", among the rows of all arms"
    if words and SAMPLING_WEIGHTS in checked.data:
        return words + (
            ", in these rows, weighted" if in_sample else ", in the weighted population"
        )
    return f"{words}, in these rows" if words and in_sample else words
