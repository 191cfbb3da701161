"""Writing a table as LaTeX that fits the pages of a plain article."""

import re
from collections.abc import Sequence

from simstudy.reporting.display import Text
from simstudy.reporting.mathematics import is_standard, tex_of
from simstudy.reporting.tables.formats import are_numbers, one_line
from simstudy.reporting.tables.grid import Grid, TableEntry
from simstudy.util.errors import InputError

# These widths are in points: the text of `article`, one of a journal's two columns, and a gap.
_TEXT_WIDTH, _COLUMN_WIDTH, _LEAST_GAP = 345, 150, 4
_PAGE_LINES = 38  # This many lines fit on such a page, even at 12 points.
_LINE_CHARACTERS = 80  # About this many characters of a note fit on a line.
# Long labels are wrapped to this width where the table would not fit otherwise.
_WRAPPED_WIDTH = 100
# These are the widths of Computer Modern at 8 points, rounded up.
_WIDTHS = {
    character: width
    for characters, width in [
        (" .,:;'!|[]ijlf", 2.9),
        ("()rstI_", 3.4),
        ("0123456789acegoz/*", 4.26),
        ("bdhknpquvxy", 4.75),
        ("MW@", 8.8),
    ]
    for character in characters
}
_OTHER_WIDTH = 7.1
_BOLD = 1.16
# The table is made tighter and smaller until it fits the line, which only LaTeX can measure.
_SHRINKING_STEPS = (r"\tabcolsep=4pt", r"\tabcolsep=2.5pt", r"\footnotesize", r"\tabcolsep=2pt")
_FIT = [
    rf"\sbox0{{\simstudytable}}\ifdim\wd0>\linewidth{step}\relax\fi" for step in _SHRINKING_STEPS
]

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
}


# LaTeX's default encoding lacks these letters, and no encoding has those of the second set.
_ONLY_IN_T1, _IN_NO_ENCODING = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų", "ĦħĸĿŀŉŦŧ"
_PACKAGES = {
    "amsmath": "text operatorname dfrac tfrac boldsymbol binom eqref lvert rvert lVert rVert"
    " overset underset xrightarrow xleftarrow substack dbinom tbinom iint implies",
    "amssymb": "mathbb mathfrak lesssim gtrsim leqslant geqslant varnothing intercal square"
    " checkmark triangleq",
    "mathtools": "coloneqq eqqcolon",
    "mathrsfs": "mathscr",
    "bm": "bm",
    "bbm": "mathbbm",
    "dsfont": "mathds",
    "nicefrac": "nicefrac",
}
_COMMAND = re.compile(r"\\([a-zA-Z]+)")
_MATH = re.compile(r"(?<!\\)\$((?:\\.|[^$\\])+)\$")


def preamble(body: str, packages: Sequence[str] = ()) -> list[str]:
    """Return the line that names the packages, and stand-ins for any commands of the user's own."""
    commands = {name for formula in _MATH.findall(body) for name in _COMMAND.findall(formula)}
    needed = [*packages, *(name for name, has in _PACKAGES.items() if commands & {*has.split()})]
    known = " ".join(_PACKAGES.values()).split()
    others = sorted(name for name in commands if name not in known and not is_standard(name))
    return [
        *[rf"% Needs \usepackage{{{','.join(needed)}}}."] * bool(needed),
        *(rf"\providecommand{{\{name}}}{{\mathrm{{{name}}}}}" for name in others),
    ]


def _latex_character(char: str) -> str:
    if tex := tex_of(char):
        return f"${tex}$"
    if char in _ONLY_IN_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {char}}}"
    if char in _LATEX or (char < "ſ" and char not in _IN_NO_ENCODING) or char in "–—‘’“”…":
        return _LATEX.get(char, char)
    return f"(U+{ord(char):04X})"  # pdflatex would stop at the character itself.


