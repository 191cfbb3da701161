"""What a run computes next: what is missing, failures to retry, and any more that it needs."""

from collections.abc import Callable
from contextlib import suppress
from itertools import compress

from simstudy.staleness import planning
from simstudy.store.parts import Key
from simstudy.store.repsets import RepSet
from simstudy.store.writer import Writer
from simstudy.util.errors import InputError
from simstudy.util.progress import Progress
from simstudy.util.wording import listed

# Once nothing is missing, a growth may ask for more in the manifest, and says whether it did.
Growth = Callable[[Writer, Progress], bool]


class Rounds:
    """The rounds of a run. After each, the study may ask for more replications."""

    def __init__(
        self, writer: Writer, growth: Growth, to_retry: dict[Key, RepSet], progress: Progress
    ) -> None:
        self._writer = writer
        self._growth = growth
        self._progress = progress
        self._to_retry = {key: reps for key, reps in to_retry.items() if reps}
        self._has_retried = False

    def next(self) -> dict[str, list[RepSet]]:
        """Return what is missing, letting the study grow first if nothing is."""
        while not (missing := self._missing()) and self._growth(self._writer, self._progress):
            pass
        self._check_can_be_continued(missing)
        return missing

    def close(self) -> None:
        """Restore the failures whose retry was cut short, so that no failure is lost."""
        if self._has_retried:
            with suppress(OSError):  # The next run restores them too.
                self._writer.restore_failures()

    def _check_can_be_continued(self, missing: dict[str, list[RepSet]]) -> None:
        """Refuse to mix two versions' results, which no check of a few could tell apart later."""
        manifest = self._writer.manifest
        if not (differing := manifest.plugins_with_accepted_differences):
            return
        for cell, lacking in missing.items():
            for label in compress(manifest.study.estimators, lacking):
                if names := differing.intersection(manifest.plugins_of(cell, label)):
                    raise InputError(
                        f"the stored results of {listed(sorted(names))} differ from what it gives "
                        "now, so new results cannot join them. Run without --accept-edit and "
                        "--no-recheck to compute them all again."
                    )

    def _missing(self) -> dict[str, list[RepSet]]:
        manifest = self._writer.manifest
        due = {}
        if not self._to_retry:
            return planning.missing(manifest, self._writer.index)
        for key, wanted, _ in planning.units(manifest, {}):
            if key in self._to_retry and (failed := self._to_retry[key] & wanted):
                due[key] = failed
                self._to_retry[key] -= failed
        if due:
            self._has_retried = True
            self._writer.move_aside("retrying", due)
        return planning.missing(manifest, self._writer.index)
