"""The user's files: their digests, and their names within the project."""

import hashlib
import os
import tempfile
from collections.abc import Iterable
from functools import cache
from itertools import islice
from pathlib import Path

from simstudy.hashing.graph import short_hash
from simstudy.hashing.source import file_form
from simstudy.hashing.usercode import is_user_path
from simstudy.store.records import ABSENT

_BLOCK_BYTES = 2**20
_HEAD_BYTES = 8000
_FOLDER_FILES = 10_000
_LARGE_BYTES = 10_000_000
# This is taken before a sandbox gets a temporary folder of its own.
_TEMPORARY = tempfile.gettempdir()


@cache
def project_name(path: str, root: str) -> str | None:
    """Return a user's file's path relative to the study's folder, or None for any other file.

    A file counts if it is in that folder, or if the two are in one folder that is not common to
    everything. Hidden folders hold the caches and settings of programs.
    """
    for candidate in (os.path.abspath(path), os.path.realpath(path)):
        try:
            shared = os.path.commonpath([candidate, root])
        except ValueError:
            continue
        if shared == root or shared not in (Path(root).anchor, _TEMPORARY):
            folders = Path(candidate).relative_to(shared).parts[:-1]
            if all(map(is_visible, folders)) and is_user_path(candidate):
                return Path(os.path.relpath(candidate, root)).as_posix()
    return None


class FileDigests:
    """The digests of files, each of which is read once."""

    def __init__(self) -> None:
        self._known: dict[Path, str] = {}

    def of(self, paths: Iterable[Path]) -> str:
        """Hash every file that a name may mean, since only the plugin knows which."""
        return short_hash(sorted({self._of_path(path) for path in paths}))

    def _of_path(self, path: Path) -> str:
        if (path := path.resolve()) not in self._known:
            self._known[path] = _digest(path)
        return self._known[path]

    def changed(self) -> list[Path]:
        """Return the files that are no longer as they were read."""
        return [path for path, digest in self._known.items() if _digest(path) != digest]


def watched_digest(path: Path) -> str:
    """Return a short digest of a file or a folder.

    Python source counts by its code. In a folder, large files count by their time of change, since
    a folder that nobody declared may be too large to read.
    """
    if path.suffix == ".py" and path.is_file():
        return short_hash(file_form(str(path)))
    if not path.is_dir():
        return _digest(path)[:12]
    members = []
    for folder, folders, names in os.walk(path):
        folders[:] = sorted(filter(is_visible, folders))
        for name in islice(sorted(filter(is_visible, names)), _FOLDER_FILES):
            file = Path(folder, name)
            is_large = file.is_file() and file.stat().st_size > _LARGE_BYTES
            content = file.stat().st_mtime if is_large else _digest(file)
            members.append((file.relative_to(path).as_posix(), content))
        if len(members) > _FOLDER_FILES:
            break
    return short_hash(members)


def is_visible(name: str) -> bool:
    return name[0] != "." and name != "__pycache__"


def _digest(path: Path) -> str:
    """Hash a file or a folder. Line ends in text are ignored, since git and editors vary them."""
    if path.is_dir():
        # Names are sorted, since Windows sorts paths in another order.
        names = sorted(filter(is_visible, os.listdir(path)))
        return short_hash([(name, _digest(path / name)) for name in names])
    if not path.is_file() or not os.access(path, os.R_OK):
        return ABSENT
    digest = hashlib.blake2b()
    with path.open("rb") as file:
        is_text = b"\0" not in file.read(_HEAD_BYTES)
        file.seek(0)
        while block := file.read(_BLOCK_BYTES):
            while block.endswith(b"\r") and (more := file.read(1)):
                block += more
            digest.update(block.replace(b"\r\n", b"\n") if is_text else block)
    return digest.hexdigest()
