"""The TeX mathematics in labels: whether it is valid, and how it reads without a typesetter."""

import re
import unicodedata
from contextlib import suppress
from typing import Literal, NamedTuple

_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\S|\s+", re.DOTALL)
_ACCENTS = {
    "hat": "\u0302", "widehat": "\u0302", "bar": "\u0304", "overline": "\u0304", "tilde": "\u0303",
    "widetilde": "\u0303", "dot": "\u0307", "ddot": "\u0308", "check": "\u030c", "breve": "\u0306",
    "vec": "\u20d7",
}  # fmt: skip
_FRACTIONS = ("frac", "dfrac", "tfrac", "nicefrac")
_UPRIGHT_FONT = re.compile(r"math(rm|bf|sf|tt)|text(rm|bf|sf|tt)?|operatorname|mbox")
_ITALIC_FONT = re.compile(r"mathit|textit|bm|boldsymbol")
# Unicode has an alphabet of this name for each of these fonts.
_ALPHABETS = {
    "mathbb": "DOUBLE-STRUCK", "mathbbm": "DOUBLE-STRUCK", "mathds": "DOUBLE-STRUCK",
    "mathcal": "SCRIPT", "mathscr": "SCRIPT", "mathfrak": "FRAKTUR",
}  # fmt: skip
_OPERATORS = re.compile(r"Pr|arg|det|dim|exp|inf|lim(inf|sup)?|ln|log|max|min|sup|(sin|cos|tan)h?")
_SPACING = re.compile(r"left|right|[bB]igg?[lr]?|(display|text)style|(no)?limits|!")
# The argument of these commands is a name, and not mathematics.
_REFERENCES = re.compile(r"(eq|auto|[cC])?ref|cite[pt]?")
# These commands read files, define others, or leave the formula.
_FORBIDDEN = re.compile(
    r"\\(\\|[][()]|begin|end|par|input|include|\w*def|let|\w*write\w*|\w*read\w*|open\w+|catcode|csname"
    r"|\w+command|special|usepackage|verb|directlua|item|noalign|cr)"
)
# LaTeX has these symbols without any package.
_STANDARD_SYMBOLS = {
    "le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "ne": "≠", "neq": "≠", "times": "×", "cdot": "·",
    "pm": "±", "infty": "∞", "ell": "ℓ", "in": "∈", "approx": "≈", "sim": "∼", "to": "→",
    "ldots": "…", "dots": "…", "mid": "|", "prime": "′", "surd": "√", "sum": "∑", "prod": "∏",
    "partial": "∂", "leftarrow": "←", "equiv": "≡", "propto": "∝", "perp": "⊥", "Vert": "‖",
}  # fmt: skip
# matplotlib's table lacks these symbols.
_OTHER_SYMBOLS = {
    "lt": "<", "gt": ">", "lvert": "|", "rvert": "|", "lVert": "‖", "rVert": "‖", "coloneqq": ":=",
    "iff": "⇔", "implies": "⇒", ",": " ", ";": " ", ":": " ", " ": " ", "quad": " ", "qquad": " ",
    "&": "&",
}  # fmt: skip
_OPENING = ("lvert", "lVert", "langle", "lfloor", "lceil")
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉₊₋"
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_SCRIPTED = "0123456789+-"
_TEX_OF_CHARACTERS = {
    "−": "-",
    **{sign: rf"\{name}" for name, sign in _STANDARD_SYMBOLS.items() if sign not in "×·±…|"},
    **{sign: f"{{}}_{{{digit}}}" for sign, digit in zip(_SUBSCRIPTS, _SCRIPTED, strict=True)},
    **{sign: f"{{}}^{{{digit}}}" for sign, digit in zip(_SUPERSCRIPTS, _SCRIPTED, strict=True)},
}


class Run(NamedTuple):
    """A stretch of a formula that is set in one way."""

    text: str
    script: Literal["", "_", "^"] = ""
    is_upright: bool = False

    @property
    def is_italic(self) -> bool:
        return self.text[:1].isalpha() and not self.is_upright


