"""Putting an overview's findings into sentences and small tables."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.measures import remarks
from simstudy.measures.failure_rules import DECLARED_FAILED
from simstudy.measures.pooling import POOLED
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.reporting.notes import displayed, even_attempts
from simstudy.reporting.overview.checks import Check
from simstudy.reporting.overview.criteria import Contest
from simstudy.reporting.overview.factors import Share
from simstudy.reporting.overview.findings import Findings
from simstudy.reporting.overview.losses import Loss, largest_unnamed
from simstudy.reporting.overview.phrases import Phrases, joined, written
from simstudy.reporting.overview.sections import Item, Section
from simstudy.reporting.overview.winners import Winners
from simstudy.store.failures import causes, shell_words
from simstudy.util.wording import counted, in_brackets

_LEAST_SHARE, _MOST_TERMS = 0.03, 4
_TRUE_NULL = " a true null at a rate of"
_TRENDS = {1: "rises with", -1: "falls with", 0: "varies with"}


class Teller:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._selection = findings, findings.selection
        self._display, self._folder = self._selection.display, self._selection.results.path
        self._phrases = Phrases(self._selection)

    def sections(self) -> list[Section]:
        return [
            Section("", list(self._opening())),
            Section("Who wins", list(Winners(self._findings).items()), "standings"),
            Section("What matters", list(self._factors()), "factors"),
            Section("Where a method breaks", [*self._largest_unnamed(), *self._losses()], "losses"),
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

    def _factors(self) -> Iterator[Item]:
        for contest, shares in zip(self._findings.contests, self._findings.shares, strict=True):
            if shares:
                yield Item(self._dependence(self._phrases.subject(contest), shares))
        explaining = {
            share.term for shares in self._findings.shares for share in shares if share.share > 0
        }
        names = {name for term in explaining for name in term.split(":")}
        for setup, factors in self._selection.basis.setups:
            if redrawn := [self._phrases.term(name) for name in factors if name in names]:
                yield Item(
                    f"The setup {setup} is computed anew for each value of {joined(redrawn)}. If "
                    "it is random, such an effect may be only the difference between its draws."
                )

    def _dependence(self, subject: str, shares: list[Share]) -> str:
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
        odd = varying.loc[(varying["share"] - varying["term"].map(means)).idxmax()]
        if odd["share"] - means[odd["term"]] > 0.15:
            text += (
                f" For {self._phrases.name(odd['label'])}, {self._phrases.term(odd['term'])} makes "
                f"{odd['share']:.0%}."
            )
        if flat := [
            label for label in frame["label"].unique() if label not in set(varying["label"])
        ]:
            names = self._phrases.names(flat, "or")
            return f"No factor clearly matters to {names}. For the others, the {text}"
        return f"The {text}"

    def _losses(self) -> Iterator[Item]:
        """Estimators with the same loss, as when they differ only in their SE, share an item."""
        alike: dict[tuple[str, str, str], list[int]] = {}
        for key, loss in enumerate(losses := self._findings.losses):
            scope = self._findings.scope(loss.contest.surface.estimand)
            flags = loss.region.flags(scope) if loss.region.conditions else ""
            alike.setdefault((*self._predicates(loss), flags), []).append(key)
        for (singular, plural, flags), keys in alike.items():
            names = self._phrases.names(dict.fromkeys(losses[key].label for key in keys))
            predicate = singular if len(keys) == 1 else plural
            yield Item(f"{names} {predicate}{':' if flags else '.'}", flags, key=keys[0])
        blind = [contest.is_blind for contest in self._findings.contests]
        if any(blind):
            yield Item("Losses of power were not looked for, as no cell shows the tests' size.")
        if not losses and not all(blind):
            yield Item("No region was found in which an estimator clearly does badly.")

    def _largest_unnamed(self) -> Iterator[Item]:
        for contest in self._findings.contests:
            if loss := largest_unnamed(contest, self._findings.losses):
                singular, _ = self._defeat(contest, written([loss.value], 2)[0])
                yield Item(
                    f"The largest loss in one cell is in no clear region: "
                    f"{self._phrases.name(loss.label)} {singular} in "
                    f"{self._selection.manifest.cell_label(loss.cell)}."
                )

    def _predicates(self, loss: Loss) -> tuple[str, str]:
        """Say what one estimator, and what several, do in the region."""
        contest, count = loss.contest, int(loss.region.inside.sum())
        figures = [loss.value, loss.worst, loss.elsewhere]
        value, worst, elsewhere = written(figures, 3 if loss.measure else 2)
        if loss.measure:
            verb, rest = ("cover", "") if loss.measure == "coverage" else ("reject", _TRUE_NULL)
            rest += f" {value}{self._phrases.estimand(contest, 'for')}"
            if loss.measure == "size":
                rest += f", not {self._selection.evaluation.options.sizes[0]:g},"
            singular, plural = f"{verb}s{rest}", f"{verb}{rest}"
        else:
            singular, plural = self._defeat(contest, value)
        if not loss.measure and not contest.surface.is_size:
            side = "ahead" if loss.elsewhere * loss.value < 0 else "behind"
            worst, elsewhere = worst.lstrip("-"), f"{elsewhere.lstrip('-')} {side}"
        asides = [f"at worst {worst}"] * (count > 1)
        asides += [f"elsewhere {elsewhere}"] * (not np.isnan(loss.elsewhere))
        is_whole = count == len(contest.surface.cells) > 1
        place = f"over all {count:,} cells" if is_whole else f"in {counted(count, 'cell')}"
        ending = f" {place}{in_brackets(*asides)}"
        return singular + ending, plural + ending

    def _defeat(self, contest: Contest, value: str) -> tuple[str, str]:
        rival, subject = self._findings.rival, self._phrases.subject(contest)
        name = self._phrases.name(rival or "the best")
        if contest.surface.is_size:
            whose = f"{name}'s" if rival else name
            return f"has {value} times {whose} {subject}", f"have {value} times {whose} {subject}"
        rest = f"{value.lstrip('-')} behind {name} on {subject}"
        return f"is {rest}", f"are {rest}"

    def _checks(self) -> Iterator[Item]:
        """Findings of one kind about several estimators take turns with the other kinds."""
        alike: dict[tuple[object, ...], list[Check]] = {}
        for check in self._findings.checks:
            where = repr(check.region and check.region.where)
            alike.setdefault((check.estimand, check.text, check.cell, where), []).append(check)
        seen: Counter[str] = Counter()
        turns = []
        for first, *_ in alike.values():
            turns.append(seen[first.check])
            seen[first.check] += 1
        for _, checks in sorted(zip(turns, alike.values(), strict=True), key=lambda pair: pair[0]):
            check, subject = checks[0], self._phrases.names(check.estimator for check in checks)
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
            yield Item(f"{subject}: {check.text}{':' if command else '.'}", command)

    def _failures(self) -> Iterator[Item]:
        basis, folder = self._selection.basis, self._selection.source.folder
        if not (said := displayed(self._selection, remarks.on_failures(basis))):
            return
        text = " ".join(map(str, said))
        if basis.calls[DECLARED_FAILED].any():  # No stored cause explains these failures.
            yield Item(text)
            return
        among = set(self._selection.basis.calls.index)
        failures = causes(folder, False, among) if folder and self._can_replay else []
        if first := next(iter(failures), None):
            yield Item(
                f"{text} Most often, {first.place}: {first.message[:100]}",
                first.replay_command(self._folder),
            )
        else:
            yield Item(text)

    @property
    def _can_replay(self) -> bool:
        return self._folder is not None and not self._selection.manifest.is_from_elsewhere
