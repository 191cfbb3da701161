"""The two ways to write a number: with a decimal point, or with a decimal comma."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_GROUPING = " '’\u00a0\u202f"


class Notation:
    """A decimal mark, and the mark that may then set off thousands."""

    def __init__(self, decimal: str, thousands: str) -> None:
        self.decimal = decimal
        whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+)"
        number = rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?"
        self.pattern = re.compile(f"{number}|[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
        self._to_plain = str.maketrans("−" + decimal, "-.", thousands + _GROUPING)

    def matches_all(self, texts: pa.ChunkedArray) -> bool:
        matches = pc.match_substring_regex(texts, f"^({self.pattern.pattern})$", ignore_case=True)
        return pc.all(matches, min_count=0).as_py()

    def parse(self, texts: pa.ChunkedArray) -> np.ndarray:
        """Return the numbers of texts that all match."""
        return np.array([float(text.translate(self._to_plain)) for text in texts.to_pylist()])


POINT, COMMA = Notation(".", ","), Notation(",", ".")


def is_number(text: str) -> bool:
    return bool(POINT.pattern.fullmatch(text) or COMMA.pattern.fullmatch(text))
