"""Tables, figures and text as they go into LaTeX, Word and Quarto."""

import re
import subprocess
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import cli, program, project, typeset, write
from matplotlib import get_data_path
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font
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
    [("txt", "text"), ("md", "markdown"), ("TEX", "latex"), ("csv", "csv")],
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
    r"$\xrightarrow{d} \substack{a} \mathscr{F} \coloneqq \mine$ β₁₂ 10⁻⁴ $x₁₂$",
]


@pytest.mark.parametrize("text", AWKWARD, ids=["letters", "invalid", "packages", "scripts"])
def test_any_label_or_aim_compiles_with_the_packages_named(rows, wrap, text):
    if "mathscr" in text and subprocess.run([program("kpsewhich"), "rsfs10.tfm"]).returncode:
        pytest.skip("the font rsfs is not installed")
    results = wrap(rows)
    results._manifest.study.aim = text
    compile_with_named_packages(ss.table(results, "latex", labels={"good": text}, caption=text))
    compile_with_named_packages(ss.describe(results, format="latex", labels={"good": text}))


@pytest.mark.parametrize(
    ("tex", "plain"),
    [
        (r"$\ref{tab:a_b_c} \mine{x}$", r"\ref{tab:a_b_c} \mine{x}"),
        (r"$\binom{n}{k}$", "C(n, k)"),
        (r"$\lVert x\rVert_2 \lesssim \Pr(\mathscr{F})$", "‖x‖₂ ≲ Pr(ℱ)"),
        (r"$\overset{d}{\to}$", "→^d"),
        (r"$\widehat{\mathrm{ATE}}$", "AT\u0302E"),
        (r"$\hat\tau_1$", "τ̂₁"),
        (r"$\frac{a+b}{2}$", "(a+b)/2"),
        (r"$\sqrt n \le 2$", "√n ≤ 2"),
    ],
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
    results = wrap(rows)
    labels = {"poor": r"$\hat\mu$"}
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
        assert (picture.mode, picture.info["compression"]) == ("RGB", "tiff_lzw")
        assert picture.info["dpi"] == (300, 300)
    assert {axis.get_ylim() for axis in figure.axes} == {(0, 2)}


def test_a_plot_is_drawn_on_existing_axes(rows, wrap):
    left, right = (figure := Figure((7, 3))).subplots(1, 2)
    assert ss.plot(wrap(rows), x="n", ax=right) is figure
    assert right.lines and not left.lines and len(figure.axes) == 2
    assert tuple(figure.get_size_inches()) == (7, 3)
    assert right.get_legend().get_frame_on()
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
    said = cli("run", "study.toml", "--workers", "1").stderr
    assert f"simstudy table {Path('results/study')}" in said
    table = cli("table", "results/study", "--measures", "bias").stdout
    assert cli("table", "study.toml", "--measure", "bias").stdout == table
    assert cli("plot", "study.toml", "--measures", "bias").exit_code == 0
    assert "--published" in cli("compare", "study.toml").stderr
    assert "'rejection_rate'" in cli("table", "study.toml", "--measure", "power").stderr
    assert cli("list", "plugins.py").stdout.startswith("Your designs")
    assert cli("list", "study.toml").stdout == cli("list", "plugins.py").stdout
    assert "repeat the flag" in cli("table", "study.toml", "--estimator", "mean,noisy").stderr
    assert cli("table", "study.toml", "--format", "latex", "--out", "z.md").exit_code == 2
    assert not Path("z.md").exists()
    assert re.search(r"Start here:\s+new .*\s+run ", cli("--help").stdout)
    software = cli("describe", "study.toml").stdout
    assert "numpy" in software and "cvxpy" not in software
    # Another study of the same name has not been run.
    Path("other").mkdir()
    write("other/study.toml", Path("study.toml").read_text())
    assert "has no results" in cli("table", "other/study.toml").stderr


WIDE = {"measures": ["rmse", "bias", "coverage", "emp_se"], "mcse": True}


def texts_on(axis):
    return [text.get_text() for text in axis.texts]


def test_quarto_gets_no_character_that_stops_pdflatex(rows, wrap):
    options = {"labels": {"good": "n≥20, β₁", "poor": "$σ<1$"}}
    results = wrap(rows)
    outputs = [ss.table(results, **options), ss.describe(results, **options)]
    outputs.append(ss.overview(results, "bias", **options))
    for output in outputs:
        markdown = output._repr_markdown_()
        assert not set(markdown) & set("−≥β₁σ") and r"\lt" not in markdown
        # Pandoc would not end the formula directly before the digit.
        assert r"n$\geq$<!-- -->20" in markdown


def test_quarto_gets_a_wide_table_in_parts_with_unbreakable_signs(rows, wrap):
    results = wrap(rows, truth=2)
    markdown = ss.table(results, **WIDE)._repr_markdown_()
    rules = re.findall(r"^\| :-.*", markdown, re.MULTILINE)
    assert len(rules) > 1
    assert not re.search(r"-\d\.", markdown) and "$-$" in markdown
    stub, first_column = rules[0].split("|")[1:3]
    assert first_column.count("-") >= len("1.000 (0.000)") > stub.count("-")
    assert ss.table(results, split=False, **WIDE)._repr_markdown_().count("| :-") == 1


@pytest.mark.parametrize("copies", [1, 3, 4], ids=["portrait", "landscape", "wider"])
def test_no_column_in_word_is_narrower_than_its_longest_word(rows, wrap, copies):
    many = pd.concat(rows.assign(method=rows["method"] + "W" * copy) for copy in range(copies))
    ss.table(wrap(many), out="t.docx", split=False, mcse=True, measures=["rmse", "bias"])
    document = docx.Document("t.docx")
    (table,) = document.tables
    (page,) = document.sections
    times = get_font(Path(get_data_path(), "fonts", "ttf", "STIXGeneral.ttf"))
    cell_margins = 10.8  # Word leaves this many points empty in each cell.
    for cell in (cell for row in table.rows[1:] for cell in row.cells):
        # At 720 dots per inch there are 10 to a point, and the font counts in 64ths of a dot.
        times.set_size(cell.paragraphs[0].runs[0].font.size.pt, 720)
        for word in cell.text.split():
            times.set_text(word)
            assert times.get_width_height()[0] / 640 <= cell.width.pt - cell_margins
    assert sum(column.width for column in table.columns) <= page.page_width - page.left_margin
    assert (page.page_width > page.page_height) == (copies > 1)


def test_an_html_file_is_a_whole_page_with_plain_mathematics(rows, wrap):
    ss.table(wrap(rows), out="t.html", labels={"n": r"$\tau_1$", "good": "<b> é"})
    page = Path("t.html").read_text("utf-8")
    assert page.startswith("<!DOCTYPE html>") and '<meta charset="utf-8">' in page
    assert "<i>τ</i><sub>1</sub>" in page and "&lt;b&gt; é" in page and "$" not in page


def test_latex_names_the_packages_of_its_commands(rows, wrap):
    text = ss.table(wrap(rows), "latex", caption=r"$\xrightarrow{d} \mathscr{F} \coloneqq$ β₁")
    assert "{booktabs,amsmath,mathtools,mathrsfs}" in text.splitlines()[0]
    assert "providecommand" not in text and "U+" not in text


def test_a_long_latex_table_has_its_labels_in_every_row(rows, wrap):
    many = pd.concat(rows.assign(p=p) for p in range(12))
    text = ss.table(wrap(many, by=["n", "p"]), "latex", rows=["measure", "n", "p"])
    body = text.split(r"\endfoot")[1].split(r"\end{longtable}")[0]
    lines = [line for line in body.splitlines() if "&" in line]
    assert len(lines) == 3 * 2 * 12  # These are the measures, and the values of n and of p.
    assert all(label.strip() for line in lines for label in line.split("&")[:3])
    assert r"\raggedright\footnotesize" in text
    compile_with_named_packages(text)


def test_a_plot_falls_back_to_plain_characters(rows, wrap):
    labels = {"good": r"$\Pr(X \le 1)$", "twin": r"$\bm{\beta} \tfrac12$", "poor": r"$\mu$"}
    figure = ss.plot(wrap(rows), out="f.png", labels=labels)
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["Pr(X ≤ 1)", "β 1/2", r"$\mu$"]


@pytest.mark.parametrize("kind", ["box", "errors", "coverage"])
def test_ylim_limits_the_values_of_a_horizontal_plot(rows, wrap, kind):
    unlimited = ss.plot(wrap(rows), kind).axes[0]
    limited = ss.plot(wrap(rows), kind, ylim=(0.2, 0.9)).axes[0]
    assert limited.get_xlim() == (0.2, 0.9)
    assert limited.get_ylim() == unlimited.get_ylim()


def test_ylim_limits_a_nested_loop_plot(rows, wrap):
    values, key = ss.plot(wrap(rows), "nested", ylim=(0, 2)).axes
    assert values.get_ylim() == (0, 2) != key.get_ylim()


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"kind": "heatmap", "ylim": (0, 1)}, "takes no ylim"),
        ({"kind": "box", "x": "n"}, "use col or row"),
        ({"measure": "quartiles(error)"}, r"Plot median\(error\).*box"),
    ],
)
def test_a_plot_refuses_what_it_cannot_show(rows, wrap, options, advice):
    with pytest.raises(ss.InputError, match=advice):
        ss.plot(wrap(rows), **options)


