"""Keeping numba from loading code that it compiled before an edit.

numba looks only at a function's own file, although it compiles in the constants and functions of
other files. So the user's functions are cached under a digest of all of the study's code.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from simstudy.hashing.usercode import is_user_path
from simstudy.plugins.registry import Registry

# Child processes inherit these.
_LOCATORS = "NUMBA_CACHE_LOCATOR_CLASSES"
_CODE = "SIMSTUDY_CODE"


@contextmanager
def cached_under(digest: str) -> Iterator[None]:
    """Have numba name its cache files after this digest of the user's code."""
    if not digest or _LOCATORS in os.environ:
        yield
        return
    os.environ.update({_LOCATORS: f"{__name__}.Locator", _CODE: digest})
    _tell_numba()
    try:
        yield
    finally:
        del os.environ[_LOCATORS], os.environ[_CODE]
        _tell_numba()


def _tell_numba() -> None:
    with suppress(KeyError, AttributeError):
        sys.modules["numba.core.config"].reload_config()


@cache
def _installed() -> set[str]:
    """Return the packages of installed plugins, which may be in the user's folders to be edited."""
    return Registry().installed_packages


class Locator:
    """A cache locator that takes the place that numba would choose, and renames only the files.

    numba's own locators are private. If they have changed, the cache lasts as long as the process.
    """

    def __init__(self) -> None:
        self._folder = tempfile.mkdtemp()

    @classmethod
    def from_function(cls, function: Any, file: str) -> Any:
        try:
            from numba.core import caching

            kinds = ("UserProvided", "InTree", "UserWide", "IPython", "Zip")
            usual = filter(None, (getattr(caching, f"{kind}CacheLocator", None) for kind in kinds))
            locator = next(
                filter(None, (locator.from_function(function, file) for locator in usual))
            )
            if is_user_path(file) and function.__module__.split(".")[0] not in _installed():
                name = f"{locator.get_disambiguator()}-{os.environ.get(_CODE)}"
                locator.get_disambiguator = lambda: name
        except (ImportError, AttributeError, TypeError, StopIteration):
            return cls()
        return locator

    def ensure_cache_path(self) -> None:
        pass

    def get_cache_path(self) -> str:
        return self._folder

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"
