"""The files that plugins read: finding them, and hashing them."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from simstudy.plugins.api import declaration_of
from simstudy.util.errors import InputError

_LONGEST_PATH = 4096


@dataclass(frozen=True)
class InputFile:
    """A file or folder that a plugin reads, with the folders in which its path is valid."""

    written: str
    # The path leads somewhere in each of these folders, and the first is meant.
    folders: tuple[Path, ...]

    @property
    def paths(self) -> list[Path]:
        return [folder / self.written for folder in self.folders]

    @property
    def name(self) -> str:
        """The file's name, without the folders that change when a project moves."""
        path = Path(self.written)
        return path.name if path.is_absolute() else path.as_posix()

    @property
    def start(self) -> Path | None:
        """The folder to be in, for the path to work as written."""
        return None if Path(self.written).is_absolute() else self.folders[0]


class InputFinder:
    """A finder that looks in the working folder, then beside the study file and the plugin's."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.folders = folders
        self._by_text: dict[tuple[str, int, bool], InputFile | None] = {}

    def named_by(self, value: Any, plugin: Callable[..., Any]) -> list[InputFile]:
        files = (self._find(text, plugin, or_folder=False) for text in texts_in(value))
        return [file for file in files if file]

    def declared_by(self, plugin: Any) -> list[InputFile]:
        if (declaration := declaration_of(plugin)) is None:
            return []
        files = []
        for text in declaration.depends:
            if (file := self._find(text, plugin, or_folder=True)) is None:
                raise InputError(
                    f"{plugin.__name__} depends on {text}, which is not in the working folder, "
                    "beside the study file or beside the plugin's file."
                )
            files.append(file)
        return files

    @property
    def files(self) -> list[InputFile]:
        return [file for file in self._by_text.values() if file]

    @property
    def used_folders(self) -> list[Path]:
        files = [file for file in self.files if file.start]
        return [folder for folder in self.folders if any(folder in file.folders for file in files)]

    def _find(self, text: str, plugin: Any, or_folder: bool) -> InputFile | None:
        if (key := (text, id(plugin), or_folder)) not in self._by_text:
            file = getattr(inspect.unwrap(plugin), "__globals__", {}).get("__file__")
            folders = [*self.folders, *([Path(file).resolve().parent] if file else [])]
            having = [
                folder for folder in dict.fromkeys(folders) if _exists(folder / text, or_folder)
            ]
            if not having:
                check_separators(text, folders)
            self._by_text[key] = InputFile(text, tuple(having)) if having else None
        return self._by_text[key]


def check_separators(text: str, folders: Sequence[Path]) -> None:
    """Refuse a path to a file that is written as only Windows can read it."""
    portable = text.replace("\\", "/")
    if portable != text and any(
        _exists(folder / portable, False) and not _exists(folder / text, False)
        for folder in folders
    ):
        raise InputError(f"only Windows can open {text}. Write it as {portable}.")


def _exists(path: Path, or_folder: bool) -> bool:
    try:
        return path.is_file() or (or_folder and path.is_dir())
    except (OSError, ValueError):  # Most texts are no path.
        return False


def texts_in(value: Any, depth: int = 4) -> Iterator[str]:
    """Yield the texts and paths in a parameter's value."""
    if isinstance(value, str | PurePath):
        if 0 < len(str(value)) <= _LONGEST_PATH:
            yield str(value)
    elif depth and not inspect.isroutine(value) and not isinstance(value, type):
        held = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
        for member in held.values() if isinstance(held, dict) else held:
            yield from texts_in(member, depth - 1)
