"""The TeX mathematics in labels: whether it is valid, and how it reads without a typesetter."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\S|\s+", re.DOTALL)
_ACCENTS = {r"\hat": "\u0302", r"\widehat": "\u0302", r"\bar": "\u0304", r"\overline": "\u0304"}
_ACCENTS |= {r"\tilde": "\u0303", r"\widetilde": "\u0303", r"\dot": "\u0307"}
_FRACTIONS = (r"\frac", r"\dfrac", r"\tfrac")
_FONT = re.compile(
    r"\\(math(rm|bf|it|cal|sf|tt|bb|frak)|text(rm|bf|it|sf|tt)?|operatorname|bm|boldsymbol)"
)
# These commands read files, define others, or leave the formula.
_FORBIDDEN = re.compile(
    r"\\(\\|[][()]|begin|end|par|input|include|\w*def|let|\w*write\w*|\w*read\w*|open\w+|catcode|csname"
    r"|\w+command|special|usepackage|verb|directlua|item|noalign|cr)"
)
_SIGNS = {
    "le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "ne": "≠", "neq": "≠", "times": "×", "cdot": "·",
    "pm": "±", "infty": "∞", "ell": "ℓ", "in": "∈", "approx": "≈", "sim": "∼", "to": "→",
    "sum": "Σ", "ldots": "…", "dots": "…", "mid": "|", "lt": "<", "gt": ">", "|": "‖", "prime": "′",
    ",": " ", ";": " ", "quad": " ", "!": "", "left": "", "right": "",
}  # fmt: skip
_LOWERED, _RAISED = (str.maketrans("0123456789", digits) for digits in ("₀₁₂₃₄₅₆₇₈₉", "⁰¹²³⁴⁵⁶⁷⁸⁹"))


class Run(NamedTuple):
    text: str
    script: Literal["", "_", "^"] = ""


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
    """Write a formula in plain characters, as far as they go, with its subscripts and powers."""
    return _group(iter(_TOKEN.findall(tex)), is_braced=False)


def plain(tex: str) -> str:
    return _joined(runs_of(tex))


def _group(tokens: Iterator[str], is_braced: bool) -> list[Run]:
    runs: list[Run] = []
    scripts: set[str] = set()
    for token in tokens:
        if token == "}":
            if not is_braced:
                raise ValueError("a brace closes nothing")
            return runs
        if token in ("_", "^"):
            if token in scripts:
                raise ValueError("a symbol has two subscripts or powers")
            scripts.add(token)
            runs.append(Run(_joined(_argument(tokens)), "_" if token == "_" else "^"))
        else:
            scripts = scripts if token.isspace() else set()
            runs += _item(token, tokens)
    if is_braced:
        raise ValueError("a brace is not closed")
    return runs


def _argument(tokens: Iterator[str]) -> list[Run]:
    token = next((token for token in tokens if not token.isspace()), "}")
    if token in ("}", "_", "^"):
        raise ValueError("an argument is missing")
    return _item(token, tokens)


def _item(token: str, tokens: Iterator[str]) -> list[Run]:
    if token == "{":
        return _group(tokens, is_braced=True)
    if token in _ACCENTS:
        return [Run(_joined(_argument(tokens)) + _ACCENTS[token])]
    if token in _FRACTIONS:
        return [*_bracketed(_argument(tokens)), Run("/"), *_bracketed(_argument(tokens))]
    if token == r"\sqrt":
        return [Run("√"), *_bracketed(_argument(tokens))]
    if _FONT.fullmatch(token):
        return _argument(tokens)
    return [Run(_sign(token[1:]) if token[0] == "\\" else token)]


def _sign(command: str) -> str:
    name = command.removeprefix("var").replace("ambda", "amda")
    with suppress(KeyError):
        case = "CAPITAL" if name[:1].isupper() else "SMALL"
        return unicodedata.lookup(f"GREEK {case} LETTER {name.upper()}")
    return _SIGNS.get(command, command)


def _bracketed(runs: list[Run]) -> list[Run]:
    is_simple = not re.search(r"[-+/( ]", _joined(runs))
    return runs if is_simple else [Run("("), *runs, Run(")")]


def _joined(runs: list[Run]) -> str:
    def written(run: Run) -> str:
        if run.script and run.text.isdecimal():
            return run.text.translate(_LOWERED if run.script == "_" else _RAISED)
        is_compound = run.script and re.search(r"[-+/]", run.text)
        return f"{run.script}({run.text})" if is_compound else run.script + run.text

    return "".join(map(written, runs))
