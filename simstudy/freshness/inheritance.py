"""Carrying what a folder's manifest knows over to that of the study which is to continue it."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from simstudy.store.manifest import Manifest
from simstudy.store.records import digest_of


def continued(new: Manifest, old: Manifest, folder: Path) -> Manifest:
    manifest = new.continuing(old, folder)
    manifest.formerly |= dict(_rehashed_digests(new, old))
    for label, record in old.estimators.items():
        inputs = digest_of(record.inputs)
        heir = new.label_with(record.settings, manifest.formerly.get(inputs, inputs))
        is_new = heir and (
            heir not in old.estimators or old.estimators[heir].settings != record.settings
        )
        if is_new and label not in new.estimators:
            del manifest.estimators[label]
    return manifest


def _rehashed_digests(new: Manifest, old: Manifest) -> Iterator[tuple[str, str]]:
    """Yield the digests of format 2 that differ only in parts that are now hashed otherwise.

    That could hide an edit to such a part, but all results of format 2 are checked by computing.
    """
    earlier, rehashed = set(old.of_format_2) - set(new.of_format_2), set(new.rehashed)
    for key in earlier & new.plugins.keys():
        was, now = old.plugins[key], new.plugins[key]
        had_more = any(part.startswith("settings in ") for part in was.parts)
        if (had_more or rehashed & now.parts.keys()) and _agree(was.parts, now.parts, rehashed):
            yield was.fingerprint, now.fingerprint
    inputs = [(old.cells[k].inputs, new.cells[k].inputs) for k in earlier & new.cells.keys()]
    for label in earlier & old.estimators.keys():
        alike = (e for e in new.estimators.values() if e.settings == old.estimators[label].settings)
        inputs += [(old.estimators[label].inputs, each.inputs) for each in alike]
    for before, after in inputs:
        kept = (digest in before.values() or name in rehashed for name, digest in after.items())
        if before != after and len(before) == len(after) and all(kept):
            yield digest_of(before), digest_of(after)


def _agree(was: Mapping[str, str], now: Mapping[str, str], rehashed: Collection[str]) -> bool:
    return all(was.get(name) == digest or name in rehashed for name, digest in now.items())
