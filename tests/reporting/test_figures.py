"""Drawing and saving each kind of plot."""

from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from helpers import DATA, cli

import simstudy as ss
from simstudy.reporting.options import PlotKind


@pytest.mark.parametrize("kind", get_args(PlotKind))
def test_every_kind_draws_awkward_labels_and_a_single_cell(hostile, kind):
    for where in (None, {"n": "[a] *b*"}):
        ss.plot(hostile, kind, "plot.svg", where=where)
        assert "=1+1" in Path("plot.svg").read_text("utf-8")


def test_plotted_values_and_colours(rows, wrap):
    results = wrap(rows)
    every, alone = (
        ss.plot(results, measure="bias", estimators=labels).axes[0] for labels in (None, ["poor"])
    )
    line = alone.containers[0].lines[0]
    np.testing.assert_allclose(
        np.array(line.get_ydata(), float), results.summary.query("estimator == 'poor'")["bias"]
    )
    assert (
        line.get_color()
        == every.containers[2].lines[0].get_color()
        != every.containers[0].lines[0].get_color()
    )


def test_versus_has_log_axes_and_guides(rows, wrap):
    axis = ss.plot(wrap(rows), "versus", x="good", y="poor").axes[0]
    assert (axis.get_xscale(), axis.get_yscale()) == ("log", "log")
    assert [text.get_text() for text in axis.texts][:2] == ["1.5×", "2×"]


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_command(name, start):
    assert cli("plot", DATA / "format-1" / "results", "--out", name).exit_code == 0
    assert Path(name).read_bytes().startswith(start)
    assert "must end in" in cli("plot", DATA / "format-1" / "results", "--out", "a.doc").stderr


@pytest.mark.parametrize("kind", get_args(PlotKind))
def test_a_plot_names_what_where_holds_fixed(rows, wrap, kind):
    figure = ss.plot(wrap(rows), kind, where={"n": 40})
    assert any("n = 40." in text.get_text() for text in figure.texts)


def test_a_panels_title_makes_the_note_on_where_needless(rows, wrap):
    figure = ss.plot(wrap(rows), "box", where={"n": 40}, col="n")
    assert figure.axes[0].get_title() == "n = 40"
    assert not any("n = 40" in text.get_text() for text in figure.texts)


@pytest.mark.parametrize("kind", ["zip", "errors", "box", "histogram", "ecdf", "scatter"])
def test_a_plot_of_replications_names_an_estimator_that_always_failed(rows, wrap, kind):
    figure = ss.plot(wrap(rows.assign(b=rows["b"].mask(rows["method"] == "poor"))), kind)
    notes = " ".join(text.get_text() for text in figure.texts)
    assert "400 of 400 for poor" in " ".join(notes.split())


def test_a_zip_plot_says_when_it_leaves_out_intervals(rows, wrap):
    pooled = wrap(rows.query("n == 10").assign(method="all", rep=range(600)))
    notes = [ss.plot(results, "zip").texts for results in (wrap(rows), pooled)]
    assert [any("at most 400" in text.get_text() for text in texts) for texts in notes] == [0, 1]
