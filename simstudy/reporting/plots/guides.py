"""What helps to read a plot: the value that a measure should have, and plain ticks on log axes."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from simstudy.measures.measure import NamedMeasure
from simstudy.reporting.selection import Selection


def ideal_of(selection: Selection, measure: NamedMeasure) -> float | None:
    """Return the value to aim at. For a rejection rate it is α, which holds under the null."""
    request = selection.request
    if request.combine == "rank":
        return None
    if request.rival is not None:
        return 0.0 if request.ratio_to is None else 1.0
    is_at_other_levels = (
        measure.uses_intervals and measure.has_best and selection.intervals.at_other_levels
    )
    return None if is_at_other_levels else measure.ideal


def draw_ideal(axis: Axes, selection: Selection, measure: NamedMeasure) -> None:
    """Draw a line at the value that the measure should have, if there is one."""
    if (ideal := ideal_of(selection, measure)) is None or (
        not ideal and axis.get_yscale() == "log"
    ):
        return
    axis.axhline(ideal, color="0.4", linewidth=0.7, zorder=1)
    if measure.family == "rejection_rate" and selection.request.rival is None:
        axis.annotate(
            f"α = {ideal:g}", (1, ideal), (-2, 2), axis.get_yaxis_transform(), "offset points",
            ha="right", va="bottom", color="0.3", size="small",
        )  # fmt: skip


def plain_log_ticks(scale: Axis, at: tuple[int, ...] = (1, 2, 3, 5)) -> None:
    """Label ticks such as 0.2 and 0.5, in place of powers of ten."""
    scale.set_major_locator(LogLocator(subs=at))
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    scale.set_minor_formatter(NullFormatter())
