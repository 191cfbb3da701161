"""Reading and replacing files on file systems that fail for a moment."""

import errno
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, TypeVar

from simstudy.util.errors import InputError

Result = TypeVar("Result")

TEMPORARY = ".writing"
_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0, 1.0)
_BLOCKED_PAUSES = (*_PAUSES, *[1.0] * 12)  # A reader may hold a file for as long as it reads.
# Without a number, the error is Arrow's own word on the file's contents.
_PERMANENT_ERRORS = (None, errno.ENOENT, errno.ENOTDIR, errno.EISDIR)


def read_with_retries(path: Path, read: Callable[[Path], Result]) -> Result:
    """Read, and retry, since NFS fails a read while another host replaces the file."""
    pauses = list(_PAUSES)
    while True:
        try:
            return read(path)
        except OSError as error:
            if error.errno in _PERMANENT_ERRORS:
                raise
            if not pauses:
                raise InputError(
                    f"{path} cannot be read just now: {os.strerror(error.errno or 0)}. Leave it "
                    "where it is, and try again once the file system is in order."
                ) from error
        time.sleep(pauses.pop(0))


def write_atomically(path: Path, write: Callable[[BinaryIO], object], folder: Path) -> None:
    """Replace a file so that a crash or a full disk leaves either the old one or the new.

    It is first written in `folder`, where no reader of the rows looks.
    """
    temporary = folder / TEMPORARY
    try:
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        retry_while_blocked(lambda: _replace(temporary, path))
    finally:
        temporary.unlink(missing_ok=True)


def remove(path: Path, folder: Path) -> None:
    """Remove a file by way of `folder`, so that nothing goes once that has been taken away."""
    if not path.exists():
        return
    try:
        retry_while_blocked(lambda: os.replace(path, folder / TEMPORARY))
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        path.unlink()
    (folder / TEMPORARY).unlink(missing_ok=True)


def _replace(temporary: Path, path: Path) -> None:
    try:
        os.replace(temporary, path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        # The rows' folder is a link to another file system.
        write_atomically(path, lambda file: file.write(temporary.read_bytes()), path.parent)


def retry_while_blocked(change: Callable[[], None]) -> None:
    """Make a change, and retry, since Windows will not replace or delete a file that is open."""
    for pause in _BLOCKED_PAUSES:
        try:
            return change()
        except PermissionError:
            time.sleep(pause)
    return change()