def is_valid(tex: str) -> bool:
    """Return whether LaTeX can set this as a formula, if it knows the commands."""
    tokens = _TOKEN.findall(tex)
    if any(token in "&#%" or _FORBIDDEN.fullmatch(token) for token in tokens):
        return False
    try:
        runs_of(tex)
    except ValueError:
        return False
    return tokens.count(r"\left") == tokens.count(r"\right")


def runs_of(tex: str) -> list[Run]:
    """Write a formula in plain characters, with its subscripts and powers.

    A command that has no such form stays as it is written.
    """
    return _Parser(tex).group(is_braced=False)


def plain(tex: str) -> str:
    """Write a formula as one string of plain characters."""
    return _joined(runs_of(tex))


def is_standard(command: str) -> bool:
    """Return whether this is one of the usual commands that LaTeX has without any package."""
    usual = (*_STANDARD_SYMBOLS, *_ACCENTS, "frac", "sqrt", "ref", "mathcal")
    patterns = (_UPRIGHT_FONT, _ITALIC_FONT, _OPERATORS, _SPACING)
    is_greek = _greek_letter(command) is not None
    return is_greek or command in usual or any(pattern.fullmatch(command) for pattern in patterns)


def tex_of(character: str) -> str | None:
    """Return the mathematics for a character that pdflatex lacks in text, if there is any."""
    if character in _GREEK_CAPITALS or ("α" <= character <= "ω" and character not in "ος"):
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return "\\" + (name.title() if character in _GREEK_CAPITALS else name)
    return _TEX_OF_CHARACTERS.get(character)


class _Parser:
    """Reads a formula into runs, and raises ValueError where LaTeX would stop."""

    def __init__(self, tex: str) -> None:
        self._tokens: list[str] = _TOKEN.findall(tex)
        self._position = 0

    def group(self, is_braced: bool) -> list[Run]:
        """Read up to the closing brace, or else to the end."""
        runs: list[Run] = []
        scripts: set[str] = set()
        while token := self._take():
            if token == "}":
                if not is_braced:
                    raise ValueError("a brace closes nothing")
                return runs
            if token in ("_", "^"):
                if token in scripts:
                    raise ValueError("a symbol has two subscripts or powers")
                scripts.add(token)
                runs.append(_as_script(self._argument(), "_" if token == "_" else "^"))
            else:
                scripts = scripts if token.isspace() else set()
                runs += self._atom(token)
        if is_braced:
            raise ValueError("a brace is not closed")
        return runs

    def _peek(self) -> str:
        return self._tokens[self._position] if self._position < len(self._tokens) else ""

    def _take(self) -> str:
        token = self._peek()
        self._position += 1
        return token

    def _skip_space(self) -> None:
        self._position += self._peek().isspace()

    def _argument(self) -> list[Run]:
        self._skip_space()
        if (token := self._take()) in ("", "}", "_", "^"):
            raise ValueError("an argument is missing")
        return self._atom(token)

    def _atom(self, token: str) -> list[Run]:
        if token == "{":
            return self.group(is_braced=True)
        if token[0] != "\\":
            return [Run(token)]
        command = token[1:]
        for read in (self._styled, self._stacked, self._symbol):
            if (runs := read(command)) is not None:
                return runs
        return [Run(self._source(command), is_upright=True)]

    def _styled(self, command: str) -> list[Run] | None:
        """Read an accent or a change of font."""
        if command in _ACCENTS:
            return _accented(self._argument(), _ACCENTS[command])
        if command in _ALPHABETS:
            letters = (_letter_in(_ALPHABETS[command], sign) for sign in _joined(self._argument()))
            return [Run("".join(letters), is_upright=True)]
        if _UPRIGHT_FONT.fullmatch(command):
            return [run._replace(is_upright=True) for run in self._argument()]
        return self._argument() if _ITALIC_FONT.fullmatch(command) else None

    def _stacked(self, command: str) -> list[Run] | None:
        """Read a fraction, a root, or another command that sets one thing above another."""
        if command in _FRACTIONS:
            return [*_bracketed(self._argument()), Run("/"), *_bracketed(self._argument())]
        if command == "sqrt":
            return [Run("√"), *_bracketed(self._argument())]
        if command in ("binom", "dbinom", "tbinom"):
            return [Run("C"), Run("("), *self._argument(), Run(", "), *self._argument(), Run(")")]
        if command in ("overset", "stackrel", "underset"):
            script = _as_script(self._argument(), "_" if command == "underset" else "^")
            return [*self._argument(), script]
        if command == "xrightarrow":
            return [Run("→"), _as_script(self._argument(), "^")]
        return None

    def _symbol(self, command: str) -> list[Run] | None:
        if _SPACING.fullmatch(command):
            return []
        if _OPERATORS.fullmatch(command):
            return [Run(command, is_upright=True)]
        if command in _OPENING:
            self._skip_space()
        character = _character_of(command)
        return None if character is None else [Run(character)]

    def _source(self, command: str) -> str:
        """Return a command as it is written, with the braced arguments that follow it."""
        start = self._position - 1
        if _REFERENCES.fullmatch(command) and self._peek() == "{":
            self._position = self._tokens.index("}", start) + 1
        while self._peek() == "{":
            self._argument()
        return "".join(self._tokens[start : self._position])


