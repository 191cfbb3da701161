"""The section "Who wins" of an overview."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.reporting.overview.criteria import Comparison
from simstudy.reporting.overview.findings import Findings, mean_and_worst
from simstudy.reporting.overview.phrases import Phrases, formatted_numbers
from simstudy.reporting.overview.sections import Paragraph
from simstudy.reporting.overview.standings import Standing, shared_cells
from simstudy.util.wording import in_brackets, listed

_WIDE_GAP = 4  # This is in Monte Carlo standard errors.


class Winners:
    """Writes the section "Who wins"."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._selection = findings.selection
        self._phrases = Phrases(findings.selection)

    def paragraphs(self) -> Iterator[Paragraph]:
        """Yield each comparison's verdict and table.

        Every estimator is in at least one essential paragraph.
        """
        unlisted = dict.fromkeys(self._selection.labels)
        yield from self._overall()
        for comparison, standings in zip(
            self._findings.comparisons, self._findings.standings, strict=True
        ):
            labels = [standing.label for standing in standings]
            yield Paragraph(
                self._on_wild_values(comparison) + self._verdict(comparison, standings),
                table=self._table(comparison, standings),
                in_short=self._in_short(comparison, standings),
                is_essential=not unlisted.keys().isdisjoint(labels),
            )
            unlisted = {label: None for label in unlisted if label not in labels}
        if unlisted:
            names = ", ".join(map(self._phrases.name, unlisted))
            yield Paragraph(f"There is no such value to judge for {names}.", is_essential=True)

    def _overall(self) -> Iterator[Paragraph]:
        """Average the ratios over the estimands, which is possible since ratios have no unit."""
        comparisons = self._findings.comparisons
        averaged = [
            (comparison, standings)
            for comparison, standings in zip(comparisons, self._findings.standings, strict=True)
            if comparison.matrix.is_ratio_scale and not comparison.matrix.measure.score_rows
        ]
        ratios = pd.DataFrame(
            {
                standing.label: standing.value
                for standing in standings
                if not standing.exclusion and standing.cells == comparison.counted.sum()
            }
            for comparison, standings in averaged
        ).dropna(axis=1)
        if min(ratios.shape) < 2:
            return
        means = np.exp(np.log(ratios).mean()).sort_values(kind="stable")
        order = ", ".join(
            f"{self._phrases.name(label)} {mean:.2f}" for label, mean in means.items()
        )
        rival = self._phrases.name(self._findings.rival or "the best")
        estimands = [comparison.matrix.estimand for comparison, _ in averaged]
        others = {
            comparison.matrix.estimand: comparison.matrix
            for comparison in comparisons
            if not comparison.matrix.measure.score_rows
            and comparison.matrix.estimand not in estimands
        }
        scope = f"{len(estimands)} estimands"
        reason = ""
        if others:
            names = listed(str(self._selection.display.name(name)) for name in estimands)
            scope = f"{len(estimands)} of the {len(estimands) + len(others)} estimands ({names})"
            reason = " The rest have no ratios, as they are judged by differences."
            if all((matrix.value == 0).any() for matrix in others.values()):
                reason = " The rest have no ratios, as some of their values are 0."
        yield Paragraph(f"Over {scope}, the ratios to {rival} are: {order}.{reason}")

    def _on_wild_values(self, comparison: Comparison) -> str:
        if comparison.replaced is None:
            return ""
        mean, median = map(
            self._selection.measure_text, (comparison.replaced, comparison.matrix.measure)
        )
        return (
            f"A few wild values decide the {mean}{self._phrases.estimand(comparison, 'of')} for "
            f"{self._phrases.names(comparison.wild)}, so all are judged by the {median}, which "
            "ignores them. "
        )

    def _verdict(self, comparison: Comparison, standings: list[Standing]) -> str:
        """Say who wins, or why no estimator does."""
        matrix = comparison.matrix
        phrases = self._phrases
        subject = self._phrases.subject(comparison)
        tied = [standing for standing in standings if standing.is_tied_with_first]
        if not matrix.measure.has_side:
            return f"The {subject} has no better side, so there is no winner."
        if sum(standing.cells > 0 for standing in standings) == 1:
            [only] = (standing.label for standing in standings if standing.cells)
            return f"Only {phrases.name(only)} has a value for the {subject}."
        if not matrix.has_errors.any():
            return f"There are too few replications to say who wins on {subject}."
        if not tied:
            return f"No estimator wins outright on {subject}."
        if comparison.lacks_null_cells:
            names = phrases.names(standing.label for standing in tied)
            return (
                f"{names} {'rejects' if len(tied) == 1 else 'reject'} most "
                f"often{phrases.estimand(comparison, 'for')}. That is a merit only where the null "
                "is false, and no cell here is known to have a true null. Name those cells "
                "(--null-cells) to tell size from power."
            )
        text = self._on_first(comparison, standings, tied)
        if seemingly_behind := [
            standing.label for standing in tied[1:] if _seems_behind(standing, tied[0])
        ]:
            text += f" The lead over {phrases.names(seemingly_behind)} rests on a few large errors."
        if unmatched := [
            standing.label
            for standing in standings
            if standing.cells and not standing.shares_cells_with_first
        ]:
            names = phrases.names(unmatched, "or")
            text += f" {phrases.name(tied[0].label)} shares no cell with {names}."
        return text + self._on_common(comparison, standings)

    def _on_first(
        self, comparison: Comparison, standings: list[Standing], tied: list[Standing]
    ) -> str:
        """Name the leader, and the estimators that are `tied` with it."""
        phrases = self._phrases
        subject = self._phrases.subject(comparison)
        first, *others = (standing.label for standing in tied)
        if others and all(
            shared_cells(comparison, *pair).any() for pair in combinations(tied[:50], 2)
        ):
            return f"On {subject}, {phrases.names([first, *others])} cannot be told apart."
        if others:
            return (
                f"On {subject}, {phrases.name(first)} cannot be told apart from "
                f"{phrases.names(others, 'or')}, in the cells that it shares with each."
            )
        rivals = [standing for standing in standings[1:] if standing.shares_cells_with_first]
        if all(standing.exclusion for standing in rivals):
            return f"{phrases.name(first)} wins on {subject}, as no rival can."
        cells = tied[0].cells
        most = max(standing.cells for standing in standings)
        part = f", but has only {cells:,} of {most:,} cells" if cells < most else ""
        return f"{phrases.name(first)} wins on {subject}{part}."

    def _on_common(self, comparison: Comparison, standings: list[Standing]) -> str:
        """Say if the lead is lost on only the replications that all the estimators have."""
        eligible = [
            standing
            for standing in standings
            if not standing.exclusion
            and standing.shares_cells_with_first
            and np.isfinite(standing.on_common)
        ]
        behind = [
            standing
            for standing in eligible
            if not standing.is_tied_with_first
            and not np.isclose(standing.on_common, standing.value)
        ]
        if not behind or self._findings.rival is not None:
            return ""

        def distance(standing: Standing) -> float:
            return abs(standing.on_common - comparison.matrix.is_ratio_scale)

        other = min(behind, key=distance)
        least = min(map(distance, eligible))
        if not np.isclose(distance(other), least):
            return ""
        is_tied = sum(np.isclose(distance(standing), least) for standing in eligible) > 1
        cause = (
            "The filter matters"
            if self._selection.evaluation.filters_results
            else "Failures matter"
        )
        return (
            f" {cause}: on only the replications that all completed, "
            f"{self._phrases.name(other.label)} is {'as good' if is_tied else 'first'}."
        )

    def _in_short(self, comparison: Comparison, standings: list[Standing]) -> str:
        """List every estimator's figure in one sentence."""
        rival = self._phrases.name(self._findings.rival or "the best")
        start = "The means are"
        figures = _means(comparison, standings)
        if comparison.matrix.measure.has_side and len(standings) > 1:
            contrast = "ratios to" if comparison.matrix.is_ratio_scale else "differences from"
            start = f"The {contrast} {rival} are"
            if (ideal := comparison.matrix.measure.best_value) is not None:
                start = f"The distances from {ideal:g}, less that of {rival}, are"
            figures = formatted_numbers(
                [standing.value for standing in standings],
                2 if comparison.matrix.is_ratio_scale else 3,
            )
        pairs = zip(map(self._with_exclusion, standings), figures, strict=True)
        return f"{start}: {', '.join(map(' '.join, pairs))}."

    def _with_exclusion(self, standing: Standing) -> str:
        return self._phrases.name(standing.label) + in_brackets(standing.exclusion)

    def _table(self, comparison: Comparison, standings: list[Standing]) -> list[list[str]]:
        """Return the standings as rows of text, with the headings first."""
        matrix = comparison.matrix
        columns = {"": list(map(self._with_exclusion, standings))}
        is_compared = matrix.measure.has_side and len(standings) > 1
        if is_compared := is_compared and any(
            np.isfinite(standing.value) for standing in standings
        ):
            rival = self._phrases.name(self._findings.rival or "best")
            figures = formatted_numbers(
                [standing.value for standing in standings]
                + [standing.mcse for standing in standings]
            )
            pairs = zip(figures, figures[len(standings) :], strict=False)
            ideal = matrix.measure.best_value
            sign = (
                "÷"
                if matrix.is_ratio_scale
                else "−"
                if ideal is None
                else f"distance from {ideal:g} −"
            )
            columns[f"{sign} {rival} (MCSE)"] = [f"{value} ({error})" for value, error in pairs]
            columns["at worst"] = formatted_numbers([standing.worst for standing in standings], 2)
        if not (matrix.is_ratio_scale and is_compared):
            columns["mean"] = _means(comparison, standings)
        for calibration in comparison.calibrations:
            rates = (
                mean_and_worst(comparison, calibration.name, standing.column)
                for standing in standings
            )
            mean, worst = zip(*rates, strict=True)
            columns[calibration.name] = formatted_numbers(mean)
            columns["highest" if calibration.side > 0 else "lowest"] = formatted_numbers(worst)
        if any(standing.cells < comparison.counted.sum() for standing in standings):
            columns["cells"] = [f"{standing.cells:,}" for standing in standings]
        if any(standing.failures for standing in standings):
            heading = "left out" if self._selection.evaluation.filters_results else "failed"
            columns[heading] = [f"{standing.failures:,}" for standing in standings]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _seems_behind(standing: Standing, first: Standing) -> bool:
    """Return whether the table's errors show a gap that the more careful test does not confirm."""
    gap = abs(standing.value - first.value)
    return standing.cells == first.cells and gap > _WIDE_GAP * (standing.mcse + first.mcse) > 0


def _means(comparison: Comparison, standings: list[Standing]) -> list[str]:
    values = pd.DataFrame(comparison.matrix.value[comparison.counted])
    return formatted_numbers(values[standing.column].mean() for standing in standings)
