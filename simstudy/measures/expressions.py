"""Measures that are written as calls, such as quantile(estimate, 0.05)."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.measures import quantities as q
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.quantities import Quantity, Replications
from simstudy.measures.spread import StandardDeviation
from simstudy.measures.statistics import Mean, Median, Quantile, Rate
from simstudy.plugins.api import Better
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import tidy

MAX_SHARES = 100
FUNCTIONS = ("quantile", "median", "quartiles", "mean", "sd", "shares")
_CALL = re.compile(r"(\w+)\((.*)\)(?:\[(.+)\])?", re.DOTALL)


class Variable(NamedTuple):
    """The quantity that such a measure summarises."""

    name: str
    quantity: Quantity
    better: Better | None = None
    score_rows: tuple[str, ...] = ()  # A score lists its rows.
    ideal: float | None = None


VARIABLES = {
    variable.name: variable
    for variable in (
        Variable("estimate", q.ESTIMATE),
        Variable("error", q.ERROR),
        Variable("se", q.SE),
        Variable("ci_width", q.WIDTH, "low"),
        Variable("p_value", q.P_VALUE),
        Variable("seconds", q.SECONDS),
    )
}


class Expression(NamedTuple):
    """A parsed call, such as quantile(estimate, 0.05)."""

    text: str
    function: str
    variable: str
    probability: float = 0.5
    value: str | None = None  # This picks one of the shares.

    def of(self, variable: str) -> "Expression":
        """Return the same function of another variable."""
        text = self.text.replace(f"({self.variable}", f"({variable}", 1)
        return self._replace(text=text, variable=variable)


def expression_in(text: str) -> Expression | None:
    """Parse a call, or return None if the text is not one."""
    if not (match := _CALL.fullmatch(text)):
        return None
    function, inside, value = match.groups()
    if function not in FUNCTIONS:
        raise unknown(f"function in {text}:", function, FUNCTIONS)
    call = Expression(f"{function}({inside})", function, inside.strip(), value=value)
    if function != "quantile":
        return call
    variable, _, number = inside.rpartition(",")
    probability = pd.to_numeric(number.strip(), errors="coerce")
    if not variable or not 0 < probability < 1:
        raise InputError(
            f"{text} needs a probability between 0 and 1, as in quantile(estimate, 0.05)."
        )
    return call._replace(variable=variable.strip(), probability=float(probability))


def measure_of(call: Expression, variable: Variable) -> NamedMeasure:
    """Return the measure that a call defines.

    A mean or a quantile has the variable's better side. A standard deviation has none. Only a mean
    or a median has its ideal value.
    """
    quantity = variable.quantity
    statistic = {
        "quantile": Median(quantity)
        if call.probability == 0.5
        else Quantile(quantity, call.probability),
        "median": Median(quantity),
        "mean": Mean(quantity),
        "sd": StandardDeviation(quantity),
    }[call.function]
    better = None if call.function == "sd" else variable.better
    ideal = variable.ideal if isinstance(statistic, Mean | Median) else None
    return NamedMeasure(
        statistic, better, ideal=ideal, name=call.text, score_rows=variable.score_rows
    )


def quartiles_of(call: Expression, variable: Variable) -> list[NamedMeasure]:
    """Return the median, which has the call's name, and the lower and upper quartiles."""
    bounds = [
        NamedMeasure(
            Quantile(variable.quantity, probability), name=f"{call.text}[{side}]",
            family=call.text, score_rows=variable.score_rows,
        )
        for side, probability in (("low", 0.25), ("high", 0.75))
    ]  # fmt: skip
    median = replace(
        measure_of(call._replace(function="median"), variable),
        label=f"median {variable.name} (quartiles)",
        family=call.text,
        bounds=tuple(bound.name for bound in bounds),
    )
    return [bound for bound in bounds if bound.name.endswith(f"[{call.value}]")] or [
        median,
        *bounds,
    ]


def shares_of(call: Expression, variable: Variable, values: Iterable[str]) -> list[NamedMeasure]:
    """Return a measure for the share of each of these values."""

    def share(value: str) -> NamedMeasure:
        def is_value(block: Replications) -> Floats:
            which, texts = categories(variable, block)
            return np.array([*(float(text == value) for text in texts), np.nan])[which]

        original = variable.quantity
        quantity = Quantity(
            f"{original.name} = {value}", is_value, uses_extras=original.uses_extras,
            counts_failures=original.is_of_sample, is_of_sample=original.is_of_sample,
        )  # fmt: skip
        label = (
            value
            if variable.name == "estimate"
            else f"{variable.name.removeprefix('extra_')} = {value}"
        )
        return NamedMeasure(
            Rate(quantity),
            label=label,
            short=label,
            is_share=True,
            name=f"{call.text}[{value}]",
            family=call.text,
            score_rows=variable.score_rows,
        )

    return [share(value) for value in values]


def categories(variable: Variable, block: Replications) -> tuple[np.ndarray, list[str]]:
    """Return each row's place among the distinct values, or −1, and those values as text."""
    if variable.quantity.uses_extras:
        values = block.extra(variable.quantity.name)
    else:
        values = pd.Series(variable.quantity.of(block), block.rows.index)
    if variable.quantity == q.ESTIMATE:
        labels = block.rows["estimate_label"].where(block.rows["ok"])
        values = (
            values.astype(object).where(labels.isna(), labels.astype(object))
            if labels.notna().any()
            else values
        )
    which, distinct = pd.factorize(values)
    if len(distinct) > MAX_SHARES:
        raise too_many_values(variable)
    return which, list(map(_text, distinct))


def too_many_values(variable: Variable) -> InputError:
    return InputError(
        f"{variable.name} takes more than {MAX_SHARES} values, which is too many for shares(). "
        "Try quantile(), or a histogram."
    )


def in_order(texts: Iterable[str]) -> list[str]:
    """Sort texts with numbers first. A number within a label counts by its size."""

    def parts(text: str) -> list[Any]:
        split = enumerate(re.split(r"((?:^-)?\d+\.?\d*)", text))
        return [float(part) if at % 2 else part for at, part in split]

    return sorted(texts, key=parts)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else str(tidy(value))
    return str(value)
