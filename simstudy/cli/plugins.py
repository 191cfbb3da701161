"""Commands for plugin authors."""

import sys
import textwrap
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

import simstudy as ss
from simstudy.cli.arguments import expanded, option
from simstudy.util.errors import InputError, located, unknown
from simstudy.util.wording import shell_words

if TYPE_CHECKING:
    from simstudy.plugins.api import Kind
    from simstudy.plugins.registry import Registry

_TEMPLATES = {"python": ("study.toml", "plugins.py"), "r": ("study-r.toml", "plugins.R")}


def _indented(text: str) -> str:
    return textwrap.fill(text, 80, initial_indent=" " * 6, subsequent_indent=" " * 6)


def list_plugins(
    files: Annotated[
        list[Path] | None,
        Argument(help="Plugin files or study files to include.", show_default=False),
    ] = None,
) -> None:
    """List designs, estimators and bundled studies."""
    from simstudy.plugins.api import KINDS
    from simstudy.plugins.registry import Registry
    from simstudy.studies.files import bundled

    named = expanded(files or [])
    registry = Registry([plugin for file in named for plugin in _plugin_files(file)])
    names = {kind: registry.names(kind) for kind in KINDS}
    if registry.r:
        _print_plugins(
            "Your functions in R",
            registry,
            "design",
            sorted(filter(registry.r.__contains__, registry.r.origins)),
        )
    user_plugins = {
        kind: [name for name in names[kind] if _is_user_plugin(registry, kind, name)]
        for kind in KINDS
    }
    for kind in KINDS:
        _print_plugins(f"Your {kind}s", registry, kind, user_plugins[kind])
    for kind in KINDS:
        others = [name for name in names[kind] if name not in user_plugins[kind]]
        _print_plugins(f"{kind.title()}s", registry, kind, others)
    print("Bundled studies\n  " + ", ".join(bundled()))


def _plugin_files(file: Path) -> list[Path]:
    """Return the plugin files that a study file names, or else the file itself."""
    from simstudy.studies.files import read_study
    from simstudy.studies.settings import validate_settings

    if file.suffix.lower() != ".toml":
        return [file.resolve()]
    keys = read_study(file)
    with located(file):
        plugins = validate_settings(keys).plugins
    return [(file.resolve().parent / plugin).resolve() for plugin in plugins]


def _is_user_plugin(registry: "Registry", kind: "Kind", name: str) -> bool:
    try:
        return not registry.get(kind, name).version
    except InputError:
        return False


def _print_plugins(title: str, registry: "Registry", kind: "Kind", names: list[str]) -> None:
    from simstudy.plugins.parameters import Parameters

    if not names:
        return
    print(title)
    for name in names:
        try:
            plugin = registry.get(kind, name)
        except InputError as error:
            print(f"  {name} (broken)", _indented(str(error)), sep="\n")
            continue
        signature = f"{name}({Parameters(plugin)})" + " [oracle]" * plugin.declaration.oracle
        print(textwrap.fill(signature, 80, initial_indent="  ", subsequent_indent="    "))
        if plugin.description:
            print(_indented(plugin.description))
    print()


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
    print(f"  cd {shell_words(folder)}\n  simstudy run study.toml", file=sys.stderr)


def check(
    file: Annotated[Path, Argument(help="A plugin file, or a study.", show_default=False)],
) -> None:
    """Test plugins, and explain what is wrong. Exits 1 if anything is."""
    problems = ss.check(file)
    for plugin, texts in problems.items():
        print(f"{'FAIL' if texts else 'ok':<5} {plugin}", *map(_indented, texts), sep="\n")
    if any(problems.values()):
        raise Exit(1)