@pytest.mark.parametrize(("quantity", "target"), [("estimate", 1), ("error", 0)])
def test_a_box_plot_marks_the_truth_and_each_panels_own_failures(rows, wrap, quantity, target):
    rows.loc[:2, "b"] = np.nan  # Three replications of `good` fail at n = 10.
    small, large = ss.plot(wrap(rows), "box", measure=quantity).axes
    assert "3 failed" in texts_on(small)
    tick_labels = [label.get_text() for label in small.get_yticklabels()]
    assert not any("failed" in text for text in [*texts_on(large), *tick_labels])
    assert [target, target] in [list(line.get_xdata()) for line in large.lines]


def test_a_test_without_the_measure_lacks_no_cells(rows, wrap):
    test = rows[rows["method"] == "good"].assign(method="test", b=np.nan, se=np.nan, p=0.5)
    results = wrap(pd.concat([rows, test]), p_value="p")
    table = ss.table(results, "markdown", measures=["rmse"], over=["n"])
    assert list(table.frame) == [(method, "RMSE") for method in ("good", "twin", "poor")]
    assert "fewer cells" not in table and "none of these measures: test." in table
    assert not any("fewer" in text.get_text() for text in ss.plot(results, over=["n"]).texts)


def test_quartiles_are_named_in_the_note_and_are_one_measure(rows, wrap):
    results = wrap(rows)
    alone = ss.table(results, "markdown", measures=["quartiles(error)"], mcse=True)
    assert "quartiles are in parentheses" in alone and "Monte Carlo" not in alone
    beside = ss.table(results, "markdown", measures=["quartiles(error)", "bias"], mcse=True)
    assert "two numbers hold the lower and upper quartiles" in beside
    text = ss.describe(results, measures=["quartiles(error)"])
    assert "low\\]" not in text and "Define median" not in text


