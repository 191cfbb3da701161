"""Writing a file for the user, without ever damaging the one that was there."""

import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from simstudy.util.errors import InputError


def write_file(path: str | Path, content: bytes | Callable[[BinaryIO], object]) -> None:
    """Write beside the target, and then rename. `content` may be a function that writes it."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.writing")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(content) if isinstance(content, bytes) else content(file)
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        may_be_open = os.name == "nt" and isinstance(error, PermissionError)
        hint = " If another program has it open, close it there." * may_be_open
        raise InputError(f"{path} could not be written: {error.strerror or error}.{hint}") from None
