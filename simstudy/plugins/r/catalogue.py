"""What a study's R files define, and what each of their functions reaches."""

import hashlib
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from simstudy.plugins.api import Better, Declaration, Kind, checked_ideal
from simstudy.plugins.r.functions import Required, RFunction
from simstudy.plugins.r.process import RError, RProgram, running
from simstudy.plugins.r.serialization import HEADER
from simstudy.readers.text import read_text
from simstudy.util.errors import InputError, last_error_line, unknown
from simstudy.util.wording import listed

_WORD = re.compile(r"[\w.]+|%[^%\s]*%|(?<=`)[^`\n]+(?=`)")
_PACKAGE = re.compile(
    r'([\w.]+)(?=::)|(?:library|require|requireNamespace|loadNamespace)\("?([\w.]+)'
)
_GIVEN = {"design": (), "estimator": ("data",), "score": ("result", "sample")}


def is_r_file(path: Path) -> bool:
    return path.suffix.lower() == ".r"


def version_names(versions: dict[str, str]) -> dict[str, str]:
    """Name the versions of R and its packages, apart from Python's of the same name."""
    return {
        name if name == "R" else f"R package {name}": version for name, version in versions.items()
    }


class RCatalogue:
    """The functions that R finds in a study's files.

    Attributes
    ----------
    origins
        The plugin file that defines each function.
    digest
        One of all the code, with that which no function is seen to reach.
    """

    def __init__(self, files: Sequence[Path], folder: Path) -> None:
        for path in (file for file in files if not file.is_file()):
            raise InputError(f"plugin file {path} does not exist. Paths start at the study file.")
        contents = {str(path): read_text(path).encode() for path in files}
        program = RProgram(tuple(contents), contents, str(folder))
        with tempfile.TemporaryFile() as output:
            try:
                with running(program, output) as process:
                    described = process.ask("describe")
                    self.origins = process.origins
                    self._objects: dict[str, Any] = described["objects"] or {}
                    code = "\n".join(definition["code"] for definition in self._objects.values())
                    packages = sorted({"".join(groups) for groups in _PACKAGE.findall(code)})
                    self.versions = version_names(process.ask("versions", packages or None))
            except RError as error:
                output.seek(0)
                said = last_error_line(output.read()) if str(error).startswith("R ended") else ""
                names = listed(file.name for file in files)
                raise InputError(f"{names} failed to load: {error} {said}".strip()) from None
        sourced = {os.path.abspath(file) for file in described["sourced"]} - contents.keys()
        self.program = replace(
            program,
            contents=contents | {file: Path(file).read_bytes() for file in sourced},
            collation=described["collation"],
        )
        self._sources: dict[str, str] = described["sources"] or {}
        self.digest = _digest(described["whole"])
        self._words = {
            name: set(_WORD.findall(definition["code"])) - set(definition.get("defaults") or ())
            for name, definition in self._objects.items()
        }

    def __contains__(self, name: str) -> bool:
        return name in self.origins and "defaults" in self._objects.get(name, ())

    def function(self, kind: Kind, name: str) -> RFunction:
        declaration = self._declaration(kind, name)
        formals = dict(self._objects[name]["defaults"] or {})
        if declaration.oracle and formals.pop("oracle", None) is None:
            raise InputError(f"estimator {name!r} is an oracle, so it needs the argument `oracle`.")
        if len(formals) < len(given := _GIVEN[kind]):
            raise InputError(f"{kind} {name!r} must start with the arguments ({', '.join(given)}).")
        takes_any = "..." in formals
        remaining = list(formals)[len(given) :]
        reached = self._reached_by(name)
        return RFunction(
            name,
            declaration,
            {formal: _default(formals[formal]) for formal in remaining if formal != "..."},
            takes_any,
            {other: _digest(self._objects[other]["form"]) for other in reached},
            "\n".join(self._objects[other]["code"] for other in reached),
            "\n\n".join(filter(None, map(self._sources.get, dict.fromkeys([name, *reached])))),
            self.description(name),
        )

    def description(self, name: str) -> str:
        """Return the comment just above its definition."""
        pattern = rf"((?:^#.*\n)+){re.escape(name)}\s*(?:<-|=)"
        for content in self.program.contents.values():
            if match := re.search(pattern, content.decode(errors="replace"), re.MULTILINE):
                return "\n".join(line.lstrip("#' ").rstrip() for line in match[1].splitlines())
        return ""

    def _declaration(self, kind: Kind, name: str) -> Declaration:
        given = self._objects[name].get("attributes") or {}
        if (better := given.get("better")) not in (*get_args(Better), None):
            raise unknown(f'value of attr({name}, "better"):', better, get_args(Better))
        return Declaration(
            kind,
            oracle=kind == "estimator" and given.get("oracle") is True,
            depends=tuple(np.atleast_1d(given.get("depends", ())).tolist()),
            better=better if kind == "score" else None,
            ideal=checked_ideal(given.get("ideal"), better) if kind == "score" else None,
        )

    def _reached_by(self, name: str) -> list[str]:
        reached = {name}
        everywhere = set[str]().union(*self._words.values())
        while True:
            words = set[str]().union(*(self._words[other] for other in reached))
            more = {
                other
                for other in self._objects.keys() - reached
                if other.removesuffix("<-") in words or _is_method(other, words, everywhere)
            }
            if not more:
                return sorted(reached)
            reached |= more


def _is_method(name: str, generics: set[str], classes: set[str]) -> bool:
    """Return whether this is a method that may be called, as `coef.mine` is by `coef`."""
    dots = (place for place, character in enumerate(name) if character == ".")
    return any(name[:at] in generics and name[at + 1 :] in {*classes, "default"} for at in dots)


def _default(held: list[Any]) -> Any:
    if not held:
        return Required
    return int(held[0]) if isinstance(held[0], float) and held[0].is_integer() else held[0]


def _digest(packed: bytes) -> str:
    return hashlib.blake2b(packed[len(HEADER) :], digest_size=6).hexdigest()
