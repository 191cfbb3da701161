"""Making a results folder ready for a study that may have been edited since it last ran there."""

from collections.abc import Iterable
from dataclasses import dataclass

from simstudy.freshness.evidence import Project
from simstudy.freshness.inheritance import continued
from simstudy.freshness.recheck import Blame, Compute, StoredRows, recheck, redrawn, witnesses
from simstudy.freshness.succession import (
    DIFFERED,
    Holders,
    Succession,
    adopt,
    plan_returns,
    succession,
)
from simstudy.running.driver.progress import Progress
from simstudy.store.folder import SET_ASIDE
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key
from simstudy.store.writer import Writer
from simstudy.studies import notes
from simstudy.studies.planning import Intent, missing
from simstudy.wording import counted, in_brackets, listed

_UNREPEATABLE = {
    "design": "{} gives another sample when a replication is drawn again, so estimators that were "
    "run at different times did not see the same samples, and their paired comparisons do not "
    "hold. Draw from the design's `rng`, and keep nothing random between calls.",
    "other": "{} gives another result when a replication is computed again, so its stored results "
    "cannot be checked after an edit. Seed it from `ctx.rng`, and keep nothing between calls.",
}


def take_over(
    writer: Writer, intent: Intent, project: Project, compute: Compute, progress: Progress
) -> None:
    writer.restore_failures()
    old, manifest = writer.manifest, continued(intent.manifest, writer.manifest, writer.path)
    manifest.evidence = now = project.evidence(old.evidence)
    fate = succession(writer, manifest, now, intent.accepted, intent.manifest.knows)
    for text in notes.stale_notes(fate, writer.index, writer.path / SET_ASIDE):
        progress.say(text)
    for text in notes.new_cell_notes(manifest, old).values():
        progress.warn(text, "Note")
    for name, version in manifest.libraries.items():
        if old.libraries.get(name, version) != version:
            progress.say(f"{name} is now {version}; stored results used {old.libraries[name]}.")
    checks = _Checks(writer, intent, manifest, compute, progress)
    checks.on_kept(fate)
    plan_returns(fate, writer, intent.accepted)
    for holders in fate.restored:
        checks.on_restored(holders)
    for text in notes.acceptance_notes(intent.accepted, fate, manifest, old):
        progress.say(text)
    adopt(writer, manifest, fate)


@dataclass(frozen=True)
class _Checks:
    writer: Writer
    intent: Intent
    manifest: Manifest
    compute: Compute
    progress: Progress

    def on_kept(self, fate: Succession) -> None:
        kept, evidence = fate.kept, fate.kept.changes.now
        doubtful = kept.doubtful
        checked = self._computable(doubtful)
        checked |= self._in_other_samples(fate, {key.cell for key in checked})
        verdict = self._recheck(kept, checked, has_samples=True)
        differing: dict[tuple[str, ...], list[Key]] = {}
        for key, new in kept.keys.items():
            if culprits := verdict.culprits(new.unit, self.manifest):
                differing.setdefault(tuple(culprits), []).append(key)
        for plugins, keys in differing.items():
            self._set_aside_unless_accepted(fate, plugins, keys)
        for key in doubtful.keys() & kept.keys.keys() - checked.keys():
            evidence.unchecked.setdefault(key.cell, []).append(doubtful[key].estimator)
        for plugin in sorted(verdict.unrepeatable):
            text = _UNREPEATABLE.get(plugin.split()[0], _UNREPEATABLE["other"]).format(plugin)
            self.progress.warn(text)
            for key in kept.keys.values():
                if plugin in self.manifest.plugins_of(*key.unit):
                    self.manifest.add_caution(text, plugin, key.cell)
        if verdict.computed and not differing and not verdict.unrepeatable:
            self.progress.say(
                f"Checked {counted(verdict.computed, 'stored result')} by computing them again"
                f"{_because_of(kept.changes.names)}. They came out the same."
            )

    def on_restored(self, holders: Holders) -> None:
        doubtful = holders.doubtful
        checked = self._computable(doubtful)
        verdict = self._recheck(holders, checked, has_samples=False)
        for key, new in list(holders.keys.items()):
            culprits = set(verdict.culprits(new.unit, self.manifest))
            is_unchecked = key in doubtful and key not in checked
            if is_unchecked or (culprits and not culprits & self.intent.accepted):
                del holders.keys[key]

    def _recheck(self, holders: Holders, keys: dict[Key, Key], has_samples: bool) -> Blame:
        if not keys:
            return Blame()
        own, beside = (StoredRows(holders.files, e) for e in (keys, self._computable(holders.keys)))
        return recheck(own, beside, self.manifest, self.compute, has_samples)

    def _computable(self, keys: dict[Key, Key]) -> dict[Key, Key]:
        """Leave out the cells and estimators that the study has dropped."""
        return {key: new for key, new in keys.items() if self.intent.manifest.knows(new)}

    def _in_other_samples(self, fate: Succession, checked: set[str]) -> dict[Key, Key]:
        """Return the rows of cells to be continued whose stored sample does not recur."""
        kept = self._computable(fate.kept.keys)
        cells = (missing(self.manifest, fate.fresh).keys() & {key.cell for key in kept}) - checked
        draws = witnesses(cells, self.manifest)
        unsure = redrawn(cells, self.compute({}, draws), self.manifest)
        # A run that was killed has recorded no sample, so one cell's results stand in for it.
        by_design = {self.manifest.cells[cell].design: cell for cell in sorted(cells)}
        recorded = {self.manifest.cells[cell].design for cell, _ in draws}
        unsure |= {cell for design, cell in by_design.items() if design not in recorded}
        return {key: new for key, new in kept.items() if key.cell in unsure}

    def _set_aside_unless_accepted(
        self, fate: Succession, plugins: tuple[str, ...], keys: list[Key]
    ) -> None:
        count = sum(len(self.writer.index[key].stored) for key in keys)
        whose = " with ".join(each for each in plugins if not each.startswith("score "))
        if accepted := self.intent.accepted.intersection(plugins):
            fate.accepted |= accepted
            self.progress.warn(
                f"{count:,} results of {whose} are kept as asked, though {DIFFERED}."
            )
            return
        self.progress.warn(
            f"{count:,} results of {whose} are stale: {DIFFERED}"
            f"{_because_of(fate.kept.changes.names)}. They move to {self.writer.path / SET_ASIDE}; "
            "undo the change, or use --accept-edit, to get them back."
        )
        cells = {key.cell for key in keys}
        digests = {self.manifest.plugins[each].fingerprint for each in plugins}
        for caution in self.manifest.cautions:  # The run finds again whatever still holds.
            if caution.fingerprint in digests:
                caution.cells = {k: v for k, v in caution.cells.items() if k not in cells}
        for key in keys:
            fate.refute(key, DIFFERED)


def _because_of(changed: Iterable[str]) -> str:
    return in_brackets((names := listed(changed)) and f"after a change to {names}")
