"""Finding plugins by name: in files, in this process, and by entry point."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.hashing.usercode import is_user_module, load_files
from simstudy.plugins.api import KINDS, Declaration, Kind, declaration_of, declared
from simstudy.plugins.batching import on_one_sample
from simstudy.plugins.global_state import default_settings, importing_plugins, unusual_settings
from simstudy.plugins.r.catalogue import RCatalogue, is_r_file
from simstudy.util.errors import InputError, error_text, unknown

# This is the origin of a function that was passed in, or declared in a script.
IN_PYTHON = "Python"


@dataclass(frozen=True)
class Plugin:
    name: str
    function: Callable[..., Any]
    declaration: Declaration
    origin: str  # The origin is a file's name, a distribution's name, or IN_PYTHON.
    version: str | None = None

    @property
    def key(self) -> str:
        return f"{self.declaration.kind} {self.name}"

    @property
    def for_one_sample(self) -> Callable[..., Any]:
        """An estimator's function, as one that takes no batches."""
        return partial(on_one_sample, self.function) if self.declaration.batch else self.function

    @property
    def description(self) -> str:
        return " ".join((inspect.getdoc(self.function) or "").split("\n\n")[0].split())


class Registry:
    """The plugins within a study's reach. The user's own hide installed ones of the same name."""

    def __init__(
        self, files: Sequence[Path] = (), in_process: bool = False, folder: Path | None = None
    ) -> None:
        """Load these files. R works in `folder`, or else beside its first file."""
        self.installed: dict[tuple[Kind, str], list[EntryPoint]] = {}
        for kind in KINDS:
            for entry in entry_points(group=f"simstudy.{kind}s"):
                self.installed.setdefault((kind, entry.name), []).append(entry)
        self.users_plugins: dict[tuple[Kind, str], Plugin] = {}
        if in_process:
            packages = self.installed_packages
            for (kind, name), function in declared.items():
                if function.__module__.partition(".")[0] not in packages:
                    self.users_plugins[kind, name] = self.get(kind, function)
        self.modules: list[ModuleType] = []
        # These are the process-wide settings that the files make.
        self.settings: dict[str, str] = {}
        self.files = list(files)
        if in_python := [file for file in files if not is_r_file(file)]:
            self.users_plugins.update(self._from_files(in_python))
        in_r = [file for file in files if is_r_file(file)]
        self.r = RCatalogue(in_r, folder or in_r[0].parent) if in_r else None
        self._in_r: dict[tuple[Kind, str], Plugin] = {}

    @cached_property
    def installed_packages(self) -> set[str]:
        entries = (entry for same_name in self.installed.values() for entry in same_name)
        return {entry.module.partition(".")[0] for entry in entries}

    def names(self, kind: Kind) -> list[str]:
        return sorted(
            {
                name
                for plugin_kind, name in [*self.users_plugins, *self.installed]
                if plugin_kind == kind
            }
        )

    def get(self, kind: Kind, wanted: object) -> Plugin:
        """Return the plugin with this name, or for this function."""
        if callable(wanted):
            declaration = declaration_of(wanted)
            name = getattr(wanted, "__name__", repr(wanted))
            if declaration is None or declaration.kind != kind:
                raise InputError(f"{name} is not declared a {kind}. Put @simstudy.{kind} above it.")
            return Plugin(name, wanted, declaration, IN_PYTHON)
        if not isinstance(wanted, str):
            raise InputError(f"a {kind} is given by its name, in quotes, not by {wanted!r}.")
        if self.r and wanted in self.r:
            return self._from_r(self.r, kind, wanted)
        if (kind, wanted) in self.users_plugins:
            return self.users_plugins[kind, wanted]
        if (kind, wanted) not in self.installed:
            raise unknown(kind, wanted, [*(self.r.origins if self.r else ()), *self.names(kind)])
        return _from_entry_points(kind, self.installed[kind, wanted])

    def _from_r(self, catalogue: RCatalogue, kind: Kind, name: str) -> Plugin:
        """An R function is of whichever kind the study uses it as."""
        origin = catalogue.origins[name]
        if (other := self.users_plugins.get((kind, name))) and other.origin != IN_PYTHON:
            raise InputError(
                f"{other.key} is defined twice, in {other.origin} and in {origin}. Rename one."
            )
        if (kind, name) not in self._in_r:
            function = catalogue.function(kind, name)
            self._in_r[kind, name] = Plugin(name, function, function.declaration, origin)
        return self._in_r[kind, name]

    def _from_files(self, files: Sequence[Path]) -> dict[tuple[Kind, str], Plugin]:
        plugins: dict[tuple[Kind, str], Plugin] = {}
        before = dict(declared)
        try:
            with importing_plugins(), default_settings():
                self.modules = load_files(files)
                self.settings = unusual_settings()
            fresh = {
                key: function
                for key, function in declared.items()
                if before.get(key) is not function
            }
        finally:  # One study's files must not leak into the next study.
            declared.clear()
            declared.update(before)
        for path, module in zip(files, self.modules, strict=True):
            for value in list(vars(module).values()):
                if declaration := declaration_of(value):
                    key = (declaration.kind, value.__name__)
                    other = plugins.setdefault(key, Plugin(key[1], value, declaration, path.name))
                    if other.function is not value:
                        raise InputError(
                            f"{other.key} is defined twice, in {other.origin} and in {path.name}. "
                            "Rename one."
                        )
        # Plugins may also be made in a loop, or in a module that a plugin file imports.
        for key, value in fresh.items():
            module_of = inspect.getmodule(value)
            if (declaration := declaration_of(value)) and module_of and is_user_module(module_of):
                plugins.setdefault(key, Plugin(key[1], value, declaration, value.__module__))
        return plugins


def _from_entry_points(kind: Kind, entries: list[EntryPoint]) -> Plugin:
    entry = entries[0]
    packages = [entry.dist.name if entry.dist else entry.module for entry in entries]
    if len({entry.value for entry in entries}) > 1:
        raise InputError(
            f"{kind} {entry.name!r} is offered by both {' and '.join(packages)}. Import the one "
            "you mean in a plugin file."
        )
    try:
        with importing_plugins():
            function = entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{kind} {entry.name!r} of the package {packages[0]} failed to load: "
            f"{error_text(error)}"
        ) from error
    declaration = declaration_of(function)
    if declaration is None or declaration.kind != kind:
        raise InputError(f"{entry.value} of the package {packages[0]} lacks @simstudy.{kind}.")
    version = entry.dist.version if entry.dist else None
    return Plugin(entry.name, function, declaration, packages[0], version)
