"""What a measure is. Built-in ones, scores, extras and the user's own are all of this type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, get_args

from simstudy.plugins.api import Better, checked_ideal
from simstudy.util.errors import unknown

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.measures.statistics import Statistic

RowFunction = Callable[["pd.DataFrame"], Any]


@dataclass(frozen=True)
class Measure:
    """A measure of your own, for the option `custom`.

    Parameters
    ----------
    function
        It takes one estimator's successful rows in one cell, and returns a number or
        (number, mcse). A bare number gets a bootstrap standard error. The rows have a column for
        each score.
    better
        "high" or "low", so that tables can mark the best; or None for no marks.
    ideal
        The value that it should have. The estimator that comes nearest is then the best.
    label
        What tables and plots call it; by default its name.
    is_share
        Whether it lies between 0 and 1, so that a scale of 100 is shown as a percentage.

    Examples
    --------
    >>> import pandas as pd, simstudy as ss
    >>> results = ss.summarize(pd.DataFrame({"rep": [1, 2], "b": [1, -3]}), estimate="b", truth=0)
    >>> worst = ss.Measure(lambda rows: rows["estimate"].abs().max(), better="low")
    >>> results.measures(custom={"worst": worst})["worst"].tolist()
    [3.0]
    """

    function: RowFunction | Statistic
    better: Better | None = None
    _: KW_ONLY
    ideal: float | None = None
    label: str = ""
    is_share: bool = False

    def __post_init__(self) -> None:
        if self.better not in (*get_args(Better), None):
            raise unknown("value of better:", self.better, get_args(Better))
        checked_ideal(self.ideal)


@dataclass(frozen=True, kw_only=True)
class NamedMeasure(Measure):
    """A measure under the name of its column, with what only simstudy's own code sets."""

    name: str
    # A family's name stands for all of its members, as rejection_rate does for each α.
    family: str = ""
    short: str = ""  # A text table uses this heading, if there is one.
    # The formula is TeX, in the estimate θ̂, the truth θ and the mean E over replications.
    formula: str = ""
    score_rows: tuple[str, ...] = ()  # A measure of a score lists that score's rows.
    # No estimator is best where the better side depends on the cell or the machine.
    has_best: bool = True
    is_in_summary: bool = False
    is_user_defined: bool = False  # The user's own measures are functions and scores.
    decimals: int = 3
    bounds: tuple[str, ...] = ()  # A table shows these measures in parentheses, in the same entry.

    @property
    def statistic(self) -> Statistic:
        return self.function  # type: ignore[return-value]

    @property
    def title(self) -> str:
        return self.label or self.name

    @property
    def mcse(self) -> str:
        return f"{self.name}_mcse"

    @property
    def has_side(self) -> bool:
        """Return whether it can be said which of two values is better."""
        return self.better is not None or self.ideal is not None

    @property
    def best_value(self) -> float | None:
        """The ideal, where being near it is what makes an estimator the best."""
        return self.ideal if self.has_best else None

    @property
    def is_test(self) -> bool:
        return self.family in ("rejection_rate", "adjusted_power") and not self.is_user_defined

    @property
    def is_of_sample(self) -> bool:
        """Whether it describes the samples, and so is the same for every estimator."""
        return self.statistic.quantities[0].is_of_sample

    @property
    def uses_intervals(self) -> bool:
        return any(quantity.uses_intervals for quantity in self.statistic.quantities)


Custom = Measure | RowFunction
