"""The names and numbers in an overview's sentences."""

from collections.abc import Iterable

import numpy as np

from simstudy.measures.pooling import POOLED
from simstudy.measures.scores import point_in
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.reporting.overview.criteria import Comparison
from simstudy.reporting.selection import Selection
from simstudy.reporting.tables.digits import Notation

_MOST_NAMED = 5


class Phrases:
    """The names of measures, estimands, estimators and terms in an overview's sentences."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._display = selection.display

    def subject(self, comparison: Comparison) -> str:
        """Name what is compared, as in "RMSE of the slope"."""
        measure = comparison.matrix.measure
        name = str(self._selection.measure_text(measure))
        if (
            measure.family == "rejection_rate"
            and not comparison.lacks_null_cells
            and not measure.is_user_defined
        ):
            name = "size" if measure.has_best else name
        return name + self.estimand(comparison, "of")

    def estimand(self, comparison: Comparison, word: str) -> str:
        """Name the estimand after this word, unless it is the only one."""
        estimand = comparison.matrix.estimand
        measure = comparison.matrix.measure
        is_plain = estimand in (SOLE_ESTIMAND, POOLED) or measure.score_rows == (estimand,)
        if not is_plain and estimand in measure.score_rows:
            return f" at {point_in(estimand)}"
        name = str(self._display.name(estimand))
        return "" if is_plain else f" {word} {'' if name[:1].isalpha() else 'estimand '}{name}"

    def name(self, label: str) -> str:
        is_shown = label in self._selection.labels
        return str(self._selection.estimator_name(label)) if is_shown else label

    def names(self, labels: Iterable[str], word: str = "and") -> str:
        names = list(map(self.name, labels))
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1:,} more"]
        return joined(names, word)

    def term(self, term: str) -> str:
        return " × ".join(str(self._display.name(factor)) for factor in term.split(":"))


def joined(parts: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def formatted_numbers(values: Iterable[float], places: int = 3) -> list[str]:
    """Write numbers in one style, with enough places for the largest."""
    numbers = np.array(list(values), float)
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    notation = Notation(1, places)
    if largest and not 1e-4 <= largest < 1e5:
        notation = Notation(1, 1, is_scientific=True)
    elif 0 < largest < 0.1:
        notation = Notation(1, 1 - int(np.floor(np.log10(largest))))
    return list(map(notation.written, numbers))
