"""The answer to a study, on one screen."""

from dataclasses import replace

import pandas as pd

from simstudy.measures.filtering import BEST
from simstudy.measures.options import listed_names
from simstudy.reporting.options import OverviewRequest, Request
from simstudy.reporting.output import Formatted
from simstudy.reporting.overview.findings import Findings
from simstudy.reporting.overview.sections import fitted
from simstudy.reporting.overview.sentences import OverviewWriter
from simstudy.reporting.selection import Selection
from simstudy.results.results import load
from simstudy.util.errors import InputError
from simstudy.util.options import with_options


class Overview(Formatted):
    """An overview's text, which a notebook shows with its tables.

    Attributes
    ----------
    standings, factors, losses, checks
        Data frames with all that was found, of which the text may show only the start.
    """

    standings: pd.DataFrame
    factors: pd.DataFrame
    losses: pd.DataFrame
    checks: pd.DataFrame


@with_options(OverviewRequest)
def overview(request: OverviewRequest) -> Overview:
    """Say who wins, what matters, where a method breaks, and what deserves a look.

    Returns
    -------
    A string of at most 60 lines, unless the list of estimators needs more. It has data frames:
    `standings`, `factors`, `losses` and `checks`.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> len(ss.overview(results).standings)
    6
    """
    findings = findings_of(request, request.measure)
    sections = fitted(OverviewWriter(findings).sections())
    output = Overview("".join(f"{line}\n" for section in sections for line in section.lines()))
    output.standings = findings.standings_frame()
    output.factors = findings.factors_frame()
    output.losses = findings.losses_frame()
    output.checks = findings.checks_frame()
    output._html = "\n".join(section.html(findings.selection.display) for section in sections)
    output._markdown = "\n".join(
        section.markdown(findings.selection.display) for section in sections
    )
    return output


def findings_of(request: Request, measure: str | None = None) -> Findings:
    """Analyse the requested results. The overview computes its own ratios and differences."""
    if request.over or request.combine != "mean":
        raise InputError("an overview combines the cells itself. Leave out over and combine.")
    results = load(request.results)
    rival = request.rival
    if rival == BEST and BEST not in results._manifest.estimators:
        rival = None
    if rival is not None:
        chosen = listed_names(request.estimators)
        request = replace(request, estimators=[*chosen, rival] if chosen else None)
    plain = replace(request, results=results, ratio_to=None, difference_from=None)
    selection = Selection(plain, listed_names(measure))
    if rival is not None:
        selection.source.check_estimator(rival)
    return Findings(selection, rival, by_ratios=request.difference_from is None)
