"""Tables, figures and text as they go into LaTeX, Word and Quarto."""

import re
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import cli, project, typeset, write
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

import simstudy as ss
from simstudy.reporting.display import without_tex


def compile_with_named_packages(text):
    first = text.splitlines()[0]
    packages = re.findall(r"\\usepackage\{([^}]*)\}", first) if first.startswith("%") else []
    return typeset(text, ",".join(packages or ["graphicx"]))


def texts_in(row):
    return [cell.text for cell in row.cells]


def test_word_has_spanning_headings_marks_a_caption_and_the_note(rows, wrap):
    results = wrap(rows)
    options = {"measures": ["rmse", "bias"], "labels": {"n": "$n_1$"}}
    ss.table(results, out="t.docx", caption=r"At $\tau$ & 5%", **options)
    document = docx.Document("t.docx")
    (table,) = document.tables
    assert texts_in(table.rows[0]) == ["", "good", "good", "twin", "twin", "poor", "poor"]
    assert table.cell(0, 1)._tc is table.cell(0, 2)._tc
    assert [run.font.subscript for run in table.cell(1, 0).paragraphs[0].runs] == [None, True]
    errors = (rows["b"] - 1).groupby([rows["n"], rows["method"]], sort=False)
    rmse = errors.apply(lambda error: np.sqrt(np.mean(error**2)))[10]
    assert texts_in(table.rows[2])[1::2] == [f"{value:.3f}" for value in rmse]
    bold = [bool(cell.paragraphs[0].runs[0].bold) for cell in table.rows[2].cells[1::2]]
    assert bold == list(rmse == rmse.min())
    caption, note = (paragraph.text for paragraph in document.paragraphs)
    assert caption == "At τ & 5%"
    assert "200 replications" in note and "Bold: best RMSE" in note


def test_word_keeps_awkward_labels_as_text(hostile):
    ss.table(hostile, out="t.docx", split=False)
    (table,) = docx.Document("t.docx").tables
    assert set(hostile.summary["estimator"]) <= set(texts_in(table.rows[0]))


@pytest.mark.parametrize(
    ("ending", "format"),
    [("txt", "text"), ("md", "markdown"), ("TEX", "latex"), ("html", "html"), ("csv", "csv")],
)
def test_out_writes_the_format_of_the_ending(hostile, ending, format):
    ss.table(hostile, out=f"t.{ending}")
    assert Path(f"t.{ending}").read_text("utf-8") == ss.table(hostile, format)


def test_an_unknown_ending_is_refused(rows, wrap):
    for write_file in (ss.table, ss.describe):
        with pytest.raises(ss.InputError, match=r"must end in one of.*\.docx"):
            write_file(wrap(rows), out="t.xlsx")


def test_describe_goes_into_word(rows, wrap):
    ss.describe(wrap(rows), out="d.docx")
    paragraphs = docx.Document("d.docx").paragraphs
    headings = [p.text for p in paragraphs if p.style.name.startswith("Heading")]
    assert headings == re.findall("^## (.*)", ss.describe(wrap(rows)), re.MULTILINE)


def test_captions_and_notes_take_mathematics(rows, wrap):
    text = ss.table(wrap(rows), "latex", caption=r"At $\tau=1$, $5 or $7", notes=r"$\mathbb{E}x$ %")
    assert r"At $\tau=1$, \$5 or \$7" in text and r"$\mathbb{E}x$ \%" in text
    compile_with_named_packages(text)


AWKWARD = [
    "".join(map(chr, range(0xA1, 0x180))),
    r"$a & b$ $x^2^3$ ${$ $\input{x}$ $\left($ $50%$ $#1$",
    r"$\text{a}\bm{b}\mathbb{R}$ $σ ≤ é$ 漢字 😀",
]


@pytest.mark.parametrize("text", AWKWARD, ids=["letters", "invalid", "packages"])
def test_any_label_or_aim_compiles_with_the_packages_named(rows, wrap, text):
    results = wrap(rows)
    results._manifest.study.aim = text
    compile_with_named_packages(ss.table(results, "latex", labels={"good": text}, caption=text))
    compile_with_named_packages(ss.describe(results, format="latex", labels={"good": text}))


@pytest.mark.parametrize(
    ("tex", "plain"),
    [(r"$\hat\tau_1$", "τ̂₁"), (r"$\frac{a+b}{2}$", "(a+b)/2"), (r"$\sqrt n \le 2$", "√n ≤ 2")],
)
def test_mathematics_reads_without_a_typesetter(tex, plain):
    assert without_tex(tex) == plain


def test_a_single_measure_is_named_once_and_a_table_can_stay_whole(rows, wrap):
    results = wrap(rows)
    assert ss.table(results, "latex", measures=["coverage"], notes=False).count("coverage") == 1
    wide = {"measures": ["rmse", "bias", "coverage", "emp_se"], "mcse": True}
    assert ss.table(results, "latex", **wide).count(r"\begin{tabular}") > 1
    assert ss.table(results, "latex", split=False, **wide).count(r"\begin{tabular}") == 1


