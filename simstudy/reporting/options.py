"""The options of tables, plots, the overview, the report and `describe`.

The command line is built from these records, so this module imports nothing that is slow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from simstudy.measures.options import Combine, Query, listed_names
from simstudy.util.options import NAME_FLAG, NAMES_FLAG, SWITCH, Flag, option, option_metadata
from simstudy.util.wording import Default

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from simstudy.results.results import Results

Format = Literal["text", "markdown", "latex", "html", "csv"]
ProseFormat = Literal["markdown", "latex", "text"]
# `plots/kinds.py` has an entry for each.
PlotKind = Literal[
    "measure", "coverage", "zip", "nested", "heatmap", "errors", "versus",
    "box", "histogram", "ecdf", "scatter", "failures",
]  # fmt: skip
LogAxes = Literal["x", "y", "xy", "none"]

_MEASURES = ("--measure", "--measures")
_NOT_TAKEN = "Leave it out: an overview combines the cells itself."


@dataclass(frozen=True, kw_only=True)
class Request(Query):
    """The options that every table, plot and text has."""

    results: Results | str | Path = field(
        kw_only=False, metadata=option_metadata("Results, or their folder.")
    )
    labels: Mapping[Any, str] | None = option(
        None,
        "Display text for any name or level. `$…$` is mathematics.",
        Flag("pairs", "NAME=TEXT"),
    )


@dataclass(frozen=True, kw_only=True)
class OverviewRequest(Request):
    over: str | Sequence[str] | None = option(None, _NOT_TAKEN)
    combine: Combine = option("mean", _NOT_TAKEN)
    measure: str | None = field(
        default=None,
        kw_only=False,
        metadata=option_metadata(
            "The measure or score to judge by. By default what suits the study.",
            Flag("text", "NAME", _MEASURES),
        ),
    )


@dataclass(frozen=True, kw_only=True)
class MeasuresRequest(Request):
    measures: Sequence[str] | None = option(
        None,
        "Measures, scores or extras. By default those that suit the study.",
        Flag("names", "NAME,…", _MEASURES[::-1]),
    )


@dataclass(frozen=True, kw_only=True)
class ReportRequest(MeasuresRequest):
    out: str | Path = field(
        default="report.html",
        kw_only=False,
        metadata=option_metadata("The file to write.", Flag("text", "FILE")),
    )


@dataclass(frozen=True, kw_only=True)
class DescribeRequest(MeasuresRequest):
    format: ProseFormat = field(
        default=cast(ProseFormat, Default("markdown")),
        kw_only=False,
        metadata=option_metadata("markdown, latex or text.", NAME_FLAG),
    )
    out: str | Path | None = option(
        None,
        "A file to write, in the format of its ending: .md, .tex, .txt or .docx.",
        Flag("text", "FILE"),
    )


@dataclass(frozen=True, kw_only=True)
class TableRequest(MeasuresRequest):
    format: Format = field(
        default=cast(Format, Default("text")),
        kw_only=False,
        metadata=option_metadata(
            "text, markdown, latex, html or csv. CSV has the rows and columns of the summary, "
            "unrounded, whatever `rows`, `columns` and `labels` say.",
            NAME_FLAG,
        ),
    )
    digits: int | Mapping[str, int] | None = option(
        None,
        "Decimal places: one number, or one by measure. By default 3, and more for small values.",
        Flag("places", "N|MEASURE=N,…"),
    )
    mcse: bool = option(False, "Show Monte Carlo standard errors.", SWITCH)
    rows: Sequence[str] | None = option(
        None,
        "What goes down, outermost first: parameters, estimator, estimand or measure.",
        NAMES_FLAG,
    )
    columns: Sequence[str] | None = option(None, "What goes across.", NAMES_FLAG)
    scale: Mapping[str, float] | None = option(
        None, "A factor by measure, such as 100 for coverage.", Flag("by_name", "MEASURE=N,…")
    )
    marks: bool = option(
        True, "Mark the best, on the first measure that can be ranked and on scores.", SWITCH
    )
    caption: str | None = option(
        None, "A caption. With one, a LaTeX table is numbered.", Flag("text", "TEXT")
    )
    notes: bool | str = option(
        True,
        "A footnote of your own, in place of the default one; or none.",
        Flag("text_or_none", "TEXT"),
    )
    latex_label: str | None = option(
        None, "The name by which LaTeX refers to the table.", NAME_FLAG
    )
    split: bool = option(True, "Split a table that is too wide for the page into parts.", SWITCH)
    out: str | Path | None = option(
        None,
        "A file to write, in the format of its ending: .txt, .md, .tex, .html, .csv or .docx.",
        Flag("text", "FILE"),
    )

    @property
    def placed(self) -> list[str]:
        return [*listed_names(self.rows), *listed_names(self.columns)]


@dataclass(frozen=True, kw_only=True)
class PlotRequest(Request):
    kind: PlotKind = field(
        default="measure",
        kw_only=False,
        metadata=option_metadata(
            "measure (against `x`), coverage, zip, nested, heatmap, errors, versus (the "
            "estimator `y` against the estimator `x`), box, histogram, ecdf, scatter or failures.",
            NAME_FLAG,
        ),
    )
    out: str | Path | None = field(
        default=None,
        kw_only=False,
        metadata=option_metadata(
            "A file to save it in, of any format that matplotlib writes.", Flag("text", "FILE")
        ),
    )
    measure: str | Sequence[str] = option(
        Default("rmse"),
        "Measures, scores or extras; by default the study's first. For single replications, a "
        "quantity such as p_value.",
        Flag("names", "NAME,…", _MEASURES),
    )
    x: str | None = option(
        None,
        "A parameter, or estimand, to put across; for versus, an estimator; for scatter, an "
        "estimator or a quantity.",
        NAME_FLAG,
    )
    y: str | None = option(
        None, "For versus and scatter, what goes up; for failures, a parameter.", NAME_FLAG
    )
    log: LogAxes | None = option(
        None,
        "The log axes: x, y, xy or none. By default x is one if it spans a factor of 8 in uneven "
        "steps.",
        Flag("text", "AXES"),
    )
    row: str | None = option(
        None,
        "What places the rows of panels: a parameter, estimator, estimand or measure.",
        NAME_FLAG,
    )
    col: str | None = option(None, "The same for the columns.", NAME_FLAG)
    panels: Sequence[str] | None = option(
        None,
        "For the kind measure, exactly the parameters that get panels. Any others that vary are "
        "combined.",
        NAMES_FLAG,
    )
    share: bool = option(
        True, "Give the panels of one estimand and measure the same range.", SWITCH
    )
    size: Sequence[float] | None = option(
        None, "The width and the height, in inches.", Flag("size", "WIDTH,HEIGHT")
    )
    zoom: float | None = option(
        None,
        "For zip, the share of the intervals to show, from the worst down.",
        Flag("number", "P"),
    )
    color: str | None = option(
        None,
        "For the kind measure, a parameter of the design or the estimators to colour by.",
        NAME_FLAG,
    )
    linestyle: str | None = option(None, "The same for the style of the lines.", NAME_FLAG)
    dpi: float | None = option(None, "The dots per inch of the file.", Flag("number", "N"))
    ylim: Sequence[float | None] | None = option(
        None,
        "The lower and upper limits of the axis of values, which is x for horizontal plots.",
        Flag("numbers", "LOW,HIGH"),
    )
    ax: Axes | None = option(None, "The matplotlib axes to draw on, for a plot of one panel.")

    @property
    def placed(self) -> list[str]:
        named = [self.x, self.y, self.row, self.col, self.color, self.linestyle]
        return list(filter(None, [*named, *listed_names(self.panels)]))
