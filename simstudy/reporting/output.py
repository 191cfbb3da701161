"""Text that a notebook or Quarto shows formatted, and the formats of files by their endings."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from simstudy.util.errors import InputError, path_of, unknown
from simstudy.util.wording import Default

WORD = "docx"
_FORMATS = {".txt": "text", ".md": "markdown", ".qmd": "markdown", ".tex": "latex"}
_FORMATS |= {".html": "html", ".csv": "csv", ".docx": WORD}


class Formatted(str):
    """A string that also has forms for Jupyter and Quarto, which take the one that they need."""

    _html: str | None = None
    _markdown: str | None = None
    _latex: str | None = None

    def _repr_html_(self) -> str | None:
        # Quarto keeps only the table of such HTML, and does not typeset its mathematics.
        return None if "QUARTO_FIG_FORMAT" in os.environ and self._markdown else self._html

    def _repr_markdown_(self) -> str | None:
        return self._markdown

    def _repr_latex_(self) -> str | None:
        return self._latex

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.rstrip("\n"))


def chosen_format(format: str, out: str | Path | None, formats: Collection[str]) -> str:
    """Return the format to write: that of the file's ending, or else the one that is named."""
    if format not in formats:
        raise unknown("format", format, formats)
    if out is None:
        return format
    endings = {ending: name for ending, name in _FORMATS.items() if name in (*formats, WORD)}
    if (ending := path_of(out, "a file").suffix.lower()) not in endings:
        raise InputError(f"{out}: the name must end in one of {', '.join(endings)}.")
    if not isinstance(format, Default) and format != endings[ending]:
        fitting = next(ending for ending, name in endings.items() if name == format)
        raise InputError(
            f"the format is {format}, but {out} ends in {ending}. End the name in {fitting}, or "
            "leave out the format."
        )
    return endings[ending]
