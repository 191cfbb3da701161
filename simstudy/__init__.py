"""Monte Carlo simulation studies. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError
from simstudy.plugins.api import Estimate, Sample, Skip, Truth, design, estimator, named, score

if TYPE_CHECKING:
    from simstudy.external.summarize import summarize
    from simstudy.handing.archive import archive
    from simstudy.handing.verifying import verify
    from simstudy.measures.measure import Measure
    from simstudy.merging import merge
    from simstudy.plugins.by_hand import apply, draw
    from simstudy.plugins.context import Context
    from simstudy.reading.tables import read_table
    from simstudy.reporting.describing import describe
    from simstudy.reporting.overview.overview import overview
    from simstudy.reporting.plots.plot import plot
    from simstudy.reporting.published import compare
    from simstudy.reporting.report.page import report
    from simstudy.reporting.tables.table import table
    from simstudy.results import Results, load
    from simstudy.running.driver.check import check
    from simstudy.running.driver.replay import redraw, replay
    from simstudy.running.driver.run import run
    from simstudy.running.solving.search import search
    from simstudy.running.solving.solve import solve
    from simstudy.studies.status import plan, status
    from simstudy.studies.study import Study
    from simstudy_estimators.realdata.fit import estimate
    from simstudy_estimators.realdata.result import Fit

__version__ = "0.3.0"

__all__ = [
    "Context",
    "Estimate",
    "Fit",
    "InputError",
    "Measure",
    "Results",
    "Sample",
    "Skip",
    "Study",
    "Truth",
    "apply",
    "archive",
    "check",
    "compare",
    "describe",
    "design",
    "draw",
    "estimate",
    "estimator",
    "load",
    "merge",
    "named",
    "overview",
    "plan",
    "plot",
    "read_table",
    "redraw",
    "replay",
    "report",
    "run",
    "score",
    "search",
    "solve",
    "status",
    "summarize",
    "table",
    "verify",
]

# These are imported on first use, so that `--help` and plugins do not wait for pandas or dask.
_HOMES = {
    "Context": "plugins.context",
    "Measure": "measures.measure",
    "Results": "results",
    "Study": "studies.study",
    "apply": "plugins.by_hand",
    "archive": "handing.archive",
    "check": "running.driver.check",
    "compare": "reporting.published",
    "describe": "reporting.describing",
    "draw": "plugins.by_hand",
    "load": "results",
    "merge": "merging",
    "overview": "reporting.overview.overview",
    "plan": "studies.status",
    "plot": "reporting.plots.plot",
    "read_table": "reading.tables",
    "redraw": "running.driver.replay",
    "replay": "running.driver.replay",
    "report": "reporting.report.page",
    "run": "running.driver.run",
    "search": "running.solving.search",
    "solve": "running.solving.solve",
    "status": "studies.status",
    "summarize": "external.summarize",
    "table": "reporting.tables.table",
    "verify": "handing.verifying",
}
# These are about x, w and y, so they live with the estimators. Nothing else here reaches those.
_FORWARDED = {
    "Fit": "simstudy_estimators.realdata.result",
    "estimate": "simstudy_estimators.realdata.fit",
}


if not TYPE_CHECKING:  # A type checker that saw this would accept any name.

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
        globals()[name] = getattr(
            import_module(_FORWARDED.get(name) or f"simstudy.{_HOMES[name]}"), name
        )
        return globals()[name]


def __dir__() -> list[str]:
    return __all__
