"""Writing sections of paragraphs and lists as text, Markdown, LaTeX or Word."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

from simstudy.reporting.display import Text
from simstudy.reporting.output import Formatted
from simstudy.reporting.tables.formats import TEXT_WIDTH, in_markdown, in_quarto
from simstudy.reporting.tables.latex import in_latex, preamble


class Todo(NamedTuple):
    """Something that only the author can write."""

    text: str


Block = Text | Todo | list[Text]


def formatted(sections: dict[str, list[Block]], format: str) -> Formatted:
    """Write the sections as LaTeX, as plain text, or else as Markdown."""
    if format == "latex":
        latex = "\n".join(map(_as_latex, sections, sections.values()))
        output = Formatted("\n".join([*preamble(latex), latex]))
        output._latex = str(output)
    elif format == "text":
        output = Formatted("\n".join(map(_as_text, sections, sections.values())))
    else:
        output = Formatted(_as_markdown(sections, in_markdown))
    output._markdown = _as_markdown(sections, in_quarto)
    return output


def as_word(sections: dict[str, list[Block]]) -> bytes:
    from simstudy.reporting.word import Document

    document = Document()
    for title, blocks in sections.items():
        document.heading(title)
        for block in blocks:
            if isinstance(block, Todo):
                document.paragraph(Text.of(f"TODO: {block.text}"), is_bold=True)
            elif isinstance(block, list):
                for entry in block:
                    document.paragraph(entry, "List Bullet")
            else:
                document.paragraph(block)
    return document.content()


def _as_markdown(sections: dict[str, list[Block]], write: Callable[[Text], str]) -> str:
    def written(block: Block) -> str:
        if isinstance(block, Todo):
            return f"**TODO: {write(Text.of(block.text))}**"
        if isinstance(block, list):
            return "\n".join(f"- {write(entry)}" for entry in block)
        return write(block)

    return "\n".join(
        "\n\n".join([f"## {title}", *map(written, blocks)]) + "\n"
        for title, blocks in sections.items()
    )


def _as_text(title: str, blocks: list[Block]) -> str:
    def written(block: Block) -> str:
        if isinstance(block, list):
            entries = (f"- {entry.plain()}" for entry in block)
            return "\n".join(
                textwrap.fill(entry, TEXT_WIDTH, subsequent_indent="  ") for entry in entries
            )
        return textwrap.fill(
            f"TODO: {block.text}" if isinstance(block, Todo) else block.plain(), TEXT_WIDTH
        )

    return "\n\n".join([title.upper(), *map(written, blocks)]) + "\n"


def _as_latex(title: str, blocks: list[Block]) -> str:
    def written(block: Block) -> str:
        if isinstance(block, Todo):
            return rf"\textbf{{TODO: {in_latex(Text.of(block.text))}}}"
        if isinstance(block, list):
            items = (rf"\item {in_latex(entry)}" for entry in block)
            return "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"])
        return in_latex(block)

    return "\n\n".join([rf"\subsection{{{title}}}", *map(written, blocks)]) + "\n"
