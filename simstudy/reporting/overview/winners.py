"""The section "Who wins" of an overview."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.reporting.overview.criteria import Contest
from simstudy.reporting.overview.findings import Findings, mean_and_worst
from simstudy.reporting.overview.phrases import Phrases, written
from simstudy.reporting.overview.sections import Item
from simstudy.reporting.overview.standings import Standing, shared_cells
from simstudy.util.wording import in_brackets, listed

_WIDE_GAP = 4  # This is in Monte Carlo standard errors.


class Winners:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._selection = findings, findings.selection
        self._phrases = Phrases(findings.selection)

    def items(self) -> Iterator[Item]:
        """Yield each contest's verdict and standings. Every estimator is in an essential item."""
        unlisted = dict.fromkeys(self._selection.labels)
        yield from self._overall()
        for contest, standings in zip(
            self._findings.contests, self._findings.standings, strict=True
        ):
            labels = [standing.label for standing in standings]
            yield Item(
                self._on_wild_values(contest) + self._verdict(contest, standings),
                table=self._table(contest, standings),
                in_short=self._in_short(contest, standings),
                is_essential=not unlisted.keys().isdisjoint(labels),
            )
            unlisted = {label: None for label in unlisted if label not in labels}
        if unlisted:
            names = ", ".join(map(self._phrases.name, unlisted))
            yield Item(f"There is no such figure to judge for {names}.", is_essential=True)

    def _overall(self) -> Iterator[Item]:
        """Ratios have no unit, so they can be averaged over the estimands."""
        contests = self._findings.contests
        averaged = [
            (contest, standings)
            for contest, standings in zip(contests, self._findings.standings, strict=True)
            if contest.surface.is_size and not contest.surface.measure.subject
        ]
        ratios = pd.DataFrame(
            {
                standing.label: standing.value
                for standing in standings
                if not standing.handicap and standing.cells == contest.counted.sum()
            }
            for contest, standings in averaged
        ).dropna(axis=1)
        if min(ratios.shape) < 2:
            return
        means = np.exp(np.log(ratios).mean()).sort_values(kind="stable")
        order = ", ".join(
            f"{self._phrases.name(label)} {mean:.2f}" for label, mean in means.items()
        )
        rival = self._phrases.name(self._findings.rival or "the best")
        estimands = [contest.surface.estimand for contest, _ in averaged]
        others = {
            contest.surface.estimand: contest.surface
            for contest in contests
            if not contest.surface.measure.subject and contest.surface.estimand not in estimands
        }
        scope, reason = f"{len(estimands)} estimands", ""
        if others:
            names = listed(str(self._selection.display.name(name)) for name in estimands)
            scope = f"{len(estimands)} of the {len(estimands) + len(others)} estimands ({names})"
            reason = " The rest have no ratios, as they are judged by differences."
            if all((surface.value == 0).any() for surface in others.values()):
                reason = " The rest have no ratios, as some of their figures are 0."
        yield Item(f"Over {scope}, the ratios to {rival} are: {order}.{reason}")

    def _on_wild_values(self, contest: Contest) -> str:
        if contest.replaced is None:
            return ""
        mean, median = map(
            self._selection.measure_text, (contest.replaced, contest.surface.measure)
        )
        return (
            f"A few wild values decide the {mean}{self._phrases.estimand(contest, 'of')} for "
            f"{self._phrases.names(contest.wild)}, so all are judged by the {median}, which "
            "ignores them. "
        )

    def _verdict(self, contest: Contest, standings: list[Standing]) -> str:
        surface, phrases, subject = contest.surface, self._phrases, self._phrases.subject(contest)
        level = [standing for standing in standings if standing.is_level]
        if not surface.measure.has_side:
            return f"The {subject} has no better side, so there is no winner."
        if sum(standing.cells > 0 for standing in standings) == 1:
            [only] = (standing.label for standing in standings if standing.cells)
            return f"Only {phrases.name(only)} has a figure for the {subject}."
        if not surface.has_errors.any():
            return f"There are too few replications to say who wins on {subject}."
        if not level:
            return f"No estimator wins outright on {subject}."
        if contest.is_blind:
            names = phrases.names(standing.label for standing in level)
            return (
                f"{names} {'rejects' if len(level) == 1 else 'reject'} most "
                f"often{phrases.estimand(contest, 'for')}. That is a merit only where the null is "
                "false, and no cell here is known to have a true null. Name those cells "
                "(--null-cells) to tell size from power."
            )
        text = self._on_first(contest, standings, level)
        if far := [standing.label for standing in level[1:] if _seems_behind(standing, level[0])]:
            text += f" The lead over {phrases.names(far)} rests on a few large errors."
        if strangers := [
            standing.label for standing in standings if standing.cells and not standing.meets_first
        ]:
            names = phrases.names(strangers, "or")
            text += f" {phrases.name(level[0].label)} shares no cell with {names}."
        return text + self._on_common(contest, standings)

    def _on_first(self, contest: Contest, standings: list[Standing], level: list[Standing]) -> str:
        phrases, subject = self._phrases, self._phrases.subject(contest)
        first, *others = (standing.label for standing in level)
        if others and all(
            shared_cells(contest, *pair).any() for pair in combinations(level[:50], 2)
        ):
            return f"On {subject}, {phrases.names([first, *others])} cannot be told apart."
        if others:
            return (
                f"On {subject}, {phrases.name(first)} cannot be told apart from "
                f"{phrases.names(others, 'or')}, in the cells that it shares with each."
            )
        rivals = [standing for standing in standings[1:] if standing.meets_first]
        if all(standing.handicap for standing in rivals):
            return f"{phrases.name(first)} wins on {subject}, as no rival can."
        cells, most = level[0].cells, max(standing.cells for standing in standings)
        part = f", but has only {cells:,} of {most:,} cells" if cells < most else ""
        return f"{phrases.name(first)} wins on {subject}{part}."

    def _on_common(self, contest: Contest, standings: list[Standing]) -> str:
        """Say if the lead is lost on only the replications that all the estimators have."""
        free = [
            standing
            for standing in standings
            if not standing.handicap and standing.meets_first and np.isfinite(standing.on_common)
        ]
        behind = [
            standing
            for standing in free
            if not standing.is_level and not np.isclose(standing.on_common, standing.value)
        ]
        if not behind or self._findings.rival is not None:
            return ""

        def distance(standing: Standing) -> float:
            return abs(standing.on_common - contest.surface.is_size)

        other, least = min(behind, key=distance), min(map(distance, free))
        if not np.isclose(distance(other), least):
            return ""
        is_tied = sum(np.isclose(distance(standing), least) for standing in free) > 1
        cause = "The filter matters" if self._selection.basis.unfiltered else "Failures matter"
        return (
            f" {cause}: on only the replications that all completed, "
            f"{self._phrases.name(other.label)} is {'as good' if is_tied else 'first'}."
        )

    def _in_short(self, contest: Contest, standings: list[Standing]) -> str:
        """List every estimator's figure in one sentence."""
        rival = self._phrases.name(self._findings.rival or "the best")
        start, figures = "The means are", _means(contest, standings)
        if contest.surface.measure.has_side and len(standings) > 1:
            start = (
                f"The {'ratios to' if contest.surface.is_size else 'differences from'} {rival} are"
            )
            if (ideal := contest.surface.measure.best_value) is not None:
                start = f"The distances from {ideal:g}, less that of {rival}, are"
            figures = written(
                [standing.value for standing in standings], 2 if contest.surface.is_size else 3
            )
        pairs = zip(map(self._with_handicap, standings), figures, strict=True)
        return f"{start}: {', '.join(map(' '.join, pairs))}."

    def _with_handicap(self, standing: Standing) -> str:
        return self._phrases.name(standing.label) + in_brackets(standing.handicap)

    def _table(self, contest: Contest, standings: list[Standing]) -> list[list[str]]:
        surface = contest.surface
        columns = {"": list(map(self._with_handicap, standings))}
        is_compared = surface.measure.has_side and len(standings) > 1
        if is_compared := is_compared and any(
            np.isfinite(standing.value) for standing in standings
        ):
            rival = self._phrases.name(self._findings.rival or "best")
            figures = written(
                [standing.value for standing in standings]
                + [standing.mcse for standing in standings]
            )
            pairs = zip(figures, figures[len(standings) :], strict=False)
            ideal = surface.measure.best_value
            sign = (
                "÷" if surface.is_size else "−" if ideal is None else f"distance from {ideal:g} −"
            )
            columns[f"{sign} {rival} (MCSE)"] = [f"{value} ({error})" for value, error in pairs]
            columns["at worst"] = written([standing.worst for standing in standings], 2)
        if not (surface.is_size and is_compared):
            columns["mean"] = _means(contest, standings)
        for calibration in contest.calibrations:
            rates = (
                mean_and_worst(contest, calibration.name, standing.column) for standing in standings
            )
            mean, worst = zip(*rates, strict=True)
            columns[calibration.name] = written(mean)
            columns["highest" if calibration.side > 0 else "lowest"] = written(worst)
        if any(standing.cells < contest.counted.sum() for standing in standings):
            columns["cells"] = [f"{standing.cells:,}" for standing in standings]
        if any(standing.failures for standing in standings):
            heading = "left out" if self._selection.basis.unfiltered else "failed"
            columns[heading] = [f"{standing.failures:,}" for standing in standings]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _seems_behind(standing: Standing, first: Standing) -> bool:
    """Return whether the table's errors show a gap that the more careful test does not confirm."""
    gap = abs(standing.value - first.value)
    return standing.cells == first.cells and gap > _WIDE_GAP * (standing.mcse + first.mcse) > 0


def _means(contest: Contest, standings: list[Standing]) -> list[str]:
    values = pd.DataFrame(contest.surface.value[contest.counted])
    return written(values[standing.column].mean() for standing in standings)
