import json
import os
import re
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, cli, program

import simstudy as ss

KINDS = ["measure", "coverage", "zip", "nested", "heatmap", "errors", "versus"]
KINDS += ["histogram", "ecdf", "scatter", "failures"]


@pytest.mark.parametrize("kind", KINDS)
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


PROBE = """<script>addEventListener("load", () => {
  const table = document.querySelector("#details");
  const shown = () => [...table.tBodies[0].rows].filter(row => !row.hidden);
  const bias = () => shown().map(row => parseFloat(row.cells[4].textContent)), found = {};
  table.tHead.rows[0].cells[4].click(); found.up = bias();
  table.tHead.rows[0].cells[4].click(); found.down = bias();
  const filter = table.parentNode.previousElementSibling;
  filter.value = "a_b &"; filter.dispatchEvent(new Event("input"));
  found.filtered = shown().map(row => row.cells[1].textContent);
  found.images = [...document.images].filter(image => image.naturalWidth > 0).length;
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
})</script>"""


def test_report_in_chromium(hostile, tmp_path):
    page = ss.report(hostile, tmp_path / "report.html")
    assert not re.search(r'(src|href)="(?!data:|#)', page.read_text("utf-8"))
    page.write_text(page.read_text("utf-8").replace("</body>", PROBE + "</body>"), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run"
    flags += " --disable-background-networking --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [
        program("chromium"),
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        page.as_uri(),
    ]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(unescape(re.search("FOUND(.*)END", dom)[1]))
    assert (
        found["up"]
        == found["down"][::-1]
        == pytest.approx(sorted(hostile.summary["bias"]), rel=0.01)
    )
    assert found["filtered"] == ["a_b & <c>"] * 2
    assert found["images"] == 5


def test_report_shows_failures_and_provenance():
    assert cli("report", DATA / "format-1" / "results", "--out", "r.html").exit_code == 0
    page = Path("r.html").read_text("utf-8")
    for part in ("ValueError: too large", "simstudy replay DIR --cell", "seed = 1", "numpy "):
        assert part in page
    assert str(DATA) not in page
