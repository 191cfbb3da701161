"""Finding and reading study files, bundled ones included."""

import re
import tomllib
from importlib import resources
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from unicodedata import normalize

from simstudy.readers.text import read_text
from simstudy.util.errors import InputError, path_of, unknown

MAX_DEPTH = 30
MAX_DIGITS = 100
_TOO_DEEP = f"has lists or tables nested more than {MAX_DEPTH} deep. Flatten them."
_TOO_LARGE = f"has a whole number of more than {MAX_DIGITS} digits. Give a smaller one."
# tomllib's time and memory grow with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){200}"""
)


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
    """Return a study file's keys."""
    text = read_text(path)
    if _LONG_DOTTED_KEY.search(text):
        raise InputError(f"{path} {_TOO_DEEP}")
    try:
        keys = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Correct that line."
        if set(text) & set("“”‘’\u00a0"):
            hint = "The file has curly quotes or non-breaking spaces; retype them as plain ones."
        elif "\\" in text:
            hint += " Write paths with / in place of \\."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    except RecursionError:
        raise InputError(f"{path} {_TOO_DEEP}") from None
    except ValueError:  # Python refuses to convert thousands of digits.
        raise InputError(f"{path} {_TOO_LARGE}") from None
    for key, value in keys.items():
        if problem := _excess(value, depth=0):
            raise InputError(f"{path}: the key {key!r} {problem}")
    return keys


def _excess(value: Any, depth: int) -> str:
    """Say how a value is too deep or too large to work with, if it is."""
    if not isinstance(value, list | dict):
        return _TOO_LARGE if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS else ""
    if depth == MAX_DEPTH:
        return _TOO_DEEP
    members = value.values() if isinstance(value, dict) else value
    return next(filter(None, (_excess(member, depth + 1) for member in members)), "")


def default_folder(name: str) -> Path:
    """Return the results folder of a study with this name."""
    letters = normalize("NFC", name)
    return Path("results", "".join(c if c.isalnum() or c in "-_" else "_" for c in letters))
