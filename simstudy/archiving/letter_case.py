"""Refusing paths that work only on file systems that ignore letter case."""

import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from simstudy.util.errors import InputError


def check_letter_case(paths: Iterable[Path], root: Path) -> None:
    """Refuse a path that is spelt otherwise than on the disk, as a reader on Linux would lack it.

    The folders that hold the study's folder `root` are not packed, and so are not checked.
    """
    names_in = cache(_names_in)
    for path in filter(os.path.exists, paths):
        for part in (path, *path.parents):
            if root.is_relative_to(part) or part.name in (names := names_in(part.parent)):
                continue
            if name := next((name for name in names if name.lower() == part.name.lower()), None):
                raise InputError(
                    f"the study writes {part.name} for {part.with_name(name)}, and Linux tells "
                    "those apart. Correct the letter case, and run the study again."
                )


def _names_in(folder: Path) -> list[str]:
    """Return a folder's names, or none if its files may be opened but not listed."""
    try:
        return os.listdir(folder)
    except PermissionError:
        return []
