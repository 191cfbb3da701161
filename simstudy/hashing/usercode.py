"""Telling the user's own code from libraries, and loading it from files."""

import ast
import contextlib
import importlib
import importlib.util
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import NamespaceLoader, SourceFileLoader
from pathlib import Path
from types import ModuleType
from weakref import WeakSet

from simstudy.readers.text import read_python
from simstudy.util.errors import InputError, error_text

_LIBRARIES = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
_LIBRARIES.append(Path(__file__).resolve().parents[1])
_LIBRARIES.append(Path(contextlib.__file__).resolve().parent)  # The standard library may be zipped.
if sys.platform == "win32":  # There, Python's other files are beside its library.
    _HOME = Path(sys.base_prefix).resolve()
    _LIBRARIES += [_HOME / name for name in ("DLLs", "Lib", "Library", "libs", "share", "tcl")]
    _LIBRARIES += [file for ending in ("dll", "exe", "zip") for file in _HOME.glob(f"*.{ending}")]

# This holds the text that was run from each file, which the file may no longer hold.
loaded_texts: dict[str, str] = {}
_scripts: WeakSet[ModuleType] = WeakSet()


@cache
def is_user_path(path: str) -> bool:
    """Return whether a file is the user's own, and not part of Python or an installed package."""
    if not is_outside_libraries(path):
        return False
    resolved = Path(path).resolve()
    return not any(
        place.name in _installed_in(place.parent) for place in (resolved, *resolved.parents)
    )


@cache
def _installed_in(folder: Path) -> set[str]:
    """Return what pip has installed in a folder, as it does with --target and on many clusters."""
    names = set()
    with suppress(OSError):
        for record in folder.glob("*.dist-info/RECORD"):
            names |= {re.split("[/,]", line)[0] for line in record.read_text("utf-8").splitlines()}
    return names - {""}


@cache
def is_outside_libraries(path: str) -> bool:
    resolved = Path(path).resolve()
    installed = {"site-packages", "dist-packages"}.intersection(resolved.parts)
    return not installed and not any(resolved.is_relative_to(root) for root in _LIBRARIES)


def location(module: ModuleType) -> str | None:
    """Return a module's Python file, or a namespace package's folder."""
    namespace = getattr(module, "__dict__", {})
    if isinstance(file := namespace.get("__file__"), str):
        return file if file.endswith(".py") else None
    is_namespace = type(namespace.get("__path__")).__name__ == "_NamespacePath"
    return next(iter(namespace["__path__"]), None) if is_namespace else None


def is_user_module(module: ModuleType, is_user_file: Callable[[str], bool] = is_user_path) -> bool:
    place = location(module)
    return is_user_file(place) if place else getattr(module, "__name__", "") == "__main__"


def is_script(module: ModuleType) -> bool:
    """Return whether importing it again would run the user's program, or give another module."""
    loader = getattr(module.__spec__, "loader", None)
    has_own_loader = loader is not None and not isinstance(
        loader, SourceFileLoader | NamespaceLoader
    )
    return module.__name__ in ("__main__", "__mp_main__") or has_own_loader or module in _scripts


def note_scripts() -> None:
    """Record the modules that are now being imported as scripts, since they start a study."""
    for frame, _ in traceback.walk_stack(None):
        module = sys.modules.get(frame.f_globals.get("__name__", ""))
        if module and frame.f_code.co_name == "<module>" and frame.f_locals is vars(module):
            _scripts.add(module)


def imported_names(text: str, package: str) -> Iterator[str]:
    """Yield the modules that this source may import; some of the names are members of modules."""
    with suppress(SyntaxError, ImportError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from [base, *(f"{base}.{alias.name}" for alias in node.names)]


def is_user_package(name: str, is_user_file: Callable[[str], bool] = is_user_path) -> bool:
    """Return whether importing this name would reach the user's code, without importing it."""
    if name in sys.modules:
        return is_user_module(sys.modules[name], is_user_file)
    spec = importlib.util.find_spec(name)
    if spec is None:
        return False
    place = spec.origin or next(iter(spec.submodule_search_locations or []), "")
    return os.path.exists(place) and is_user_file(place)


@contextmanager
def without_bytecode() -> Iterator[None]:
    """Write no bytecode, which is dated to the second and so can hide a quick edit."""
    before = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


class _PluginFiles:
    """A loader of plugin files that forgets the modules which the last load brought in."""

    def __init__(self) -> None:
        self.folders: list[str] = []
        self.added_to_path: list[str] = []
        self.modules_before: set[str] = set()

    def load(self, paths: Sequence[Path]) -> list[ModuleType]:
        """Run these plugin files, and return their modules."""
        self._forget()
        self.folders = list(dict.fromkeys(str(path.parent) for path in paths))
        self.added_to_path = [folder for folder in self.folders if folder not in sys.path]
        self.modules_before = set(sys.modules)
        # The folders go last, so that a sibling named like a library cannot replace it.
        sys.path.extend(self.added_to_path)
        importlib.invalidate_caches()
        with without_bytecode():
            return [self._load_one(path) for path in paths]

    def _forget(self) -> None:
        imported = set(sys.modules) - self.modules_before if self.folders else set()
        for name in imported:
            place = location(sys.modules[name])
            if place and is_user_path(place) and self._is_sibling(name, Path(place)):
                del sys.modules[name]
        sys.path[:] = [entry for entry in sys.path if entry not in self.added_to_path]
        loaded_texts.clear()

    def _is_sibling(self, name: str, place: Path) -> bool:
        package = name.partition(".")[0]
        return any(
            place.parent == Path(folder) or place.is_relative_to(Path(folder, package))
            for folder in self.folders
        )

    def _load_one(self, path: Path) -> ModuleType:
        if not path.is_file():
            raise InputError(f"plugin file {path} does not exist. Paths start at the study file.")
        name = path.stem
        sibling = sys.modules.get(name)
        if sibling and name not in self.modules_before and location(sibling) == str(path):
            return sibling  # An earlier plugin file has imported it.
        spec = None if sibling or "." in name else importlib.util.find_spec(name)
        if spec is None or spec.origin != str(path):
            name = f"_plugin_{len(sys.modules)}_{name.replace('.', '_')}"
        source = loaded_texts[str(path)] = read_python(path).text
        module = ModuleType(name)
        module.__file__ = str(path)
        sys.modules[name] = module
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"{path.name} failed to load: {error_text(error)}") from error
        return module


load_files = _PluginFiles().load
