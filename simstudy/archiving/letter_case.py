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
    names_in = cache(os.listdir)
    for path in filter(os.path.exists, paths):
        for part in (part for part in (path, *path.parents) if not root.is_relative_to(part)):
            if not part.name or part.name in (names := names_in(part.parent)):
                continue
            for name in (name for name in names if name.lower() == part.name.lower()):
                raise InputError(
                    f"the study writes {part.name} for {part.with_name(name)}, and Linux tells "
                    "those apart. Correct the letter case, and run the study again."
                )
