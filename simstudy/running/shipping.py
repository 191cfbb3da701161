"""Packing a study's plugins for workers that have none of the user's files."""

import importlib.util
import sys
from dataclasses import replace
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from simstudy.hashing.caches import emptied
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.graph import short_hash
from simstudy.hashing.usercode import (
    imported_names,
    is_outside_libraries,
    is_user_module,
    is_user_package,
    loaded_texts,
    location,
)
from simstudy.plugins.global_state import importing_plugins, unusual_settings
from simstudy.plugins.r.functions import RFunction
from simstudy.plugins.registry import IN_PYTHON, Plugin
from simstudy.plugins.seeds import identity, name_of
from simstudy.readers.text import read_python
from simstudy.running.repeated_samples import MAKERS, names_used
from simstudy.staleness.inspection import Inspection
from simstudy.studies.arguments import Arguments
from simstudy.studies.grid import Cell
from simstudy.util.errors import InputError, error_text, unknown
from simstudy.util.signatures import signature_of
from simstudy.worker import pickling
from simstudy.worker.job import MAX_BYTES, Call, FromSource, Job, Mentioned, PackedJob, Source


def job_for(inspection: Inspection) -> Job:
    """Return the calls of a study's cells, estimators and scores."""
    study = inspection.study
    same_draws, passed_on = study.settings.same_draws_across, study.settings.passed_on

    makers = {
        key
        for key, plugin in study.plugins.items()
        if not plugin.version and MAKERS & names_used([inspection.reaches[key].direct])
    }

    def call_of(plugin: Plugin, label: str, arguments: Arguments, stream: Any = None) -> Call:
        return Call(
            plugin.name,
            label,
            plugin.function,
            arguments.values,
            arguments.identity if stream is None else stream,
            plugin.declaration.oracle,
            plugin.declaration.kind,
            folder=str(arguments.start) if arguments.start else None,
            passed_on=arguments.passed_on,
            is_in_r=isinstance(plugin.function, RFunction),
            batch=plugin.declaration.batch,
            takes=[name for name in passed_on if name in signature_of(plugin.function).parameters],
            makes_generators=plugin.key in makers,
            has_generators=any(
                fingerprint.generators for fingerprint in inspection.reaches[plugin.key].everything
            ),
        )

    def design_of(cell: Cell) -> Call:
        arguments = cell.arguments
        setup = cell.design.declaration.setup
        design = call_of(cell.design, cell.id, arguments, arguments.seeded_without(same_draws))
        if setup is None:
            return design
        taken = {
            name: (arguments.identity | arguments.gained)[name] for name in arguments.for_setup
        }
        unseeded = {*same_draws, *arguments.gained}
        objects = [
            fingerprint.digest for name in taken for fingerprint in arguments.objects.get(name, ())
        ]
        call = Call(
            name_of(setup),
            identity(id(setup), taken, objects, design.folder).hex(),
            setup,
            {name: arguments.values[name] for name in taken},
            {name: value for name, value in taken.items() if name not in unseeded},
            kind="setup",
            folder=design.folder,
        )
        return replace(design, setup=call)

    methods = [call_of(m.estimator, m.label, m.arguments, m.stream) for m in study.methods]
    scores = [call_of(score.estimator, score.label, score.arguments) for score in study.scores]
    cells = {cell.id: design_of(cell) for cell in study.cells}
    mentioned = [
        Mentioned(function, name)
        for function, name, _ in inspection.mentions
        if _can_be_sent(function.__globals__[name])
    ]
    return Job(study.settings.seed, cells, methods, scores, mentioned, _kept_names(inspection))


def _kept_names(inspection: Inspection) -> frozenset[str]:
    """Return the estimators' labels and the shared steps' names that the key `keep` stands for."""
    study = inspection.study
    names = set[str]()
    reached = (f for m in study.methods for f in inspection.reaches[m.estimator.key].everything)
    steps = {function.__name__ for found in reached for function in found.functions}
    steps -= {method.estimator.name for method in study.methods}
    for name in study.settings.keep:
        labels = {m.label for m in study.methods if name in (m.label, m.family, m.estimator.name)}
        if not labels and name not in steps:
            known = [*(method.label for method in study.methods), *sorted(steps)]
            raise unknown("estimator or shared step in keep:", name, known)
        names |= labels or {name}
    return frozenset(names)


def pack(job: Job, inspection: Inspection) -> PackedJob:
    """Pack a job for workers that have none of the user's files.

    The user's modules go as source, to be run again in each sandbox, where their settings hold. A
    script's functions go by value, with the constants that they hold now. So does a spare copy of
    everything, for a sandbox in which the source does not give what it gave here.
    """
    installed = inspection.study.registry.installed_packages
    users_modules = [
        module
        for name, module in list(sys.modules.items())
        if is_user_module(module)
        and name.partition(".")[0] not in {*installed, "__main__", "__mp_main__"}
    ]
    reached = {module.__name__ for module in inspection.modules}
    copy = None
    from_source = None
    with importing_plugins():
        try:
            copy = _by_value(job, inspection, users_modules, reached)
        except InputError:
            if not inspection.modules:
                raise
        if inspection.modules:
            with pickling.by_value(
                module for module in users_modules if module not in inspection.modules
            ):
                try:
                    from_source = _from_source(job, inspection, reached)
                except InputError:
                    if copy is None:
                        raise
    folders = [str(Path(entry).resolve()) for entry in sys.path if is_outside_libraries(entry)]
    sources = _sources(reached, installed)
    code = short_hash(
        sorted(source.text for source in sources.values()),
        sorted(fingerprint.exact for fingerprint in inspection.fingerprints),
    )
    in_r = inspection.study.registry.r
    return PackedJob(
        copy,
        sources,
        folders,
        from_source=from_source,
        code=code if "numba" in inspection.libraries else "",
        settings=unusual_settings(),
        working_folder=str(Path.cwd()),
        root=str(inspection.study.root),
        installed=frozenset(installed),
        threads=inspection.study.settings.threads,
        r_program=replace(in_r.program, collation=inspection.study.r_collation) if in_r else None,
    )


