"""Carrying what a folder's manifest knows over to that of the study which is to continue it."""

from pathlib import Path

from simstudy.store.manifest import Manifest
from simstudy.store.records import digest_of


def continued(new: Manifest, old: Manifest, folder: Path) -> Manifest:
    """Return the new manifest with what the old one knows, less the labels that were replaced."""
    manifest = new.merged_with(old, folder)
    for label, record in old.estimators.items():
        successor = new.label_with(record.settings, digest_of(record.inputs))
        is_new = successor and (
            successor not in old.estimators or old.estimators[successor].settings != record.settings
        )
        if is_new and label not in new.estimators:
            del manifest.estimators[label]
    return manifest