def in_latex(text: Text) -> str:
    """Write a text so that pdflatex can set it, and only its mathematics is markup."""

    def escaped(words: str) -> str:
        return "".join(map(_latex_character, words)).replace("--", "-{}-")

    def formula(tex: str) -> str:
        def character(char: str) -> str:
            written = _latex_character(char)
            return f"{written[1:-1]} " if written[0] == "$" else rf"\mbox{{{written}}}"

        return f"${''.join(char if char.isascii() else character(char) for char in tex)}$"

    pieces = ((formula if is_math else escaped)(one_line(piece)) for piece, is_math in text.pieces)
    return "".join(pieces).replace("$$", "${}$")


def _stub(text: Text) -> str:
    return _signed(str(text)) if re.fullmatch(r"-[\d.]+", str(text)) else in_latex(text)


def _entry(entry: TableEntry) -> str:
    return _signed(entry.styled(r"\textbf{{{}}}", r"\textit{{{}}}"))


def _signed(figures: str) -> str:
    figures = re.sub(r"(?<!e)-(?=[\di])", "$-$", figures).replace("inf", r"$\infty$")
    return re.sub(r"e([-+]\d+)", lambda match: rf"$\times10^{{{int(match[1])}}}$", figures)


def _width(tex: str) -> float:
    """Estimate a text's width. A command in mathematics counts as one wide character."""
    scale = _BOLD if r"\textbf" in tex else 1.12 if r"\textit" in tex else 1
    bare = re.sub(
        r"\\text(bf|it)|\\fontencoding\{T1\}\\selectfont ", "", tex.replace(r"\times", "+")
    )
    bare = re.sub(r"[{}$^\\]", "", re.sub(r"\\[a-zA-Z]+", "+", bare))
    figure, space, rest = bare.partition(" (")
    widths = [
        sum(_WIDTHS.get(character, _OTHER_WIDTH) for character in part)
        for part in (figure, space + rest)
    ]
    return scale * widths[0] + widths[1]


def _stub_widths(grid: Grid) -> list[float]:
    return [
        max(_width(_stub(text)) for text in {heading, *(row[at] for row in grid.rows.values())})
        for at, heading in enumerate(grid.stubs)
    ]


def _columns_width(grid: Grid) -> float:
    """Estimate the width of the figures' columns in points, at their tightest."""
    widths = [
        _LEAST_GAP
        + max(
            map(_width, {in_latex(column.headings[-1]), *map(_entry, column.entries.values())}),
            default=0,
        )
        for column in grid.columns
    ]
    for level in reversed(range(grid.depth - 1)):
        end = 0
        for heading, count in grid.spans(level):  # The last column takes what a heading lacks.
            end += count
            widths[end - 1] += max(
                _width(in_latex(heading)) + _LEAST_GAP - sum(widths[end - count : end]), 0
            )
    return sum(widths)


def as_latex(grid: Grid, label: str | None = None) -> str:
    """Write a table as tabulars, or as longtables if it is longer than a page."""
    if label is not None and not (grid.caption and re.fullmatch(r"[^\\{}%#~^$&\n]+", label)):
        raise InputError(
            f"latex_label = {label!r}; give a plain name such as tab:main, and a caption to number."
        )
    footnote = in_latex(grid.footnote("Bold:", "italic:"))
    grid = grid.spanned()
    stubs = _stub_widths(grid)
    wraps = [width > _WRAPPED_WIDTH and sum(stubs) > _TEXT_WIDTH / 2 for width in stubs]
    room = _TEXT_WIDTH - sum(
        _LEAST_GAP + (_WRAPPED_WIDTH if is_wrapped else width)
        for width, is_wrapped in zip(stubs, wraps, strict=True)
    )
    panels = grid.panels_for_paper(lambda panel: _columns_width(panel) <= room)
    depth = max(
        [
            1,
            *(
                width // _WRAPPED_WIDTH + 1
                for width, is_wrapped in zip(stubs, wraps, strict=True)
                if is_wrapped
            ),
        ]
    )
    heights = [
        depth * len(panel.rows) * (1.1 if grid.is_arranged else 1) + panel.depth + 2
        for panel in panels
    ]
    is_long = sum(heights) + len(footnote + str(grid.caption)) / _LINE_CHARACTERS + 2 > _PAGE_LINES
    caption = rf"\caption{{{in_latex(grid.caption)}}}" if grid.caption else ""
    caption += rf"\label{{{label}}}" if label else ""
    lines = [r"\begingroup\small\centering"]
    for number, panel in enumerate(panels):
        alignments = _alignments(panel, wraps)
        head = _head(panel)
        body = _body(panel, repeats_labels=is_long)
        tabular = [
            rf"\begin{{tabular}}{{{alignments}}}",
            *head,
            *body,
            r"\bottomrule",
            r"\end{tabular}%",
        ]
        is_narrow = _columns_width(panel) + _TEXT_WIDTH - room <= _COLUMN_WIDTH
        if is_long:
            first = [caption + r" \\", *head, r"\endfirsthead"] if caption and not number else []
            lines += _longtable(
                alignments,
                [*first, *head, r"\endhead"],
                body,
                _columns_width(panel) / room,
                bool(first),
            )
        elif is_narrow:
            lines += [*tabular, r"\par\medskip"]
        else:
            lines += [r"\def\simstudytable{%", *tabular, "}%", *_FIT, r"\simstudytable\par\medskip"]
    if footnote:
        alignment = r"\raggedright" if is_long or len(footnote) > _LINE_CHARACTERS else ""
        lines.append(rf"{alignment}\footnotesize {footnote}\par")
    lines.append(r"\endgroup")
    if caption and not is_long:
        lines = [r"\begin{table}", caption + r"\smallskip", *lines, r"\end{table}"]
    packages = ["booktabs", "longtable"] if is_long else ["booktabs"]
    return "\n".join([*preamble("\n".join(lines), packages), *lines, ""])


