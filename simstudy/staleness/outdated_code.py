"""Warnings that what will run may not be what the user last wrote."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.source import definition_of, file_form, module_text
from simstudy.hashing.usercode import loaded_texts
from simstudy.plugins.seeds import objects_in
from simstudy.staleness.inspection import Inspection

# This holds each file's spec, which a reload replaces, and its code when it was first seen.
_first_seen: dict[str, tuple[object, str]] = {}


def outdated_warnings(inspection: Inspection) -> list[str]:
    """Return a warning for each module that has been edited since it was imported."""
    texts = [
        f"{name} has been defined again since this Study was made, and the Study still holds the "
        "old definition. Run the line that makes the Study again to use the new one."
        for name in dict.fromkeys(_redefined(inspection))
    ]
    texts += [
        f"{Path(str(module.__file__)).name} has been edited since it was imported, so its old code "
        "is still in use. Restart Python, or reload the module and make the Study again."
        for module in inspection.modules
        if _is_edited(module, inspection)
    ]
    return texts


def _redefined(inspection: Inspection) -> Iterator[str]:
    held: dict[int, Any] = {}
    for plugin, arguments in inspection.study.calls:
        values = [plugin.function, *objects_in(arguments.values)]
        held |= {id(value): value for value in values}
    for value in held.values():
        old = value if hasattr(value, "__qualname__") else type(value)
        if isinstance(old, type):
            namespace = getattr(inspect.getmodule(old), "__dict__", {})
        else:
            namespace = getattr(inspect.unwrap(old), "__globals__", {})
        new = namespace.get(old.__qualname__, old)
        is_namesake = getattr(new, "__qualname__", None) == old.__qualname__
        if (
            is_namesake
            and inspect.unwrap(new) is not inspect.unwrap(old)
            and fingerprint(new).digest != fingerprint(old).digest
        ):
            yield old.__qualname__


def _is_edited(module: ModuleType, inspection: Inspection) -> bool:
    file = str(module.__file__)
    namespace = vars(module)
    if file in loaded_texts or not module_text(namespace):
        return False
    code = file_form(file)
    if file not in _first_seen or _first_seen[file][0] is not module.__spec__:
        _first_seen[file] = module.__spec__, code
    functions = (
        function.__code__
        for fingerprint in inspection.fingerprints
        for function in fingerprint.functions
    )
    return _first_seen[file][1] != code or any(
        function.co_filename == file and definition_of(function) is None for function in functions
    )
