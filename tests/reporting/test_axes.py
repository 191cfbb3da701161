"""What plots show: their scales, panels, guides and extremes."""

import re
from typing import get_args

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy.spatial.distance import pdist

import simstudy as ss
from simstudy.reporting.options import PlotKind
from simstudy.reporting.plots.style import palette


def simulated_rows(seed=0, reps=50, **levels):
    """Simulate errors that shrink as 1/√n, over a crossed grid."""
    index = pd.MultiIndex.from_product([*levels.values(), range(reps)], names=[*levels, "rep"])
    frame = index.to_frame(index=False).assign(se=lambda rows: rows["n"] ** -0.5)
    return frame.assign(b=np.random.default_rng(seed).normal(0, frame["se"]))


def summarized(frame, *by):
    return ss.summarize(frame, estimate="b", se="se", truth=0, by=by)


def texts_in(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text))


def panels(figure):
    return [axis for axis in figure.axes if axis.has_data()]


def test_log_axes_hold_the_real_values():
    axis = ss.plot(summarized(simulated_rows(n=[10, 100, 1000]), "n"), x="n", log="xy").axes[0]
    assert (axis.get_xscale(), axis.get_yscale()) == ("log", "log")
    assert axis.lines[0].get_xdata().tolist() == [10, 100, 1000]


def test_slopes_and_their_errors_are_right():
    frame = simulated_rows(n=[10, 40, 160], copy=range(200))
    results = ss.summarize(frame, estimate="b", truth=0, by=["n"], method="copy")
    slopes = ss.plot(results, x="n", log="xy").slopes
    z = (slopes["slope"] + 0.5) / slopes["slope_mcse"]
    assert len(z) == 200
    assert abs(z.mean()) < 0.25
    assert 0.85 < z.std() < 1.2


def test_panels_follow_row_and_col_and_share_their_range():
    results = summarized(simulated_rows(n=[10, 20], a=[1, 2], c=[1, 2, 3]), "n", "a", "c")
    axes = panels(ss.plot(results, x="n", row="c", col="a"))
    assert axes[0].get_gridspec().get_geometry() == (3, 2)
    assert len({axis.get_ylim() for axis in axes}) == 1


