"""A digest of a plugin and of everything that it reaches in the user's own code."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType

from simstudy.freshness.fingerprint.findings import Fingerprint
from simstudy.freshness.fingerprint.graph import Named
from simstudy.freshness.fingerprint.source import module_tree
from simstudy.freshness.fingerprint.statements import SettingFinder
from simstudy.freshness.fingerprint.walker import Walker
from simstudy.plugins.api import declaration_of
from simstudy.plugins.usercode import without_bytecode

__all__ = ["Fingerprint", "fingerprint", "fingerprint_settings", "package_of"]


def fingerprint(value: object) -> Fingerprint:
    """Follows the user's modules, and the package that a plugin function itself lives in."""
    with _quietly():
        return Walker(package_of(value)).walk(value)


def fingerprint_settings(modules: Iterable[ModuleType], package: str = "") -> Fingerprint | None:
    """Of the settings that importing these modules makes, if there are any."""
    walker, found = Walker(package), []
    finder = SettingFinder(walker.is_own, module_tree)
    with _quietly():
        for namespace in map(vars, modules):
            if settings := finder.settings(module_tree(namespace).body, namespace):
                file = namespace["__file__"].replace("\\", "/").rpartition("/")[2]
                found.append(Named(f"settings in {file}", walker.statements(settings, namespace)))
        return walker.walk(found) if found else None


def package_of(plugin: object) -> str:
    is_plugin = isinstance(plugin, FunctionType) and declaration_of(plugin)
    return (plugin.__module__ or "").partition(".")[0] if is_plugin else ""


@contextmanager
def _quietly() -> Iterator[None]:
    with without_bytecode(), warnings.catch_warnings(action="ignore"):
        yield