def test_whole_medians_and_levels_have_no_decimals(rows, wrap):
    counts = rows.assign(b=rows["rep"] // 80, n=rows["n"] / 20)[rows["rep"] < 199]
    results = wrap(counts)
    quartiles = counts["b"].quantile([0.5, 0.25, 0.75])
    frame = ss.table(results, measures=["quartiles(estimate)"]).frame
    assert frame.iloc[0, 0] == "{:.0f} ({:.0f}, {:.0f})".format(*quartiles)
    assert list(frame.index) == ["0.5", "2"]
    assert ss.table(results, measures=["median(estimate)"], digits=1).frame.iloc[0, 0] == "1.0"
    assert [axis.get_title() for axis in ss.plot(results, "box").axes] == ["n = 0.5", "n = 2"]


def test_describe_uses_labels_of_levels_and_counts_the_chosen_settings(rows, wrap):
    results = wrap(rows, aim="Bias & spread")
    text = ss.describe(results, where={"n": 10}, labels={"n=10": "$n_0$"})
    assert "The study has 2 settings, and this text is about 1 of them." in text
    assert "- n: $n_0$" in text and "Bias & spread" in text
    ss.describe(results, out="d.txt", labels={"n=10": "$n_0$"})
    assert "- n: n₀, 40" in Path("d.txt").read_text("utf-8")


def test_a_vector_with_exact_zeros_is_explained():
    def design(rng):
        truth = np.array([1.0, 1.0, 0.0])
        return ss.Sample(truth + rng.normal(size=3), truth)

    def shrunk(data, ctx, by: float):
        return data * [by, by, 0]

    entry = {"name": ss.estimator(shrunk), "vary": {"by": [0.5, 1]}}
    study = ss.Study(grid={"design": ss.design(design)}, estimators=[entry], reps=40)
    results = ss.run(study, workers=1, progress=False)
    overview = " ".join(ss.overview(results).split())
    assert "Over 2 of the 3 estimands (0, 1)" in overview and "values are 0" in overview
    assert "Estimand 2 has the true value 0." in ss.describe(results)
    # The stored label keeps its decimal point, and either spelling names the estimator.
    assert "shrunk[by=1.0]" in set(results.summary["estimator"])
    assert "shrunk[by=1]" in overview and "by=1.0" not in overview
    assert ss.table(results, estimators="shrunk[by=1]") == ss.table(
        results, estimators="shrunk[by=1.0]"
    )