def with_versions(
    packed: PackedJob, inspection: Inspection, libraries: dict[str, str]
) -> PackedJob:
    """Add the versions that each worker compares with its own."""
    packages = (plugin.origin for plugin in inspection.study.plugins.values() if plugin.version)
    in_r = inspection.study.registry.r.versions if inspection.study.registry.r else {}
    in_python = {name: version for name, version in libraries.items() if name not in in_r}
    return replace(packed, versions=in_python, r_versions=in_r, essential=("simstudy", *packages))


def _pickler(
    inspection: Inspection, lookups: dict[int, pickling.Lookup] | None = None
) -> pickling.Pickler:
    has_sets = any(findings.has_sets for findings in inspection.of_users_plugins)
    return pickling.Pickler(lookups, sorts_sets=has_sets)


def _checked(value: Any, pickler: pickling.Pickler) -> bytes:
    try:
        pickled = pickler.dumps(value)
    except Exception as error:
        raise InputError(
            f"the plugins cannot be sent to workers: {error_text(error)}. Create locks, open "
            "files and connections inside the function that uses them."
        ) from error
    if len(pickled) > MAX_BYTES:
        raise InputError(
            f"the plugins and the data that they hold pass the limit of {MAX_BYTES // 10**6} MB. "
            "Read large data from a file, inside the function."
        )
    return pickled


def _by_value(
    job: Job, inspection: Inspection, users_modules: list[ModuleType], reached: set[str]
) -> bytes:
    """Pickle the job by value. A cache that cannot be pickled is sent empty."""
    memos = [memo for fingerprint in inspection.fingerprints for memo in fingerprint.memos]
    with pickling.by_value(users_modules), emptied(m for m in memos if not _can_be_sent(m.content)):
        copy = _checked(job, pickler := _pickler(inspection))
    reached |= pickler.reached
    return copy


def _can_be_sent(value: Any) -> bool:
    try:
        return bool(_checked(value, pickling.Pickler()))
    except InputError:
        return False


def _from_source(job: Job, inspection: Inspection, reached: set[str]) -> FromSource:
    """Pickle the job by the names of its functions, with a digest of what those must be."""
    lookups = _lookups(inspection)
    pickled = _checked(job, pickler := _pickler(inspection, lookups))
    reached |= pickler.reached
    homes = {id(vars(module)): module.__name__ for module in inspection.modules}
    constants = {
        (homes[id(constant.namespace)], constant.name)
        for reached_code in inspection.fingerprints
        for constant in reached_code.constants
        if id(constant.namespace) in homes
    }
    expected_source = FromSource(list(homes.values()), pickled, sorted(constants), b"", "", {})
    definitions = list(pickler.by_name.values())
    expected = fingerprint(expected_source.evidence(definitions))
    return replace(
        expected_source,
        definitions=pickling.Pickler(lookups).dumps(definitions),
        digest=expected.digest,
        in_memos=expected.in_memos,
        has_plugin_files=bool(inspection.study.registry.modules),
        parts=expected.parts,
    )


def _lookups(inspection: Inspection) -> dict[int, pickling.Lookup]:
    """Return, by an object's id, how a sandbox finds its own copy of that object."""
    lookups: dict[int, pickling.Lookup] = {
        id(plugin.function): (pickling.declared_plugin, (plugin.declaration.kind, plugin.name))
        for plugin in inspection.study.plugins.values()
        # A plugin made in a loop has no name in its module.
        if plugin.origin != IN_PYTHON and plugin.version is None
        if not isinstance(plugin.function, RFunction)
    }
    homes = {module.__name__ for module in inspection.modules}
    for module in inspection.modules:
        for name, value in vars(module).items():
            is_definition = isinstance(value, FunctionType | type) or hasattr(
                type(value), "cache_info"
            )
            if id(value) in lookups or (is_definition and value.__module__ in homes):
                lookups[id(value)] = pickling.member, (module.__name__, name)
    return lookups


def _sources(names: set[str], installed: set[str]) -> dict[str, Source]:
    """Return the text of the user's modules among these, and of those that they import in turn."""
    sources = {}
    seen = {"", "__main__", *installed}
    waiting = sorted(names)
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        parent = name.rpartition(".")[0]
        if name in seen or top in installed or not top or not is_user_package(top):
            continue
        seen.add(name)
        if (spec := _find(name)) is None:
            continue
        is_package = spec.submodule_search_locations is not None
        text = ""
        if spec.origin:
            text = loaded_texts.get(spec.origin) or read_python(Path(spec.origin)).text
        sources[name] = Source(text, spec.origin or name, is_package)
        waiting += [parent, *imported_names(text, name if is_package else parent)]
    return sources


def _find(name: str) -> ModuleSpec | None:
    """Find a module's Python source like importlib.util.find_spec, but without running any."""
    module: ModuleType | None = sys.modules.get(name)
    parent = name.rpartition(".")[0]
    if module and (place := location(module)) and place.endswith(".py"):
        return importlib.util.spec_from_file_location(name, place)
    if parent:
        folders = getattr(_find(parent), "submodule_search_locations", None)
        spec = PathFinder.find_spec(name, list(folders)) if folders else None
    else:
        spec = PathFinder.find_spec(name)
    return spec if spec and (spec.origin or ".py").endswith(".py") else None
