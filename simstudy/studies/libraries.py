"""The versions of Python and of the libraries behind a study's results."""

import platform
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata

import simstudy

_ALWAYS = ("numpy", "scipy", "pandas", "pyarrow", "scikit-learn", "numba", "cvxpy", "distributed")
_FRAMEWORK = ("simstudy", "sklearn")


def versions(distributions: Iterable[str], imported: Iterable[str]) -> dict[str, str]:
    """Return the versions. `imported` has names as they are imported, such as "yaml"."""
    by_name = {"python": platform.python_version(), "simstudy": simstudy.__version__}
    for name in [*_ALWAYS, *distributions]:
        by_name.setdefault(name, _version(name) or "not installed")
    for name in sorted(set(imported) - sys.stdlib_module_names - {"", *_FRAMEWORK, *by_name}):
        for distribution in [name] if _version(name) else _distributions().get(name, ()):
            by_name.setdefault(distribution, _version(distribution) or "not installed")
    return by_name


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except (metadata.PackageNotFoundError, ValueError, FileNotFoundError):
        return None


@cache
def _distributions() -> dict[str, list[str]]:
    """Return the distributions by the packages that they install. This is slow."""
    by_package: dict[str, list[str]] = {}
    for each in metadata.distributions():
        # A distribution may be half installed.
        with suppress(OSError, ValueError, KeyError, TypeError):
            packages = (each.read_text("top_level.txt") or "").split() or [
                file.parts[0].removesuffix(".py") for file in each.files or ()
            ]
            if "Name" in (fields := each.metadata):
                for package in set(packages):
                    by_package.setdefault(package, []).append(fields["Name"])
    return by_package
