"""Which versions of Python and of the libraries computed which rows."""

from collections.abc import Iterable, Mapping
from itertools import product

from simstudy.store.manifest import Manifest
from simstudy.store.parts import Key
from simstudy.store.records import Environment


def record_environment(
    manifest: Manifest, libraries: dict[str, str], fingerprints: Iterable[str]
) -> bool:
    """Note that these versions computed rows with these fingerprints, and say if that is news."""
    known = next(
        (
            environment
            for environment in manifest.environments
            if environment.libraries == libraries
        ),
        None,
    )
    if not (new := set(fingerprints).difference(known.fingerprints if known else ())):
        return False
    if known is None:
        manifest.environments.append(known := Environment(libraries))
    known.fingerprints += sorted(new)
    return True


def carry_environments(
    earlier: Iterable[Environment], keys: Mapping[Key, Key], manifest: Manifest
) -> None:
    """Keep on record what computed these rows, each of which may take a new key."""
    for environment in earlier:
        fingerprints = set(environment.fingerprints)
        kept = (new.fingerprint for key, new in keys.items() if key.fingerprint in fingerprints)
        record_environment(manifest, environment.libraries, kept)


def environments_of(manifest: Manifest, keys: Iterable[Key]) -> list[Environment]:
    """Return what computed these rows. Those with no record count as the latest run's."""
    recorded = {text for environment in manifest.environments for text in environment.fingerprints}
    unknown = sorted({key.fingerprint for key in keys} - recorded)
    return manifest.environments + [Environment(manifest.libraries, unknown)] * bool(unknown)


def versions_behind(manifest: Manifest) -> dict[str, list[str]]:
    """Return, for each library, the versions that computed the study's results."""
    study = manifest.study
    units = (unit for unit in product(study.cells, study.estimators) if manifest.asks_for(*unit))
    fingerprints = {manifest.key(*unit).fingerprint for unit in units if manifest.environments}
    used = [
        environment.libraries
        for environment in manifest.environments
        if fingerprints & set(environment.fingerprints)
    ]
    versions: dict[str, list[str]] = {}
    for libraries in used or [manifest.libraries]:
        for name, version in libraries.items():
            if version not in versions.setdefault(name, []):
                versions[name].append(version)
    return versions
