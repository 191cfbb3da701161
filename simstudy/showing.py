"""What a data frame of measures, a table or a plot is to show.

The command line is built from these records, so this module imports nothing that is slow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from simstudy.declaring import Flag, about, option
from simstudy.errors import InputError
from simstudy.wording import Default

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from simstudy.measures.measure import Custom
    from simstudy.results import Results

Format = Literal["text", "markdown", "latex", "html", "csv"]
PlotKind = Literal[
    "measure", "coverage", "zip", "nested", "heatmap", "errors", "versus",
    "box", "histogram", "ecdf", "scatter", "failures",
]  # fmt: skip
Combine = Literal["mean", "geometric", "min", "max", "rank"]
Alternative = Literal["two-sided", "greater", "less"]
LogAxes = Literal["x", "y", "xy", "none"]

_NAME, _NAMES = Flag("text", "NAME"), Flag("names", "NAME,…")
_MEASURES = ("--measure", "--measures")
_LABEL, _SWITCH = Flag("text", "LABEL"), Flag("switch")


@dataclass(frozen=True, kw_only=True)
class Choice:
    """Which results are used, and how their measures are computed."""

    estimators: Sequence[str] | None = option(
        None,
        "The labels of the estimators to show, in this order.",
        Flag("repeated", "LABEL", ("--estimator", "--estimators")),
    )
    where: Mapping[str, Any] | None = option(
        None,
        "The values of parameters, estimands or extras to keep, in this order. A text such as "
        "10..50 is a range.",
        Flag("conditions", "NAME=VALUE,…"),
    )
    level: float = option(
        0.95, "The confidence level of intervals built from standard errors.", Flag("number", "P")
    )
    common: bool = option(
        False,
        "Use only the replications in which all the estimators succeeded. Failures are still "
        "counted in full.",
        _SWITCH,
    )
    failed_if: Mapping[str, Any] | None = option(
        None,
        "The values of extras that make a replication count as a failure, such as "
        "extra_converged=False. The key warnings matches text in a warning.",
        Flag("conditions", "NAME=VALUE,…"),
    )
    fallback: Mapping[str, str | Sequence[str]] | None = option(
        None,
        "For an estimator, the one whose result is used where it fails. This adds the estimator "
        '"first else second".',
        Flag("pairs", "LABEL=LABEL"),
    )
    alternative: Alternative = option(
        "two-sided",
        "The side of the tests that are built from an estimate and its standard error: "
        "two-sided, greater or less.",
        _NAME,
    )
    normal_theory: bool = option(
        False,
        "Give `emp_se`, `model_se_error_pct` and `precision_gain_pct` the textbook's Monte Carlo "
        "errors, which assume normal estimates.",
        _SWITCH,
    )
    reference: str | None = option(None, "Add the gain in precision over this estimator.", _LABEL)
    custom: Mapping[str, Custom] | None = option(
        None,
        "Your own measures by name, as a `Measure` or a function. It "
        "takes one estimator's successful rows in one cell, "
        "with `ci_low` and `ci_high` filled in, and returns a number or (number, mcse).",
    )
    alpha: float | Sequence[float] | None = option(
        None,
        "The level of the tests; by default 1 − `level`. Several give a column each, such as "
        "`rejection_rate_0.01`.",
        Flag("numbers", "P,…"),
    )
    pool: bool | None = option(
        None,
        "Average over the estimands within each replication first; by default past 30 of them.",
        _SWITCH,
    )
    ratio_to: str | None = option(
        None,
        "Give each measure as its paired ratio to this estimator's; best means each cell's best.",
        _LABEL,
    )
    difference_from: str | None = option(None, "The same for the paired difference.", _LABEL)
    over: str | Sequence[str] | None = option(
        None,
        "Combine the cells that differ only in these parameters; all means "
        "every one that is not shown.",
        _NAMES,
    )
    combine: Combine = option(
        "mean",
        "How cells are combined: mean, geometric, min, max, or rank for the mean rank.",
        _NAME,
    )
    null_cells: Mapping[str, Any] | None = option(
        None,
        "The values of parameters at which the null holds. It adds `adjusted_power`.",
        Flag("pairs", "NAME=VALUE,…"),
    )

    def __post_init__(self) -> None:
        for switch in (
            declared for declared in fields(self) if declared.metadata["flag"] == _SWITCH
        ):
            if isinstance(value := getattr(self, switch.name), str):
                raise InputError(f"{switch.name} = {value!r}; give True or False.")

    @property
    def rival(self) -> str | None:
        return self.difference_from if self.ratio_to is None else self.ratio_to

    @property
    def placed(self) -> list[str]:
        """The names that have a place of their own in what is shown."""
        return []


@dataclass(frozen=True, kw_only=True)
class FrameRequest(Choice):
    pool: bool | None = option(
        False, "Average over the estimands within each replication first. Adds `joint_coverage`."
    )
    extras: Sequence[str] = option((), "Extras whose means are added, as ``extra_<name>``.")
    add: Sequence[str] = option(
        (), 'Further measures, such as "miss_low" or "quantile(error, 0.9)".'
    )


@dataclass(frozen=True, kw_only=True)
class Request(Choice):
    """What all that is made for a reader has in common."""

    results: Results | str | Path = field(
        kw_only=False, metadata=about("Results, or their folder.")
    )
    labels: Mapping[Any, str] | None = option(
        None,
        "Display text for any name or level. `$…$` is mathematics.",
        Flag("pairs", "NAME=TEXT"),
    )


@dataclass(frozen=True, kw_only=True)
class OverviewRequest(Request):
    measure: str | None = field(
        default=None,
        kw_only=False,
        metadata=about(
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
        metadata=about("The file to write.", Flag("text", "FILE")),
    )


@dataclass(frozen=True, kw_only=True)
class DescribeRequest(MeasuresRequest):
    format: Literal["markdown", "latex"] = field(
        default="markdown", kw_only=False, metadata=about("markdown or latex.", _NAME)
    )
    out: str | Path | None = option(
        None,
        "A file to write, in the format of its ending: .md, .tex or .docx.",
        Flag("text", "FILE"),
    )


@dataclass(frozen=True, kw_only=True)
class TableRequest(MeasuresRequest):
    format: Format = field(
        default="text",
        kw_only=False,
        metadata=about(
            "text, markdown, latex, html or csv. CSV has the rows and columns of the summary, "
            "unrounded, whatever `rows`, `columns` and `labels` say.",
            _NAME,
        ),
    )
    digits: int | Mapping[str, int] | None = option(
        None,
        "Decimal places: one number, or one by measure. By default 3, and more for small values.",
        Flag("places", "N|MEASURE=N,…"),
    )
    mcse: bool = option(False, "Show Monte Carlo standard errors.", _SWITCH)
    rows: Sequence[str] | None = option(
        None, "What goes down, outermost first: parameters, estimator, estimand or measure.", _NAMES
    )
    columns: Sequence[str] | None = option(None, "What goes across.", _NAMES)
    scale: Mapping[str, float] | None = option(
        None, "A factor by measure, such as 100 for coverage.", Flag("by_name", "MEASURE=N,…")
    )
    marks: bool = option(
        True, "Mark the best, on the first measure that can be ranked and on scores.", _SWITCH
    )
    caption: str | None = option(
        None, "A caption. With one, a LaTeX table is numbered.", Flag("text", "TEXT")
    )
    notes: bool | str = option(
        True,
        "A footnote of your own, in place of the default one; or none.",
        Flag("text_or_none", "TEXT"),
    )
    latex_label: str | None = option(None, "The name by which LaTeX refers to the table.", _NAME)
    split: bool = option(True, "Split a table that is too wide for the page into parts.", _SWITCH)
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
        metadata=about(
            "measure (against `x`), coverage, zip, nested, heatmap, errors, versus (the "
            "estimator `y` against the estimator `x`), box, histogram, ecdf, scatter or failures.",
            _NAME,
        ),
    )
    out: str | Path | None = field(
        default=None,
        kw_only=False,
        metadata=about(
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
        _NAME,
    )
    y: str | None = option(
        None, "For versus and scatter, what goes up; for failures, a parameter.", _NAME
    )
    log: LogAxes | None = option(
        None,
        "The log axes: x, y, xy or none. By default x is one if it spans a factor of 8 in uneven "
        "steps.",
        Flag("text", "AXES"),
    )
    row: str | None = option(
        None, "What places the rows of panels: a parameter, estimator, estimand or measure.", _NAME
    )
    col: str | None = option(None, "The same for the columns.", _NAME)
    panels: Sequence[str] | None = option(
        None,
        "For the kind measure, exactly the parameters that get panels. Any others that vary are "
        "combined.",
        _NAMES,
    )
    share: bool = option(
        True, "Give the panels of one estimand and measure the same range.", _SWITCH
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
        _NAME,
    )
    linestyle: str | None = option(None, "The same for the style of the lines.", _NAME)
    dpi: float | None = option(None, "The dots per inch of the file.", Flag("number", "N"))
    ylim: Sequence[float | None] | None = option(
        None, "The lower and upper limits of the y axes.", Flag("numbers", "LOW,HIGH")
    )
    ax: Axes | None = option(None, "The matplotlib axes to draw on, for a plot of one panel.")

    @property
    def placed(self) -> list[str]:
        return list(
            filter(
                None,
                [
                    self.x,
                    self.y,
                    self.row,
                    self.col,
                    self.color,
                    self.linestyle,
                    *listed_names(self.panels),
                ],
            )
        )


def listed_names(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())
