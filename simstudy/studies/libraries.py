"""The versions of Python and of the libraries behind a study's results."""

import platform
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata

from simstudy.util.version import __version__

_ALWAYS = ("numpy", "scipy", "pandas", "pyarrow", "scikit-learn", "numba", "cvxpy", "distributed")
_KNOWN = {"sklearn": "scikit-learn"}  # Looking a module up among all distributions is slow.


def versions(distributions: Iterable[str]) -> dict[str, str]:
    """Return the versions of these distributions, of Python, and of what simstudy rests on."""
    by_name = {"python": platform.python_version(), "simstudy": __version__}
    for name in [*_ALWAYS, *distributions]:
        by_name.setdefault(name, _version(name) or "not installed")
    return by_name


def distributions_of(imported: Iterable[str]) -> list[str]:
    """Return the distributions that have these modules, as PyYAML has yaml."""
    modules = sorted(set(imported) - sys.stdlib_module_names - {"", "simstudy"})
    names = (_KNOWN.get(name, name) for name in modules)
    return [
        distribution
        for name in names
        for distribution in ([name] if _version(name) else _by_module().get(name, ()))
        if distribution  # One without metadata has no name.
    ]


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except (metadata.PackageNotFoundError, ValueError, FileNotFoundError):
        return None


@cache
def _by_module() -> Mapping[str, list[str]]:
    try:
        return metadata.packages_distributions()
    except FileNotFoundError:  # An uninstalled package has left a folder without metadata.
        return {}