def _longtable(
    alignments: str, head: list[str], body: list[str], fill: float, is_numbered: bool
) -> list[str]:
    """Write a longtable that would take the share `fill` of the line at its tightest."""
    size = r"\small\tabcolsep=4pt" if fill < 0.6 else r"\footnotesize\tabcolsep=2pt"
    lines = [size + rf"\begin{{longtable}}{{{alignments}}}", *head, r"\bottomrule\endfoot", *body]
    # Every longtable takes a number, whether it shows one or not.
    return [*lines, r"\end{longtable}" + ("" if is_numbered else r"\addtocounter{table}{-1}")]


def _alignments(grid: Grid, wraps: list[bool]) -> str:
    stubs = (
        f"p{{{_WRAPPED_WIDTH}pt}}"
        if is_wrapped
        else "r"
        if are_numbers(row[at] for row in grid.rows.values())
        else "l"
        for at, is_wrapped in enumerate(wraps)
    )
    return "".join(stubs) + "r" * len(grid.columns)


def _head(grid: Grid) -> list[str]:
    lines = [r"\toprule"]
    stubs = len(grid.stubs)
    for level in range(grid.depth - 1):
        spans = []
        rules = []
        start = stubs + 1
        for heading, count in grid.spans(level):
            spans.append(rf"\multicolumn{{{count}}}{{c}}{{{in_latex(heading)}}}")
            rules.append(rf"\cmidrule(lr){{{start}-{start + count - 1}}}" if heading else "")
            start += count
        lines += [" & ".join([""] * stubs + spans) + r" \\", " ".join(rules)]
    return [*lines, " & ".join(map(_stub, grid.last_headings())) + r" \\", r"\midrule"]


def _body(grid: Grid, repeats_labels: bool) -> list[str]:
    """Write the rows. A table that may break across pages needs all its labels in every row."""
    lines = []
    stubs = len(grid.stubs)
    above = list[Text]()
    for row, texts in grid.rows.items():
        labels = list(map(_stub, texts))
        if grid.is_arranged:  # As journals set them, an outer label stands once above its group.
            same = next(
                (
                    stub
                    for stub in range(stubs - 1)
                    if texts[stub : stub + 1] != above[stub : stub + 1]
                ),
                stubs - 1,
            )
            if not repeats_labels:
                labels[: max(same, 0)] = [""] * max(same, 0)
            if above and stubs > 1 and same == 0:
                lines.append(r"\addlinespace[3pt]")
        lines.append(
            " & ".join([*labels, *(_entry(column.at(row)) for column in grid.columns)]) + r" \\"
        )
        above = texts
    return lines
