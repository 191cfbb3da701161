"""Commands for plugin authors."""

import shlex
import sys
import textwrap
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

import simstudy as ss
from simstudy.cli.options import option
from simstudy.errors import InputError, unknown

_TEMPLATES = {"python": ("study.toml", "plugins.py"), "r": ("study-r.toml", "plugins.R")}


def _indented(text: str) -> str:
    return textwrap.fill(text, 80, initial_indent=" " * 6, subsequent_indent=" " * 6)


def list_plugins(
    files: Annotated[
        list[Path] | None, Argument(help="Plugin files to include.", show_default=False)
    ] = None,
) -> None:
    """List designs, estimators and bundled studies."""
    from simstudy.plugins.api import KINDS
    from simstudy.plugins.parameters import Parameters
    from simstudy.plugins.registry import Registry
    from simstudy.studies.files import bundled

    registry = Registry([file.resolve() for file in files or []])
    for kind in filter(registry.names, KINDS):
        print(f"{kind.title()}s")
        for name in registry.names(kind):
            try:
                plugin = registry.get(kind, name)
            except InputError as error:
                print(f"  {name} (broken)", _indented(str(error)), sep="\n")
                continue
            signature = f"{name}({Parameters(plugin)})" + (
                " [oracle]" if plugin.declaration.oracle else ""
            )
            print(textwrap.fill(signature, 80, initial_indent="  ", subsequent_indent="    "))
            if plugin.description:
                print(_indented(plugin.description))
        print()
    if registry.r:
        print("Functions in R")
        for name in filter(registry.r.__contains__, sorted(registry.r.origins)):
            plugin = registry.get("design", name)
            print(f"  {name}({Parameters(plugin)})")
            if plugin.description:
                print(_indented(plugin.description))
        print()
    print("Bundled studies\n  " + ", ".join(bundled()))


def new(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to put it.")],
    language: Annotated[
        str, option("Of the plugins: python, the default, or r.", "NAME")
    ] = "python",
) -> None:
    """Start a small study that runs at once."""
    if (templates := _TEMPLATES.get(language.lower())) is None:
        raise unknown("language", language, _TEMPLATES)
    targets = [folder / "study.toml", folder / templates[1]]
    if existing := [target for target in targets if target.exists()]:
        raise InputError(f"{existing[0]} already exists. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for target, name in zip(targets, templates, strict=True):
        target.write_bytes(resources.files(__package__).joinpath(f"{name}.template").read_bytes())
    print(f"Wrote {targets[0]} and {targets[1]}. Next:", file=sys.stderr)
    print(f"  cd {shlex.quote(str(folder))}\n  simstudy run study.toml", file=sys.stderr)


def check(
    file: Annotated[Path, Argument(help="A plugin file, or a study.", show_default=False)],
) -> None:
    """Test plugins, and explain what is wrong. Exits 1 if anything is."""
    problems = ss.check(file)
    for plugin, texts in problems.items():
        print(f"{'FAIL' if texts else 'ok':<5} {plugin}", *map(_indented, texts), sep="\n")
    if any(problems.values()):
        raise Exit(1)
