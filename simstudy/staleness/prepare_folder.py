"""Making a results folder ready for a study that may have been edited since it last ran there."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import product

from simstudy.plugins.r.functions import REPEATING_IN_R, RFunction
from simstudy.staleness import notes
from simstudy.staleness.budget import MOST_REPS, Counts, reps_to_check, within_budget
from simstudy.staleness.classify_rows import (
    DIFFERED,
    RowClasses,
    RowGroup,
    adopt,
    changes_since_check,
    classify_rows,
    find_restorable,
)
from simstudy.staleness.evidence import Project
from simstudy.staleness.manifest_update import continued
from simstudy.staleness.planning import PlannedRun, missing
from simstudy.staleness.recheck import CheckFindings, Compute, StoredRows, recheck
from simstudy.store.failures import timed_out_sooner
from simstudy.store.folder import SET_ASIDE
from simstudy.store.kept import KeptStore
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.store.writer import Writer
from simstudy.util.progress import Progress
from simstudy.util.wording import counted, in_brackets, listed
from simstudy.worker.job import Job

_UNREPEATABLE_DESIGN = (
    "gives another sample when a replication is drawn again, so estimators that were run at "
    "different times did not see the same samples, and their paired comparisons do not hold."
)
_UNREPEATABLE = (
    "gives another result when a replication is computed again, so its stored results can be "
    "checked only for a large change."
)
_KEPT_AS_ASKED = (
    f"are kept as asked, though {DIFFERED}. A run without --accept-edit sets them aside."
)
_REMEDY_FOR_DESIGN = "Draw from the design's `rng`, and keep nothing random between calls."
_REMEDY = "Seed it from `ctx.rng`, and keep nothing between calls."


def prepare_folder(
    writer: Writer,
    planned: PlannedRun,
    project: Project,
    job: Job,
    compute: Compute,
    progress: Progress,
) -> dict[Key, RepSet]:
    """Check the stored results, and leave only those that hold. Return the failures to retry."""
    writer.check_is_finished()
    writer.check_intact()
    writer.restore_failures()
    old = writer.manifest
    manifest = continued(planned.manifest, writer.manifest, writer.path)
    manifest.evidence = now = project.evidence(old.evidence)
    classes = classify_rows(writer, manifest, now, planned.accepted, planned.manifest.knows)
    for text in notes.stale_notes(classes, writer.index, writer.path / SET_ASIDE):
        progress.say(text)
    for text in notes.new_cell_notes(manifest, old, writer.index).values():
        progress.warn(text, "Note")
    changes = changes_since_check(classes, old) if writer.index else []
    check = _Check(writer, planned, manifest, job, compute, progress, changes)
    check.kept_rows(classes)
    find_restorable(classes, writer, planned.accepted)
    for group in classes.restored:
        check.restored_rows(group)
    check.report(classes)
    for text in notes.acceptance_notes(planned.accepted, classes, manifest, old):
        progress.say(text)
    manifest.unchecked_changes = changes if planned.recheck is False else sorted(check.overruled)
    _discard_doubtful_values(writer, classes)
    adopt(writer, manifest, classes)
    check.record_turns()
    return check.failures_to_retry(classes.accepted)


def _discard_doubtful_values(writer: Writer, classes: RowClasses) -> None:
    """Delete the kept values that may rest on a change which no fingerprint shows."""
    changes = classes.kept.changes
    store = KeptStore(writer)
    if changes.then and not changes.then.readers.keys().isdisjoint(changes.names):
        store.discard()
    elif classes.refuted:
        store.discard({key.cell for key in classes.refuted})


@dataclass
class _Check:
    """One run's check of the stored results."""

    writer: Writer
    planned: PlannedRun
    manifest: Manifest
    job: Job
    compute: Compute
    progress: Progress
    changes: list[str]  # These call for a check of every cell.
    findings: CheckFindings = field(default_factory=CheckFindings)
    results: int = 0
    restored_differ: bool = False
    served: set[str] = field(default_factory=set)
    cells: set[str] = field(default_factory=set)
    stored_cells: set[str] = field(default_factory=set)
    # These plugins' results differ, but are kept as asked. The next run must check them again.
    overruled: set[str] = field(default_factory=set)

    def kept_rows(self, classes: RowClasses) -> None:
        """Check the rows whose fingerprints fit, and refute those of the plugins that differ."""
        if self.planned.recheck is False:
            return
        cautions = self.manifest.cautions
        cautions[:] = [caution for caution in cautions if not caution.is_from_accepted_edit]
        stored = self._computable(classes.kept)
        required = self._required(classes, stored)
        counts, self.served = within_budget(stored.held, required, self.manifest, self.job)
        self._recheck(stored, counts, self.findings, has_samples=True)
        if self.findings.has_differences:  # Its cause may reach further, and cells will get rows.
            full = reps_to_check(stored.held)
            rest = {
                unit: count
                for unit, count in full.items()
                if count > counts.get(unit, 0) and not self.findings.culprits(unit, self.manifest)
            }
            self._recheck(stored, rest, self.findings, has_samples=True)
        self._warn_of_unrepeatable(classes.kept)
        self._refute(classes)

    def restored_rows(self, group: RowGroup) -> None:
        """Check rows that are to come back from set-aside/, and leave out those that differ."""
        stored = self._computable(group)
        findings = CheckFindings()
        if self.planned.recheck is not False:
            # The most replications include any that once showed these rows to differ.
            counts = dict.fromkeys(stored.held, MOST_REPS)
            counts = counts if group.needs_check else reps_to_check(stored.held)
            self._recheck(stored, counts, findings, has_samples=False)
        elif group.needs_check and not group.excused:
            group.keys = {}
            return
        self.findings.recovered |= findings.recovered
        self.restored_differ |= findings.has_differences
        group.needs_check = False
        group.keys = {}
        for key, new in stored.keys.items():
            culprits = findings.culprits(new.unit, self.manifest)
            if not culprits or group.excused.intersection(culprits):
                group.keys[key] = new
                self._keep_as_asked(group.excused.intersection(culprits), [new])

    def report(self, classes: RowClasses) -> None:
        """Say in one line what was checked."""
        if self.planned.recheck is False and classes.fresh:
            self.progress.say("Checked no stored results, as asked.")
        if not self.results:
            return
        are_same = not (
            self.findings.has_differences or self.findings.unrepeatable or self.restored_differ
        )
        self.progress.say(
            f"Checked {counted(self.results, 'stored result')} in {len(self.cells):,} of "
            f"{counted(len(self.stored_cells), 'cell')} by computing them again"
            f"{self._after_changes}." + " They came out the same." * are_same
        )

    def record_turns(self) -> None:
        """Send the cells that were checked to the back of the queue, if any were left out."""
        if self.served and not self.stored_cells <= self.served:
            waiting = [cell for cell in self.manifest.checked_cells if cell not in self.served]
            self.manifest.checked_cells = waiting + sorted(self.served)
            self.writer.save_manifest()

    def failures_to_retry(self, accepted: set[str]) -> dict[Key, RepSet]:
        """Return the failures that were asked for again, or that may no longer be failures."""
        failures = timed_out_sooner(self.writer, self.manifest.study.timeout)
        for key, reps in self._possibly_mended(accepted).items():
            failures[key] = failures.get(key, NO_REPS) | reps
        return failures | {
            key: held.failed
            for key, held in self.writer.index.items()
            if self.planned.retry_failed
            or self.manifest.plugin_keys(*key.unit) in self.findings.recovered
        }

    def _possibly_mended(self, accepted: set[str]) -> dict[Key, RepSet]:
        """Return the errors and crashes of the accepted plugins, which the check does not cover.

        A plugin that does not repeat keeps its failures, as a second try would lower their rate.
        """
        if not accepted or self.planned.recheck is False:
            return {}
        excluded = self.findings.unrepeatable | self.overruled
        timeouts = timed_out_sooner(self.writer, None)
        failures = {
            key: held.failed - timeouts.get(key, NO_REPS)
            for key, held in self.writer.index.items()
            if self.manifest.asks_for(*key.unit)
            and not accepted.isdisjoint(plugins := self.manifest.plugins_of(*key.unit))
            and excluded.isdisjoint(plugins)
        }
        if count := sum(map(len, failures.values())):
            self.progress.say(
                f"The edit may mend errors, so {counted(count, 'failure')} will be computed again."
            )
        return failures

    def _required(self, classes: RowClasses, stored: StoredRows) -> set[str]:
        """Return the cells that are checked whatever the budget: those that may get more rows."""
        manifest = self.manifest
        study = self.manifest.study
        if self.planned.recheck or self.changes or study.target_mcse or study.solving:
            return {cell for cell, _ in stored.held}
        retried = timed_out_sooner(self.writer, study.timeout).keys() | {
            key
            for key, held in self.writer.index.items()
            if held.failed and self.planned.retry_failed
        }
        # No run has checked these rows while the study was without them.
        resumed = {
            key
            for key, new in stored.keys.items()
            if manifest.asks_for(*new.unit) and not self.writer.manifest.asks_for(*key.unit)
        }
        return {*missing(manifest, classes.fresh), *(key.cell for key in retried | resumed)}

    def _computable(self, group: RowGroup) -> StoredRows:
        """Leave out the cells and estimators that the study has dropped."""
        keys = {key: new for key, new in group.keys.items() if self.planned.manifest.knows(new)}
        return StoredRows(group.files, keys)

    def _recheck(
        self, stored: StoredRows, counts: Counts, findings: CheckFindings, has_samples: bool
    ) -> None:
        picks = stored.pick(counts)
        recheck(stored, picks, self.manifest, self.compute, has_samples, findings)
        self.results += sum(map(len, picks.values()))
        self.cells.update(cell for cell, _ in counts)
        self.stored_cells.update(cell for cell, _ in stored.held)

    def _warn_of_unrepeatable(self, kept: RowGroup) -> None:
        for plugin in sorted(self.findings.unrepeatable):
            is_design = plugin.startswith("design ")
            remedy = _REMEDY_FOR_DESIGN if is_design else _REMEDY
            if isinstance(self.planned.inspection.study.plugins[plugin].function, RFunction):
                remedy = REPEATING_IN_R
            text = f"{plugin} {_UNREPEATABLE_DESIGN if is_design else _UNREPEATABLE} {remedy}"
            self.progress.warn(text)
            for key in kept.keys.values():
                if plugin in self.manifest.plugins_of(*key.unit):
                    self.manifest.add_caution(text, plugin, key.cell)

    def _refute(self, classes: RowClasses) -> None:
        if self.changes:  # An edit that mends some failures may have made others.
            scores = [f"score {name}" for name in self.manifest.study.scores]
            doubtful = {
                pair
                for pair in self.findings.recovered
                if self.planned.accepted.isdisjoint([*pair, *scores])
            }
            self.findings.pairs |= doubtful
            self.findings.recovered -= doubtful
        for design, estimator in sorted(self.findings.recovered):
            self.progress.say(
                f"Stored errors of {estimator} on {design} no longer occur, so its failures are "
                "computed again."
            )
        differing: dict[tuple[str, ...], list[Key]] = {}
        for key, new in classes.kept.keys.items():
            if culprits := self.findings.culprits(new.unit, self.manifest):
                differing.setdefault(tuple(culprits), []).append(key)
        for plugins, keys in differing.items():
            self._set_aside_unless_accepted(classes, plugins, keys)

    def _set_aside_unless_accepted(
        self, classes: RowClasses, plugins: Collection[str], keys: list[Key]
    ) -> None:
        if accepted := self.planned.accepted.intersection(plugins):
            classes.accepted |= accepted
            self._keep_as_asked(accepted, keys)
            return
        count = sum(len(self.writer.index[key].stored) for key in keys)
        whose = " with ".join(plugin for plugin in plugins if not plugin.startswith("score "))
        # Rows that were accepted have the fingerprint of the edit, which undoing it would not fit.
        old = self.writer.manifest
        were_accepted = any(old.knows(key) and old.differences_accepted(*key.unit) for key in keys)
        self.progress.warn(
            f"{count:,} results of {whose} are stale: {DIFFERED}{self._after_changes}. They move "
            f"to {self.writer.path / SET_ASIDE}"
            + ("." if were_accepted else "; undo the change to get them back.")
        )
        cells = {key.cell for key in keys}
        digests = {self.manifest.plugins[plugin].fingerprint for plugin in plugins}
        for caution in self.manifest.cautions:  # The run finds again whatever still holds.
            if caution.fingerprint in digests:
                caution.cells = {k: v for k, v in caution.cells.items() if k not in cells}
        for key in keys:
            classes.refute(key, DIFFERED)

    def _keep_as_asked(self, plugins: set[str], keys: list[Key]) -> None:
        """Record a warning, which the run and every output give, on results that differ."""
        self.overruled |= plugins
        for plugin, key in product(sorted(plugins), keys):
            text = f"results of {plugin} {_KEPT_AS_ASKED}"
            self.manifest.add_caution(text, plugin, key.cell, is_from_accepted_edit=True)

    @property
    def _after_changes(self) -> str:
        return in_brackets((names := listed(self.changes)) and f"after a change to {names}")
