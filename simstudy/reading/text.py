"""Decoding text files, whichever way they were saved."""

import codecs
import re
from pathlib import Path

from simstudy.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Runs of high bytes mean another script's code page. A UTF-8 letter means mixed encodings.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|\xe2\x80")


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
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in a known encoding{where}. Save it as UTF-8.")
