"""Text that a notebook or Quarto shows formatted, and the formats of files by their endings."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from simstudy.util.errors import InputError, path_of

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


def format_of_file(out: str | Path, formats: Collection[str]) -> str:
    endings = {ending: name for ending, name in _FORMATS.items() if name in formats}
    if (ending := path_of(out, "a file").suffix.lower()) not in endings:
        raise InputError(f"{out}: the name must end in one of {', '.join(endings)}.")
    return endings[ending]
