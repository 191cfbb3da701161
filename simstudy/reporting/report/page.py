"""The report: one self-contained HTML file."""

import copy
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment

from simstudy.measures.options import listed_names
from simstudy.reporting.display import DisplayNames, without_tex
from simstudy.reporting.marking import marks_for
from simstudy.reporting.options import ReportRequest
from simstudy.reporting.overview.overview import findings_of
from simstudy.reporting.overview.sections import shortened
from simstudy.reporting.overview.sentences import OverviewWriter
from simstudy.reporting.report.explorer import FOLDER, explorer_data, selection_to_explore
from simstudy.reporting.selection import Selection
from simstudy.reporting.tables import formats
from simstudy.reporting.tables.digits import Notations
from simstudy.reporting.tables.layout import Layout
from simstudy.results.results import load
from simstudy.store.failures import causes
from simstudy.store.versions import versions_behind
from simstudy.util.errors import InputError, path_of
from simstudy.util.options import with_options
from simstudy.util.wording import duration, short_numbers
from simstudy.util.writing import write_file

_OPEN_PARAGRAPHS, _MOST_FINDINGS = 8, 200  # Findings after the first few are folded away.
_MOST_CAUSES = 100
_MOST_LEVELS = 12


class FailureRow(NamedTuple):
    """Each failing estimator's failure rate in the cells of one level."""

    place: str
    rates: list[float]


class FailureRates(NamedTuple):
    """The report's table of failure rates, and the highest of them."""

    estimators: list[str]
    rows: list[FailureRow]
    highest: float


@with_options(ReportRequest)
def report(request: ReportRequest) -> Path:
    """Write a page on which to explore the results, with their overview, plugins and failures.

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
    from plotly.offline import get_plotlyjs

    path = path_of(request.out, "a file")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name must end in .html.")
    labels = request.labels
    request = _for_a_browser(request)
    measures = listed_names(request.measures)
    selection = Selection(request, measures)
    manifest = selection.manifest
    folder = selection.source.folder
    findings = findings_of(replace(request, over=None, combine="mean"), next(iter(measures), None))
    opening, winners, *rest = (
        shortened(section, _MOST_FINDINGS) for section in OverviewWriter(findings).sections()
    )
    layout = Layout(
        selection, marks_for(selection), Notations(None, None, selection.catalogue), False
    )
    among = selection.evaluation.includes
    failures = causes(folder, among=among) if folder and not manifest.is_from_elsewhere else []
    page = _template().render(
        manifest=manifest,
        study=manifest.study,
        aim=without_tex(manifest.study.aim),
        opening=opening.html(selection.display),
        winners=winners.html(selection.display, _OPEN_PARAGRAPHS),
        sections=[
            section.html(selection.display, _OPEN_PARAGRAPHS)
            for section in rest
            if section.paragraphs
        ],
        main_table=formats.as_html(layout.grid(None, None, False).with_common_heading_on_top()),
        data=explorer_data(selection_to_explore(request, selection, findings), findings, labels),
        failures=_failure_rates(findings.selection),
        causes=failures[:_MOST_CAUSES],
        folder=FOLDER,
        parameters=selection.grid_in_words(),
        labels=selection.labels,
        name=lambda label: str(selection.display.name(label)),
        timings=_timings(findings.selection),
        versions=versions_behind(selection.manifest),
        plotly=get_plotlyjs(),
    )
    write_file(path, page.encode())
    return path


def _for_a_browser(request: ReportRequest) -> ReportRequest:
    """Return the request with its labels in plain characters, and without this machine's paths."""
    results = copy.copy(load(request.results))
    results.path = results.path and FOLDER
    DisplayNames(request.labels)
    labels = {**results._manifest.study.labels, **(request.labels or {})}
    plain = {key: without_tex(str(text)).replace("$", r"\$") for key, text in labels.items()}
    return replace(request, results=results, labels=plain)


def _template() -> Any:
    def text(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text("utf-8")

    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"duration": duration, "settings": _settings}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(text("report.html.jinja"), {"text_of": text})


def _failure_rates(selection: Selection) -> FailureRates:
    """Return each failing estimator's failure rate at each level of each parameter."""
    calls = selection.basis.calls
    failed = calls["failed"].unstack(sort=False)
    failed = failed.loc[:, failed.sum() > 0]
    attempts = calls["attempts"].unstack()[failed.columns]
    levels = selection.levels.groupby(
        selection.summary.groupby("_scenario")["cell_id"].first()
    ).first()
    rows = [FailureRow("all cells", (failed.sum() / attempts.sum()).tolist())]
    for name in (factor for factor in selection.factors if factor != "estimand"):
        if levels[name].nunique() <= _MOST_LEVELS:
            sums = [counts.groupby(levels[name], sort=False).sum() for counts in (failed, attempts)]
            rows += [
                FailureRow(str(selection.display.setting(name, level)), rates.tolist())
                for level, rates in (sums[0] / sums[1]).iterrows()
                if level
            ]
    names = [str(selection.estimator_name(label)) for label in failed]
    return FailureRates(names, rows, np.nan_to_num([row.rates for row in rows]).max(initial=0))


def _timings(selection: Selection) -> dict[str, dict[str, float]]:
    calls = selection.evaluation.chosen.groupby(["cell_id", "estimator"], sort=False)
    seconds = calls["seconds"].max().dropna().groupby("estimator", sort=False)
    return seconds.agg(["mean", "min", "max"]).to_dict("index")


def _settings(params: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {short_numbers([value])[0]}" for name, value in params.items())
