"""Computing a few of the stale results first, to say early whether the edit changed them at all."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from simstudy.freshness.recheck import StoredRows, differing_rows
from simstudy.freshness.succession import Succession
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.store.parts import Unit
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.studies.notes import accept_flags
from simstudy.wording import counted, duration

Missing = dict[str, list[RepSet]]
_REPS, _WINDOW = 5, 1000  # A shard has only some of the first replications.


class Foretaste:
    """A comparison of the first new results with the stale ones, made before those leave."""

    def __init__(self, fate: Succession, folder: Folder, manifest: Manifest) -> None:
        asked = {
            k: each for k, each in fate.acceptable.items() if manifest.asks_for(*each.key.unit)
        }
        stale = StoredRows(folder.parts, {key: each.key for key, each in asked.items()})
        self._plugins = {each.key.unit: each.plugins for each in asked.values()}
        self._held = {each.key.unit: folder.index[key] for key, each in asked.items()}
        # These are chosen by number and not by outcome, as an interrupted run leaves them alone.
        self._picks = {unit: _first(held.stored) for unit, held in self._held.items()}
        self._before, self._labels = stale.at(self._picks), manifest.study.estimators

    def among(self, missing: Missing) -> Missing:
        """Return what to compute first, less the results that have come back or are not wanted."""
        first: Missing = {}
        for (cell, label), reps in list(self._picks.items()):
            slot = self._labels.index(label)
            if cell in missing and (due := missing[cell][slot] & RepSet.of(np.array(reps))):
                first.setdefault(cell, [NO_REPS] * len(self._labels))[slot] = due
            else:
                del self._picks[cell, label]
        return first

    def notes(self, folder: Folder, missing: Missing) -> Iterator[str]:
        """Say which edits changed none of the first results, if much work is left."""
        keys = {key: key for key in folder.index if key.unit in self._picks}
        after = StoredRows(folder.parts, keys).at(self._picks)
        differing = {
            self._plugins[each[:2]] for each in differing_rows(self._before, after, folder.manifest)
        }
        for plugins in sorted({self._plugins[unit] for unit in self._picks} - differing):
            units = [unit for unit in self._picks if self._plugins[unit] == plugins]
            done, left = sum(len(self._picks[unit]) for unit in units), self._left(units, missing)
            if left.total() > done:
                held = (self._held[unit] for unit in left)
                seconds = sum(
                    left[u] * h.seconds / len(h.stored) for u, h in zip(left, held, strict=True)
                )
                yield (
                    f"The first {counted(done, 'result')} of {' and '.join(plugins)} came out "
                    f"identical to those set aside, and {left.total():,} are left (about "
                    f"{duration(seconds)} on one core). If the edit changes no result, stop this "
                    f"run and start it again with {accept_flags(plugins)}."
                )

    def _left(self, units: list[Unit], missing: Missing) -> Counter[Unit]:
        due = ((u, missing[u[0]][self._labels.index(u[1])]) for u in units if u[0] in missing)
        return Counter({unit: len(reps & self._held[unit].stored) for unit, reps in due})


def _first(reps: RepSet) -> list[int]:
    return (reps.start + np.flatnonzero(reps.window(reps.start, _WINDOW))[:_REPS]).tolist()