def test_a_parameter_fixed_by_x_makes_no_panels():
    frame = simulated_rows(n=[10, 20, 40])
    assert len(panels(ss.plot(summarized(frame.assign(p=frame["n"] // 2), "n", "p"), x="n"))) == 1


def test_the_users_style_size_and_labels_hold():
    with mpl.rc_context({"font.family": "serif", "axes.labelsize": 17}):
        figure = ss.plot(
            summarized(simulated_rows(n=[10, 20]), "n"), size=(3.3, 2), labels={"n": "$N$"}
        )
    assert figure.get_size_inches().tolist() == [3.3, 2]
    [label] = [text for text in figure.findobj(Text) if text.get_text() == "$N$"]
    assert (label.get_fontfamily(), label.get_fontsize()) == (["serif"], 17)


def test_every_measure_can_be_plotted(rows, wrap):
    results = wrap(rows)
    summary = results.measures(reference="poor").query("estimator == 'good'")
    for name in (
        column for column in summary if f"{column}_mcse" in summary and column != "seconds"
    ):
        line = ss.plot(results, measure=name, reference="poor").axes[0].lines[0]
        assert line.get_ydata().tolist() == pytest.approx(summary[name].tolist()), name


def test_power_curves_show_alpha():
    frame = simulated_rows(n=[10, 20]).assign(p=np.linspace(0, 1, 100))
    assert "α = 0.1" in texts_in(ss.plot(ss.summarize(frame, p_value="p", by=["n"]), alpha=0.1))


def test_wild_errors_are_marked_and_do_not_flatten_the_rest():
    frame = simulated_rows(n=[100], reps=3000)
    frame.loc[7, "b"] = 900
    frame.loc[8, "b"] = np.nan
    results = summarized(frame, "n")
    errors = ss.plot(results, "errors")
    zipped = ss.plot(results, "zip", zoom=0.1)
    assert max(errors.axes[0].get_xlim()[1], zipped.axes[0].get_xlim()[1]) < 2
    assert "to 900" in texts_in(errors)
    assert "cut off" in texts_in(zipped)
    assert zipped.axes[0].get_ylim()[0] == 90
    assert all(
        "1 failed" in texts_in(figure) for figure in (errors, zipped, ss.plot(results, x="n"))
    )


def test_an_even_grid_gets_no_log_axis():
    for levels, scale in [(range(1, 40), "linear"), ([10, 20, 50, 100], "log")]:
        assert (
            ss.plot(summarized(simulated_rows(reps=5, n=levels), "n")).axes[0].get_xscale() == scale
        )


def two_scales(**levels):
    """Return results of two estimands, of which one has errors 100 times those of the other."""
    frame = simulated_rows(reps=20, part=["small", "large"], **levels)
    frame[["b", "se"]] *= np.where(frame[["part"]] == "large", 100, 1)
    frame = pd.concat([frame.assign(method="one"), frame.assign(method="two", b=frame["b"] * 2)])
    columns = {"estimate": "b", "se": "se", "method": "method", "estimand": "part"}
    return ss.summarize(frame, truth=0, by=list(levels), **columns)


@pytest.fixture(scope="module")
def large():
    return two_scales(a=range(5), n=[10, 40, 160, 640], c=range(4), d=range(3))


@pytest.mark.parametrize("kind", get_args(PlotKind))
def test_a_large_study_fits_a_page_and_says_how(large, kind):
    figure = ss.plot(large, kind)
    assert (figure.get_size_inches() <= [8.3, 11]).all()
    is_combined = re.search("mean over|are combined", " ".join(texts_in(figure).split()))
    assert bool(is_combined) == (kind != "versus")
    if kind in ("errors", "heatmap", "histogram"):  # What matters is kept apart.
        assert re.search("n ?= ?640", texts_in(figure))


def test_the_combined_figures_are_those_of_measures(large):
    figure = ss.plot(large, x="n", col="estimator", row="estimand")
    expected = large.measures(over=["a", "c", "d"]).query(
        "estimand == 'small' and estimator == 'two'"
    )
    assert figure.axes[1].containers[1].lines[0].get_ydata().tolist() == pytest.approx(
        expected["rmse"].tolist()
    )


@pytest.mark.parametrize("levels", [{"n": [10, 20]}, {"n": [10]}], ids=["cells", "one cell"])
@pytest.mark.parametrize("kind", ["measure", "nested", "versus", "errors", "zip", "histogram"])
def test_estimands_never_share_an_axis(kind, levels):
    axes = [axis for axis in panels(ss.plot(two_scales(**levels), kind)) if axis.get_title()]
    limits = "get_ylim" if kind in ("measure", "nested") else "get_xlim"
    small, large = (
        [max(np.abs(getattr(axis, limits)())) for axis in axes if name in axis.get_title()]
        for name in ("small", "large")
    )
    assert 20 * max(small) < min(large)


def test_a_cells_estimators_share_the_range_of_a_zip_plot():
    frame = simulated_rows(n=list(4 ** np.arange(6)), method=["narrow", "wide"])
    frame.loc[frame["method"] == "wide", ["b", "se"]] *= 2
    results = ss.summarize(frame, estimate="b", se="se", truth=0, by=["n"], method="method")
    limits = [axis.get_xlim() for axis in panels(ss.plot(results, "zip"))]
    assert limits[::2] == limits[1::2]
    assert limits[0] != limits[-1]
    assert len({axis.get_xlim() for axis in panels(ss.plot(results, "zip", share=False))}) == 12


def test_unlike_cells_are_not_joined():
    frame = simulated_rows(reps=20, n=[30, 10, 50, 20, 40])
    figure = ss.plot(summarized(frame.assign(x=frame.index // 20), "x", "n"), x="x")
    assert figure.axes[0].lines[0].get_linestyle() == "None"
    assert "n varies too" in texts_in(figure)


def test_measures_and_estimators_get_panels(rows, wrap):
    figure = ss.plot(wrap(rows), measure=["bias", "coverage"], row="measure", col="estimator")
    assert [axis.get_title() for axis in figure.axes][2:4] == ["bias, poor", "coverage, good"]
    assert figure.axes[0].get_ylim() == figure.axes[2].get_ylim() != figure.axes[3].get_ylim()


def test_the_p_value_plot_and_the_scatter_show_the_replications(rows, wrap):
    frame = simulated_rows(n=[10]).assign(p=np.linspace(0.02, 1, 50) ** 2)
    # These are the squares of an even grid, so their distribution function is the root.
    line = ss.plot(ss.summarize(frame, p_value="p"), "ecdf").axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata()[1:], np.c_[frame["p"], frame["p"] ** 0.5])
    figure = ss.plot(wrap(rows), "scatter", x="good", y="poor", measure="error", where={"n": 10})
    good, poor = figure.axes[0].collections[0].get_offsets().T
    assert len(good) == rows["rep"].nunique()
    np.testing.assert_allclose(poor - good, 0.3)  # This is the bias of `poor`.


def test_the_points_of_versus_can_be_identified(rows, wrap):
    figure = ss.plot(wrap(rows), "versus", x="good", y="poor")
    assert "1: n=40." in texts_in(figure)
    assert figure.points["n"].tolist() == ["10", "40"]


def test_the_first_six_colours_are_far_apart():
    colours = np.array([mpl.colors.to_rgb(colour) for colour in palette()[:6]])
    assert pdist(colours).min() > 0.35
