"""The versions of Python and of the libraries behind a study's results."""

import platform
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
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
    names = [_KNOWN.get(name, name) for name in modules]
    others = {name for name in names if not _version(name)}
    found = list(_providers(others)) if others else []
    return [name for name in names if name not in others] + found


def _providers(modules: set[str]) -> Iterator[str]:
    """Yield the distributions that have any of these modules.

    `metadata.packages_distributions` gives nothing at all if one has lost its metadata, as after
    an interrupted uninstall.
    """
    for distribution in metadata.distributions():
        listed = (distribution.read_text(file) or "" for file in ("top_level.txt", "RECORD"))
        if not modules.isdisjoint(re.findall(r"(?m)^\w+(?=[/.]|$)", "\n".join(listed))):
            with suppress(FileNotFoundError, KeyError):
                if name := distribution.metadata["Name"]:
                    yield name


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except (metadata.PackageNotFoundError, ValueError, FileNotFoundError):
        return None
