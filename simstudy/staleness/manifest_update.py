"""Carrying what a folder's manifest knows over to that of the study which is to continue it."""

from pathlib import Path

from simstudy.store.manifest import Manifest
from simstudy.store.records import digest_of


def continued(new: Manifest, old: Manifest, folder: Path) -> Manifest:
    manifest = new.continuing(old, folder)
    for label, record in old.estimators.items():
        heir = new.label_with(record.settings, digest_of(record.inputs))
        is_new = heir and (
            heir not in old.estimators or old.estimators[heir].settings != record.settings
        )
        if is_new and label not in new.estimators:
            del manifest.estimators[label]
    return manifest
