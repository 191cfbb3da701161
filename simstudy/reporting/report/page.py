"""The report: one self-contained HTML file."""

import base64
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment

from simstudy.errors import InputError
from simstudy.figures import NotebookFigure
from simstudy.reporting.notes import on_intervals
from simstudy.reporting.overview.overview import overview
from simstudy.reporting.plots.plot import plot
from simstudy.reporting.report.forking import in_parallel
from simstudy.reporting.selection import Selection
from simstudy.reporting.standings import MAX_RANKED_ROWS, marks_for
from simstudy.reporting.tables import formats
from simstudy.reporting.tables.digits import Notations
from simstudy.reporting.tables.layout import Layout
from simstudy.results import Results
from simstudy.showing import Request
from simstudy.store.failures import causes
from simstudy.wording import duration, short_numbers

_MAX_PANELS = 36
_MAX_LEADING_PANELS = 12
_PAGE_CHARACTERS = 125  # that fit in a window of 1300 pixels
_MEASURES_PER_TABLE = 7


@dataclass(frozen=True)
class _Plot:
    title: str
    png: str = ""
    width: int = 0
    note: str = ""


def report(results: Results | str | Path, out: str | Path, *, level: float = 0.95) -> Path:
    """Write the study's plots, tables, failures, timings, definition and provenance to `out`.

    Returns
    -------
    The path of the HTML file, which needs no network and no other file.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> ss.report(results, "report.html").name
    'report.html'
    """
    path = Path(out)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report's name must end in .html.")
    selection = Selection(Request(results, level=level))
    manifest, marks = selection.manifest, marks_for(selection)
    grid = Layout(selection, marks, Notations(None, None, selection.catalogue), mcse=False).grid(
        None, None, False
    )
    plots = in_parallel([partial(_drawn, selection, *each) for each in _wanted_plots(selection)])
    folder = selection.results._source.folder
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "duration": duration,
        "number": _number,
        "settings": _settings,
        "named": lambda each: str(selection.measure_text(selection.catalogue.named(each)[0])),
    }
    by_call = selection.by_row.groupby(["cell_id", "estimator"], sort=False)
    seconds = by_call["seconds"].max().dropna().groupby("estimator", sort=False)
    problems = causes(folder) if folder and not manifest.is_from_elsewhere else []
    page = environment.from_string(template).render(
        manifest=manifest,
        study=manifest.study,
        is_own=not manifest.is_from_elsewhere,
        calls=(by_call["reps"].max().sum(), by_call["failures"].max().sum()),
        level_note=" ".join(
            map(str, on_intervals(selection, [selection.catalogue.built_in("coverage")]))
        ),
        cautions=manifest.cautions_on(manifest.study.cells, selection.labels),
        overview=overview(selection.results, level=level)._repr_html_(),
        estimators=len(selection.labels),
        main_table=formats.as_html(grid, _PAGE_CHARACTERS),
        measure_groups=_measure_groups(selection),
        details=_details(selection),
        plots=sorted(plots, key=lambda each: not each.png),
        causes=[(each, each.replay_command(Path("DIR"))) for each in problems],
        timings=seconds.agg(["mean", "min", "max"]).to_dict("index"),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
    return path


def _details(selection: Selection) -> list[dict[Any, Any]]:
    names = {number: str(name) for number, name in selection.scenario_names().items()}
    return selection.summary.assign(_name=selection.summary["_scenario"].map(names)).to_dict(
        "records"
    )


def _measure_groups(selection: Selection) -> list[list[str]]:
    """Those that have values, in tables narrow enough for the page."""
    summary = selection.summary
    names = [each.name for each in selection.catalogue.everything]
    having = [name for name in names if summary[name].notna().any() and name != "seconds"]
    return [
        list(each)
        for each in np.array_split(having, max(np.ceil(len(having) / _MEASURES_PER_TABLE), 1))
    ]


def _wanted_plots(selection: Selection) -> list[tuple[str, dict[str, Any]]]:
    """By the kind of study, with the most telling first."""
    summary, scenarios = selection.summary, len(selection.levels)
    having = [each.name for each in selection.measures if summary[each.name].notna().any()]
    x = _sweep(selection)
    panels = scenarios / selection.levels[x].nunique() if x in selection.levels else scenarios
    is_curve = scenarios == 1 or (x is not None and panels <= _MAX_LEADING_PANELS)
    wanted = []
    for measure in (each for each in having if each not in ("bias", "coverage", "joint_coverage")):
        name = str(selection.measure_text(selection.catalogue.named(measure)[0]))
        if is_curve:
            title = f"{name} against {x}" if x else name
            pool = x != "estimand" and selection.evaluation.options.pool
            wanted.append((title, {"measure": measure, "x": x, "pool": pool}))
        else:
            wanted.append((f"{name} in every cell", {"kind": "nested", "measure": measure}))
    if "bias" not in having:
        return wanted
    if _is_curve_of_estimands(selection):
        along = [each for each in ("bias", "coverage") if each in having]
        return wanted + [
            (f"{each} by estimand", {"measure": each, "x": "estimand"}) for each in along
        ]
    if "coverage" in having:
        wanted.append(("coverage against its nominal level", {"kind": "coverage"}))
    wanted.append(("bias", {"kind": "heatmap", "measure": "bias"}))
    wanted.append(("distributions of the errors", {"kind": "errors"}))
    if "coverage" in having:
        wanted.append(("zip plot of the intervals", {"kind": "zip"}))
    return wanted


def _sweep(selection: Selection) -> str | None:
    """The numeric parameter with the most values: the one that the study seems to be about."""
    is_along_curve = _is_curve_of_estimands(selection)
    if is_along_curve and not selection.evaluation.options.pool:
        return "estimand"
    levels = selection.levels
    counts = {name: _numeric_levels(selection.varied[name]) for name in selection.varied}
    for name in (each for each in selection.factors if each not in ("estimand", "design")):
        # Values that belong to different designs do not make one curve.
        within = levels[name].groupby(levels.get("design", np.zeros(len(levels))))
        counts[name] = within.agg(_numeric_levels).max()
    if max(counts.values(), default=0) > 1:
        return max(counts, key=counts.__getitem__)
    return "estimand" if is_along_curve else None


def _numeric_levels(texts: pd.Series) -> int:
    numbers = pd.to_numeric(texts[texts != ""], errors="coerce")
    return numbers.nunique() if numbers.notna().all() else 0


def _is_curve_of_estimands(selection: Selection) -> bool:
    names = set(selection.evaluation.chosen["estimand"]) - selection.manifest.scores.keys()
    return len(names) > 5 and pd.to_numeric(pd.Series(list(names)), errors="coerce").notna().all()


def _drawn(selection: Selection, title: str, options: dict[str, Any]) -> _Plot:
    kind, chosen = options.get("kind"), selection.evaluation.chosen
    if options.get("measure") not in selection.manifest.scores:  # the user's names stay as they are
        title = title[0].upper() + title[1:]
    panels = {"errors": len(selection.levels), "zip": (selection.summary["reps_with_ci"] > 0).sum()}
    if kind in panels and (panels[kind] > _MAX_PANELS or chosen["reps"].sum() > MAX_RANKED_ROWS):
        return _Plot(title, note=f"Too large for a page; use: simstudy plot DIR --kind {kind}")
    try:
        figure = plot(selection.results, level=selection.level, **options)
    except InputError as error:
        return _Plot(title, note=f"Not drawn: {error}")
    assert isinstance(figure, NotebookFigure)
    return _Plot(
        title, base64.b64encode(figure._repr_png_()).decode(), round(110 * figure.get_figwidth())
    )


def _number(value: float, digits: int = 3) -> str:
    return "–" if pd.isna(value) else f"{value:#.{digits}g}".rstrip(".")


def _settings(params: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {short_numbers([value])[0]}" for name, value in params.items())
