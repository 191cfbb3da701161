"""A plugin's parameter values: as it gets them, and as seeds and the manifest name them."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from simstudy.freshness.fingerprint import Fingerprint, fingerprint
from simstudy.plugins.registry import Plugin
from simstudy.plugins.seeds import identity, object_text, objects_in, plain
from simstudy.studies.inputs import InputFile, InputFinder


@dataclass(frozen=True)
class Arguments:
    values: dict[str, Any]
    identity: dict[str, Any]  # as JSON data
    objects: dict[str, list[Fingerprint]]  # by parameter, where it holds any
    files: list[InputFile]  # that the values name
    start: Path | None  # the working folder in which the plugin's relative paths hold

    # With objects, a digest that tells all of them apart and outlasts a library's version.
    # `identity` does neither, but it names the random streams and so cannot change.
    likeness: str
    labels: dict[str, str] = field(default_factory=dict)  # to show in place of values
    for_setup: tuple[str, ...] = ()  # the parameters that the design's set-up takes

    def seeded_without(self, names: Collection[str]) -> dict[str, Any] | None:
        """What is left to name its random streams; None if it has none of these parameters."""
        kept = {name: each for name, each in self.identity.items() if name not in names}
        return kept if len(kept) < len(self.identity) else None


class ArgumentReader:
    def __init__(self, finder: InputFinder) -> None:
        self._finder = finder
        self._known: dict[object, tuple[Any, str, Fingerprint]] = {}

    def read(self, plugin: Plugin, params: dict[str, Any]) -> Arguments:
        values, objects, files = dict(params), {}, []
        for name, value in params.items():
            if type(value) in (int, float, bool):
                continue
            if found := [self._know(each)[2] for each in objects_in(value)]:
                objects[name] = found
            files += (named := self._finder.named_by(value, plugin.function))
            if isinstance(value, Path) and named and not value.is_file():
                values[name] = named[0].paths[0]
        everything = [*files, *self._finder.declared_by(plugin.function)]
        start = next((file.start for file in everything if file.start), None)
        named_as = plain(params, lambda value: self._know(value)[1])
        likeness = ""
        if objects:
            digests = {name: [each.digest for each in found] for name, found in objects.items()}
            numbers = plain(params, lambda value: "")
            likeness = identity(numbers, digests).hex()[:16]
        return Arguments(values, named_as, objects, files, start, likeness)

    def _know(self, value: Any) -> tuple[Any, str, Fingerprint]:
        """A grid has the same object in many cells. Keeping it keeps its id from being reused."""
        key = value if isinstance(value, PurePath) else id(value)
        if key not in self._known:
            self._known[key] = value, object_text(value), fingerprint(value)
        return self._known[key]
