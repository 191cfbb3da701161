"""Writing a table as LaTeX that needs only booktabs."""

import re
import unicodedata
from dataclasses import replace

from simstudy.reporting.tables.formats import are_numbers, one_line, panels, text_width
from simstudy.reporting.tables.grid import Grid, TableEntry
from simstudy.reporting.words import Text

LATEX_WIDTH = 120  # characters that fit between margins of 2 cm
_NARROW_WIDTH = 36  # and in one column of a journal's two
# Tighter and smaller until the table fits the line, which only LaTeX can measure.
_SQUEEZES = (
    r"\tabcolsep=4pt",
    r"\tabcolsep=2.5pt",
    r"\footnotesize",
    r"\scriptsize\tabcolsep=1.5pt",
    r"\tabcolsep=1pt",
    r"\tiny\tabcolsep=1.5pt",
)
_FIT = [rf"\sbox0{{\simstudytable}}\ifdim\wd0>\linewidth{each}\relax\fi" for each in _SQUEEZES]

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"


def _latex_character(char: str) -> str:
    if char in _LATEX or char < "ſ" or char in "–—‘’“”…":
        return _LATEX.get(char, char)
    if char in _GREEK_CAPITALS or ("α" <= char <= "ω" and char not in "ος"):
        name = unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if char in _GREEK_CAPITALS else name}$"
    return f"(U+{ord(char):04X})"  # pdflatex would stop at it


def _latex(text: Text) -> str:
    def escaped(plain: str) -> str:
        return "".join(map(_latex_character, plain)).replace("--", "-{}-")

    return "".join(
        f"${one_line(each)}$" if is_math else escaped(one_line(each))
        for each, is_math in text.pieces
    )


def _stub(text: Text) -> str:
    return _signed(str(text)) if re.fullmatch(r"-[\d.]+", str(text)) else _latex(text)


def _entry(entry: TableEntry) -> str:
    return _signed(entry.styled(r"\textbf{{{}}}", r"\textit{{{}}}"))


def _signed(figures: str) -> str:
    figures = re.sub(r"(?<!e)-(?=[\di])", "$-$", figures).replace("inf", r"$\infty$")
    return re.sub(r"e([-+]\d+)", lambda found: rf"$\times10^{{{int(found[1])}}}$", figures)


def latex_width(grid: Grid) -> int:
    """In characters; a command in mathematics counts as one."""

    def as_set(text: Text) -> Text:
        return Text.of(*(_stand_in(each) if is_math else each for each, is_math in text.pieces))

    return text_width(
        replace(
            grid,
            stubs=list(map(as_set, grid.stubs)),
            rows={row: list(map(as_set, texts)) for row, texts in grid.rows.items()},
            columns=[replace(c, headings=tuple(map(as_set, c.headings))) for c in grid.columns],
        )
    )


def _stand_in(tex: str) -> str:
    return re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[{}_^ ]", "", tex))


def as_latex(grid: Grid) -> str:
    lines = [r"\begingroup\small\centering"]
    for panel in panels(grid, LATEX_WIDTH, latex_width):
        if latex_width(panel) > _NARROW_WIDTH:
            lines += [r"\def\simstudytable{%", *_tabular(panel), "}%", *_FIT, r"\simstudytable"]
        else:
            lines += _tabular(panel)
        lines.append(r"\par\medskip")
    lines += [r"\footnotesize " + _latex(grid.footnote("Bold:", "italic:")) + r"\par", r"\endgroup"]
    if grid.caption:
        caption = rf"\caption{{{_latex(Text.of(grid.caption))}}}\smallskip"
        lines = [r"\begin{table}", caption, *lines, r"\end{table}"]
    return "\n".join([r"% Needs \usepackage{booktabs}.", *lines, ""])


def _tabular(grid: Grid) -> list[str]:
    stubs = len(grid.stubs)
    sides = "".join(
        "r" if are_numbers([row[j] for row in grid.rows.values()]) else "l" for j in range(stubs)
    )
    lines = [rf"\begin{{tabular}}{{{sides}{'r' * len(grid.columns)}}}", r"\toprule"]
    for level in range(grid.depth - 1):
        spans, rules, start = [], [], stubs + 1
        for heading, count in grid.spans(level):
            spans.append(rf"\multicolumn{{{count}}}{{c}}{{{_latex(heading)}}}")
            rules.append(rf"\cmidrule(lr){{{start}-{start + count - 1}}}" if heading else "")
            start += count
        lines += [" & ".join([""] * stubs + spans) + r" \\", " ".join(rules)]
    headings = [*grid.stubs, *(column.headings[-1] for column in grid.columns)]
    lines += [" & ".join(map(_latex, headings)) + r" \\", r"\midrule"]
    above: list[Text] = []
    for row, texts in grid.rows.items():
        labels = list(map(_stub, texts))
        if grid.is_arranged:  # as journals set them: an outer label stands once, above its group
            same = next(
                (j for j in range(stubs - 1) if texts[j : j + 1] != above[j : j + 1]), stubs - 1
            )
            labels[: max(same, 0)] = [""] * max(same, 0)
            if above and stubs > 1 and same == 0:
                lines.append(r"\addlinespace[3pt]")
        lines.append(
            " & ".join([*labels, *(_entry(column.at(row)) for column in grid.columns)]) + r" \\"
        )
        above = texts
    return [*lines, r"\bottomrule", r"\end{tabular}%"]
