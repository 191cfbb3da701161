"""Finding and reading study files, bundled ones included."""

import tomllib
from importlib import resources
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from unicodedata import normalize

from simstudy.readers.text import read_text
from simstudy.util.errors import InputError, path_of, unknown


def bundled(suffix: str = ".toml") -> dict[str, Path]:
    """Return the files of that kind in packages registered under `simstudy.studies`, by name."""
    paths: dict[str, Path] = {}
    for entry in entry_points(group="simstudy.studies"):
        try:
            folder = Path(str(resources.files(entry.module)))
        except Exception:  # One broken package must not hide the others' studies.
            continue
        paths |= {path.name.removesuffix(suffix): path for path in folder.glob(f"*{suffix}")}
    return dict(sorted(paths.items()))


def find_study(name: str | Path) -> Path:
    path = path_of(name, "a Study, a study file or a bundled study's name")
    if path.is_file():
        return path
    if str(name) in (studies := bundled()):
        return studies[str(name)]
    if (path / "study.toml").is_file():
        return path / "study.toml"
    nearby = [str(file) for file in sorted(path.parent.glob("*.toml"))]
    raise unknown("study file or bundled study", str(name), [*studies, *nearby])


def read_study(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Correct that line."
        if set(text) & set("“”‘’\u00a0"):
            hint = "The file has curly quotes or non-breaking spaces; retype them as plain ones."
        elif "\\" in text:
            hint += " Write paths with / in place of \\."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def default_folder(name: str) -> Path:
    """Return the results folder of a study with this name."""
    letters = normalize("NFC", name)
    return Path("results", "".join(c if c.isalnum() or c in "-_" else "_" for c in letters))
