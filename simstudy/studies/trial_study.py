"""A study made up for a plugin file, so that `check` can call everything in it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.plugins.api import Skip
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin, Registry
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


class Improvised(NamedTuple):
    study: ResolvedStudy
    untested: dict[str, list[str]]  # Each untested plugin has its reason.
    borrowed: set[str]  # A file without a design borrows one.


def improvise(path: Path) -> Improvised:
    """Parameters come from a study file beside it; failing that from defaults, and guesses."""
    if not (declared := list(Registry([path]).own)):
        raise InputError(
            f"{path.name} has no function marked @simstudy.design or @simstudy.estimator."
        )
    study = _study_using(path) or _empty_study(path)
    known = {plugin.key: arguments for plugin, arguments in reversed(study.calls)}
    cells, methods, scores, untested = [], [], [], {}
    for kind, name in declared:
        plugin = study.registry.get(kind, name)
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
    return Improvised(
        replace(study, cells=cells + spare, methods=methods, scores=scores or study.scores),
        untested,
        borrowed,
    )


def study_for_r(path: Path) -> Improvised:
    """Only a study says which of an R file's functions are plugins, and of what kind."""
    Registry([path])  # An error in the file itself is the first thing to tell.
    if (study := _study_using(path)) is None:
        raise InputError(
            f"no valid study file beside {path.name} uses it, and only a study says which of its "
            "functions are designs and which are estimators. Check the study file instead."
        )
    others = {key for key, plugin in study.plugins.items() if plugin.origin != path.name}
    return Improvised(study, {}, others)


def _study_using(path: Path) -> ResolvedStudy | None:
    for candidate in sorted(path.parent.glob("*.toml")):
        with suppress(InputError, TypeError):
            files = read_study(candidate).get("plugins", [])
            if path in [(path.parent / file).resolve() for file in files]:
                return resolve(candidate)
    return None


def _empty_study(path: Path) -> ResolvedStudy:
    settings = Settings(reps=1, estimators=[], grid=[])
    finder = InputFinder([Path.cwd(), path.parent])
    return ResolvedStudy(settings, [], [], Registry([path]), finder, path.parent)


def _installed_cell(study: ResolvedStudy) -> list[Cell]:
    for kind, name in list(study.registry.installed)[:1]:
        with suppress(InputError):
            design = study.registry.get(kind, name)
            return [Cell(design, _guessed(design, study))]
    return []


def _guessed(plugin: Plugin, study: ResolvedStudy) -> Arguments:
    parameters, given = Parameters(plugin), {}
    for name, parameter in parameters.named.items():
        kind = getattr(parameters.types[name], "__origin__", parameters.types[name])
        if parameter.default is parameter.empty and (name == "n" or kind in _GUESSES):
            given[name] = 100 if name == "n" else _GUESSES[kind]
    return NamedPlugins(study.registry, study.finder, study.root).arguments(parameters, given)