def test_quarto_gets_markdown_with_notes_and_mathematics(rows, wrap, monkeypatch):
    monkeypatch.setenv("QUARTO_FIG_FORMAT", "pdf")
    results, labels = wrap(rows), {"poor": r"$\hat\mu$"}
    for output, sentence in [
        (ss.table(results, "latex", labels=labels), "Bold: best RMSE"),
        (ss.overview(results, labels=labels), "times the best RMSE"),
        (ss.describe(results, labels=labels), "## Methods"),
    ]:
        assert output._repr_html_() is None
        assert sentence in output._repr_markdown_() and r"$\hat\mu$" in output._repr_markdown_()


def test_the_median_and_quartiles_are_those_of_pandas(rows, wrap):
    quartiles = rows.groupby(["n", "method"])["b"].quantile([0.5, 0.25, 0.75])[10, "poor"]
    table = ss.table(wrap(rows), measures=["median(estimate)", "quartiles(estimate)"], digits=2)
    assert list(table.frame["poor"].iloc[0]) == [
        f"{quartiles[0.5]:.2f}",
        "{:.2f} ({:.2f}, {:.2f})".format(*quartiles),
    ]


def test_a_box_plot_shows_the_quantitys_medians(rows, wrap):
    (axis,) = ss.plot(wrap(rows), "box", measure="estimate", where={"n": 10}).axes
    drawn = [segment[0, 0] for segment in axis.collections[1].get_segments()]
    for median in rows[rows["n"] == 10].groupby("method")["b"].median():
        assert np.isclose(drawn, median).any()


def test_a_figure_takes_a_format_a_resolution_and_limits(rows, wrap):
    figure = ss.plot(wrap(rows), out="f.tiff", dpi=300, size=(4, 3), ylim=(0, 2))
    with Image.open("f.tiff") as picture:
        assert (picture.format, picture.width) == ("TIFF", 1200)
    assert {axis.get_ylim() for axis in figure.axes} == {(0, 2)}


def test_a_plot_is_drawn_on_existing_axes(rows, wrap):
    left, right = (figure := Figure((7, 3))).subplots(1, 2)
    assert ss.plot(wrap(rows), x="n", ax=right) is figure
    assert right.lines and not left.lines and len(figure.axes) == 2
    assert tuple(figure.get_size_inches()) == (7, 3)
    with pytest.raises(ss.InputError, match="one panel"):
        ss.plot(wrap(rows), col="n", ax=left)


def test_colour_and_line_style_follow_parameters(rows, wrap):
    crossed = pd.concat(rows.assign(p=p, law=law) for p in (1, 2) for law in "ab")
    results = wrap(crossed, by=["n", "p", "law"])
    (axis,) = ss.plot(results, x="n", color="p", linestyle="law", estimators=["good"]).axes
    lines = [bars.lines[0] for bars in axis.containers]
    looks = {(to_hex(line.get_color()), line.get_linestyle()) for line in lines}
    assert len(lines) == len(looks) == 4
    assert len({colour for colour, _ in looks}) == len({style for _, style in looks}) == 2


def test_a_varied_estimator_keeps_its_look_and_one_estimand_is_named():
    def design(rng, n: int):
        return ss.Sample(rng.normal(size=n), truth={"level": 0, "spread": 1})

    def method(y, ctx, how: str):
        return {"level": y.mean() + ord(how) / 1000, "spread": y.std()}

    grid = {"design": ss.design(design), "n": [5, 10]}
    entry = {"name": ss.estimator(method), "vary": {"how": ["A", "B", "C"]}}
    results = ss.run(ss.Study(grid=grid, estimators=[entry], reps=4), workers=1, progress=False)

    def last_look(levels):
        figure = ss.plot(results, x="n", where={"how": levels, "estimand": "spread"})
        assert any("spread" in text.get_text() for text in figure.texts)
        line = figure.axes[0].containers[-1].lines[0]
        return to_hex(line.get_color()), line.get_marker()

    assert last_look(["A", "B", "C"]) == last_look(["B", "C"]) != last_look(["A", "B"])


def test_the_first_commands():
    project()
    assert "simstudy table results/study" in cli("run", "study.toml", "--workers", "1").stderr
    table = cli("table", "results/study", "--measures", "bias").stdout
    assert cli("table", "study.toml", "--measure", "bias").stdout == table
    assert cli("plot", "study.toml", "--measures", "bias").exit_code == 0
    assert "--published" in cli("compare", "study.toml").stderr
    assert "'rejection_rate'" in cli("table", "study.toml", "--measure", "power").stderr
    assert cli("list", "plugins.py").stdout.startswith("Your designs")
    assert re.search(r"Start here:\s+new .*\s+run ", cli("--help").stdout)
    software = cli("describe", "study.toml").stdout
    assert "numpy" in software and "cvxpy" not in software
    # Another study of the same name has not been run.
    Path("other").mkdir()
    write("other/study.toml", Path("study.toml").read_text())
    assert "has no results" in cli("table", "other/study.toml").stderr
