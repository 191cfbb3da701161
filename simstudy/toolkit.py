"""For packages that apply estimators to a user's own table, as `simstudy.estimate` does.

Studies need none of this. Where a file's codes have labels but were left as numbers,
`frame.attrs[VALUE_LABELS]` gives those labels by column.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.plugins.bound import BoundEstimator, Outcome
from simstudy.readers.binary import VALUE_LABELS
from simstudy.readers.tables import find_column, table_of
from simstudy.readers.values import is_numeric, numbers, place
from simstudy.util.wording import counted, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "VALUE_LABELS",
    "BoundEstimator",
    "Outcome",
    "counted",
    "figure",
    "find_column",
    "is_numeric",
    "listed",
    "numbers",
    "place",
    "table_of",
]


@contextmanager
def figure(size: tuple[float, float], out: str | Path | None = None) -> Iterator["Figure"]:
    """Give a figure of this many inches in simstudy's style, and save it to `out` afterwards.

    Returns
    -------
    A context manager that gives the matplotlib figure.

    Examples
    --------
    >>> from simstudy import toolkit
    >>> with toolkit.figure((4, 3), "line.pdf") as figure:
    ...     lines = figure.subplots().plot([0, 1])
    """
    import matplotlib as mpl

    from simstudy.reporting.plots import style

    colours = mpl.rcsetup.cycler(color=style.palette())
    with style.style(), mpl.rc_context({"axes.prop_cycle": colours}):
        yield (drawn := style.NotebookFigure(size, layout="constrained"))
        style.save(drawn, out)
