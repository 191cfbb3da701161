"""Telling which labelled codes of a Stata variable stand for a missing value."""

import re
from collections.abc import Mapping

_SAYS_MISSING = re.compile(
    r"\W*((system |user )?missing( value| data)?|n/?a|nan|not available)\W*|\.[a-z]?", re.IGNORECASE
)
_HINTS_AT_MISSING = re.compile(
    r"\b(missing|n/?a|nan|refus\w+|unknown|do(n.?| no)t know|dk|no (answer|response|data)|"
    r"not (available|applicable|asked|answered|stated|recorded)|inapplicable|invalid|fail\w*|"
    r"(not |non-?|no )converge\w*)\b",
    re.IGNORECASE,
)
# These are the customary codes, with either sign: 9, 98, 999, 77, 888 and the like.
_CUSTOMARY = re.compile(r"9+[6-9]?|77+|88+")


def missing_codes(labels: Mapping[int, str], present: set[float]) -> list[int]:
    """Return the codes whose label says that they are missing, and which lie outside the values.

    In a run of categories, such as 1 "complete" and 2 "missing", that word may name a scenario.
    """
    named = [code for code, label in labels.items() if _SAYS_MISSING.fullmatch(label)]
    if not (others := present - set(named)):
        return named
    low, high = min(others), max(others)
    if others <= labels.keys():
        return [code for code in named if code < min(low, 0) or code > high + 1]
    return [code for code in named if not low <= code <= high]


def suspect_codes(labels: Mapping[int, str], present: set[float]) -> list[int]:
    """Return the codes among unlabelled numbers that may be missing, by their label or value."""
    unlabelled = present - labels.keys()
    low, high = min(unlabelled), max(unlabelled)
    has_negatives = low < 0
    # The labelled ends of a scale belong to its range.
    while low - 1 in labels:
        low -= 1
    while high + 1 in labels:
        high += 1

    def is_suspect(code: int) -> bool:
        gap = max(low - code, code - high)
        return bool(
            _HINTS_AT_MISSING.search(labels[code])
            or _SAYS_MISSING.fullmatch(labels[code])
            or gap > 2 * (high - low)
            or (gap > 0 and _CUSTOMARY.fullmatch(str(abs(code))))
            or (code < 0 and not has_negatives and -code not in labels)
        )

    return list(filter(is_suspect, labels))
