"""The results table: by default cells down, estimators across, and measures under each."""

from dataclasses import replace
from functools import partial
from typing import get_args

import pandas as pd

from simstudy.measures.catalogue import JOINT_COVERAGE
from simstudy.measures.computed import ComputedMeasures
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
from simstudy.util.log import warn
from simstudy.util.options import with_options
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


@with_options(TableRequest)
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
        output = Table(formats.as_csv(frame))
        output.frame = frame.set_index(keys)
        output._html = frame.to_html(index=False, max_rows=60)
        for text in selection.evaluation.cautions:  # A CSV file has no place for notes.
            warn(text)
    else:
        layout = Layout(selection, marks_for(selection, request.marks), notations, request.mcse)
        output = _laid_out(layout, request, format)
    if request.out is not None and format not in (WORD, "html"):
        write_file(request.out, output.encode())
    return output


def _laid_out(layout: Layout, request: TableRequest, format: str) -> Table:
    """Write the table in this format, and save a Word file or HTML page if one is wanted."""
    grid = _with_options(layout.grid(request.rows, request.columns, False), request)
    for_paper = grid.with_common_heading_on_top()
    for_quarto = formats.as_quarto(grid)
    if format == WORD:
        from simstudy.reporting.word import Document

        (document := Document()).table(for_paper)
        write_file(request.out or "", document.content())
    elif format == "html" and request.out is not None:
        write_file(request.out, formats.as_html_page(for_paper).encode())
    if format in ("text", WORD):
        grid = _with_options(layout.grid(request.rows, request.columns, True), request)
        output = Table(formats.as_text(grid))
        output._is_split = formats.is_split_as_text(grid)
    elif format == "latex":
        output = Table(latex.as_latex(for_paper, request.latex_label))
        output._latex = str(output)
    else:
        output = Table(
            formats.as_markdown(grid) if format == "markdown" else formats.as_html(for_paper)
        )
    output.frame = grid.frame()
    output._html = formats.as_html(for_paper)
    output._markdown = for_quarto
    return output


def _with_options(grid: Grid, request: TableRequest) -> Grid:
    """Apply the options for the caption, the notes and splitting."""
    notes = request.notes
    caption = Text.parsed(str(request.caption or ""))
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
    computed = selection.computed
    if computed.is_derived and not is_narrowed:
        computed = ComputedMeasures(
            selection.evaluation, selection.catalogue.everything, selection.request
        )
    frame = computed.frame.copy()
    by_name = {
        measure.name: measure for measure in [*selection.catalogue.everything, *selection.measures]
    }
    for measure in by_name.values():
        if measure.mcse in frame:
            columns = [measure.name, measure.mcse]
            frame[columns] *= [notations.scale(measure), abs(notations.scale(measure))]
            if (places := notations.digits(measure)) is not None:
                frame[columns] = frame[columns].map(partial(rounded, places=places))
    if (places := notations.common_digits) is not None:
        frame["truth"] = frame["truth"].map(partial(rounded, places=places))
    if is_narrowed:
        shown = [name for measure in selection.measures for name in (measure.name, measure.mcse)]
        counts = [
            computed.cells_column,
            "paired_reps",
            *(f"{measure.name}_cells" for measure in selection.measures),
        ]
        counts = [name for name in counts if name in frame and computed.is_derived]
        frame = frame[[*KEYS, *COUNTS, *counts, *shown]]
    frame = computed.labelled(frame).drop(columns="cell_id", errors="ignore")
    keys = [name for name in computed.labelling.names if name in frame]
    for name in keys:
        if pd.api.types.is_float_dtype(frame[name]):
            tidied = frame[name].map(partial(tidy, scale=frame[name].abs().max()))
            frame[name] = tidied if tidied.nunique() == frame[name].nunique() else frame[name]
    if "design" in keys and not frame["design"].any():
        frame = frame.drop(columns="design")
        keys = keys[1:]
    return frame, [*keys, "estimator", "estimand"]