def _character_of(command: str) -> str | None:
    known = _greek_letter(command) or (_STANDARD_SYMBOLS | _OTHER_SYMBOLS).get(command)
    if known or _REFERENCES.fullmatch(command):
        return known
    from matplotlib.mathtext import get_unicode_index

    with suppress(ValueError):
        character = chr(get_unicode_index(f"\\{command}"))
        return None if unicodedata.combining(character) else character
    return None


def _greek_letter(command: str) -> str | None:
    name = command.removeprefix("var").replace("ambda", "amda")
    case = "CAPITAL" if name[:1].isupper() else "SMALL"
    with suppress(KeyError):
        return unicodedata.lookup(f"GREEK {case} LETTER {name.upper()}")
    return None


def _letter_in(alphabet: str, character: str) -> str:
    """Return a Latin letter or a digit in one of Unicode's mathematical alphabets."""
    name = unicodedata.name(character, "").removeprefix("LATIN ").replace("LETTER ", "")
    for prefix in ("MATHEMATICAL ", ""):  # The commonest letters are in an older block.
        with suppress(KeyError):
            return unicodedata.lookup(f"{prefix}{alphabet} {name}")
    return character


def _accented(runs: list[Run], accent: str) -> list[Run]:
    """Put an accent over the middle character of what stands on the line."""
    on_line = [place for place, run in enumerate(runs) if not run.script and run.text.strip()]
    if not on_line:
        return runs
    middle = on_line[(len(on_line) - 1) // 2]
    accented = runs[middle]._replace(text=runs[middle].text + accent)
    return [*runs[:middle], accented, *runs[middle + 1 :]]


def _as_script(runs: list[Run], script: Literal["_", "^"]) -> Run:
    return Run(_joined(runs), script, all(run.is_upright for run in runs))


def _bracketed(runs: list[Run]) -> list[Run]:
    is_simple = not re.search(r"[-+/( ]", _joined(runs))
    return runs if is_simple else [Run("("), *runs, Run(")")]


def _joined(runs: list[Run]) -> str:
    def written(run: Run) -> str:
        if run.script and run.text.isdecimal():
            signs = _SUBSCRIPTS if run.script == "_" else _SUPERSCRIPTS
            return run.text.translate(str.maketrans(_SCRIPTED, signs))
        is_compound = run.script and re.search(r"[-+/]", run.text)
        return f"{run.script}({run.text})" if is_compound else run.script + run.text

    return "".join(map(written, runs))
