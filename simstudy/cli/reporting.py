"""Commands that read a results folder."""

import sys
from typing import Annotated, Any

import simstudy as ss
from simstudy.cli import arguments
from simstudy.cli.arguments import option
from simstudy.cli.flags import with_flags
from simstudy.reporting.options import OverviewRequest, PlotRequest, ReportRequest, TableRequest
from simstudy.util.errors import unknown


@with_flags(OverviewRequest)
def overview(
    folder: arguments.Folder,
    options: dict[str, Any],
    current: arguments.Current = False,
    dropped: arguments.Dropped = False,
) -> None:
    """Say who wins, what matters, and where a method breaks."""
    print(ss.overview(arguments.load(folder, current, dropped), **options), end="")


@with_flags(TableRequest)
def table(
    folder: arguments.Folder,
    options: dict[str, Any],
    current: arguments.Current = False,
    dropped: arguments.Dropped = False,
) -> None:
    """Print the results table."""
    results = arguments.load(folder, current, dropped)
    arguments.show(ss.table(results, **options), options.get("out"))


@with_flags(PlotRequest)
def plot(
    folder: arguments.Folder,
    options: dict[str, Any],
    current: arguments.Current = False,
    dropped: arguments.Dropped = False,
) -> None:
    """Draw a figure, by default into <kind>.png."""
    out = options.setdefault("out", f"{options.get('kind', PlotRequest.kind)}.png")
    figure: Any = ss.plot(arguments.load(folder, current, dropped), **options)
    if figure.slopes is not None:
        print(figure.slopes.to_string(index=False, float_format="{:.3f}".format))
    print(f"Wrote {out}", file=sys.stderr)


@with_flags(ReportRequest)
def report(
    folder: arguments.Folder,
    options: dict[str, Any],
    current: arguments.Current = False,
    dropped: arguments.Dropped = False,
) -> None:
    """Write a page on which to explore the results, as one HTML file."""
    results = arguments.load(folder, current, dropped)
    print(f"Wrote {ss.report(results, **options)}", file=sys.stderr)


def compare(
    folder: arguments.Folder,
    published: Annotated[
        str, option("A table of measures, or a results folder; by default the paper's.", "PATH")
    ] = "paper",
    format: Annotated[str, option("text (default), or csv for every value.", "NAME")] = "text",
    encoding: arguments.Encoding = None,
) -> None:
    """Compare results with published values."""
    from simstudy.reporting.published import describe_comparison, unmatched_note
    from simstudy.reporting.tables.formats import as_csv

    writers = {"text": describe_comparison, "csv": as_csv}
    if format not in writers:
        raise unknown("format", format, writers)
    figures = ss.compare(folder, published, encoding)
    print(writers[format](figures), end="")
    if format == "csv" and (note := unmatched_note(figures)):
        print(note, file=sys.stderr)
