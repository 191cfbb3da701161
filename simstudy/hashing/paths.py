"""Names for full paths that stay the same when a project is moved or cloned."""

import inspect
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from typing import Any

from simstudy.hashing.usercode import is_user_module, is_user_path, location

_LAST_PARTS = 2
_QUOTED = re.compile(r"""(?<=["'])[^"'\n]+(?=["'])""")


def is_full_path(text: str) -> bool:
    """Tell a full path from a text such as "/" or "/2", which is more likely something else."""
    return os.path.isabs(text) and "\n" not in text and len(PurePath(text).parts) > 2


def script_file() -> Path | None:
    """Return the user's script, if one is running."""
    script = sys.modules["__main__"]
    place = location(script)
    return Path(place).resolve() if place and is_user_module(script) else None


def script_folder() -> Path:
    return script.parent if (script := script_file()) else Path.cwd()


def folder_of(function: Callable[..., Any]) -> Path | None:
    """Return the folder of a function's file, if the file is the user's."""
    file = getattr(inspect.unwrap(function), "__globals__", {}).get("__file__")
    return Path(file).absolute().parent if file and is_user_path(file) else None


class PathNames:
    """A path inside the folder `here` is "./data/x.csv".

    Nothing shows whether a path outside it moves with the project, so that one is named by its
    last parts alone, as in ".../data/x.csv". With no folder, every path is named by its last part.
    A relative path may also start in one of the folders `starts`.
    """

    def __init__(self, here: PurePath | None, starts: Sequence[PurePath] = ()) -> None:
        self._starts = starts
        self._here = [] if here is None else list(dict.fromkeys([here, Path(here).resolve()]))
        self._meanings: dict[str, PurePath] = {}

    def of_path(self, path: PurePath) -> str:
        """Return the name of a full path."""
        if not self._here:
            return path.name
        if here := next((folder for folder in self._here if path.is_relative_to(folder)), None):
            return f"./{path.relative_to(here).as_posix()}".removesuffix("/.")
        shared = max(len(os.path.commonprefix([path.parts, folder.parts])) for folder in self._here)
        if shared == len(path.parts):  # The path is one of the folders above.
            return "/".join([".."] * (len(self._here[-1].parts) - shared))
        for count in range(min(len(path.parts) - shared, _LAST_PARTS), len(path.parts)):
            name = "/".join(["...", *path.parts[-count:]])
            if self._meanings.setdefault(name, path) == path:
                return name
        return path.as_posix()

    def in_code(self, code: str) -> str:
        """Rename the full paths among the quoted texts of some source code."""
        return _QUOTED.sub(lambda match: self._without_full_paths(match[0]), code)

    def in_text(self, text: str) -> str:
        """Rename the paths in a text, so that it is the same in any folder and on any system."""
        return self._with_slashes(self._without_full_paths(text))

    def _with_slashes(self, text: str) -> str:
        """Write a relative path that was joined on Windows as it would be on other systems."""
        if os.sep == "/" or os.sep not in text:
            return text
        first = text.replace("/", os.sep).partition(os.sep)[0]
        starts = [*self._here, *self._starts, PurePath()]
        is_path = first and any(os.path.isdir(os.path.join(start, first)) for start in starts)
        return text.replace(os.sep, "/") if is_path else text

    def _without_full_paths(self, text: str) -> str:
        """Rename a full path, or the project's folder within a command or an address."""
        if "/" not in text and os.sep not in text:
            return text
        for here in self._here:
            for folder, name in ((here, "."), (here.parent, "..")):
                if len(folder.parts) > 2:
                    for written in dict.fromkeys([f"{folder}{os.sep}", f"{folder.as_posix()}/"]):
                        text = text[:1] + text[1:].replace(written, f"{name}/")
        if not is_full_path(text):
            return text
        return self.of_path(PurePath(text)) + ("/" if text.endswith(("/", os.sep)) else "")
