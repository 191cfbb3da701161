"""What helps to read a plot: the value that a measure should have, and plain ticks on log axes."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from simstudy.reporting.selection import Selection


def ideal_of(selection: Selection, measure: str) -> float | None:
    """For a rejection rate it is α, which a test should not pass under the null."""
    if measure in selection.custom:
        return None
    alphas, is_at_level = selection.evaluation.options.alphas, not selection.intervals.elsewhere
    if measure in ("coverage", "be_coverage", "joint_coverage"):
        return selection.level if is_at_level else None
    if measure.startswith("rejection_rate_"):
        return float(measure.rpartition("_")[2])
    if measure == "rejection_rate":
        return alphas[0] if alphas else round(1 - selection.level, 12)
    centred = ("bias", "rel_bias", "median_bias", "model_se_error_pct", "precision_gain_pct")
    return 0.0 if measure in centred else None


def draw_ideal(axis: Axes, selection: Selection, measure: str) -> None:
    if (ideal := ideal_of(selection, measure)) is None or (
        not ideal and axis.get_yscale() == "log"
    ):
        return
    axis.axhline(ideal, color="0.4", linewidth=0.7, zorder=1)
    if measure.startswith("rejection_rate"):
        axis.annotate(
            f"α = {ideal:g}", (1, ideal), (-2, 2), axis.get_yaxis_transform(), "offset points",
            ha="right", va="bottom", color="0.3", size="small",
        )  # fmt: skip


def plain_log_ticks(scale: Axis, at: tuple[int, ...] = (1, 2, 3, 5)) -> None:
    """Such as 0.2 and 0.5, in place of powers of ten."""
    scale.set_major_locator(LogLocator(subs=at))
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    scale.set_minor_formatter(NullFormatter())
