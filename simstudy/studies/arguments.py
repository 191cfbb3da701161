"""A plugin's parameter values: as it gets them, and as seeds and the manifest name them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from simstudy.hashing.findings import Fingerprint
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.object_names import object_name
from simstudy.hashing.paths import PathNames, folder_of
from simstudy.plugins.registry import Plugin
from simstudy.plugins.seeds import identity, objects_in, plain
from simstudy.studies.inputs import InputFile, InputFinder
from simstudy.util.errors import InputError
from simstudy.util.wording import value_text


@dataclass(frozen=True)
class Arguments:
    values: dict[str, Any]
    identity: dict[str, Any]
    objects: dict[str, list[Fingerprint]]
    files: dict[str, InputFile]
    start: Path | None  # The plugin's relative paths hold in this working folder.

    # With objects, this digest tells all of them apart and outlasts a library's version. `identity`
    # does neither, but it names the random streams and so cannot change.
    stable_digest: str
    alias: str = ""  # Where a stored identity was taken over, this is a digest of its own.
    labels: dict[str, str] = field(default_factory=dict)  # These are shown in place of values.
    # A cell passes these on to its estimators.
    passed_on: dict[str, Any] = field(default_factory=dict)
    for_setup: tuple[str, ...] = ()  # The design's setup takes these parameters.
    defaulted: frozenset[str] = frozenset()  # These parameters are at their defaults.
    # A design gained these parameters after its cell was first run. They are not in `identity`.
    gained: dict[str, Any] = field(default_factory=dict)

    def seeded_without(self, names: Collection[str]) -> dict[str, Any] | None:
        """Return the identity less these parameters, or None if it has none of them."""
        kept = {name: value for name, value in self.identity.items() if name not in names}
        return kept if len(kept) < len(self.identity) else None


class _Known(NamedTuple):
    value: Any  # Holding the value keeps its id from being used again.
    name: str
    fingerprint: Fingerprint


class ArgumentReader:
    def __init__(self, finder: InputFinder, root: Path) -> None:
        self._finder = finder
        self._root = root
        self._paths: dict[str, PathNames] = {}
        self._known: dict[object, _Known] = {}

    def paths_for(self, plugin: Plugin) -> PathNames:
        if plugin.key not in self._paths:
            here = None if plugin.version else folder_of(plugin.function)
            self._paths[plugin.key] = PathNames(here or self._root, self._finder.folders)
        return self._paths[plugin.key]

    def read(self, plugin: Plugin, params: dict[str, Any]) -> Arguments:
        values = dict(params)
        objects = {}
        files = []
        paths = self.paths_for(plugin)
        for name, value in params.items():
            if type(value) in (int, float, bool):
                continue
            if fingerprints := [
                self._know(member, paths).fingerprint for member in objects_in(value)
            ]:
                objects[name] = fingerprints
            files += (named := self._finder.named_by(value, plugin.function))
            if isinstance(value, Path) and named and not value.is_file():
                values[name] = named[0].paths[0]
        everything = [*files, *self._finder.declared_by(plugin.function)]
        start = next((file.start for file in everything if file.start), None)
        named_as = plain(params, paths, lambda value: self._know(value, paths).name)
        stable_digest = ""
        if objects:
            digests = {
                name: [fingerprint.digest for fingerprint in fingerprints]
                for name, fingerprints in objects.items()
            }
            stable_digest = identity(plain(params, paths, lambda value: ""), digests).hex()[:16]
        by_name = {paths.in_text(file.written): file for file in files}
        return Arguments(values, named_as, objects, by_name, start, stable_digest)

    def _know(self, value: Any, paths: PathNames) -> _Known:
        """Return an object's name and fingerprint, computed once for all the cells that have it."""
        if (key := (value if isinstance(value, PurePath) else id(value), paths)) not in self._known:
            self._known[key] = _Known(value, object_name(value, paths), fingerprint(value, paths))
        return self._known[key]


def drop_ambiguous(every: Iterable[Arguments], chosen: set[str]) -> None:
    """Drop any label that stands for two values. It is an error if the user has `chosen` it."""
    every = list(every)
    meanings = dict[tuple[str, str], set[str]]()
    for arguments in every:
        for name, label in arguments.labels.items():
            meanings.setdefault((name, label), set()).add(value_text(arguments.identity[name]))
    for arguments in every:
        for name, label in list(arguments.labels.items()):
            if len(meanings[name, label]) > 1:
                if label in chosen:
                    raise InputError(f"two values of {name} are both named {label!r}. Rename one.")
                del arguments.labels[name]
