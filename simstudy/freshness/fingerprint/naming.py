"""The names that parameter values have in seeds. Changing them changes the random numbers."""

import dataclasses
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

from simstudy.freshness.fingerprint import fingerprint
from simstudy.freshness.fingerprint.format1 import Format1Walker, format_1_digest
from simstudy.freshness.fingerprint.graph import short_hash
from simstudy.plugins.paths import PathNames


def object_name(value: Any, paths: PathNames | None = None) -> str:
    """Name an object for a seed. Without `paths`, the name is that of formats 1 and 2."""
    if paths and isinstance(value, PurePath) and value.is_absolute():
        return paths.of_path(value)
    digest = format_1_digest(value, _Namer(paths) if paths else None) or fingerprint(value).digest
    kind = "PosixPath" if paths and isinstance(value, Path) else type(value).__name__
    return f"{getattr(value, '__name__', kind)}#{digest}"


class _Namer(Format1Walker):
    """A walker that leaves out where the project is, and the code of the user's classes."""

    def __init__(self, paths: PathNames) -> None:
        super().__init__()
        self._paths, self._is_in_code = paths, False

    def digest(self, value: Any) -> str:
        if type(value) is str:
            value = self._paths.in_text(value)
        elif (
            isinstance(value, PurePath)
            and value.is_absolute()
            and not value.is_relative_to(self.folder)
        ):
            value = self._paths.of_path(value)
        return super().digest(value)

    def _function(self, function: FunctionType) -> list[object]:
        outer, file = (self._paths, self._is_in_code), function.__globals__.get("__file__")
        self._paths, self._is_in_code = PathNames(Path(file).parent) if file else self._paths, True
        pieces = super()._function(function)
        self._paths, self._is_in_code = outer
        return pieces

    def _data(self, value: Any) -> list[object]:
        kind = type(value)
        if self._is_in_code or not self._is_own(kind.__module__):
            return super()._data(value)
        if dataclasses.is_dataclass(value):
            fields = {
                each.name: getattr(value, each.name, None) for each in dataclasses.fields(value)
            }
            return [kind.__name__, self.digest(fields)]
        self.definitions[id(kind)] = kind, short_hash(kind.__name__)
        return super()._data(value)
