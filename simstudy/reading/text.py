"""Decoding text files, whichever way they were saved."""

import codecs
import re
import tokenize
from pathlib import Path
from typing import NamedTuple

from simstudy.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Runs of high bytes mean another script's code page. A UTF-8 letter means mixed encodings.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|\xe2\x80")
_MAX_CODE_BYTES = 10_000_000


class PythonSource(NamedTuple):
    """The text of a Python file, and the encoding that it was saved in."""

    text: str
    encoding: str


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(
            f"{path} " + ("is a folder, not a file." if path.is_dir() else "does not exist.")
        )
    if path.stat().st_size > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit // 10**6:,} MB for such a file."
        )


def read_text(path: Path, limit: int = 10_000_000) -> str:
    """Read UTF-8, UTF-16 or UTF-32, or else Windows-1252, and make the line ends plain."""
    check_file(path, limit)
    return decoded(path.read_bytes(), path)


def read_python(path: Path) -> PythonSource:
    """Read source code as Python does: as UTF-8, unless a coding line names another encoding."""
    check_file(path, _MAX_CODE_BYTES)
    advice = "Save it as UTF-8, or name its encoding in a first line such as: # coding: cp1252"
    try:
        with tokenize.open(path) as file:
            source = PythonSource(file.read(), file.encoding)
    except UnicodeDecodeError as error:
        raise _not_text(path, file.encoding, _text_before(error, file.encoding), advice) from None
    except (SyntaxError, LookupError, UnicodeError):
        raise InputError(
            f"{path} is not UTF-8 text, or has a wrong coding line (see lines 1 and 2). {advice}"
        ) from None
    if "\0" in source.text:
        raise _not_text(path, source.encoding, source.text.partition("\0")[0], advice)
    return source


def _text_before(error: UnicodeDecodeError, encoding: str) -> str:
    return error.object[: error.start].decode(encoding, "replace")


def _not_text(path: Path, encoding: str, before: str, advice: str) -> InputError:
    """Return the error for a file that is readable only as far as the text `before`."""
    line = _with_plain_line_ends(before).count("\n") + 1
    name = "UTF-8" if encoding in ("utf-8", "utf-8-sig") else encoding
    return InputError(f"{path} is not {name} text (see line {line}). {advice}")


def _with_plain_line_ends(text: str) -> str:
    # Python's csv module ends lines with \r\r\n on Windows, unless it is told otherwise.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decoded(raw: bytes, path: Path) -> str:
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    if not marked and raw[:200].count(0) > len(raw[:200]) // 4:  # This is UTF-16 without its mark.
        marked = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    where = ""
    guesses = ["utf-8"] if _NOT_WESTERN.search(raw) else ["utf-8", "cp1252"]
    for encoding in marked or guesses:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError as error:
            where = f" (see line {raw.count(10, 0, error.start) + 1})"
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a\x00")
        if "\x00" not in text:
            return _with_plain_line_ends(text)
    raise InputError(f"{path} is not text in a known encoding{where}. Save it as UTF-8.")
