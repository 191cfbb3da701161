"""What a reader must be told of figures that compare estimators or combine cells."""

from collections.abc import Iterator

from simstudy.measures.adjusted_power import AdjustedPower, nulls_of
from simstudy.measures.measured import Measured
from simstudy.wording import counted

_COMBINATIONS = {
    "mean": "the mean",
    "geometric": "the geometric mean",
    "min": "the least",
    "max": "the greatest",
    "rank": "the mean rank (1 is best)",
}


class Name(str):
    """The name of an estimator or a parameter, for which a table may have display text."""


Remark = list[str]


def remarks_on(measured: Measured) -> Iterator[Remark]:
    choice, frame = measured.choice, measured.frame
    if choice.rival is not None and choice.combine != "rank":
        verb = "ratios to" if choice.ratio_to is not None else "differences from"
        whose = (
            ["the best in each cell"]
            if measured.is_against_best
            else ["those of ", Name(choice.rival)]
        )
        yield [f"The figures are paired {verb} ", *whose, "."]
    if measured.narrowed:
        share = f"{len(measured.narrowed):,} of {counted(len(measured.evaluation.cells), 'cell')}"
        yield [f"In {share} the estimators are compared on only their common replications."]
    yield from _on_combining(measured)
    for measure in measured.measures:
        if isinstance(statistic := measure.statistic, AdjustedPower):
            yield from _on_nulls(measured, statistic)
    if choice.combine == "geometric" and frame[[e.name for e in measured.measures]].isna().any(
        axis=None
    ):
        yield ["There is no geometric mean where a cell's figure is negative."]


def varying_among(measured: Measured) -> list[str]:
    """Return the parameters that are combined over, less those that have one value anyway."""
    cells = measured.evaluation.manifest.cells
    own = [cells[each].shown | {"design": cells[each].design} for each in measured.evaluation.cells]
    return [name for name in measured.over if len({repr(e.get(name)) for e in own}) > 1]


def _on_combining(measured: Measured) -> Iterator[Remark]:
    if not measured.grouping:
        return
    how, varying = measured.choice.combine, varying_among(measured)
    names = [piece for name in varying for piece in (", ", Name(name))][1:]
    sizes = sorted(set(measured.group_sizes.values()))
    size = counted(sizes[0], "cell") if len(sizes) == 1 else f"{sizes[0]:,} to {sizes[-1]:,} cells"
    yield [
        f"Each figure is {_COMBINATIONS[how]} over ",
        *([*names, f" ({size})"] if names else [size]),
        ".",
    ]
    if how in ("min", "max"):
        side = "low" if how == "min" else "high"
        yield [
            f"{_COMBINATIONS[how].capitalize()} of noisy figures is too extreme: it tends "
            f"to be too {side}."
        ]
    if measured.lacks_cells:
        yield ["Some figures rest on fewer cells, whose count is shown."]


def _on_nulls(measured: Measured, statistic: AdjustedPower) -> Iterator[Remark]:
    values = [
        p
        for k, v in statistic.null_cells.items()
        for p in (", ", Name(k), f" = {v[0] if isinstance(v, list) else v}")
    ]
    yield ["Adjusted power uses the critical value that gives the right size at ", *values[1:], "."]
    nulls = nulls_of(measured.evaluation.source, statistic.null_cells)
    if lacking := len(set(measured.evaluation.cells) - nulls.keys()):
        yield [f"It is missing in {counted(lacking, 'cell')} without such a null cell."]
