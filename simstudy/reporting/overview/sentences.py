"""Putting an overview's findings into sentences and small tables."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.measures import remarks
from simstudy.measures.failure_rules import DECLARED_FAILED
from simstudy.measures.pooling import POOLED
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.reporting.notes import displayed
from simstudy.reporting.overview.checks import Check
from simstudy.reporting.overview.criteria import Comparison
from simstudy.reporting.overview.factors import Share
from simstudy.reporting.overview.findings import Findings
from simstudy.reporting.overview.losses import Loss, largest_unnamed
from simstudy.reporting.overview.phrases import Phrases, formatted_numbers, joined
from simstudy.reporting.overview.sections import Paragraph, Section
from simstudy.reporting.overview.winners import Winners
from simstudy.store.failures import causes
from simstudy.util.wording import count_range, counted, in_brackets, shell_words

_LEAST_SHARE = 0.03
_MOST_TERMS = 4
_TRUE_NULL = " a true null at a rate of"
_TRENDS = {1: "rises with", -1: "falls with", 0: "varies with"}


class OverviewWriter:
    """Puts the findings into sections of paragraphs."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._selection = findings.selection
        self._display = self._selection.display
        self._folder = self._selection.results.path
        self._phrases = Phrases(self._selection)

    def sections(self) -> list[Section]:
        return [
            Section("", list(self._opening())),
            Section("Who wins", list(Winners(self._findings).paragraphs()), "standings"),
            Section("What matters", list(self._factors()), "factors"),
            Section("Where a method breaks", [*self._largest_unnamed(), *self._losses()], "losses"),
            Section("Worth a look", list(self._checks()), "checks"),
            Section("Failures", list(self._failures())),
        ]

    def _opening(self) -> Iterator[Paragraph]:
        selection = self._selection
        sizes = [
            counted(len(selection.evaluation.cells), "cell"),
            counted(len(selection.labels), "estimator"),
        ]
        attempts = selection.basis.calls["stored"]
        sizes.append(f"{count_range(attempts)} replication{'s' * int(attempts.max() > 1)} each")
        if selection.request.pool and selection.estimand_count:
            sizes.append(f"pooled over {counted(selection.estimand_count, 'estimand')}")
        heading = f"{selection.manifest.study.name}: {', '.join(sizes)}."
        sentences = displayed(selection, remarks.caveats(selection.basis, with_failures=False))
        yield Paragraph(" ".join([heading, *map(str, sentences)]))
        yield from (Paragraph("".join(text)) for text in remarks.on_cautions(selection.basis))

    def _factors(self) -> Iterator[Paragraph]:
        for comparison, shares in zip(
            self._findings.comparisons, self._findings.shares, strict=True
        ):
            if shares:
                yield Paragraph(self._dependence(self._phrases.subject(comparison), shares))
        explaining = {
            share.term for shares in self._findings.shares for share in shares if share.share > 0
        }
        names = {name for term in explaining for name in term.split(":")}
        for setup, factors in self._selection.basis.setups:
            if redrawn := [self._phrases.term(name) for name in factors if name in names]:
                yield Paragraph(
                    f"The setup {setup} is computed anew for each value of {joined(redrawn)}. If "
                    "it is random, such an effect may be only the difference between its draws."
                )

    def _dependence(self, subject: str, shares: list[Share]) -> str:
        """Say which terms explain a measure's variation, and for which estimators none does."""
        frame = pd.DataFrame(shares)
        varying = frame[frame.groupby("label")["share"].transform("sum") > 0]
        if varying.empty:
            return f"The {subject} depends on no factor by more than noise would explain."
        means = varying.groupby("term")["share"].mean().sort_values(ascending=False)
        clauses: list[str] = []
        for term, share in means.head(_MOST_TERMS).items():
            if share >= _LEAST_SHARE or not clauses:
                trends = set(varying.query("term == @term and share > 0")["trend"])
                verb = _TRENDS[trends.pop() if len(trends) == 1 else 0]
                part = f"{share:.0%}" + ("" if clauses else " of its variation")
                clauses.append(f"{verb} {self._phrases.term(str(term))} ({part})")
        text = f"{subject} {joined(clauses)}."
        most_unusual = varying.loc[(varying["share"] - varying["term"].map(means)).idxmax()]
        if most_unusual["share"] - means[most_unusual["term"]] > 0.15:
            name = self._phrases.name(most_unusual["label"])
            term = self._phrases.term(most_unusual["term"])
            text += f" For {name}, {term} makes {most_unusual['share']:.0%}."
        if flat := [
            label for label in frame["label"].unique() if label not in set(varying["label"])
        ]:
            names = self._phrases.names(flat, "or")
            return f"No factor clearly matters to {names}. For the others, the {text}"
        return f"The {text}"

    def _losses(self) -> Iterator[Paragraph]:
        """Describe each region of loss. Estimators with the same loss share a paragraph."""
        groups: dict[tuple[str, str, str], list[int]] = {}
        for key, loss in enumerate(losses := self._findings.losses):
            scope = self._findings.scope(loss.comparison.matrix.estimand)
            flags = loss.region.flags(scope) if loss.region.conditions else ""
            groups.setdefault((*self._predicates(loss), flags), []).append(key)
        for (singular, plural, flags), keys in groups.items():
            names = self._phrases.names(dict.fromkeys(losses[key].label for key in keys))
            predicate = singular if len(keys) == 1 else plural
            yield Paragraph(f"{names} {predicate}{':' if flags else '.'}", flags, key=keys[0])
        lacking_nulls = [comparison.lacks_null_cells for comparison in self._findings.comparisons]
        if any(lacking_nulls):
            yield Paragraph(
                "Losses of power were not looked for, as no cell shows the tests' size."
            )
        if not losses and not all(lacking_nulls):
            yield Paragraph("No region was found in which an estimator clearly does badly.")

    def _largest_unnamed(self) -> Iterator[Paragraph]:
        for comparison in self._findings.comparisons:
            if loss := largest_unnamed(comparison, self._findings.losses):
                singular, _ = self._loss_phrases(comparison, formatted_numbers([loss.value], 2)[0])
                yield Paragraph(
                    f"The largest loss in one cell is in no clear region: "
                    f"{self._phrases.name(loss.label)} {singular} in "
                    f"{self._selection.manifest.cell_label(loss.cell)}."
                )

    def _predicates(self, loss: Loss) -> tuple[str, str]:
        """Say what one estimator, and what several, do in the region."""
        comparison = loss.comparison
        count = int(loss.region.inside.sum())
        figures = [loss.value, loss.worst, loss.elsewhere]
        value, worst, elsewhere = formatted_numbers(figures, 3 if loss.measure else 2)
        if loss.measure:
            verb, rest = ("cover", "") if loss.measure == "coverage" else ("reject", _TRUE_NULL)
            rest += f" {value}{self._phrases.estimand(comparison, 'for')}"
            if loss.measure == "size":
                rest += f", not {self._selection.evaluation.options.sizes[0]:g},"
            singular, plural = f"{verb}s{rest}", f"{verb}{rest}"
        else:
            singular, plural = self._loss_phrases(comparison, value)
        if not loss.measure and not comparison.matrix.is_ratio_scale:
            side = "ahead" if loss.elsewhere * loss.value < 0 else "behind"
            worst = worst.lstrip("-")
            elsewhere = f"{elsewhere.lstrip('-')} {side}"
        details = [f"at worst {worst}"] * (count > 1)
        details += [f"elsewhere {elsewhere}"] * (not np.isnan(loss.elsewhere))
        is_whole = count == len(comparison.matrix.cells) > 1
        place = f"over all {count:,} cells" if is_whole else f"in {counted(count, 'cell')}"
        ending = f" {place}{in_brackets(*details)}"
        return singular + ending, plural + ending

    def _loss_phrases(self, comparison: Comparison, value: str) -> tuple[str, str]:
        rival = self._findings.rival
        subject = self._phrases.subject(comparison)
        name = self._phrases.name(rival or "the best")
        if comparison.matrix.is_ratio_scale:
            whose = f"{name}'s" if rival else name
            return f"has {value} times {whose} {subject}", f"have {value} times {whose} {subject}"
        rest = f"{value.lstrip('-')} behind {name} on {subject}"
        return f"is {rest}", f"are {rest}"

    def _checks(self) -> Iterator[Paragraph]:
        """Describe what deserves a look. The kinds alternate, so that a short list has each."""
        groups: dict[tuple[object, ...], list[Check]] = {}
        for check in self._findings.checks:
            where = repr(check.region and check.region.where)
            groups.setdefault((check.estimand, check.text, check.cell, where), []).append(check)
        seen: Counter[str] = Counter()
        turns = []
        for first, *_ in groups.values():
            turns.append(seen[first.check])
            seen[first.check] += 1
        for _, checks in sorted(zip(turns, groups.values(), strict=True), key=lambda pair: pair[0]):
            subject = self._phrases.names(check.estimator for check in checks)
            check = checks[0]
            subject += " (each)" * (len(checks) > 1)
            if check.estimand not in ("", SOLE_ESTIMAND, POOLED):
                subject += f", {self._display.name(check.estimand)}"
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
            yield Paragraph(f"{subject}: {check.text}{':' if command else '.'}", command)

    def _failures(self) -> Iterator[Paragraph]:
        """Count the failures, and give the most frequent cause with the command that replays it."""
        basis = self._selection.basis
        folder = self._selection.source.folder
        if not (sentences := displayed(self._selection, remarks.on_failures(basis))):
            return
        text = " ".join(map(str, sentences))
        if basis.calls[DECLARED_FAILED].any():  # No stored cause explains these failures.
            yield Paragraph(text)
            return
        among = self._selection.evaluation.includes
        failures = causes(folder, False, among) if folder and self._can_replay else []
        if first := next(iter(failures), None):
            yield Paragraph(
                f"{text} Most often, {first.place}: {first.message[:100]}",
                first.replay_command(self._folder),
            )
        else:
            yield Paragraph(text)

    @property
    def _can_replay(self) -> bool:
        return self._folder is not None and not self._selection.manifest.is_from_elsewhere
