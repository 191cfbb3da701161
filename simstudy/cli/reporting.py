"""Commands that read a results folder."""

import sys
from pathlib import Path
from typing import Annotated, Any

import simstudy as ss
from simstudy.cli import options as o
from simstudy.cli.options import conditions, names, option
from simstudy.errors import unknown
from simstudy.wording import Default


def _load(folder: Path, current: bool) -> "ss.Results":
    return ss.load(folder).current() if current else ss.load(folder)


def table(
    folder: o.Folder,
    format: o.Format = "text",
    measures: o.Measures = None,
    estimators: o.Estimators = None,
    where: o.Where = None,
    digits: o.Digits = None,
    mcse: o.Mcse = False,
    level: o.Level = 0.95,
    common: o.Common = False,
    reference: o.Reference = None,
    current: o.Current = False,
    alpha: o.Alpha = None,
    pool: o.Pool = None,
    rows: o.Rows = None,
    columns: o.Columns = None,
    labels: o.Labels = None,
    scale: o.Scale = None,
    marks: o.Marks = True,
    caption: o.Caption = None,
) -> None:
    """Print the results table."""
    print_table(_load(folder, current), locals())


def print_table(results: "ss.Results", given: dict[str, Any]) -> None:
    """`given` has the command's options, which are named like those of `table`."""
    as_given = ("estimators", "mcse", "level", "common", "reference", "pool", "marks", "caption")
    options = {name: given[name] for name in as_given}
    options |= {name: names(given[name]) for name in ("measures", "rows", "columns")}
    text = ss.table(
        results,
        given["format"],
        where=conditions(given["where"]),
        digits=o.places(given["digits"]),
        alpha=o.numbers("--alpha", given["alpha"]),
        labels=o.pairs("--labels", given["labels"]),
        scale=o.by_name("--scale", given["scale"]),
        **options,
    )
    print(text, end="")


def plot(
    folder: o.Folder,
    kind: Annotated[
        str, option("measure (default), coverage, zip, nested, heatmap, errors or versus.", "NAME")
    ] = "measure",
    out: Annotated[
        Path | None, option("A .png, .svg, .pdf or .eps file; by default <kind>.png.", "FILE")
    ] = None,
    measure: Annotated[str | None, option("By default the study's first.", "NAME")] = None,
    x: Annotated[
        str | None, option("The parameter across; for versus, an estimator.", "NAME")
    ] = None,
    y: Annotated[str | None, option("For versus, the other estimator.", "LABEL")] = None,
    estimators: o.Estimators = None,
    where: o.Where = None,
    level: o.Level = 0.95,
    common: o.Common = False,
    current: o.Current = False,
    reference: o.Reference = None,
    alpha: o.Alpha = None,
    pool: o.Pool = None,
    labels: o.Labels = None,
    log: Annotated[str | None, option("Log axes: x, y, xy or none.", "AXES")] = None,
    row: Annotated[str | None, option("Rows of panels by this parameter.", "NAME")] = None,
    col: Annotated[str | None, option("Columns of panels by this parameter.", "NAME")] = None,
    share: Annotated[
        bool, option("One range for all panels; by default on.", None, "--share/--no-share")
    ] = True,
    size: Annotated[str | None, option("In inches.", "WIDTH,HEIGHT")] = None,
    zoom: Annotated[float | None, option("For zip, the share of intervals to show.", "P")] = None,
) -> None:
    """Draw a figure."""
    out = out or Path(f"{kind}.png")
    figure: Any = ss.plot(
        _load(folder, current), kind, out, measure=measure or Default("rmse"), x=x, y=y,
        estimators=estimators, where=conditions(where), level=level, common=common,
        reference=reference, alpha=o.numbers("--alpha", alpha), pool=pool,
        labels=o.pairs("--labels", labels), log=log, row=row, col=col, share=share,
        size=o.numbers("--size", size and size.replace("x", ",")), zoom=zoom,
    )  # fmt: skip
    if figure.slopes is not None:
        print(figure.slopes.to_string(index=False, float_format="{:.3f}".format))
    print(f"Wrote {out}", file=sys.stderr)


def report(
    folder: o.Folder,
    out: Annotated[Path, option("By default report.html.", "FILE")] = Path("report.html"),
    level: o.Level = 0.95,
    current: o.Current = False,
) -> None:
    """Write a self-contained HTML report."""
    print(f"Wrote {ss.report(_load(folder, current), out, level=level)}", file=sys.stderr)


def compare(
    folder: o.Folder,
    published: Annotated[
        str, option("A table of figures; by default the paper's.", "FILE")
    ] = "paper",
    format: Annotated[str, option("text (default), or csv for every figure.", "NAME")] = "text",
) -> None:
    """Compare results with published figures."""
    from simstudy.reporting.published import describe_comparison, unmatched_note
    from simstudy.reporting.tables.formats import as_csv

    writers = {"text": describe_comparison, "csv": as_csv}
    if format not in writers:
        raise unknown("format", format, writers)
    figures = ss.compare(folder, published)
    print(writers[format](figures), end="")
    if format == "csv" and (note := unmatched_note(figures)):
        print(note, file=sys.stderr)
