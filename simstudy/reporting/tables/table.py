"""The results table: by default cells down, estimators across, and measures under each."""

from dataclasses import replace
from functools import partial
from typing import get_args

import pandas as pd

from simstudy.measures.catalogue import JOINT_COVERAGE
from simstudy.measures.measured import Measured
from simstudy.measures.options import listed_names
from simstudy.measures.quantities import KEYS
from simstudy.reporting.display import Text
from simstudy.reporting.marking import marks_for
from simstudy.reporting.options import Format, TableRequest
from simstudy.reporting.output import WORD, Formatted, chosen_format
from simstudy.reporting.selection import Selection
from simstudy.reporting.tables import formats, latex
from simstudy.reporting.tables.digits import Notations
from simstudy.reporting.tables.grid import Grid
from simstudy.reporting.tables.layout import Layout
from simstudy.store.columns import COUNTS
from simstudy.util.errors import InputError
from simstudy.util.options import taking
from simstudy.util.wording import rounded, tidy
from simstudy.util.writing import write_file


class Table(Formatted):
    """A table's text, which a notebook shows as a table.

    Attributes
    ----------
    frame
        The body as it is printed, less the marks, with the rows' labels as its index.
    """

    frame: pd.DataFrame
    _is_split = False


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
    format = chosen_format(request.format, request.out, get_args(Format))
    asked = listed_names(request.measures)
    if format == "csv" and request.pool is None:
        pool = JOINT_COVERAGE in asked and JOINT_COVERAGE not in (request.custom or ())
        request = replace(request, pool=pool)
    selection = Selection(request, asked, with_errors=request.mcse or format == "csv")
    notations = Notations(request.digits, request.scale, selection.catalogue)
    if format == "csv":
        frame, keys = _as_frame(selection, bool(asked), notations)
        made = Table(formats.as_csv(frame))
        made.frame, made._html = frame.set_index(keys), frame.to_html(index=False, max_rows=60)
    else:
        layout = Layout(selection, marks_for(selection, request.marks), notations, request.mcse)
        made = _laid_out(layout, request, format)
    if request.out is not None and format not in (WORD, "html"):
        write_file(request.out, made.encode())
    return made


def _laid_out(layout: Layout, request: TableRequest, format: str) -> Table:
    """Write the table in this format, and save a Word file or HTML page if one is wanted."""
    grid = _finished(layout.grid(request.rows, request.columns, False), request)
    for_paper = grid.with_common_heading_on_top()
    for_quarto = formats.as_quarto(grid)
    if format == WORD:
        from simstudy.reporting.word import Document

        (document := Document()).table(for_paper)
        write_file(request.out or "", document.content())
    elif format == "html" and request.out is not None:
        write_file(request.out, formats.as_html_page(for_paper).encode())
    if format in ("text", WORD):
        grid = _finished(layout.grid(request.rows, request.columns, True), request)
        made = Table(formats.as_text(grid))
        made._is_split = formats.is_split_as_text(grid)
    elif format == "latex":
        made = Table(latex.as_latex(for_paper, request.latex_label))
        made._latex = str(made)
    else:
        made = Table(
            formats.as_markdown(grid) if format == "markdown" else formats.as_html(for_paper)
        )
    made.frame = grid.frame()
    made._html = formats.as_html(for_paper)
    made._markdown = for_quarto
    return made


def _finished(grid: Grid, request: TableRequest) -> Grid:
    """Apply the options for the caption, the notes and splitting."""
    notes, caption = request.notes, Text.parsed(str(request.caption or ""))
    grid = replace(grid, caption=caption, splits=grid.splits if request.split else ())
    if notes is True:
        return grid
    if not isinstance(notes, bool | str):
        raise InputError(f"notes = {notes!r}; give True, False or the text of a footnote.")
    return replace(grid, notes=[Text.parsed(notes)] if notes else [], ranked_by=Text())


def _as_frame(
    selection: Selection, is_narrowed: bool, notations: Notations
) -> tuple[pd.DataFrame, list[str]]:
    """Return the summary for CSV, and its key columns."""
    measured = selection.measured
    if measured.is_derived and not is_narrowed:
        measured = Measured(selection.evaluation, selection.catalogue.everything, selection.request)
    frame = measured.frame.copy()
    every = {
        measure.name: measure for measure in [*selection.catalogue.everything, *selection.measures]
    }
    for measure in (measure for measure in every.values() if measure.mcse in frame):
        both = [measure.name, measure.mcse]
        frame[both] *= [notations.scale(measure), abs(notations.scale(measure))]
        if (places := notations.digits(measure)) is not None:
            frame[both] = frame[both].map(partial(rounded, places=places))
    if (places := notations.common_digits) is not None:
        frame["truth"] = frame["truth"].map(partial(rounded, places=places))
    if is_narrowed:
        shown = [name for measure in selection.measures for name in (measure.name, measure.mcse)]
        counts = [
            measured.cells_column,
            "paired_reps",
            *(f"{measure.name}_cells" for measure in selection.measures),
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
