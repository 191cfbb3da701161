"""The results table: by default cells down, estimators across, and measures under each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import pandas as pd

from simstudy.declaring import taking
from simstudy.errors import InputError, unknown
from simstudy.measures.catalogue import JOINT_COVERAGE
from simstudy.measures.measured import Measured
from simstudy.measures.quantities import KEYS
from simstudy.reporting.display import Text
from simstudy.reporting.marking import marks_for
from simstudy.reporting.selection import Selection
from simstudy.reporting.tables import formats, latex
from simstudy.reporting.tables.digits import Notations
from simstudy.reporting.tables.grid import Grid
from simstudy.reporting.tables.layout import Layout
from simstudy.showing import Format, TableRequest
from simstudy.store.columns import COUNTS
from simstudy.wording import rounded, tidy


class Table(str):
    """A table's text, which a notebook shows as a table.

    Attributes
    ----------
    frame
        The body as it is printed, less the marks, with the rows' labels as its index.
    """

    frame: pd.DataFrame
    _html: str

    def _repr_html_(self) -> str:
        return self._html

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.rstrip("\n"))


@taking(TableRequest)
def table(request: TableRequest) -> Table:
    """Make a table of the results. For data frames of numbers, see `Results`.

    Returns
    -------
    The table as a string, with its body also in `.frame`.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> table = ss.table(results, "latex", measures=["bias"], estimators=["aml", "mlin"])
    >>> table.frame.shape
    (4, 2)
    """
    format, measures, custom = request.format, request.measures, request.custom
    rows, columns, caption = request.rows, request.columns, request.caption
    if format not in get_args(Format):
        raise unknown("format", format, get_args(Format))
    asked = [measures] if isinstance(measures, str) else list(measures or [])
    if format == "csv" and request.pool is None:
        pool = JOINT_COVERAGE in asked and JOINT_COVERAGE not in (custom or ())
        request = replace(request, pool=pool)
    selection = Selection(request, asked, with_errors=request.mcse or format == "csv")
    notations = Notations(request.digits, request.scale, selection.catalogue)
    if format == "csv":
        frame, keys = _as_frame(selection, bool(asked), notations)
        return _table(
            formats.as_csv(frame), frame.set_index(keys), frame.to_html(index=False, max_rows=60)
        )
    layout = Layout(selection, marks_for(selection, request.marks), notations, request.mcse)
    grid = shown = _noted(layout.grid(rows, columns, False, caption or ""), request.notes)
    if format == "text":
        grid = _noted(layout.grid(rows, columns, True, caption or ""), request.notes)
    writers: dict[str, Callable[[Grid], str]] = {
        "text": formats.as_text,
        "markdown": formats.as_markdown,
        "latex": partial(latex.as_latex, label=request.latex_label),
        "html": formats.as_html,
    }
    return _table(writers[format](grid), grid.frame(), formats.as_html(shown))


def _noted(grid: Grid, notes: bool | str) -> Grid:
    if notes is True:
        return grid
    if not isinstance(notes, bool | str):
        raise InputError(f"notes = {notes!r}; give True, False or the text of a footnote.")
    return replace(grid, notes=[notes] if notes else [], ranked_by=Text())


def _table(text: str, frame: pd.DataFrame, html: str) -> Table:
    made = Table(text)
    made.frame, made._html = frame, html
    return made


def _as_frame(
    selection: Selection, is_narrowed: bool, notations: Notations
) -> tuple[pd.DataFrame, list[str]]:
    """Return the summary for CSV, and its key columns."""
    measured = selection.measured
    if measured.is_derived and not is_narrowed:
        measured = Measured(selection.evaluation, selection.catalogue.everything, selection.request)
    frame = measured.frame.copy()
    every = {each.name: each for each in [*selection.catalogue.everything, *selection.measures]}
    for measure in (each for each in every.values() if each.mcse in frame):
        both = [measure.name, measure.mcse]
        frame[both] *= [notations.scale(measure), abs(notations.scale(measure))]
        if (places := notations.digits(measure)) is not None:
            frame[both] = frame[both].map(partial(rounded, places=places))
    if (places := notations.common_digits) is not None:
        frame["truth"] = frame["truth"].map(partial(rounded, places=places))
    if is_narrowed:
        shown = [name for each in selection.measures for name in (each.name, each.mcse)]
        counts = [
            measured.cells_column,
            "paired_reps",
            *(f"{e.name}_cells" for e in selection.measures),
        ]
        counts = [name for name in counts if name in frame and measured.is_derived]
        frame = frame[[*KEYS, *COUNTS, *counts, *shown]]
    frame = measured.labelled(frame).drop(columns="cell_id", errors="ignore")
    keys = [name for name in measured.labelling.names if name in frame]
    for name in keys:
        if pd.api.types.is_float_dtype(frame[name]):
            tidied = frame[name].map(partial(tidy, scale=frame[name].abs().max()))
            frame[name] = tidied if tidied.nunique() == frame[name].nunique() else frame[name]
    if "design" in keys and not frame["design"].any():
        frame, keys = frame.drop(columns="design"), keys[1:]
    return frame, [*keys, "estimator", "estimand"]
