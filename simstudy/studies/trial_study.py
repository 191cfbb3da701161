"""A study made up for a file, a module or a function, so that `check` can call its plugins."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from simstudy.hashing.paths import script_folder
from simstudy.plugins.api import KINDS, Skip, declaration_of
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin, Registry
from simstudy.plugins.seeds import name_of
from simstudy.studies.arguments import Arguments
from simstudy.studies.axes import NamedPlugins
from simstudy.studies.files import read_study
from simstudy.studies.grid import Cell
from simstudy.studies.inputs import InputFinder
from simstudy.studies.methods import Method
from simstudy.studies.settings import Settings
from simstudy.studies.study import ResolvedStudy, resolve
from simstudy.util.errors import InputError

_GUESSES: dict[object, Any] = {int: 3, float: 0.5, bool: False}


class TrialStudy(NamedTuple):
    study: ResolvedStudy
    untested: dict[str, list[str]]  # Each untested plugin has its reason.
    borrowed: set[str]  # A file without a design borrows one.


def study_for_file(path: Path) -> TrialStudy:
    """Make a study for a plugin file, with parameters from a study file beside it, or guessed."""
    if not (declared := list(Registry([path]).users_plugins)):
        raise InputError(
            f"{path.name} has no function marked @simstudy.design or @simstudy.estimator."
        )
    study = _study_using(path) or _empty_study(Registry([path]), path.parent)
    return _trying(study, [study.registry.get(kind, name) for kind, name in declared])


def study_for_objects(subject: ModuleType | Callable[..., Any]) -> TrialStudy:
    """Make a study for one plugin, or for those of a module or a package.

    An estimator is tried on the designs beside it, and a score on the estimators too.
    """
    registry = Registry(in_process=True)
    if isinstance(subject, ModuleType):
        beside = wanted = _plugins_in(subject, registry)
        if not wanted:
            raise InputError(f"{subject.__name__} has no function marked as a plugin.")
    elif declaration := declaration_of(subject):
        wanted = [registry.get(declaration.kind, subject)]
        helping = KINDS[: KINDS.index(declaration.kind)]
        others = _plugins_in(sys.modules.get(subject.__module__), registry)
        others = others if len(others) > 1 else _in_package(subject.__module__, registry)
        beside = wanted + [plugin for plugin in others if plugin.declaration.kind in helping]
    else:
        raise InputError(
            f"{name_of(subject)} is no plugin. Put @simstudy.design, @simstudy.estimator or "
            "@simstudy.score above it."
        )
    study, untested, borrowed = _trying(_empty_study(registry, script_folder()), beside)
    helpers = {plugin.key for plugin in beside} - {plugin.key for plugin in wanted}
    untested = {key: reasons for key, reasons in untested.items() if key not in helpers}
    return TrialStudy(study, untested, borrowed | helpers)


def _plugins_in(module: ModuleType | None, registry: Registry) -> list[Plugin]:
    """Return the plugins of a module and its imported submodules, and a package's entry points."""
    if module is None:
        return []
    prefix = f"{module.__name__}."
    submodules = [inner for name, inner in sys.modules.items() if name.startswith(prefix) and inner]
    members = [value for home in [module, *submodules] for value in vars(home).values()]
    plugins = [registry.get(d.kind, value) for value in members if (d := declaration_of(value))]
    if hasattr(module, "__path__"):
        plugins += _in_package(module.__name__, registry)
    return list({plugin.function: plugin for plugin in plugins}.values())


def _in_package(name: str, registry: Registry) -> list[Plugin]:
    package = name.partition(".")[0]
    return [
        registry.get(*key)
        for key, entries in registry.installed.items()
        if entries[0].module.partition(".")[0] == package
    ]


def _trying(study: ResolvedStudy, plugins: list[Plugin]) -> TrialStudy:
    """Return the study with these plugins in place of its own."""
    known = {plugin.key: arguments for plugin, arguments in reversed(study.calls)}
    cells = []
    methods = []
    scores = []
    untested = {}
    for plugin in plugins:
        kind = plugin.declaration.kind
        name = plugin.name
        try:
            arguments = known.get(plugin.key) or _guessed(plugin, study)
        except (InputError, Skip) as error:
            reason = str(error) or "its check skips the guessed values."
            untested[plugin.key] = [
                f"was not tested: {reason} Give it a default, or check a study file."
            ]
            continue
        if kind == "design":
            cells.append(Cell(plugin, arguments))
        elif kind == "score":
            scores.append(Method(name, plugin, arguments))
        else:
            methods.append(Method(name, plugin, arguments))
    spare = [] if cells else study.cells[:1] or _installed_cell(study)
    borrowed = {cell.design.key for cell in spare}
    cells += [Cell(cell.design, cell.arguments) for cell in spare]  # Any estimator may use it.
    return TrialStudy(
        replace(study, cells=cells, methods=methods, scores=scores or study.scores),
        untested,
        borrowed,
    )


def study_for_r(path: Path) -> TrialStudy:
    """Return the study beside an R file, since only that says which functions are plugins."""
    Registry([path])  # An error in the file itself is the first thing to tell.
    if (study := _study_using(path)) is None:
        raise InputError(
            f"no valid study file beside {path.name} uses it, and only a study says which of its "
            "functions are designs and which are estimators. Check the study file instead."
        )
    others = {key for key, plugin in study.plugins.items() if plugin.origin != path.name}
    return TrialStudy(study, {}, others)


def _study_using(path: Path) -> ResolvedStudy | None:
    for candidate in sorted(path.parent.glob("*.toml")):
        with suppress(InputError, TypeError):
            files = read_study(candidate).get("plugins", [])
            if path in [(path.parent / file).resolve() for file in files]:
                return resolve(candidate)
    return None


def _empty_study(registry: Registry, folder: Path) -> ResolvedStudy:
    settings = Settings(reps=1, estimators=[], grid=[])
    return ResolvedStudy(settings, [], [], registry, InputFinder([Path.cwd(), folder]), folder)


def _installed_cell(study: ResolvedStudy) -> list[Cell]:
    for kind, name in list(study.registry.installed)[:1]:
        with suppress(InputError):
            design = study.registry.get(kind, name)
            return [Cell(design, _guessed(design, study))]
    return []


def _guessed(plugin: Plugin, study: ResolvedStudy) -> Arguments:
    parameters = Parameters(plugin)
    given = {}
    for name, parameter in parameters.named.items():
        kind = getattr(parameters.types[name], "__origin__", parameters.types[name])
        if parameter.default is parameter.empty and (name == "n" or kind in _GUESSES):
            given[name] = 100 if name == "n" else _GUESSES[kind]
    return NamedPlugins(study.registry, study.finder, study.root).arguments(parameters, given)
