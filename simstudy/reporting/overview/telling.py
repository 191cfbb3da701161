"""Putting an overview's findings into sentences and small tables."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from simstudy.measures import remarks
from simstudy.measures.failure_rules import DECLARED_FAILED
from simstudy.measures.pooling import POOLED
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.reporting.notes import displayed, even_attempts
from simstudy.reporting.overview.contests import Contest
from simstudy.reporting.overview.factors import Share
from simstudy.reporting.overview.findings import Findings, mean_and_worst
from simstudy.reporting.overview.sections import Item, Section
from simstudy.reporting.overview.standings import Standing
from simstudy.reporting.tables.digits import Notation
from simstudy.store.failures import causes, shell_words
from simstudy.wording import counted, in_brackets, listed

_TABLE_LINES = 18  # The tables of standings share this many lines.
_LEAST_SHARE, _MOST_TERMS = 0.03, 4
_TRENDS = {1: "rises with", -1: "falls with", 0: "varies with"}


class Teller:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._selection = findings, findings.selection
        self._display, self._folder = self._selection.display, self._selection.results.path

    def sections(self) -> list[Section]:
        return [
            Section("", list(self._opening())),
            Section("Who wins", list(self._winners()), "standings"),
            Section("What matters", list(self._factors()), "factors"),
            Section("Where a method breaks", list(self._losses()), "losses"),
            Section("Worth a look", list(self._checks()), "checks"),
            Section("Failures", list(self._failures())),
        ]

    def _opening(self) -> Iterator[Item]:
        selection = self._selection
        sizes = [
            counted(len(selection.evaluation.cells), "cell"),
            counted(len(selection.labels), "estimator"),
        ]
        if attempts := even_attempts(selection):
            sizes.append(f"{counted(attempts, 'replication')} each")
        if selection.request.pool and selection.estimand_count:
            sizes.append(f"pooled over {counted(selection.estimand_count, 'estimand')}")
        heading = f"{selection.manifest.study.name}: {', '.join(sizes)}."
        said = displayed(selection, remarks.qualifications(selection.basis, with_failures=False))
        yield Item(" ".join([heading, *map(str, said)]))
        for text in selection.manifest.cautions_on(selection.evaluation.cells, selection.labels):
            yield Item(f"Warning: {text}")

    def _winners(self) -> Iterator[Item]:
        contests, every = self._findings.contests, self._findings.standings
        rows = _TABLE_LINES // max(len(contests), 1) - 2
        yield from self._overall()
        for contest, standings in zip(contests, every, strict=True):
            text = self._verdict(contest, standings)
            if rows < min(len(standings), 3):
                yield Item(text)
            else:
                yield Item(
                    text, table=self._table(contest, standings, rows + (len(standings) == rows + 1))
                )
        if not contests:
            yield Item("No estimator has a result to judge.")

    def _overall(self) -> Iterator[Item]:
        """Ratios have no unit, so they can be averaged over the estimands."""
        pairs = zip(self._findings.contests, self._findings.standings, strict=True)
        ratios = pd.DataFrame(
            {each.label: each.value for each in own if not each.handicap}
            for contest, own in pairs
            if contest.surface.is_size and not contest.surface.measure.subject
        ).dropna(axis=1)
        if min(ratios.shape) > 1:
            means = np.exp(np.log(ratios).mean()).sort_values(kind="stable")
            order = listed(f"{self._name(label)} {value:.2f}" for label, value in means.items())
            rival = self._name(self._findings.rival or "the best")
            yield Item(f"Over {len(ratios)} estimands, the ratios to {rival} are: {order}.")

    def _verdict(self, contest: Contest, standings: list[Standing]) -> str:
        surface, first, subject = contest.surface, standings[0], self._subject(contest)
        level = [each for each in standings if each.is_level]
        if not surface.measure.has_side:
            return f"The {subject} has no better side, so there is no winner."
        if len(standings) == 1:
            return f"Only {self._name(first.label)} has a figure for the {subject}."
        if not surface.has_errors.any():
            return f"There are too few replications to say who wins on {subject}."
        if contest.is_blind:
            return (
                f"{self._names(level)} {'rejects' if len(level) == 1 else 'reject'} most "
                f"often{self._of(contest, 'for')}. That is a merit only where the null is false: "
                "name the null cells (--null-cells) to tell size from power."
            )
        if len(level) > 1:
            text = f"On {subject}, {self._names(level)} cannot be told apart."
        elif level:
            most = max(each.cells for each in standings)
            part = f", but has only {first.cells:,} of {most:,} cells" if first.cells < most else ""
            text = f"{self._name(first.label)} wins on {subject}{part}."
        else:
            text = f"No estimator wins outright on {subject}."
        return text + (self._on_common(contest, standings) if level else "")

    def _on_common(self, contest: Contest, standings: list[Standing]) -> str:
        """Say if the lead is lost on only the replications that all the estimators have."""
        free = [each for each in standings if not each.handicap and np.isfinite(each.on_common)]
        behind = [e for e in free if not e.is_level and not np.isclose(e.on_common, e.value)]
        if not behind or self._findings.rival is not None:
            return ""

        def distance(standing: Standing) -> float:
            return abs(standing.on_common - contest.surface.is_size)

        other, least = min(behind, key=distance), min(map(distance, free))
        if not np.isclose(distance(other), least):
            return ""
        is_tied = sum(np.isclose(distance(each), least) for each in free) > 1
        cause = "The filter matters" if self._selection.basis.unfiltered else "Failures matter"
        return (
            f" {cause}: on only the replications that all completed, "
            f"{self._name(other.label)} is {'as good' if is_tied else 'first'}."
        )

    def _table(self, contest: Contest, standings: list[Standing], rows: int) -> list[list[str]]:
        surface = contest.surface
        own = (
            standings[:rows] if len(standings) <= rows else [*standings[: rows - 2], standings[-1]]
        )
        means = [pd.Series(surface.value[contest.counted, each.column]).mean() for each in own]
        columns = {"": [self._name(each.label) + in_brackets(each.handicap) for each in own]}
        if surface.measure.has_side and len(standings) > 1:
            rival = self._name(self._findings.rival or "best")
            figures = _written([each.value for each in own] + [each.mcse for each in own])
            pairs = zip(figures, figures[len(own) :], strict=False)
            columns[f"{'÷' if surface.is_size else '−'} {rival} (MCSE)"] = [
                f"{v} ({e})" for v, e in pairs
            ]
            columns["at worst"] = _written([each.worst for each in own], 2)
        if not surface.is_size or len(standings) == 1:
            columns["mean"] = _written(means)
        for calibration in contest.calibrations:
            mean, worst = zip(
                *(mean_and_worst(contest, calibration.name, e.column) for e in own), strict=True
            )
            columns[calibration.name] = _written(mean)
            columns["highest" if calibration.side > 0 else "lowest"] = _written(worst)
        if any(each.cells < contest.counted.sum() for each in own):
            columns["cells"] = [f"{each.cells:,}" for each in own]
        if any(each.failures for each in own):
            heading = "left out" if self._selection.basis.unfiltered else "failed"
            columns[heading] = [f"{each.failures:,}" for each in own]
        table = [list(columns), *map(list, zip(*columns.values(), strict=True))]
        if len(own) < len(standings):
            table.insert(-1, [f"… {len(standings) - len(own):,} more", *[""] * (len(columns) - 1)])
        return table

    def _factors(self) -> Iterator[Item]:
        for contest, shares in zip(self._findings.contests, self._findings.shares, strict=True):
            if shares:
                yield Item(f"The {self._subject(contest)} {self._dependence(shares)}")
        explaining = {s.term for shares in self._findings.shares for s in shares if s.share > 0}
        names = {name for term in explaining for name in term.split(":")}
        for setup, factors in self._selection.basis.setups:
            if redrawn := [self._term(name) for name in factors if name in names]:
                yield Item(
                    f"The setup {setup} is drawn anew for each value of {_and(redrawn)}, so such "
                    "an effect may be no more than the difference between its draws."
                )

    def _dependence(self, shares: list[Share]) -> str:
        frame = pd.DataFrame(shares)
        varying = frame[frame.groupby("label")["share"].transform("sum") > 0]
        if varying.empty:
            return "depends on no factor by more than noise would explain."
        means = varying.groupby("term")["share"].mean().sort_values(ascending=False)
        clauses: list[str] = []
        for term, share in means.head(_MOST_TERMS).items():
            if share >= _LEAST_SHARE or not clauses:
                trends = set(varying.query("term == @term and share > 0")["trend"])
                verb = _TRENDS[trends.pop() if len(trends) == 1 else 0]
                part = f"{share:.0%}" + ("" if clauses else " of its variation")
                clauses.append(f"{verb} {self._term(str(term))} ({part})")
        text = _and(clauses) + "."
        odd = varying.loc[(varying["share"] - varying["term"].map(means)).idxmax()]
        if odd["share"] - means[odd["term"]] > 0.15:
            text += (
                f" For {self._name(odd['label'])}, {self._term(odd['term'])} makes "
                f"{odd['share']:.0%}."
            )
        if flat := [each for each in frame["label"].unique() if each not in set(varying["label"])]:
            text += f" No factor clearly matters to {listed(map(self._name, flat), 3)}."
        return text

    def _losses(self) -> Iterator[Item]:
        for key, loss in enumerate(self._findings.losses):
            contest, count = loss.contest, int(loss.region.inside.sum())
            value, worst, elsewhere = _written(
                [loss.value, loss.worst, loss.elsewhere], 3 if loss.measure else 2
            )
            rival = self._name(self._findings.rival or "the best")
            if loss.measure:
                verb = (
                    "covers" if loss.measure == "coverage" else "rejects a true null at a rate of"
                )
                text = f"{verb} {value}{self._of(contest, 'for')}"
            elif contest.surface.is_size:
                whose = rival if self._findings.rival is None else f"{rival}'s"
                text = f"has {value} times {whose} {self._subject(contest)}"
            else:
                text = f"is {value.lstrip('-')} behind {rival} on {self._subject(contest)}"
                worst, elsewhere = worst.lstrip("-"), elsewhere.lstrip("-")
            asides = [f"at worst {worst}"] * (count > 1) + [f"elsewhere {elsewhere}"] * bool(
                loss.region.conditions
            )
            place = (
                f"in {counted(count, 'cell')}"
                if loss.region.conditions or count == 1
                else f"over all {count:,} cells"
            )
            flags = (
                loss.region.flags(self._findings.scope(contest.surface.estimand))
                if loss.region.conditions
                else ""
            )
            yield Item(
                f"{self._name(loss.label)} {text} "
                f"{place}{in_brackets(*asides)}{':' if flags else '.'}",
                flags,
                key=key,
            )
        if not self._findings.losses and self._findings.contests:
            yield Item("No region was found in which an estimator clearly does badly.")

    def _checks(self) -> Iterator[Item]:
        """Findings of one kind about several estimators take turns with the other kinds."""
        checks = self._findings.checks
        turns = [sum(e.check == each.check for e in checks[:at]) for at, each in enumerate(checks)]
        for _, check in sorted(zip(turns, checks, strict=True), key=lambda pair: pair[0]):
            is_named = check.estimand not in ("", SOLE_ESTIMAND, POOLED)
            subject = self._name(check.estimator) + (
                f", {self._display.name(check.estimand)}" if is_named else ""
            )
            command = ""
            if check.region:
                command = check.region.flags(self._selection.where)
            elif check.cell and check.rep is not None and self._can_replay:
                command = shell_words(
                    "simstudy", "replay", self._folder, "--cell", check.cell, "--rep", check.rep
                )
            elif check.cell:
                command = self._selection.manifest.cell_label(check.cell) + (
                    "" if check.rep is None else f", replication {check.rep}"
                )
            yield Item(f"{subject}: {check.text}{':' if command else '.'}", command)

    def _failures(self) -> Iterator[Item]:
        basis, folder = self._selection.basis, self._selection.source.folder
        if not (said := displayed(self._selection, remarks.on_failures(basis))):
            return
        text = " ".join(map(str, said))
        if basis.calls[DECLARED_FAILED].any():  # No stored cause explains these failures.
            yield Item(text)
            return
        cells, labels = set(self._selection.evaluation.cells), self._selection.labels
        failures = causes(folder, with_warnings=False) if folder and self._can_replay else []
        if first := next((e for e in failures if e.cell in cells and e.estimator in labels), None):
            yield Item(
                f"{text} Most often, {first.place}: {first.message[:100]}",
                first.replay_command(self._folder),
            )
        else:
            yield Item(text)

    @property
    def _can_replay(self) -> bool:
        return self._folder is not None and not self._selection.manifest.is_from_elsewhere

    def _subject(self, contest: Contest) -> str:
        """Name what is compared, as in "RMSE of the slope"."""
        measure = contest.surface.measure
        name = str(self._selection.measure_text(measure))
        if measure.family == "rejection_rate" and not contest.is_blind and not measure.is_own:
            name = "size" if measure.has_best else name
        return name + self._of(contest, "of")

    def _of(self, contest: Contest, word: str) -> str:
        estimand, measure = contest.surface.estimand, contest.surface.measure
        is_plain = estimand in (SOLE_ESTIMAND, POOLED) or measure.subject == (estimand,)
        return "" if is_plain else f" {word} {self._display.name(estimand)}"

    def _name(self, label: str) -> str:
        return (
            str(self._selection.estimator_name(label)) if label in self._selection.labels else label
        )

    def _names(self, standings: list[Standing]) -> str:
        names = [self._name(each.label) for each in standings]
        return _and(names if len(names) <= 5 else [*names[:4], f"{len(names) - 4:,} more"])

    def _term(self, term: str) -> str:
        return " × ".join(str(self._display.name(each)) for each in term.split(":"))


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _written(values: Iterable[float], places: int = 3) -> list[str]:
    """Write numbers in one style, with enough places for the largest."""
    numbers = np.array(list(values), float)
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    notation = Notation(1, places)
    if largest and not 1e-4 <= largest < 1e5:
        notation = Notation(1, 1, is_scientific=True)
    elif 0 < largest < 0.1:
        notation = Notation(1, 1 - int(np.floor(np.log10(largest))))
    return list(map(notation.written, numbers))
