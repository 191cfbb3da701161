"""Write docs/reference.md and docs/commands.md from the docstrings and the commands' help."""

import inspect
import re
from pathlib import Path

import typer

import simstudy
import simstudy_estimators
from simstudy import toolkit
from simstudy.cli.main import app

DOCS = Path(__file__).parents[1]
NOTICE = "<!-- Written by docs/tools/reference.py. Edit the docstrings, and run `make docs`. -->"
GROUPS = {
    "Writing plugins": "design Sample Truth estimator Estimate Context score Skip named draw "
    "apply check",
    "Running studies": "Study run solve search plan status replay redraw merge InputError",
    "Reading results": "load Results Measure summarize read_table",
    "Answers": "overview table plot report compare",
    "Sharing a study": "describe archive verify",
    "Real data": "estimate Fit",
}
NOT_MADE_BY_USERS = ("Context", "Fit", "InputError", "Outcome", "Results", "Skip")


def call(name, value):
    parameters = inspect.signature(value).parameters.values()
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in parameters
        if parameter.name != "self"
    ]
    words = str(inspect.Signature(plain))[1:-1].split(", ")
    lines = [f"{name}("]
    for word in words:
        if len(lines[-1]) + len(word) > 86:
            lines[-1:] = [lines[-1].rstrip(), "    "]
        lines[-1] += f"{word}, "
    return "```py\n" + "\n".join(lines).removesuffix(", ") + ")\n```"


def described(value):
    """Turn a docstring in NumPy's style into Markdown."""
    summary, *rest = re.split(r"\n(\w+)\n-+\n", inspect.getdoc(value) or "")
    parts = [summary.strip()]
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{text.strip()}\n```")
        elif title == "Returns":
            parts.append(f"**Returns:** {text.strip()}")
        else:
            entries = re.findall(r"^(\S.*)\n((?:    .*\n?)+)", text, re.MULTILINE)
            parts.append(table(title.removesuffix("s"), entries))
    return "\n\n".join(parts)


def table(title, entries):
    rows = [f"| `{name}` | {' '.join(text.split())} |" for name, text in entries]
    return "\n".join([f"| {title} | Meaning |", "|---|---|", *rows])


def entry(name, value, prefix):
    parts = [f"### {name}"]
    if name not in NOT_MADE_BY_USERS:
        parts.append(call(prefix + name, value))
    parts.append(described(value))
    for member, attribute in vars(value).items() if inspect.isclass(value) else ():
        if not member.startswith("_") and inspect.isfunction(attribute):
            parts += [f"#### {name}.{member}", call(member, attribute), described(attribute)]
        elif not member.startswith("_") and isinstance(attribute, property) and attribute.__doc__:
            parts += [f"#### {name}.{member}", described(attribute)]
    return "\n\n".join(parts)


def python_reference():
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(simstudy.__all__)
    parts = ["# Python reference", NOTICE]
    for title, names in GROUPS.items():
        parts += [f"## {title}", *(entry(n, getattr(simstudy, n), "ss.") for n in names.split())]
    parts += ["## Building estimators", "These are in the package `simstudy_estimators`."]
    parts += [entry(n, getattr(simstudy_estimators, n), "") for n in simstudy_estimators.__all__]
    tools = {name: getattr(toolkit, name) for name in toolkit.__all__}
    parts += ["## simstudy.toolkit", inspect.getdoc(toolkit)]
    parts += [entry(name, tool, "toolkit.") for name, tool in tools.items() if callable(tool)]
    return "\n\n".join(parts) + "\n"


def command_reference():
    parts = ["# Command reference", NOTICE]
    for name, command in typer.main.get_command(app).commands.items():
        arguments, entries = [], []
        for param in command.params:
            if param.opts[0].startswith("-"):
                words = " ".join(
                    filter(None, [", ".join([param.opts[0], *param.secondary_opts]), param.metavar])
                )
            else:
                arguments.append(words := param.metavar or param.name.upper())
            entries.append((words, (param.help or "") + (" Required." if param.required else "")))
        usage = " ".join(["simstudy", name, *arguments])
        parts += [f"## {name}", f"`{usage}`", command.help, table("Option", entries)]
    return "\n\n".join(parts) + "\n"


PAGES = {"reference.md": python_reference, "commands.md": command_reference}

if __name__ == "__main__":
    for page, text in PAGES.items():
        (DOCS / page).write_text(text(), encoding="utf-8")
