"""Pickles in which the project's paths are written from the study's folder, so that it can move."""

import io
import os
import pickle
import re
import sys
from pathlib import Path, PurePath
from types import CodeType
from typing import Any

from simstudy.hashing.paths import is_full_path
from simstudy.util.errors import InputError
from simstudy.worker.pickling import Pickler

_FEW_VARIABLES = 4  # A dictionary with PATH and more keys than this is taken for the environment.


class PortablePickler(Pickler):
    """A pickler for a project in `base`, with the study's folder at `root`."""

    def __init__(self, base: Path, root: Path) -> None:
        super().__init__()
        self._base = str(base)
        self._way = Path(os.path.relpath(base, root)).as_posix()
        self._pattern = re.compile(re.escape(self._base) + r"(?![^/\\\s])")

    def persistent_id(self, value: Any) -> Any:
        if (
            type(value) is dict
            and isinstance(value.get("PATH"), str)
            and len(value) > _FEW_VARIABLES
        ):
            raise InputError(
                "the study's functions hold a copy of the environment, which may have secrets. "
                "Use os.environ inside the function, and run the study again."
            )
        if not isinstance(value, str | PurePath):
            return None
        is_path = isinstance(value, PurePath)
        text = str(value)
        if self._base in text and len(pieces := self._pattern.split(text)) > 1:
            if not pieces[0]:  # The whole text is a path, which any system must be able to read.
                pieces = [piece.replace(os.sep, "/") for piece in pieces]
            return is_path, self._way, tuple(pieces)
        # Only a traceback would show the path of a source file.
        if is_full_path(text) and text.endswith(".py"):
            return is_path, "", (PurePath(text).name,)
        return None

    def reducer_override(self, value: Any) -> Any:
        if type(value) is getattr(sys.modules.get("numba.core.serialize"), "_CustomPickled", None):
            # numba would hide its function, and so the path of its file, in a pickle of its own.
            return type(value), (value.ctor, value.states)
        if not isinstance(value, CodeType):
            return super().reducer_override(value)
        loads, (code,) = super().reducer_override(_in_file(value, ""))
        return _code, (loads, code, value.co_filename, _texts_in(value))


def _texts_in(code: CodeType) -> list[Any]:
    """Return the code's text constants, which are pickled apart so that paths can change."""
    return [
        _texts_in(constant)
        if isinstance(constant, CodeType)
        else constant
        if isinstance(constant, str)
        else None
        for constant in code.co_consts
    ]


def _in_file(code: CodeType, file: str, texts: list[Any] | None = None) -> CodeType:
    """Move code to a file. Without `texts`, its text constants are left blank."""
    constants = [
        _in_file(old, file, new)
        if isinstance(old, CodeType)
        else (new or "")
        if isinstance(old, str)
        else old
        for old, new in zip(code.co_consts, texts or [None] * len(code.co_consts), strict=True)
    ]
    return code.replace(co_filename=file, co_consts=tuple(constants))


def _code(loads: Any, code: bytes, file: str, texts: list[Any]) -> CodeType:
    return _in_file(loads(code), file, texts)


def loaded(pickled: bytes, root: str | Path) -> Any:
    """Load a portable pickle, or an ordinary one."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, saved: Any) -> Any:
            is_path, way, pieces = saved
            text = os.path.normpath(os.path.join(root, way)).join(pieces)
            return Path(text) if is_path else text

        def find_class(self, module: str, name: str) -> Any:
            if module.startswith("pathlib") and name in ("PosixPath", "WindowsPath"):
                return Path
            try:
                return super().find_class(module, name)
            except (ImportError, AttributeError):
                # This import is slow, and only a pickle of an earlier release needs it.
                from simstudy.store.migrations import current_name

                return super().find_class(*current_name(module, name))

    return Unpickler(io.BytesIO(pickled)).load()
