"""Decoding text files. An encoding is never guessed, since a wrong guess garbles text unseen."""

import codecs
import re
import tokenize
from collections import deque
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from simstudy.util.errors import InputError, printable

ENCODING_ADVICE = (
    "Save it as UTF-8, or give its encoding, such as cp1252 or utf-16 (--encoding, or encoding= in "
    "Python or a study file)."
)
_MAX_CODE_BYTES = 10_000_000
_BLOCK_BYTES = 50_000
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\u00ad"))


class PythonSource(NamedTuple):
    """The text of a Python file, and the encoding that it was saved in."""

    text: str
    encoding: str


def check_file(path: Path, limit: int) -> None:
    """Refuse a path that is not a file, or a file of more than `limit` bytes."""
    if not path.is_file():
        raise InputError(
            f"{path} " + ("is a folder, not a file." if path.is_dir() else "does not exist.")
        )
    if path.stat().st_size > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit // 10**6:,} MB for such a file."
        )


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding = {encoding!r} is not a known text encoding. Give one such as utf-8, "
            "cp1252 or utf-16."
        ) from None


def read_text(path: Path) -> str:
    """Read a file that must be UTF-8, such as a study file."""
    check_file(path, _MAX_CODE_BYTES)
    return as_utf8(path.read_bytes(), path, advice="Save it as UTF-8.").decode()


def as_utf8(
    raw: bytes, path: Path, encoding: str | None = None, advice: str = ENCODING_ADVICE
) -> bytes:
    """Return a file's content as valid UTF-8 with plain line ends. By default it is in UTF-8."""
    if encoding or b"\0" in raw or not _is_utf8(raw):
        raw = _decoded(raw, path, encoding or "utf-8-sig", advice).encode()
    if marks := re.match(rb"(?:\xef\xbb\xbf)++", raw):  # These are byte order marks.
        raw = raw[marks.end() :]
    return _with_plain_line_ends(raw.rstrip(b"\x1a"))  # DOS programs end a file with Ctrl-Z.


def _is_utf8(raw: bytes) -> bool:
    """Return whether the bytes are UTF-8. Decoding them block by block keeps no copy."""
    blocks = (raw[start : start + _BLOCK_BYTES] for start in range(0, len(raw), _BLOCK_BYTES))
    try:
        deque(codecs.iterdecode(blocks, "utf-8"), maxlen=0)
    except UnicodeDecodeError:
        return False
    return True


def _decoded(raw: bytes, path: Path, encoding: str, advice: str) -> str:
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise _not_text(path, encoding, _text_before(error, encoding), advice) from None
    if "\0" in text:  # UTF-16 without its mark can be valid UTF-8, but is full of these.
        raise _not_text(path, encoding, text.partition("\0")[0], advice)
    return text


def decoded_string(raw: bytes, encoding: str | None, advice: str = ENCODING_ADVICE) -> str:
    """Decode one string of a binary file, by default as UTF-8."""
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        shown = printable(raw.decode("ascii", "backslashreplace"), 60)
        raise InputError(f"the text '{shown}' is not {encoding or 'UTF-8'}. {advice}") from None


def cleaned(text: str) -> str:
    """Turn every kind of space into one plain space, and drop invisible characters."""
    return " ".join(normalize("NFC", text).translate(_INVISIBLE).split())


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
    line = _with_plain_line_ends(before.encode(errors="replace")).count(b"\n") + 1
    name = "UTF-8" if encoding in ("utf-8", "utf-8-sig") else encoding
    return InputError(f"{path} is not {name} text (see line {line}). {advice}")


def _with_plain_line_ends(content: bytes) -> bytes:
    if b"\r" not in content:
        return content
    # Python's csv module ends lines with \r\r\n on Windows, unless it is told otherwise.
    if not re.search(rb"\r(?!\r?\n)", content):
        return content.replace(b"\r", b"")
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
