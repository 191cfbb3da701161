"""The factors of some cells: the design and the parameters that vary among them."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable

from simstudy.store.records import CellRecord

DESIGN = "design"


def factors_among(cells: Iterable[CellRecord]) -> list[str]:
    """Return the names that tell these cells apart, with the design first.

    A parameter with one value is no factor, even if some designs lack it: it says no more than the
    design does.
    """
    values: dict[str, set[str]] = defaultdict(set)
    designs: Counter[str] = Counter()
    cell_counts: Counter[tuple[str, str]] = Counter()
    for cell in cells:
        designs[cell.design] += 1
        for name, value in cell.params.items():
            values[name].add(value_key(value))
            cell_counts[cell.design, name] += 1
    optional = {name for (design, name), count in cell_counts.items() if count < designs[design]}
    varying = [name for name in values if len(values[name]) > 1 or name in optional]
    return [DESIGN, *varying] if len(designs) > 1 else varying


def levels_of(cell: CellRecord, factors: Iterable[str]) -> tuple[str | None, ...]:
    """Return a key for the cell's level of each factor, which is None where it lacks one."""
    values = cell.params | {DESIGN: cell.design}
    return tuple(value_key(values[name]) if name in values else None for name in factors)


def value_key(value: object) -> str:
    """Return a text that is equal for equal values, such as one design's 1 and another's 1.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return (
        repr(value) if isinstance(value, str | float | int) else json.dumps(value, sort_keys=True)
    )
