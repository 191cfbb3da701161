"""Which files an archive may take: the project's own, and those that `include` names."""

import glob
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path

from simstudy.hashing.files import is_visible
from simstudy.hashing.usercode import is_user_path
from simstudy.util.errors import InputError, path_of
from simstudy.util.wording import listed

Patterns = str | Path | Sequence[str | Path]

_SECRET = re.compile(r"(^|_)(API_?KEY|KEY|TOKEN|SECRET|PASSWORD|PASSWD|PAT)($|_)", re.IGNORECASE)
_SHORTEST_SECRET = 8  # A shorter value could be in a file by chance.
_LEVELS_UP = 2  # Outside a repository, the project reaches this far above the study's folder.
_SETTINGS = ("AppData", "Library")  # Windows and macOS hide these folders of the home folder.
_SYSTEM = "/bin /dev /etc /lib /lib64 /proc /run /sbin /sys /usr /var/lib /Library /System"


class Privacy:
    """The rules for a study in the folder `root`.

    Attributes
    ----------
    included
        The files that `include` names, less those that `exclude` does.
    """

    def __init__(self, root: Path, include: Patterns, exclude: Patterns) -> None:
        self._root = root
        self._project = _project_of(root)
        self._starts = list(dict.fromkeys([root, Path.cwd()]))
        self._excluded = _texts(exclude)
        named = {file for pattern in _texts(include) for file in self._files_named(pattern)}
        self.included = {file for file in named if not self.is_excluded(file)}

    def is_excluded(self, path: Path) -> bool:
        """Return whether `exclude` names a file.

        A pattern may match a file or any folder above it. One without a slash matches names.
        """
        places = [place for place in (path, *path.parents) if not self._root.is_relative_to(place)]
        return any(
            any(fnmatch(place.name, pattern) for place in places)
            or any(
                full == str(place) or fnmatch(str(place), full)
                for full in (os.path.abspath(start / pattern) for start in self._starts)
                for place in places
            )
            for pattern in self._excluded
        )

    def why_private(self, path: Path) -> str:
        """Return why a file may not be packed unasked, or nothing. A link counts as its target."""
        if reason := self._why_private(path):
            return reason
        reason = self._why_private(target := path.resolve())
        return reason and f"a link to {target}, which is {reason}"

    def _why_private(self, path: Path) -> str:
        shared = next((place for place in path.parents if self._root.is_relative_to(place)), None)
        parts = path.relative_to(shared).parts if shared else path.parts
        is_setting = shared == Path.home() and parts[0] in _SETTINGS
        if is_setting or not all(map(is_visible, parts)):
            return "hidden"
        return "" if path.is_relative_to(self._project) else "outside the project"

    def is_installed(self, path: Path) -> bool:
        """Return whether a file belongs to Python, its packages and caches, or the system."""
        system_folders = [sys.prefix, sys.base_prefix, *_SYSTEM.split()]
        system_folders += filter(None, map(os.environ.get, ("SYSTEMROOT", "PROGRAMFILES")))
        is_of_system = any(
            path.is_relative_to(folder) and not self._root.is_relative_to(folder)
            for folder in system_folders
        )
        return is_of_system or "__pycache__" in path.parts or not is_user_path(str(path))

    def _files_named(self, pattern: str) -> list[Path]:
        for start in self._starts:
            texts = glob.glob(pattern, root_dir=start, recursive=True)
            paths = (
                [start / pattern]
                if (start / pattern).exists()
                else [start / text for text in texts]
            )
            if paths:
                return list(files_in(Path(os.path.abspath(path)) for path in paths))
        raise InputError(f"include names {pattern}, but there is no such file.")


def files_in(paths: Iterable[Path]) -> Iterator[Path]:
    """Yield the files among these paths, and the visible files in the folders among them."""
    for path in paths:
        if path.is_file():
            yield path
        elif path.is_dir():
            yield from files_in(members_of(path))


def members_of(folder: Path) -> Iterator[Path]:
    """Yield what a folder holds, less what is hidden and the links that lead out of it."""
    resolved = folder.resolve()
    for member in sorted(folder.iterdir()):
        target = member.resolve()
        parts = target.relative_to(resolved).parts if target.is_relative_to(resolved) else ()
        if parts and all(map(is_visible, (member.name, *parts))):
            yield member


def check_no_secrets(files: Iterable[Path]) -> None:
    """Refuse files that hold the value of an environment variable which is named like a secret."""
    secrets = {
        name: os.fsencode(value)
        for name, value in os.environ.items()
        if _SECRET.search(name) and len(value) >= _SHORTEST_SECRET and not os.path.exists(value)
    }
    for content in map(Path.read_bytes, files):
        if names := [name for name, value in secrets.items() if value in content]:
            raise InputError(
                f"the study's parameters or saved functions hold the value of {listed(names)}, "
                "which may be secret. Read it from os.environ inside the function, and run the "
                "study again."
            )


def _project_of(root: Path) -> Path:
    """Return the repository around the study, or else the nearest folders above it.

    It never reaches the home folder or the folder of temporary files.
    """
    shared = [Path.home().resolve(), Path(tempfile.gettempdir()).resolve()]
    above = [
        place
        for place in root.parents
        if place != Path(root.anchor) and not any(other.is_relative_to(place) for other in shared)
    ]
    repositories = [place for place in (root, *above) if (place / ".git").exists()]
    return repositories[0] if repositories else [root, *above[:_LEVELS_UP]][-1]


def _texts(patterns: Patterns) -> list[str]:
    given = patterns if isinstance(patterns, list | tuple) else [patterns]
    return [str(path_of(pattern, "a path or a pattern").expanduser()) for pattern in given]
