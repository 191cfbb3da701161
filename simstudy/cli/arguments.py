"""Arguments that several commands share."""

import re
import sys
from glob import glob
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import simstudy as ss
from simstudy.util.errors import InputError


def option(help: str, metavar: str | None = None, *names: str) -> Any:
    return Option(*names, help=help, metavar=metavar, show_default=False)


Study = Annotated[
    str, Argument(help="A study file, or a bundled study's name.", show_default=False)
]
Folder = Annotated[
    Path, Argument(metavar="DIR", help="A results folder, or its study file.", show_default=False)
]
TableFile = Annotated[
    Path, Argument(help="A CSV, TSV, Excel, Parquet, Stata or R file.", show_default=False)
]
Sheet = Annotated[str | None, option("The sheet of an Excel workbook.", "NAME")]
Encoding = Annotated[str | None, option("The text's encoding; by default UTF-8.", "NAME")]

Out = Annotated[Path | None, option("The results folder; by default results/<study name>.", "DIR")]
Reps = Annotated[int | None, option("Replications per cell, in place of the study's.", "N")]
Seed = Annotated[int | None, option("In place of the study's seed.", "S")]
Shard = Annotated[str | None, option("Only the I-th of N shares, counting from 1.", "I/N")]

Level = Annotated[float, option("The confidence level; by default 0.95.", "P")]
Current = Annotated[
    bool, option("Leave out replications beyond the latest study's reps.", None, "--current")
]
Dropped = Annotated[
    bool, option("Include the cells and estimators that the study has dropped.", None, "--dropped")
]


def load(folder: Path, current: bool, dropped: bool) -> "ss.Results":
    """Open a results folder, as the flags `--current` and `--dropped` say."""
    if current and dropped:
        raise InputError("--current shows only the latest study. Leave out it or --dropped.")
    results = ss.load(folder, dropped)
    return results.current() if current else results


def expanded(paths: list[Path]) -> list[Path]:
    """Replace each pattern by the paths that match it, since the shells of Windows do not."""
    matches = ([] if path.exists() else sorted(map(Path, glob(str(path)))) for path in paths)
    return [match for path, found in zip(paths, matches, strict=True) for match in found or [path]]


def results_of(path: Path) -> Path:
    """Return the results folder of a study file or a bundled study, and any other path as it is."""
    if (path / "manifest.json").exists() or (path.is_file() and path.suffix.lower() != ".toml"):
        return path
    from simstudy.studies.files import bundled, default_folder, find_study, read_study

    if not (path.is_file() or (path / "study.toml").is_file() or str(path) in bundled()):
        return path
    file = find_study(path)
    folder = default_folder(str(read_study(file).get("name", file.stem)))
    # Studies in different folders may have one name, so the results must be this file's own.
    for place in (folder, file.parent / folder):
        if (place / "manifest.json").exists() and _is_of_study(place, file):
            return place
    raise InputError(f"{folder} has no results of {path}. Run it, or name its results folder.")


def _is_of_study(folder: Path, file: Path) -> bool:
    from simstudy.store.manifest import Manifest

    study = Manifest.read(folder).study
    return not study.file or (folder / study.root / study.file).resolve() == file.resolve()


def names(given: str | list[str] | None) -> list[str] | None:
    """Split a list at its commas. A repeated option adds to its list."""
    if not given:
        return None
    text = given if isinstance(given, str) else ",".join(given)
    outside_brackets = re.split(r",(?![^([]*[])])", text)
    return [name.strip() for name in outside_brackets if name.strip()]


def number(flag: str, text: str) -> Any:
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text.strip()) else float(text)
    except ValueError:
        raise InputError(f"{flag}: {text!r} is not a number.") from None


def numbers(flag: str, given: str | list[str] | None) -> list[Any] | None:
    return [number(flag, text) for text in texts] if (texts := names(given)) else None


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    """Read NAME=TEXT pairs. Brackets and mathematics may hold commas and = signs."""
    named = {}
    for text in given or []:
        masked = re.sub(r"\$[^$]*\$|\[[^]]*\]|\([^)]*\)", lambda match: "x" * len(match[0]), text)
        starts = [
            0,
            *(match.end() for match in re.finditer(r",(?=[\w.-]+=)", masked)),
            len(text) + 1,
        ]
        for start, stop in pairwise(starts):
            if (sign := masked.find("=", start, stop - 1)) <= start:
                raise InputError(f"{flag} {text}: write it as NAME=VALUE.")
            if (name := text[start:sign].strip()) in named:
                raise InputError(f"{flag} names {name} twice. Give it once.")
            named[name] = text[sign + 1 : stop - 1]
    return named


def by_name(flag: str, given: list[str] | None) -> dict[str, Any]:
    return {name: number(flag, text) for name, text in pairs(flag, given).items()}


def true_value(flag: str, given: list[str] | None) -> Any:
    """Read a number or a column's name, or several of them as ESTIMAND=VALUE."""
    if given and any("=" in entry for entry in given):
        return pairs(flag, given)
    if given and len(given) > 1:
        raise InputError(f"{flag} is given twice. For several estimands, write {flag} NAME=VALUE.")
    return given[0] if given else None


def places(given: list[str] | None) -> Any:
    if given and "=" not in "".join(given):
        return number("--digits", given[-1])
    return by_name("--digits", given) or None


def conditions(flag: str, texts: list[str] | None) -> dict[str, list[str]]:
    """Read NAME=VALUE,… texts into the wanted values by name."""
    wanted: dict[str, list[str]] = {}
    for text in texts or []:
        name, _, values = text.partition("=")
        if not values:
            raise InputError(f"{flag} {text}: write it as NAME=VALUE, such as n=600.")
        if re.fullmatch(r'".*"', values, re.DOTALL):
            given = [values[1:-1]]
        else:
            given = [values] if values[0] in "[{" else names(values) or []
        wanted.setdefault(name.strip(), []).extend(given)
    return wanted


def show(text: str, out: str | None) -> None:
    """Print a command's text, or say which file has it."""
    if out is None:
        print(text, end="")
    else:
        print(f"Wrote {out}", file=sys.stderr)
