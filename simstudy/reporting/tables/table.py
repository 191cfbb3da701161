"""The results table: by default cells down, estimators across, and measures under each."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import unknown
from simstudy.measures.available import measures_in
from simstudy.measures.custom import Measure
from simstudy.measures.quantities import KEYS
from simstudy.measures.where import Where
from simstudy.reporting.selection import Selection
from simstudy.reporting.standings import marks_for
from simstudy.reporting.tables import formats, latex
from simstudy.reporting.tables.digits import Digits, Notations
from simstudy.reporting.tables.layout import ESTIMATOR, Grid, Layout
from simstudy.results import Results
from simstudy.store.columns import COUNTS, JOINT_COVERAGE, PRECISION_GAIN
from simstudy.wording import tidy

_WRITERS = {
    "text": formats.as_text,
    "markdown": formats.as_markdown,
    "latex": latex.as_latex,
    "html": formats.as_html,
}
_LIMITS = {
    "text": (formats.TEXT_WIDTH, formats.text_width),
    "latex": (latex.LATEX_WIDTH, latex.latex_width),
}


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


def table(
    results: Results | str | Path,
    format: str = "text",
    *,
    measures: Sequence[str] | None = None,
    estimators: Sequence[str] | None = None,
    where: Where | None = None,
    digits: Digits = None,
    mcse: bool = False,
    level: float = 0.95,
    common: bool = False,
    reference: str | None = None,
    custom: Mapping[str, Measure] | None = None,
    alpha: float | Sequence[float] | None = None,
    pool: bool | None = None,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    scale: Mapping[str, float] | None = None,
    marks: bool = True,
    caption: str | None = None,
) -> Table:
    """The results as a table. For data frames of numbers, see `Results`.

    Parameters
    ----------
    results
        Results, or their folder.
    format
        "text", "markdown", "latex", "html" or "csv". CSV has the rows and columns of the summary,
        unrounded, whatever `rows`, `columns` and `labels` say.
    measures
        Measures, scores, or extras such as "extra_size". By default those that suit the study.
    estimators, where
        The labels to show, and the cells, as in ``{"n": 600, "design": ["beta", "poisson"]}``.
        Both are shown in the order given.
    digits
        Decimal places: one number, or one by measure. By default 3, and more for small values.
    mcse
        Whether to show Monte Carlo standard errors.
    level, common, reference, custom, alpha, pool
        As for `Results.measures`. More than 30 estimands are pooled unless `pool` is False.
    rows, columns
        Parameters and any of "estimator", "estimand" and "measure", outermost first.
    labels
        Display text for any name or level. Only here is ``$…$`` mathematics.
    scale
        A factor by measure, as in ``{"coverage": 100}``.
    marks
        Whether to mark the best, on the first measure that can be ranked and on scores.
    caption
        With one, a LaTeX table comes in a `table` float.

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
    if format not in (*_WRITERS, "csv"):
        raise unknown("format", format, [*_WRITERS, "csv"])
    asked = [measures] if isinstance(measures, str) else list(measures or [])
    if format == "csv" and pool is None:
        pool = JOINT_COVERAGE in asked and JOINT_COVERAGE not in (custom or ())
    selection = Selection(
        results, asked, estimators=estimators, where=where, level=level, common=common,
        reference=reference, custom=custom, alpha=alpha, pool=pool, labels=labels,
    )  # fmt: skip
    known = [*measures_in(selection.by_row), "rejection_rate", JOINT_COVERAGE, PRECISION_GAIN]
    known += [*selection.manifest.scores, *(custom or ())]
    notations = Notations(digits, scale, dict.fromkeys(known))
    if format == "csv":
        frame, keys = _as_frame(selection, bool(asked), notations)
        return _table(
            formats.as_csv(frame), frame.set_index(keys), frame.to_html(index=False, max_rows=60)
        )
    layout = Layout(selection, marks_for(selection, marks), notations, mcse)
    grid = _fitting_grid(layout, format, rows, columns, caption or "")
    shown = layout.grid(rows, columns, False, caption or "") if format in _LIMITS else grid
    return _table(_WRITERS[format](grid), grid.frame(), formats.as_html(shown))


def _fitting_grid(
    layout: Layout,
    format: str,
    rows: Sequence[str] | None,
    columns: Sequence[str] | None,
    caption: str,
) -> Grid:
    """Where one estimator's measures are too wide for the page, they go down instead."""
    grid = layout.grid(rows, columns, format == "text", caption)
    if grid.is_arranged or format not in _LIMITS:
        return grid
    limit, width = _LIMITS[format]

    def widest(each: Grid) -> float:
        return max(map(width, formats.panels(each, limit, width)))

    if (before := widest(grid)) <= limit:
        return grid
    turned = layout.grid(
        [layout.measure_dimension, *layout.factors], [ESTIMATOR], format == "text", caption
    )
    return turned if widest(turned) < before else grid


def _table(text: str, frame: pd.DataFrame, html: str) -> Table:
    made = Table(text)
    made.frame, made._html = frame, html
    return made


def _as_frame(
    selection: Selection, is_narrowed: bool, notations: Notations
) -> tuple[pd.DataFrame, list[str]]:
    """The summary for CSV, and its key columns."""
    frame = selection.by_row.copy()
    for measure in measures_in(frame):
        both = [measure, f"{measure}_mcse"]
        frame[both] *= [notations.scale(measure), abs(notations.scale(measure))]
        if (places := notations.digits(measure)) is not None:
            frame[both] = frame[both].round(places)
    if (places := notations.digits("truth")) is not None:
        frame["truth"] = frame["truth"].round(places)
    if is_narrowed:
        shown = [name + end for name in selection.measures for end in ("", "_mcse")]
        frame = frame[[*KEYS, *COUNTS, *shown]]
    source = selection.results._source
    frame, keys = source.labelled(frame).drop(columns="cell_id"), list(source.labelling.names)
    for name in keys:
        if pd.api.types.is_float_dtype(frame[name]):
            tidied = frame[name].map(partial(tidy, scale=frame[name].abs().max()))
            frame[name] = tidied if tidied.nunique() == frame[name].nunique() else frame[name]
    if not frame["design"].any():
        frame, keys = frame.drop(columns="design"), keys[1:]
    return frame, [*keys, "estimator", "estimand"]
