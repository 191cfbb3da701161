"""The report's page and the commands that it shows, over many views of every study."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from browser import seen
from common.collection import STUDIES
from common.test_outputs import OPTIONS
from helpers import cli

import simstudy as ss

VIEWS = 6
WALK = (
    f"for (let view = 0; view < {VIEWS}; view++) {{ look(); changeAtRandom(); changeAtRandom(); }}"
)


def words_of(command, folder):
    return [folder if word == "DIR" else word for word in shlex.split(command)[1:]]


def rounded_panels(panels):
    return sorted(sorted(np.round(panel, 9)) for panel in panels if len(panel))


def panels_drawn(figure):
    """A level of an estimator's parameter has a marker, and an estimator without one a line."""
    for axis in figure.axes:
        points = [y for bars in axis.containers for y in bars[0].get_ydata()]
        lines = [line.get_ydata()[0] for line in axis.lines if line.get_linestyle() == "--"]
        yield [y for y in np.array([*points, *lines], float) if not np.isnan(y)]


@pytest.mark.parametrize(
    ("study", "option"),
    [
        ("ragged", "ratio_to"),
        *(pytest.param(study, "default", marks=pytest.mark.slow) for study in STUDIES),
        *(pytest.param("failures", option, marks=pytest.mark.slow) for option in list(OPTIONS)[1:]),
    ],
)
def test_the_commands_give_the_pages_figures_and_panels(folder_of, study, option, monkeypatch):
    folder = folder_of(study)
    figures = []
    plot = ss.plot
    options = OPTIONS[option](*ss.load(folder).summary["estimator"].unique()[:2])
    monkeypatch.setattr(
        ss, "plot", lambda *args, **options: figures.append(plot(*args, **options)) or figures[-1]
    )
    views = [view for view in seen(ss.report(folder, **options), WALK) if view["commands"]]
    assert views
    for view in views:
        to_plot, to_tabulate = (words_of(command, folder) for command in view["commands"])
        assert cli(*to_plot).exit_code == 0, to_plot
        assert rounded_panels(panels_drawn(figures[-1])) == rounded_panels(view["panels"]), to_plot
        assert (figures[-1].axes[0].get_xscale() == "log") == view["isLog"]
        table = pd.read_csv(io.StringIO(cli(*to_tabulate, "--format", "csv").stdout))
        values = table.iloc[:, -2].dropna()
        np.testing.assert_allclose(sorted(values), sorted(view["values"]), atol=1e-12)
        assert view["overlaps"] == 0


def test_unticking_a_level_keeps_the_designs_that_lack_the_parameter(folder_of):
    page = ss.report(folder_of("ragged"))
    before, after = seen(page, 'look(); tick("level shape", "3"); look();')
    # One of the two shapes goes, and the design without a shape stays.
    assert len(after["values"]) == len(before["values"]) * 2 / 3
    assert "--where 'shape=(none)'" in after["commands"][0]


def test_a_cell_shows_its_failures_and_how_to_replay_them(folder_of):
    folder = folder_of("failures")
    [view] = seen(ss.report(folder), 'choose("cell-choice", "n = 8"); look();')
    assert view["failures"][-1].startswith("For needy, 40 replications failed")
    replayed = cli(*words_of(re.search("simstudy .*", view["failures"][-1])[0], folder))
    assert "no convergence" in view["failures"][-1]
    assert "no convergence" in replayed.output


def test_the_list_of_failures_obeys_where(folder_of):
    results = ss.load(folder_of("failures"))
    page = ss.report(results, where={"n": 16}, estimators=["needy"]).read_text("utf-8")
    failed = results.summary.query("n == 16 and estimator == 'needy'")["failures"].item()
    assert re.findall(r"<tr><th>(\d+)</th><th>error", page) == [str(failed)]
